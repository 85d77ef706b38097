"""An unfinished job: its record in memory, and its starts on their way to and from workers."""

import asyncio
import itertools
import os
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

from supersplit.parallel.batch import Batch
from supersplit.parallel.messages import Assignment, Pieces, Timing
from supersplit.parallel.pool import Worker
from supersplit_proto.codec import encode_figures
from supersplit_proto.contract import Reason
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server import logs, worker_files, workers
from supersplit_server.errors import Refusal, as_refusal
from supersplit_server.folder import StateFolder, patiently
from supersplit_server.store import Store

_numbers = itertools.count()


class LiveJob(Batch):
    """Of its starts only the finished ones are on disk, so a restart tries failed ones again."""

    grace_seconds, setup_grace_seconds = 10.0, 2.0
    data: list[str]
    """The digests of its uploads, which are in the folder `home`."""

    def __init__(
        self,
        owner: str,
        record: pb.Job,
        home: Path,
        digests: list[str],
        folder: StateFolder,
        store: Store,
        timing: Timing,
    ) -> None:
        self.owner, self.record, self.home, self.data = owner, record, home, digests
        self._folder, self._store, self._timing = folder, store, timing
        self.id, self.number = record.id, next(_numbers)
        self.unwanted = False
        """It is being deleted, so needs no result."""
        self.closing = False
        self.writing = asyncio.Lock()
        """Keeps the writes of its record in order."""
        self.changed = asyncio.Event()
        """Set at the next change, and then replaced."""
        self.new_state = asyncio.Event()
        """Likewise, for changes of state alone."""
        self.closed = asyncio.Event()
        super().__init__(record.starts)

    @property
    def stopping(self) -> bool:
        return self.record.cancel_requested

    def resume_after(self, finished: Collection[int]) -> None:
        super().resume_after(finished)
        self.record.starts_finished = self.finished

    def end(self, start: int, failure: Exception | None = None) -> None:
        super().end(start, failure and self.refusal(failure, "start failed", start))
        self.record.starts_finished = self.finished
        self.announce()

    def refusal(self, error: Exception, event: str, start: int | None = None) -> Refusal:
        """What the owner may know of an error. The log gets all."""
        refusal = as_refusal(error)
        log = logs.error if refusal.reason == Reason.INTERNAL else logs.warning
        log(event, job=self.id, message=refusal.message, start=start, traceback=refusal.trace)
        return refusal

    async def assign(self, start: int, worker: Worker) -> tuple[Assignment, None]:
        saved, checkpoint = self._folder.checkpoint(self.id, start), None
        try:
            home = await workers.provide(worker, self.home, self.data)
            if os.path.exists(saved) and saved.stat().st_size:
                checkpoint = await workers.send(worker, saved)
                logs.info("start resumes", job=self.id, start=start)
        except OSError as error:
            message = f"the problem's data cannot be brought to the worker: {error.strerror}"
            raise Refusal(Reason.INTERNAL, message) from error
        request = self._store.request(self.id)
        load = partial(worker_files.load, self.id, request, home, checkpoint, not worker.own)
        return Assignment(start, self._timing, load, worker_files.pack, as_refusal), None

    def show(self, progress: dict[str, Any]) -> None:
        """The job shows the progress of one start for as long as that runs."""
        shown = self.record.progress.start if self.record.HasField("progress") else None
        if shown == progress["start"] or shown not in self.running:
            figures: Any = progress | {"objectives": encode_figures(progress["objectives"])}
            self.record.progress.CopyFrom(pb.Progress(**figures))
            self.announce()

    async def keep(self, start: int, pieces: Pieces, ended: bool) -> bool:
        """An outcome waits for room on the disk. A checkpoint does not, as another will come."""
        folder = self._folder
        target = checkpoint = folder.checkpoint(self.id, start)
        if ended:
            target = folder.outcome(self.id, start) if self.starts > 1 else folder.results / self.id
        try:
            receive = partial(folder.receive, pieces, target)
            await patiently(receive, self.id, lambda: ended and not self.stopping)
            if ended:
                checkpoint.unlink(missing_ok=True)
        except OSError as error:
            event = "outcome not saved" if ended else "checkpoint not saved"
            logs.warning(event, job=self.id, message=error.strerror)
            return False
        return True

    def announce(self, new_state: bool = False) -> None:
        self.changed.set()
        self.changed = asyncio.Event()
        if new_state:
            self.new_state.set()
            self.new_state = asyncio.Event()

    def snapshot(self) -> pb.Job:
        copy = pb.Job()
        copy.CopyFrom(self.record)
        return copy
