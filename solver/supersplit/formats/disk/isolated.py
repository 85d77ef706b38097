"""Runs other libraries' compiled parsers in a child process.

SciPy's MATLAB reader and HDF5 can crash, hang or exhaust the memory on a damaged file. Here
that costs one child, and the user gets a message. Values cross the pipe as JSON and raw arrays.
"""

import builtins
import faulthandler
import importlib
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.formats.disk import limits, sparse

_WORKING_COPIES = 4  # a parser holds packed, unpacked and converted data at once
_OWN_NEEDS = 2**30
_INSTANT = 1e-3  # the watchdog takes no time of 0
_READY = b"ready\n"


class _Child:
    """Started when first needed, and again after a crash."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if self.process:
            return
        environment = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | environment,
            )
            assert self.process.stdout
            # A site's start-up code may print first.
            if not any(line.endswith(_READY) for line in self.process.stdout):
                raise OSError("it ended at once")
        except OSError as error:
            self.stop()
            raise RuntimeError(f"cannot run `{sys.executable} -m {__name__}`: {error}") from None

    def ask(self, request: dict[str, Any]) -> Any:
        assert self.process and self.process.stdin and self.process.stdout
        try:
            _send(self.process.stdin, request)
            return _receive(self.process.stdout)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        if process := self.process:
            self.process = None
            process.kill()
            with suppress(OSError), process:  # closes the pipes, and waits
                pass


_CHILD: ContextVar[_Child | None] = ContextVar("child", default=None)


@contextmanager
def shared_child() -> Iterator[_Child]:
    """Let the calls inside share one child, which takes a few tenths of a second to start."""
    if child := _CHILD.get():
        yield child
        return
    child = _Child()
    token = _CHILD.set(child)
    try:
        yield child
    finally:
        _CHILD.reset(token)
        child.stop()


def call(parser: Callable[..., Any], path: Path, *arguments: Any) -> Any:
    """`parser(path, *arguments)`, for a module's function that takes and returns plain data."""
    stored = path.stat().st_size
    seconds = limits.allowed_seconds(stored)
    request = {
        "parser": [parser.__module__, parser.__name__],
        "path": str(path.absolute()),
        "arguments": arguments,
        "seconds": seconds,
        "limits": {k: v for k, v in os.environ.items() if k.startswith("SUPERSPLIT_MAX_")},
    }
    with shared_child() as child:
        child.start()
        began = time.monotonic()
        try:
            answer = child.ask(request)
        except (EOFError, BrokenPipeError):
            if time.monotonic() - began < seconds:
                raise InputError("is damaged: the library that reads it crashed") from None
            raise InputError(
                f"is probably damaged: reading it took more than {seconds:.0f} s; "
                "if the file is sound, raise SUPERSPLIT_MAX_READ_SECONDS"
            ) from None
    if "error" in answer:
        raise InputError(answer["error"])
    return answer["value"]


def _send(pipe: IO[bytes], value: Any) -> None:
    arrays: list[NDArray[Any]] = []

    def encode(item: Any) -> Any:
        if isinstance(item, dict):
            return {"table": {key: encode(entry) for key, entry in item.items()}}
        if isinstance(item, list | tuple):
            return [encode(entry) for entry in item]
        if sp.issparse(item):
            parts = {name: getattr(item, name) for name in ("data", "indices", "indptr")}
            return {"sparse": item.format, "shape": encode(item.shape), "parts": encode(parts)}
        if isinstance(item, np.ndarray):
            flipped = np.isfortran(item)
            arrays.append(item.T if flipped else item)
            return {"array": item.dtype.str, "shape": arrays[-1].shape, "flipped": flipped}
        return item.item() if isinstance(item, np.generic) else item

    pipe.write(json.dumps(encode(value)).encode() + b"\n")
    for array in arrays:
        pipe.write(array.ravel().view(np.uint8).data)
    pipe.flush()


def _receive(pipe: Any) -> Any:
    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return [decode(entry) for entry in item]
        if not isinstance(item, dict):
            return item
        if "table" in item:
            return {key: decode(entry) for key, entry in item["table"].items()}
        if "sparse" in item:
            return sparse.assemble(item["sparse"], item["shape"], decode(item["parts"]))
        array = np.empty(item["shape"], item["array"])
        if pipe.readinto(array.reshape(-1).view(np.uint8).data) < array.nbytes:
            raise EOFError
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        return array.T if item["flipped"] else array

    line = pipe.readline()
    if not line.endswith(b"\n"):
        raise EOFError
    return decode(json.loads(line))


def _confine(allowed: int) -> None:
    if sys.platform == "linux":
        import resource

        pages = int(Path("/proc/self/statm").read_text().split()[0])
        most = pages * resource.getpagesize() + _OWN_NEEDS + _WORKING_COPIES * allowed
        with suppress(ValueError, OverflowError):  # the system's own limit is lower
            resource.setrlimit(
                resource.RLIMIT_AS, (most, resource.getrlimit(resource.RLIMIT_AS)[1])
            )
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


@contextmanager
def _watched(seconds: float) -> Iterator[None]:
    """End this process after so long. An import, which a shared disk can slow, stops the clock.

    The watchdog needs neither the GIL nor a living parent.
    """
    plain, deadline = builtins.__import__, 0.0

    def watch(left: float) -> float:
        builtins.__import__ = off_the_clock
        faulthandler.dump_traceback_later(max(left, _INSTANT), exit=True)
        return time.monotonic() + left

    def pause() -> float:
        builtins.__import__ = plain
        faulthandler.cancel_dump_traceback_later()
        return deadline - time.monotonic()

    def off_the_clock(name: str, *arguments: Any, **keywords: Any) -> Any:
        nonlocal deadline
        if not name or name in sys.modules:
            return plain(name, *arguments, **keywords)
        left = pause()
        try:
            return plain(name, *arguments, **keywords)
        finally:
            deadline = watch(left)

    deadline = watch(seconds)
    try:
        yield
    finally:
        pause()


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    module, name = request["parser"]
    parser, path = getattr(importlib.import_module(module), name), Path(request["path"])
    for key in [key for key in os.environ if key.startswith("SUPERSPLIT_MAX_")]:
        del os.environ[key]
    os.environ.update(request["limits"])
    stored = path.stat().st_size
    _confine(limits.allowed_bytes(stored))
    try:
        with _watched(request["seconds"]):
            return {"value": parser(path, *request["arguments"])}
    except InputError as error:
        return {"error": str(error)}
    except MemoryError:
        return {"error": str(limits.too_large(stored))}
    except Exception as error:  # on damaged input these libraries raise anything at all
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        return {"error": f"is cut short or damaged ({cause})"}


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not reach the pipe
    warnings.simplefilter("ignore")
    answers.write(_READY)
    answers.flush()
    with suppress(EOFError):
        while True:
            _send(answers, _answer(_receive(sys.stdin.buffer)))


if __name__ == "__main__":
    _serve()
