"""The state folder: its lock, its layout, and writes that survive a crash.

lock            held while a server has the folder
jobs.sqlite     the jobs; its user_version is the format of the whole folder
uploads/OWNER/  arrays by digest, and DIGEST.part while one arrives
results/JOB     see result_file
work/JOB/       N.outcome and N.checkpoint for the starts of an unfinished job
spool/          files being written; emptied at every start of the server
ballast         given up when the disk is full, so that a Delete can still be recorded
"""

import asyncio
import fcntl
import os
import shutil
import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import psutil

from supersplit.core.errors import InputError
from supersplit.parallel.messages import Pieces
from supersplit_server import logs
from supersplit_server.errors import as_storage_refusal, disk_full, is_storage_fault

T = TypeVar("T")
R = TypeVar("R")

_LOCK_SECONDS = 1.0  # a server that was just killed may not be gone yet
_MOST_RESERVE_BYTES = 256 << 20
_BALLAST_BYTES = 512 << 10
_REWRITE_SECONDS = 0.5
_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "lustre", "gpfs", "beegfs", "ceph", "fuse.sshfs")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    if not path.is_dir():
        path.mkdir(mode=0o700, exist_ok=True)
        sync(path.parent)


def commit(written: Path, target: Path) -> None:
    """Move a complete file into place. After a crash, the target is whole or as it was."""
    sync(written)
    make_folder(target.parent)
    written.replace(target)
    sync(target.parent)


async def patiently(
    write: Callable[[], Awaitable[T]], job_id: str, wanted: Callable[[], bool]
) -> T:
    """Repeat a write for as long as the folder does not take it and it is still `wanted`."""
    warned = False
    while True:
        try:
            return await write()
        except Exception as error:
            if not (is_storage_fault(error) and wanted()):
                raise
            if not warned:
                logs.warning("the job waits", job=job_id, message=as_storage_refusal(error))
        warned = True
        await asyncio.sleep(_REWRITE_SECONDS)


def _warn_of_network(root: Path) -> None:
    mounts = [m for m in psutil.disk_partitions(all=True) if root.is_relative_to(m.mountpoint)]
    # Of two on one place, as with an automounter, the later is in force.
    mount = max(reversed(mounts), key=lambda m: len(m.mountpoint), default=None)
    if mount and mount.fstype.startswith(_NETWORK_FILE_SYSTEMS):
        message = "SQLite's locks and log are not safe there; give --state a local disk"
        logs.warning(f"the state folder is on {mount.fstype}", state=root, message=message)


class StateFolder:
    def __init__(self, root: Path) -> None:
        """Take the folder, creating it if need be. Raises InputError if another server has it."""
        self.root = root = root.absolute()
        self.database = root / "jobs.sqlite"
        self.uploads, self.results = root / "uploads", root / "results"
        self.work, self.spool = root / "work", root / "spool"
        self._ballast = root / "ballast"
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            _warn_of_network(root.resolve())
            self._refuse_foreign_files()
            self._lock = os.open(root / "lock", os.O_CREAT | os.O_RDWR, 0o600)
            self._take_lock()
            os.close(os.open(self.database, os.O_CREAT | os.O_RDWR, 0o600))
            shutil.rmtree(self.spool, ignore_errors=True)
            for folder in (self.uploads, self.results, self.work, self.spool):
                make_folder(folder)
        except OSError as error:
            raise InputError(f"{root}: cannot be the state folder: {error.strerror}") from None
        self.restore_ballast()

    def _refuse_foreign_files(self) -> None:
        """The server removes what it does not know from its folders, so they must be its own."""
        if not self.database.exists():
            for path in (self.uploads, self.results, self.work, self.spool, self._ballast):
                if path.exists():
                    raise InputError(f"{self.root}: is no state folder, but holds {path.name!r}")

    def _take_lock(self) -> None:
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(f"{self.root}: is in use by another server") from None
                time.sleep(0.05)

    def spool_file(self) -> Path:
        make_folder(self.spool)
        return self.spool / uuid.uuid4().hex

    async def receive(self, pieces: Pieces, target: Path) -> None:
        """Write a file from a worker. The target is then whole, or as it was."""
        written = self.spool_file()
        try:
            with written.open("wb") as file:
                async for piece in pieces():
                    await asyncio.to_thread(file.write, piece)
            await asyncio.to_thread(commit, written, target)
        finally:
            with suppress(OSError):
                written.unlink()

    def outcome(self, job_id: str, start: int) -> Path:
        return self.work / job_id / f"{start}.outcome"

    def checkpoint(self, job_id: str, start: int) -> Path:
        return self.work / job_id / f"{start}.checkpoint"

    def finished_starts(self, job_id: str) -> set[int]:
        return {int(path.stem) for path in (self.work / job_id).glob("*.outcome")}

    def saved(self, job_id: str) -> dict[int, Path]:
        """Each start's outcome, or else its checkpoint."""
        begun = {int(path.stem): path for path in (self.work / job_id).glob("*.checkpoint")}
        return begun | {
            start: self.outcome(job_id, start) for start in self.finished_starts(job_id)
        }

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def require_room(self, size: int) -> None:
        """Refuse new data while there is still room for the results of accepted jobs."""
        usage = shutil.disk_usage(self.root)
        if usage.free - size < min(_MOST_RESERVE_BYTES, usage.total // 20):
            raise disk_full()

    def with_ballast(self, write: Callable[[T], R], argument: T) -> R:
        """Do a small write that must succeed even on a full disk."""
        try:
            return write(argument)
        except Exception as error:
            if not is_storage_fault(error.__cause__ or error):
                raise
            self._ballast.unlink(missing_ok=True)
            return write(argument)

    def restore_ballast(self) -> None:
        if not self._ballast.exists() and self.free_bytes() > 4 * _BALLAST_BYTES:
            with suppress(OSError):
                self._ballast.write_bytes(os.urandom(_BALLAST_BYTES))  # zeros might be compressed
