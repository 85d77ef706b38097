"""The server's dask cluster: the connection, and files to its workers.

The server's own workers use the state folder itself.
"""

import asyncio
import uuid
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Any

from supersplit.core.errors import InputError
from supersplit.parallel.messages import PIECE_BYTES
from supersplit.parallel.pool import Pool, Worker, WorkerLostError
from supersplit_server import logs, worker_files

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.4, 5.0


class Cluster(Pool):
    """Each worker's `setup` is its `worker_files.Folders`."""

    def __init__(
        self, open_client: Callable[[], AbstractContextManager[Any]], own: bool, id: str
    ) -> None:
        """`id` is that of the server's state."""
        super().__init__(own)
        self._open_client, self._id = open_client, id
        self._stack = ExitStack()

    async def set_up(self, worker: Worker) -> Any:
        scratch = worker.registration.scratch
        return await worker.call(worker_files.set_up, scratch, self._id, self.own)

    async def keep_connected(self, review: Callable[[], None]) -> InputError:
        """Returns only if the scheduler's address can never work."""
        pause = _FIRST_RETRY_SECONDS
        while True:
            try:
                client = await asyncio.to_thread(self._stack.enter_context, self._open_client())
                logs.info("cluster connected", scheduler=client.scheduler.address)
                await self.follow(client, review)
            except InputError as error:
                return error
            except Exception as error:
                logs.warning("no cluster; jobs wait", message=str(error) or type(error).__name__)
            with suppress(Exception):
                await asyncio.to_thread(self._stack.close)
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LAST_RETRY_SECONDS)

    def forget(self, digests: Iterable[str]) -> None:
        """Remove the workers' copies of these uploads."""
        for worker in self.workers:
            if not worker.own and (paths := [worker.setup.uploads / d for d in digests]):
                self._tasks.spawn(discard(worker, paths))

    async def close(self) -> None:
        await self._tasks.cancel()
        await asyncio.to_thread(self._stack.close)


async def provide(worker: Worker, home: Path, digests: list[str]) -> Path:
    """Make the uploads in `home` readable for the worker, and return its folder of them."""
    if worker.own:
        return home
    uploads: Path = worker.setup.uploads
    async with worker.sending:
        for digest in await worker.call(worker_files.lacking, uploads, digests) if digests else ():
            size = (home / digest).stat().st_size
            await worker.call(worker_files.make_room, uploads, size, digests)
            copy = await send(worker, home / digest)
            await worker.call(worker_files.rename, copy, uploads / digest)
    return uploads


async def send(worker: Worker, path: Path) -> Path:
    """A file of the server as the worker can read it."""
    if worker.own:
        return path
    copy: Path = worker.setup.spool / uuid.uuid4().hex
    with path.open("rb") as file:
        try:
            while chunk := await asyncio.to_thread(file.read, PIECE_BYTES):
                await worker.call(worker_files.append, copy, chunk)
        except BaseException:
            await discard(worker, [copy])
            raise
    return copy


async def discard(worker: Worker, paths: list[Path]) -> None:
    """Remove files of the worker, if it is still there."""
    with suppress(WorkerLostError, OSError):
        await worker.call(worker_files.remove, paths)
