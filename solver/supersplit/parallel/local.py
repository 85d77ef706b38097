"""The starts of a local solve, kept in memory and, if there is one, in a checkpoint folder."""

import asyncio
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from supersplit.core import state
from supersplit.parallel.batch import Batch
from supersplit.parallel.checkpoints import CheckpointFolder
from supersplit.parallel.messages import Assignment, Pieces, Timing
from supersplit.parallel.parcel import Parcel
from supersplit.parallel.signals import Interrupt
from supersplit.run.driver import Outcome, Progress
from supersplit.run.solver import Solver

if TYPE_CHECKING:
    from supersplit.parallel.pool import Worker

TIMING = Timing(first_interval=1.0, last_interval=30.0)
# A batch system allows some seconds between SIGTERM and SIGKILL, and the result needs them too.
_LAST_CHECKPOINT_SECONDS = 2.0


def _load(checkpoint: bytes | None, parcel: Parcel) -> tuple[Solver, bytes | None]:
    return parcel.solver(), checkpoint


class LocalBatch(Batch):
    def __init__(
        self,
        solver: Solver,
        callback: Callable[[Progress], object] | None,
        interrupt: Interrupt,
        folder: CheckpointFolder | None,
    ) -> None:
        super().__init__(solver.options.starts)
        self.solver, self.callback, self.folder = solver, callback, folder
        self.timing = replace(TIMING, last_checkpoint=_LAST_CHECKPOINT_SECONDS if folder else 0.0)
        self.outcomes, self.checkpoints = folder.load() if folder else ({}, {})
        self.notes: list[str] = []
        self.callback_error: Exception | None = None
        self.parcel: Parcel | None = None
        self.copies: WeakKeyDictionary[Worker, Any] = WeakKeyDictionary()
        """The dask future of the parcel on each worker."""
        self.unseen: dict[int, Progress] = {}
        """The newest iterate from each start on a worker, until the callback has had it."""
        self.wake = threading.Event()
        self._interrupt, self._stopped = interrupt, False
        self.resume_after(self.outcomes)

    @property
    def stopping(self) -> bool:
        return self._stopped or self._interrupt.requested

    def stop(self) -> None:
        self._stopped = True

    async def assign(self, start: int, worker: "Worker") -> tuple[Assignment, Any]:
        async with worker.sending:
            if worker not in self.copies:
                self.copies[worker] = await worker.scatter(self.parcel)
        load = partial(_load, self.checkpoints.get(start))
        return Assignment(start, self.timing, load, with_x=bool(self.callback)), self.copies[worker]

    def show(self, progress: dict[str, Any]) -> None:
        if self.callback:
            self.unseen[progress["start"]] = Progress(**progress)
            self.wake.set()

    async def keep(self, start: int, pieces: Pieces, ended: bool) -> bool:
        data = b"".join([piece async for piece in pieces()])
        if ended:
            await asyncio.to_thread(lambda: self.save_outcome(start, state.loads(data)))
        else:
            await asyncio.to_thread(self.save_checkpoint, start, data)
        return True

    def call_back(self, progress: Progress) -> None:
        try:
            if self.callback and not self.stopping and self.callback(progress):
                self.stop()
        except KeyboardInterrupt:
            self.stop()
        except Exception as error:
            self.callback_error = error  # no fault of the start
            raise

    def save_checkpoint(self, start: int, checkpoint: bytes) -> None:
        """For a start on a worker, which may be lost."""
        self.checkpoints[start] = checkpoint
        if self.folder:
            self.folder.save(start, checkpoint)

    def save_outcome(self, start: int, outcome: Outcome) -> None:
        self.outcomes[start] = outcome
        self.checkpoints.pop(start, None)
        if outcome.run.reason == "cancelled":
            self.stop()
        elif self.folder:
            self.folder.save(start, None, outcome)
