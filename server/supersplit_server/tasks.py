"""Background tasks of the event loop."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from supersplit_server import logs
from supersplit_server.errors import is_disk_full

T = TypeVar("T")


class Tasks:
    """Holds tasks, which asyncio does not, and logs any that fails."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: "asyncio.Task[Any]") -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            logs.error("a background task failed", error)

    async def wait(self, seconds: float) -> None:
        """Until all are done, with those that they spawn, or the time is up."""
        deadline = asyncio.get_running_loop().time() + seconds
        while self._running and (left := deadline - asyncio.get_running_loop().time()) > 0:
            await asyncio.wait(self._running, timeout=left)

    async def cancel(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)


async def patiently(
    write: Callable[[], Awaitable[T]], job_id: str, wanted: Callable[[], bool]
) -> T:
    """Repeat a write for as long as the disk is full and it is still `wanted`."""
    warned = False
    while True:
        try:
            return await write()
        except Exception as error:
            if not (is_disk_full(error) and wanted()):
                raise
        if not warned:
            logs.warning("the disk is full; the job waits", job=job_id)
            warned = True
        await asyncio.sleep(0.5)
