"""The server's files on a dask worker. These functions run there."""

import asyncio
import io
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from supersplit.core import state
from supersplit_server import result_file

if TYPE_CHECKING:
    from supersplit.run.driver import Outcome
    from supersplit.run.solver import Solver

_OWN_NICENESS = 5
_SPARE_BYTES = 256 << 20


@dataclass(frozen=True)
class Folders:
    """A worker's `spool` is for files on their way in. Its `uploads` are copies, by digest."""

    spool: Path
    uploads: Path


async def set_up(scratch: str, state_id: str, own: bool) -> Folders:
    """The server's `own` workers read its state folder, and have no use for these folders."""
    folder = Path(scratch) / f"supersplit-{state_id}"
    folders = Folders(folder / "spool", folder / "uploads")
    if not own:
        folder.mkdir(mode=0o700, exist_ok=True)
        shutil.rmtree(folders.spool, ignore_errors=True)
        folders.spool.mkdir(exist_ok=True)
        folders.uploads.mkdir(exist_ok=True)
    await asyncio.to_thread(_warm_up)
    if own:
        os.nice(max(0, _OWN_NICENESS - os.nice(0)))  # answering calls comes before solving
    return folders


def _warm_up() -> None:
    """Pay for the imports, and for numba's start, before there is a job to wait for them."""
    import numpy as np

    from supersplit.model.model import Space
    from supersplit_server import solving

    solving.load_catalogues()
    Space.of(1, []).distance(np.zeros(1))


def load(
    job_id: str, request: bytes, home: Path, checkpoint: Path | None, is_copy: bool, _: None
) -> "tuple[Solver, bytes | None]":
    """An `Assignment.load`. `home` is the worker's folder of uploads."""
    from supersplit.parallel.checkpoints import readable
    from supersplit_server.solving import Request

    resume = checkpoint.read_bytes() if checkpoint else None
    if checkpoint and is_copy:
        checkpoint.unlink()
    solver = Request(request, home).for_shards().solver(job_id)
    return solver, resume if resume and readable(resume) else None


def pack(solver: "Solver", outcome: "Outcome") -> bytes:
    """The file of the job's result if that has one start, and else the file of the outcome."""
    if solver.options.starts > 1:
        return state.dumps(outcome)
    result_file.write(solver.result([outcome]), file := io.BytesIO())
    return file.getvalue()


async def lacking(uploads: Path, digests: list[str]) -> list[str]:
    """Those that must be sent. The others are marked as recently used."""
    missing = []
    for digest in digests:
        try:
            os.utime(uploads / digest)
        except FileNotFoundError:
            missing.append(digest)
    return missing


async def make_room(uploads: Path, size: int, keep: list[str]) -> None:
    """Drop the uploads used longest ago, until `size` bytes fit."""
    for path in sorted(uploads.iterdir(), key=lambda path: path.stat().st_mtime):
        if path.name not in keep and shutil.disk_usage(uploads).free < size + _SPARE_BYTES:
            path.unlink()


async def append(path: Path, data: bytes) -> None:
    path.parent.mkdir(mode=0o700, exist_ok=True)  # a cleaner of scratch space may have been here
    with path.open("ab") as file:
        await asyncio.to_thread(file.write, data)


async def rename(path: Path, target: Path) -> None:
    path.replace(target)


async def remove(paths: list[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
