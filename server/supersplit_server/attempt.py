"""One try at one start on one worker, as the server conducts it."""

import asyncio
import math
import time
import uuid
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from supersplit_proto.contract import Reason
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server import logs
from supersplit_server.errors import Refusal, is_disk_full
from supersplit_server.folder import StateFolder, commit
from supersplit_server.limits import Limits
from supersplit_server.live import LiveJob
from supersplit_server.orders import Assignment, Ending, News, Orders
from supersplit_server.tasks import patiently
from supersplit_server.workers import Cluster, Worker, WorkerLostError

_EXCHANGE_SECONDS = 0.2
_EXCHANGES_PER_SECOND = 200  # of all starts together
# A cancelled start is given up after this long, and sooner if it has no point to lose yet.
_GRACE_SECONDS = 10.0
_SETUP_GRACE_SECONDS = 2.0
_OVERTIME_SECONDS = 30.0


@dataclass
class Bench:
    """What all attempts share."""

    cluster: Cluster
    folder: StateFolder
    limits: Limits
    checkpoint_seconds: float
    suspending: bool = False
    attempts: int = 0


class Attempt:
    """The server asks and the worker answers: each exchange carries orders there and news back."""

    def __init__(self, bench: Bench, job: LiveJob, start: int, worker: Worker) -> None:
        self._bench, self._job, self._start, self._worker = bench, job, start, worker
        self._key = f"supersplit-{job.id}-{start}-{uuid.uuid4().hex}"
        self._checkpoint = bench.folder.checkpoint(job.id, start)
        self._task: Any = None
        self._leftovers: list[Path] = []
        self._stopped_at = math.inf
        self._abandoned = False

    def _orders(self) -> Orders:
        cancel = self._job.stopping or self._abandoned
        return Orders(self._bench.cluster.threads(self._worker), cancel, self._bench.suspending)

    async def run(self, request: bytes) -> bool:
        """Whether the start is finished and on disk. Raises WorkerLostError, or why it failed."""
        preparing = asyncio.ensure_future(self._assignment(request))  # may copy gigabytes
        try:
            while not preparing.done():
                await asyncio.wait([preparing], timeout=_EXCHANGE_SECONDS)
                if self._job.stopping or self._bench.suspending:
                    return False
        finally:
            preparing.cancel()
        self._task = self._worker.launch(self._key, preparing.result(), self._orders())
        ending = await self._follow()
        if ending is None:
            return False
        if ending.traceback:
            logs.error("unforeseen error in a start", job=self._job.id, traceback=ending.traceback)
        if ending.failure:
            raise ending.failure
        return ending.file is not None and await self._keep_outcome(ending.file)

    async def _assignment(self, request: bytes) -> Assignment:
        job, worker, checkpoint = self._job, self._worker, None
        try:
            home = await worker.provide(job.home, job.digests)
            if self._checkpoint.exists() and self._checkpoint.stat().st_size:
                checkpoint = await worker.send(self._checkpoint)
                self._leftovers += [] if worker.local else [checkpoint]
                logs.info("start resumes", job=job.id, start=self._start)
        except OSError as error:
            message = f"the problem's data cannot be brought to the worker: {error.strerror}"
            raise Refusal(Reason.INTERNAL, message) from error
        seconds = self._bench.checkpoint_seconds, self._bench.limits.run_seconds
        return Assignment(job.id, self._start, request, home, checkpoint, *seconds)

    async def _exchange(self) -> News:
        seconds = max(_EXCHANGE_SECONDS, self._bench.attempts / _EXCHANGES_PER_SECOND)
        news: News = await self._worker.call("exchange", self._key, self._orders(), seconds)
        return news

    async def _follow(self) -> Ending | None:
        """None if the start does not stop when told to."""
        limits, began = self._bench.limits, time.monotonic()
        exchange = asyncio.ensure_future(self._exchange())
        try:
            while True:
                # A worker whose start holds the GIL does not even answer.
                await asyncio.wait([exchange], timeout=1.0)
                if exchange.done():
                    if ending := await self._take_in(exchange.result()):
                        return ending
                    exchange = asyncio.ensure_future(self._exchange())
                if self._task.status in ("error", "cancelled"):
                    logs.warning("dask gave the task up", job=self._job.id, task=self._key)
                    self._worker.lose()
                    raise WorkerLostError
                if self._disobeys():
                    self._abandoned = True
                    return None
                if time.monotonic() - began > limits.run_seconds + _OVERTIME_SECONDS:
                    self._abandoned = True
                    raise limits.exceeded("run_seconds", "a start ran too long and did not stop")
        finally:
            exchange.cancel()

    async def _take_in(self, news: News) -> Ending | None:
        if news.progress is not None:
            self._job.report(self._start, pb.Progress.FromString(news.progress))
        if news.checkpoint:
            try:
                await self._keep(news.checkpoint, self._checkpoint)
                del self._job.losses[self._start]
            except OSError as error:
                logs.warning("checkpoint not saved", job=self._job.id, message=error.strerror)
            await self._worker.discard([news.checkpoint])
        return news.ending

    def _disobeys(self) -> bool:
        if self._job.stopping:
            self._stopped_at = min(self._stopped_at, time.monotonic())
        grace = _GRACE_SECONDS if self._job.running[self._start] else _SETUP_GRACE_SECONDS
        return time.monotonic() - self._stopped_at > grace

    async def _keep(self, file: Path, target: Path) -> None:
        await asyncio.to_thread(commit, await self._worker.fetch(file, self._bench.folder), target)

    async def _keep_outcome(self, file: Path) -> bool:
        job, folder = self._job, self._bench.folder
        self._leftovers.append(file)
        lone = job.record.starts == 1
        target = folder.results / job.id if lone else folder.outcome(job.id, self._start)
        try:
            await patiently(partial(self._keep, file, target), job.id, lambda: not job.stopping)
        except OSError as error:
            if is_disk_full(error):
                return False
            raise
        self._checkpoint.unlink(missing_ok=True)
        return True

    async def vacate(self) -> None:
        """Return when the worker's slot is free. Raises WorkerLostError."""
        if self._abandoned:
            logs.warning("start does not stop", job=self._job.id, worker=self._worker.address)
            self._worker.kill()  # another's worker cannot be killed, only waited for
            while not (news := await self._exchange()).ending:
                await self._worker.discard([news.checkpoint] if news.checkpoint else [])
            self._leftovers += filter(None, [news.checkpoint, news.ending.file])
        if self._leftovers:
            await self._worker.discard(self._leftovers)

    def release(self) -> None:
        if self._task is not None:
            self._task.release()
