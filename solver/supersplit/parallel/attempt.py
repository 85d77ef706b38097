"""One try at one start on one worker, as the scheduler conducts it."""

import asyncio
import logging
import math
import time
import uuid
from collections.abc import AsyncIterator, Callable
from typing import Any

from supersplit.parallel.batch import Batch
from supersplit.parallel.execution import exchange, piece
from supersplit.parallel.messages import PIECE_BYTES, Control, Report
from supersplit.parallel.pool import Pool, Worker, WorkerLostError
from supersplit.parallel.tasks import log

_CHECK_SECONDS = 0.25
_OVERTIME_SECONDS = 30.0


class OverdueError(Exception):
    """A start passed its limit on run time, and did not stop."""


class Attempt:
    """The scheduler asks and the worker answers: a `Control` goes there, and a `Report` back.

    `period` gives the seconds for which the worker may hold an answer back.
    """

    def __init__(
        self, batch: Batch, worker: Worker, pool: Pool, period: Callable[[], float]
    ) -> None:
        self.batch, self.start, self.worker = batch, batch.take(), worker
        self.begun = False
        self.iterating_since = math.inf
        self.suspended_at = math.inf
        """When it was asked to stop at a checkpoint."""
        self._pool, self._period = pool, period
        self._key = f"supersplit-{batch.id}-{self.start}-{uuid.uuid4().hex}"
        self._task: Any = None
        self._stopped_at = math.inf
        self._abandoned = False

    @property
    def suspended(self) -> bool:
        return self.suspended_at < math.inf

    def suspend(self) -> None:
        self.suspended_at = min(self.suspended_at, time.monotonic())

    def _control(self) -> Control:
        cancel = self.batch.stopping or self._abandoned
        return Control(self._pool.threads(self.worker), cancel, self.suspended)

    async def run(self) -> bool:
        """Whether the start is finished and kept. Raises WorkerLostError, or why it failed."""
        sending = asyncio.ensure_future(self.batch.assign(self.start, self.worker))
        try:
            while not sending.done():  # it may be gigabytes
                await asyncio.wait([sending], timeout=_CHECK_SECONDS)
                if self.batch.stopping or self.suspended:
                    return False
        finally:
            sending.cancel()
        assignment, data = sending.result()
        self._task = self.worker.launch(self._key, self._control(), assignment, data)
        if (last := await self._follow(assignment.timing.run_limit)) is None:
            return False
        if last.failure:
            raise last.failure
        return await self._keep(last)

    async def _exchange(self) -> Report:
        report: Report = await self.worker.call(
            exchange, self._key, self._control(), self._period()
        )
        return report

    async def _follow(self, run_limit: float) -> Report | None:
        """The last report, or None if the start is given up."""
        deadline = time.monotonic() + run_limit + _OVERTIME_SECONDS
        asking = asyncio.ensure_future(self._exchange())
        try:
            while True:
                # A worker whose start holds the GIL does not even answer.
                await asyncio.wait([asking], timeout=_CHECK_SECONDS)
                if asking.done():
                    self._take_in(report := asking.result())
                    if report.ended:
                        return report
                    if await self._keep(report):
                        del self.batch.losses[self.start]
                    asking = asyncio.ensure_future(self._exchange())
                if self._task.status in ("error", "cancelled"):
                    log(logging.INFO, "dask gave the task up", job=self.batch.id, task=self._key)
                    self.worker.lose()
                    raise WorkerLostError
                if self._disobeys():
                    self._abandoned = True
                    return None
                if time.monotonic() > deadline:
                    self._abandoned = True
                    raise OverdueError(f"a start ran past {run_limit:,.0f} s, and did not stop")
        finally:
            asking.cancel()

    def _take_in(self, report: Report) -> None:
        self.begun = report.begun
        if report.iterating:
            self.iterating_since = min(self.iterating_since, time.monotonic())
        if report.progress is not None:
            self.batch.show(report.progress)

    async def _keep(self, report: Report) -> bool:
        async def pieces() -> AsyncIterator[bytes]:
            yield report.head
            for offset in range(PIECE_BYTES, report.size, PIECE_BYTES):
                yield await self.worker.call(piece, self._key, offset)

        return bool(report.size) and await self.batch.keep(self.start, pieces, report.ended)

    def _disobeys(self) -> bool:
        batch, now = self.batch, time.monotonic()
        if batch.stopping:
            self._stopped_at = min(self._stopped_at, now)
        grace = batch.grace_seconds if self.iterating_since <= now else batch.setup_grace_seconds
        return now - self._stopped_at > grace

    async def vacate(self) -> None:
        """Return when the worker's slot is free. Raises WorkerLostError."""
        if self._abandoned:
            place = {"job": self.batch.id, "worker": self.worker.address}
            log(logging.WARNING, "start does not stop", None, **place)
            self.worker.kill()  # another's worker cannot be killed, only waited for
            while not (await self._exchange()).ended:
                pass

    def release(self) -> None:
        if self._task is not None:
            self._task.release()
