"""Gives jobs to the scheduler of starts, and brings each to a final state."""

import asyncio
import os
import shutil
from bisect import bisect_left, insort
from collections import defaultdict
from contextlib import suppress
from functools import partial

from supersplit.parallel.messages import Timing
from supersplit.parallel.pool import Worker
from supersplit.parallel.scheduler import StartScheduler
from supersplit.parallel.tasks import Tasks
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server import logs, metrics, result_file
from supersplit_server.errors import Refusal, as_refusal, is_storage_fault
from supersplit_server.folder import StateFolder, commit, patiently
from supersplit_server.live import LiveJob
from supersplit_server.sidecar import Sidecar
from supersplit_server.store import Store

_LAST_RESULTS_SECONDS = 5.0


def state_name(state: int) -> str:
    return pb.JobState.Name(state).removeprefix("JOB_STATE_").lower()  # type: ignore[arg-type]


class Runner:
    def __init__(
        self,
        scheduler: StartScheduler,
        timing: Timing,
        folder: StateFolder,
        store: Store,
        sidecar: Sidecar,
    ) -> None:
        self.scheduler, self.timing = scheduler, timing
        scheduler.on_begin, scheduler.on_settled = self._begin, self._settle
        self._folder, self._store, self._sidecar = folder, store, sidecar
        self._jobs: dict[str, dict[str, LiveJob]] = {}  # by owner
        self._queued: defaultdict[str, list[int]] = defaultdict(list)  # their numbers, ascending
        self._tasks = Tasks()

    def find(self, owner: str, job_id: str) -> LiveJob | None:
        return self._jobs.get(owner, {}).get(job_id)

    def count(self, owner: str) -> int:
        return len(self._jobs.get(owner, ()))

    def count_in(self, state: int) -> int:
        """Safe to call from another thread."""
        jobs = (job for owned in list(self._jobs.values()) for job in list(owned.values()))
        return sum(job.record.state == state for job in jobs)

    def status(self, job: LiveJob) -> pb.Job:
        """Its record. A queued job's place assumes that the owners go on taking turns."""
        record = job.snapshot()
        if record.state == pb.JOB_STATE_QUEUED and not job.closing:
            ranks = {o: (self.scheduler.rank(o), ns[0]) for o, ns in self._queued.items() if ns}
            ahead = bisect_left(self._queued[job.owner], job.number)
            record.queue_position = 1 + sum(
                min(len(self._queued[owner]), ahead + (rank < ranks[job.owner]))
                for owner, rank in ranks.items()
            )
        return record

    def add(self, job: LiveJob) -> None:
        self._jobs.setdefault(job.owner, {})[job.id] = job
        if job.record.state == pb.JOB_STATE_QUEUED:
            insort(self._queued[job.owner], job.number)
        self.scheduler.add(job)

    def recover(self, job: LiveJob) -> None:
        """Take up a job from what is on disk."""
        job.record.ClearField("progress")
        done = os.path.exists(self._folder.results / job.id)
        job.resume_after(range(job.starts) if done else self._folder.finished_starts(job.id))
        self.add(job)

    async def cancel(self, job: LiveJob) -> None:
        if job.stopping or job.closing:
            return
        job.record.cancel_requested = True
        logs.info("job cancelling", job=job.id)
        self.scheduler.settle(job)
        await self._note(job, durable=True)

    def _leave_queue(self, job: LiveJob) -> None:
        if job.record.state == pb.JOB_STATE_QUEUED:
            numbers = self._queued[job.owner]
            del numbers[bisect_left(numbers, job.number)]

    def _begin(self, job: LiveJob, worker: Worker) -> None:
        if job.record.state == pb.JOB_STATE_QUEUED:
            self._leave_queue(job)
            job.record.state = pb.JOB_STATE_RUNNING
            job.record.start_time.GetCurrentTime()
            job.announce(new_state=True)
            logs.info("job started", job=job.id, worker=worker.address)
            self._tasks.spawn(self._note(job, durable=False))

    async def _note(self, job: LiveJob, durable: bool) -> None:
        """Record a change that the job can do without, if the database cannot be written."""
        async with job.writing:
            try:
                await asyncio.to_thread(self._store.update, job.snapshot(), durable)
            except Exception as error:
                if not is_storage_fault(error):
                    raise

    def _settle(self, job: LiveJob) -> None:
        self._leave_queue(job)
        job.closing = True
        self._tasks.spawn(self._close(job))

    async def _close(self, job: LiveJob) -> None:
        summary, failure = (
            None,
            as_refusal(job.failures[min(job.failures)]) if job.failures else None,
        )
        if not job.unwanted and (job.finished or job.stopping):
            try:
                summarise = partial(self._summary, job)
                summary = await patiently(summarise, job.id, lambda: not job.unwanted)
            except Exception as error:
                failure = job.refusal(error, "the starts could not be combined")
            else:
                if not (summary or job.stopping or job.unwanted):
                    logs.warning("saved starts cannot be read, and run again", job=job.id)
                    job.closing = False
                    return self.recover(job)
        record = _final_record(job, summary, failure)
        await patiently(partial(self._record_end, job, record), job.id, lambda: True)
        del self._jobs[job.owner][job.id]
        job.announce(new_state=True)
        job.closed.set()
        state = state_name(record.state)
        metrics.JOBS_FINISHED.labels(state).inc()
        figures = {"status": record.summary.status, "failure": record.failure.message}
        logs.info("job finished", job=job.id, state=state, **figures)
        if os.path.exists(work := self._folder.work / job.id):
            await asyncio.to_thread(shutil.rmtree, work, ignore_errors=True)

    async def _record_end(self, job: LiveJob, record: pb.Job) -> None:
        async with job.writing:
            await asyncio.to_thread(self._folder.with_ballast, self._store.update, record)

    async def _summary(self, job: LiveJob) -> pb.Run | None:
        """Make the job's result if it has none yet and can have one, and return its figures."""
        folder, path = self._folder, self._folder.results / job.id
        if not path.exists():
            saved = sorted(folder.saved(job.id).items())
            starts = [(start, file) for start, file in saved if start not in job.failures]
            needed, written = 1 if job.stopping else job.finished, folder.spool_file()
            try:
                arguments = (job.home, job.id, starts, needed, job.failure_notes(), written)
                request = self._store.request(job.id)
                if not (starts and await self._sidecar.combine(request, *arguments)):
                    return None
                await asyncio.to_thread(commit, written, path)
            finally:
                with suppress(OSError):
                    written.unlink()
        return await asyncio.to_thread(result_file.summary, path)

    async def drain(self, seconds: float) -> None:
        await self.scheduler.drain(seconds)
        await self._tasks.wait(_LAST_RESULTS_SECONDS)

    async def close(self) -> None:
        await self.scheduler.close()
        await self._tasks.cancel()


def _final_record(job: LiveJob, summary: pb.Run | None, failure: Refusal | None) -> pb.Job:
    record = job.snapshot()
    record.ClearField("progress")
    record.finish_time.GetCurrentTime()
    record.state = pb.JOB_STATE_CANCELLED if record.cancel_requested else pb.JOB_STATE_DONE
    if summary:
        record.summary.CopyFrom(summary)
    elif failure:
        record.state = pb.JOB_STATE_FAILED
        record.failure.CopyFrom(pb.Failure(reason=failure.reason, message=failure.message))
    return record
