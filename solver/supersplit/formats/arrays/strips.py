"""Arrays that stay in their files, and are read piece by piece along their first axis."""

import math
import os
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.operators.deferred import OutOfReachError

Reader = Callable[[int, int], NDArray[Any]]
"""(start, stop) -> those items. Calls come in ascending order."""
Spans = list[tuple[int, int]] | None
"""Ascending ranges of items, or None for all."""

PIECE = 2**20  # numbers: enough to hide the cost of a call, and few enough to stay in the cache
_MOST_PIECES_AT_ONCE = 16


class Held:
    """A file as it is now. It is kept open, so that on Linux it outlives its name."""

    def __init__(self, path: Path) -> None:
        descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, descriptor)
        status = os.fstat(descriptor)
        self.path, self.size, self._stamp = path, status.st_size, self.stamp(status)
        self.places = [path.absolute(), Path(f"/proc/{os.getpid()}/fd/{descriptor}")]

    def stamp(self, status: os.stat_result) -> object:
        return status.st_size, status.st_mtime_ns

    def find(self) -> Path:
        """Where this process can read it, unchanged."""
        for place in self.places:
            with suppress(OSError):
                if self.stamp(place.stat()) == self._stamp and os.access(place, os.R_OK):
                    return place
        raise OutOfReachError("has been changed or removed since the problem was loaded")


@dataclass(frozen=True)
class Strip(ABC):
    """`packed` says that it is compressed, and `grain` how many items are packed together."""

    file: Held
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    _: KW_ONLY
    packed: bool = False
    grain: int = 1

    @abstractmethod
    def opened(self, path: Path, whole: bool) -> AbstractContextManager[Reader]:
        """With `whole`, all items will be read, and a checksum is compared if there is one."""

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def cuts(self, spans: Spans) -> Iterator[tuple[int, int]]:
        """Where the pieces begin and end, which is the same for all flat strips."""
        step = max(1, PIECE // math.prod(self.shape[1:]))
        if len(self.shape) > 1:
            step = min(math.ceil(step / self.grain) * self.grain, _MOST_PIECES_AT_ONCE * step)
        for start, stop in [(0, self.shape[0])] if spans is None else spans:
            for at in range(start, stop, step):
                yield at, min(at + step, stop)

    def pieces(self, spans: Spans, whole: bool) -> Iterator[tuple[int, NDArray[Any]]]:
        """Each piece, after the position of its first item."""
        with self.opened(self.file.find(), whole) as read:
            for start, stop in self.cuts(spans):
                yield start, read(start, stop)
        self.file.find()


@dataclass(frozen=True)
class Raw(Strip):
    """Numbers in C order, from the byte `offset` on."""

    offset: int

    @contextmanager
    def opened(self, path: Path, whole: bool) -> Iterator[Reader]:
        with path.open("rb") as stream:
            yield self.reader(stream, self.offset)

    def reader(self, stream: IO[bytes], offset: int) -> Reader:
        size = math.prod(self.shape[1:]) * self.dtype.itemsize

        def read(start: int, stop: int) -> NDArray[Any]:
            stream.seek(offset + start * size)
            data = stream.read((stop - start) * size)
            if len(data) < (stop - start) * size:
                raise InputError("is cut short")
            return np.frombuffer(data, self.dtype).reshape(-1, *self.shape[1:])

        return read


def on_disk(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """An array of zeros in a temporary file that has no name, and so goes with the array."""
    zeros, size = bytes(PIECE), math.prod(shape) * dtype.itemsize
    try:
        with tempfile.TemporaryFile() as file:
            for _ in range(size // PIECE + 1):  # a full disk under a mapping would end the process
                file.write(zeros)
            return np.asarray(np.memmap(file, dtype, "r+", shape=shape))
    except OSError as error:
        raise InputError(
            f"A fits neither in memory nor in {tempfile.gettempdir()} ({error.strerror}); set "
            "TMPDIR to a folder with more room"
        ) from None
