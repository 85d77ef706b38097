"""Replaces a set of files in a folder as one step, and leaves the folder's other files alone.

One file of the set is its marker, and the set is whole whenever the marker is present. The new
files are written aside first. While they move in, the earlier set waits in a hidden folder, from
which it is restored after an error and read after a crash.
"""

import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from supersplit.core.errors import InputError


def check_writable(folder: Path, names: Iterable[str] = ()) -> None:
    """Raise InputError if `publish` could not put these files there. Leaves nothing behind."""
    with _writing(folder):
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"{folder}: cannot be written: {nearest} is a file, not a folder")
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"{folder}: cannot be written: {name} in it is a folder")
        _scratch(nearest).rmdir()


def publish(
    folder: Path, marker: str, write: Callable[[Path], None], stale: Sequence[str] = ()
) -> None:
    """Have `write` fill an empty folder, and move what it wrote into `folder`.

    The `stale` files belong to an earlier set, if there is one, and go with it.
    """
    check_writable(folder)
    with _writing(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        fresh = not folder.exists()
        staged = _scratch(folder.parent if fresh else folder)
        try:
            write(staged)
            names = sorted(os.listdir(staged))
            for name in names:
                _flush(staged / name)
            if not (fresh and _renamed(staged, folder)):
                check_writable(folder, names)
                with _locked(folder, exclusive=True):
                    _swap(folder, staged, marker, names, stale)
        finally:
            shutil.rmtree(staged, ignore_errors=True)


def publish_file(path: Path, contents: bytes) -> None:
    """Write one file, so that it is never seen in part."""
    check_writable(path.parent, [path.name])
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        staged = _scratch(path.parent)
        try:
            (staged / path.name).write_bytes(contents)
            _flush(staged / path.name)
            os.replace(staged / path.name, path)
        finally:
            shutil.rmtree(staged, ignore_errors=True)


@contextmanager
def published(folder: Path, marker: str) -> Iterator[Path]:
    """Where the whole set is. No `publish` changes it meanwhile."""
    with _locked(folder, exclusive=False):
        earlier = _earlier(folder, marker)
        interrupted = not os.path.exists(folder / marker) and os.path.exists(earlier / marker)
        yield earlier if interrupted else folder


def _earlier(folder: Path, marker: str) -> Path:
    return folder / f".earlier-{marker}"


def _swap(folder: Path, staged: Path, marker: str, names: list[str], stale: Sequence[str]) -> None:
    earlier = _earlier(folder, marker)
    if (folder / marker).exists() or not (earlier / marker).exists():
        shutil.rmtree(earlier, ignore_errors=True)
        affected = {*names, *stale} if (folder / marker).exists() else set(names)
        _set_aside(folder, affected, earlier)
    kept = os.listdir(earlier)
    try:
        for name in (marker, *kept, *(stale if marker in kept else ())):
            (folder / name).unlink(missing_ok=True)
        _move(staged, folder, names, marker)
    except BaseException:
        with suppress(OSError):  # then the hidden folder stays, and is what is read
            for name in (marker, *names, *kept):
                (folder / name).unlink(missing_ok=True)
            _copy(earlier, folder, sorted(kept, key=marker.__eq__))
            shutil.rmtree(earlier)
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def _set_aside(folder: Path, names: Iterable[str], earlier: Path) -> None:
    aside = _scratch(folder)
    try:
        _copy(folder, aside, [name for name in names if (folder / name).is_file()])
        aside.rename(earlier)
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _copy(source: Path, target: Path, names: list[str]) -> None:
    for name in names:
        try:
            os.link(source / name, target / name)
        except OSError:  # some file systems have no hard links
            shutil.copy2(source / name, target / name)


def _move(source: Path, target: Path, names: list[str], last: str) -> None:
    for name in sorted(names, key=last.__eq__):
        os.replace(source / name, target / name)


def _renamed(staged: Path, folder: Path) -> bool:
    try:
        staged.rename(folder)
    except OSError:
        if not folder.is_dir():
            raise
        return False  # another process made the folder meanwhile
    return True


def _scratch(parent: Path) -> Path:
    path = parent / f".partial-{uuid.uuid4().hex[:12]}"
    path.mkdir()  # not mkdtemp, whose folders only their owner can read
    return path


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}") from None


@contextmanager
def _locked(folder: Path, exclusive: bool) -> Iterator[None]:
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # some network file systems have no locks
                descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
        yield
