"""Hands starts to workers, owners taking turns, and brings each job to a final state."""

import asyncio
import itertools
import shutil
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from supersplit_proto.contract import Reason
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server import logs, metrics, result_file
from supersplit_server.attempt import Attempt, Bench
from supersplit_server.errors import Refusal, as_refusal, is_disk_full
from supersplit_server.folder import commit
from supersplit_server.live import LiveJob
from supersplit_server.sidecar import Sidecar
from supersplit_server.store import Store
from supersplit_server.tasks import Tasks, patiently
from supersplit_server.workers import Worker, WorkerLostError

MOST_LOSSES = 5
# Workers often die together. A start must not be tried on, and blamed for, each dead one in turn.
_PAUSE_AFTER_LOSS_SECONDS = 0.5
_SUSPEND_SECONDS = 10.0


def state_name(state: int) -> str:
    return pb.JobState.Name(state).removeprefix("JOB_STATE_").lower()  # type: ignore[arg-type]


class Runner:
    """Starts wait here and not in dask, so that turns, retries and cancellation are ours."""

    def __init__(self, bench: Bench, store: Store, sidecar: Sidecar) -> None:
        self._bench, self._store, self._sidecar = bench, store, sidecar
        self._folder = bench.folder
        self._jobs: dict[str, dict[str, LiveJob]] = {}  # by owner, then oldest first
        self._busy: Counter[str] = Counter()  # running starts, by owner
        self._served: dict[str, int] = {}
        self._turns = itertools.count(1)
        self._tasks = Tasks()
        self.draining = False

    def find(self, owner: str, job_id: str) -> LiveJob | None:
        return self._jobs.get(owner, {}).get(job_id)

    def count(self, owner: str) -> int:
        return len(self._jobs.get(owner, ()))

    def count_in(self, state: int) -> int:
        """Safe to call from another thread."""
        jobs = (job for owned in list(self._jobs.values()) for job in list(owned.values()))
        return sum(job.record.state == state for job in jobs)

    def add(self, job: LiveJob) -> None:
        self._jobs.setdefault(job.owner, {})[job.id] = job
        self._settle(job)
        self.dispatch()

    def recover(self, job: LiveJob) -> None:
        """Take up a job from what is on disk."""
        job.record.ClearField("progress")
        if (self._folder.results / job.id).exists():
            job.resume_after(set(range(job.record.starts)))
        else:
            job.resume_after(self._folder.finished_starts(job.id))
        self.add(job)

    async def cancel(self, job: LiveJob) -> None:
        if job.stopping or job.closing:
            return
        job.record.cancel_requested = True
        logs.info("job cancelling", job=job.id)
        self._settle(job)
        await self._note(job, durable=True)

    def dispatch(self) -> None:
        while not self.draining:
            free = [w for w in self._bench.cluster.workers if len(w.running) < w.slots]
            places = ((job, self._place(job, free)) for job in self._in_turn()) if free else ()
            if not (found := next(((job, worker) for job, worker in places if worker), None)):
                return
            self._begin(*found)

    def _in_turn(self) -> Iterator[LiveJob]:
        """First the owner with the fewest running starts; among equals, the longest unserved."""
        for owner in sorted(self._jobs, key=lambda o: (self._busy[o], self._served.get(o, 0))):
            yield from (job for job in self._jobs[owner].values() if job.waiting)

    def _place(self, job: LiveJob, free: list[Worker]) -> Worker | None:
        """Two suspects never share a worker, so only the one that kills it is blamed again."""

        def has_suspect(worker: Worker) -> bool:
            others = (self.find(*running) for running in worker.running)
            return any(other and other is not job and other.suspect for other in others)

        fit = [worker for worker in free if not (job.suspect and has_suspect(worker))]
        return min(
            fit,
            key=lambda w: (len(w.running), -len(w.warm.intersection(job.digests))),
            default=None,
        )

    def _begin(self, job: LiveJob, worker: Worker) -> None:
        worker.running.append((job.owner, job.id))
        self._busy[job.owner] += 1
        self._served[job.owner] = next(self._turns)
        self._bench.attempts += 1
        self._tasks.spawn(self._occupy(job, job.take_start(), worker))
        if job.record.state == pb.JOB_STATE_QUEUED:
            job.record.state = pb.JOB_STATE_RUNNING
            job.record.start_time.GetCurrentTime()
            job.announce(new_state=True)
            logs.info("job started", job=job.id, worker=worker.address)
            self._tasks.spawn(self._note(job, durable=False))

    async def _note(self, job: LiveJob, durable: bool) -> None:
        """Record a change that the job can do without, if the disk is full."""
        async with job.writing:
            try:
                await asyncio.to_thread(self._store.update, job.snapshot(), durable)
            except Exception as error:
                if not is_disk_full(error):
                    raise

    async def _occupy(self, job: LiveJob, start: int, worker: Worker) -> None:
        attempt = Attempt(self._bench, job, start, worker)
        try:
            await self._try(job, start, attempt, worker)
            with suppress(WorkerLostError):
                await attempt.vacate()
        finally:
            attempt.release()
            worker.running.remove((job.owner, job.id))
            self._busy[job.owner] -= 1
            self._bench.attempts -= 1
            self.dispatch()

    async def _try(self, job: LiveJob, start: int, attempt: Attempt, worker: Worker) -> None:
        finished = False
        try:
            finished = await attempt.run(self._store.request(job.id))
        except WorkerLostError:
            self._blame(job, start, worker)
            await asyncio.sleep(_PAUSE_AFTER_LOSS_SECONDS)
        except Exception as error:
            if not isinstance(error, Refusal):
                logs.error("a start could not be run", error, job=job.id)
            job.failure = job.failure or as_refusal(error)
        del job.running[start]
        if finished:
            del job.losses[start]
            job.record.starts_finished += 1
            job.announce()
        else:
            job.returned.appendleft(start)
        self._settle(job)

    def _blame(self, job: LiveJob, start: int, worker: Worker) -> None:
        metrics.STARTS_LOST.inc()
        logs.warning("start lost its worker", job=job.id, start=start, worker=worker.address)
        job.losses[start] += 1
        if job.losses[start] >= MOST_LOSSES and not job.stopping:
            job.failure = Refusal(
                Reason.WORKER_LOST,
                f"start {start} lost its worker {MOST_LOSSES} times in a row; it may need more "
                "memory than a worker has, or crash it",
            )

    def _settle(self, job: LiveJob) -> None:
        if not (job.waiting or job.running or job.closing):
            job.closing = True
            self._tasks.spawn(self._close(job))

    async def _close(self, job: LiveJob) -> None:
        summary = None
        try:
            if not (job.failure or job.unwanted):
                summarise = partial(self._summary, job)
                summary = await patiently(summarise, job.id, lambda: not job.unwanted)
        except Exception as error:
            if not isinstance(error, Refusal):
                logs.error("the starts could not be combined", error, job=job.id)
            job.failure = as_refusal(error)
        if not (summary or job.stopping or job.unwanted):
            logs.warning("saved starts cannot be read, and run again", job=job.id)
            job.closing = False
            return self.recover(job)
        record = _final_record(job, summary)
        await patiently(partial(self._record_end, job, record), job.id, lambda: True)
        del self._jobs[job.owner][job.id]
        if not self._jobs[job.owner]:
            del self._jobs[job.owner]
        job.announce(new_state=True)
        job.closed.set()
        state = state_name(record.state)
        metrics.JOBS_FINISHED.labels(state).inc()
        figures = {"status": record.summary.status, "failure": record.failure.message}
        logs.info("job finished", job=job.id, state=state, **figures)
        if (work := self._folder.work / job.id).exists():
            await asyncio.to_thread(shutil.rmtree, work, ignore_errors=True)

    async def _record_end(self, job: LiveJob, record: pb.Job) -> None:
        async with job.writing:
            await asyncio.to_thread(self._folder.with_ballast, self._store.update, record)

    async def _summary(self, job: LiveJob) -> pb.Run | None:
        """Make the job's result if it has none yet and can have one, and return its figures."""
        folder, path = self._folder, self._folder.results / job.id
        if not path.exists():
            starts = sorted(folder.saved(job.id).items())
            request, written = self._store.request(job.id), folder.spool_file()
            try:
                arguments = (request, job.home, job.id, starts, written, not job.stopping)
                if not (starts and await self._sidecar.combine(*arguments)):
                    return None
                await asyncio.to_thread(commit, written, path)
            finally:
                written.unlink(missing_ok=True)
        return result_file.read(path).result.summary

    async def drain(self, seconds: float) -> None:
        """Begin nothing more. Starts that do not finish in `seconds` stop at a checkpoint."""
        self.draining = True
        await self._tasks.wait(seconds)
        self._bench.suspending = True
        await self._tasks.wait(_SUSPEND_SECONDS)

    async def close(self) -> None:
        self.draining = True
        await self._tasks.cancel()


def _final_record(job: LiveJob, summary: pb.Run | None) -> pb.Job:
    record = job.snapshot()
    record.ClearField("progress")
    record.finish_time.GetCurrentTime()
    record.state = pb.JOB_STATE_CANCELLED if record.cancel_requested else pb.JOB_STATE_DONE
    if job.failure:
        record.state = pb.JOB_STATE_FAILED
        record.failure.CopyFrom(pb.Failure(reason=job.failure.reason, message=job.failure.message))
    elif summary:
        record.summary.CopyFrom(summary)
    return record
