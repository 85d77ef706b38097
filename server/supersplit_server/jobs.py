"""The life of a job as its owner sees it: from Submit to Delete. Nothing here knows gRPC."""

import asyncio
import random
import secrets
import shutil
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from supersplit.core.errors import InputError
from supersplit_proto import codec
from supersplit_proto.contract import Reason
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server import logs, metrics
from supersplit_server.errors import Refusal
from supersplit_server.folder import StateFolder
from supersplit_server.limits import Limits, check_labels
from supersplit_server.live import LiveJob
from supersplit_server.runner import Runner, state_name
from supersplit_server.sidecar import Sidecar
from supersplit_server.store import Store
from supersplit_server.uploads import Uploads
from supersplit_server.workers import Cluster

_CANCEL_WAIT_SECONDS = 4.0
_QUEUE_SECONDS = 5.0  # how often a watcher's place in the queue is looked up
_UNUSED_UPLOAD_SECONDS = 86_400
_PAGE_SIZE, _LARGEST_PAGE = 100, 1000
_PROGRESS_PER_SECOND = 50  # to all watchers together; changes of state are never held back


async def _wait(event: asyncio.Event, seconds: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


@dataclass
class Jobs:
    folder: StateFolder
    store: Store
    uploads: Uploads
    limits: Limits
    sidecar: Sidecar
    cluster: Cluster
    runner: Runner
    watchers: int = 0
    _references: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held to add or remove a job, so that no upload is freed just as a job comes to use it."""

    def recover(self) -> None:
        """Take up the unfinished jobs, and remove what a crash left half deleted."""
        known, unfinished = self.store.ids(), self.store.unfinished()
        live = {record.id for _, record in unfinished}
        for path in self.folder.results.iterdir():
            if path.name not in known:
                path.unlink()
        for path in self.folder.work.iterdir():
            if path.name not in live:
                shutil.rmtree(path, ignore_errors=True)
        for owner, record in unfinished:
            self.runner.recover(self._live(owner, record, self.store.digests(record.id)))
            logs.info("job recovered", job=record.id, starts_finished=record.starts_finished)

    def _live(self, owner: str, record: pb.Job, digests: list[str]) -> LiveJob:
        home = self.uploads.home(owner)
        return LiveJob(owner, record, home, digests, self.folder, self.store, self.runner.timing)

    def get(self, owner: str, job_id: str) -> pb.Job:
        if live := self.runner.find(owner, job_id):
            return self.runner.status(live)
        if (record := self.store.job(owner, job_id)) is None:
            raise Refusal(Reason.JOB_NOT_FOUND, f"there is no job {job_id[:80]!r}")
        return record

    async def submit(self, owner: str, request: pb.SubmitRequest) -> pb.Job:
        digests = await self._screened(request)
        data, home = request.SerializeToString(), self.uploads.home(owner)
        if earlier := self._earlier(owner, request):
            return earlier
        self._admit(owner, digests, len(data))
        starts = await self.sidecar.check(data, home)
        record = pb.Job(
            id=secrets.token_hex(8),
            state=pb.JOB_STATE_QUEUED,
            request_id=request.request_id,
            labels=request.labels,
            starts=starts,
        )
        async with self._references:
            # Much may have happened during the check.
            if earlier := self._earlier(owner, request):
                return earlier
            self._admit(owner, digests, len(data))
            record.create_time.GetCurrentTime()
            await asyncio.to_thread(self.store.create, owner, record, data, digests)
            metrics.JOBS_SUBMITTED.inc()
            logs.info("job submitted", job=record.id, owner=owner, starts=starts)
            self.runner.add(self._live(owner, record, digests))
        return self.get(owner, record.id)

    async def _screened(self, request: pb.SubmitRequest) -> list[str]:
        """The uploads of a request that shows no fault at first sight."""

        def screen() -> list[str]:
            size = request.ByteSize()
            request.DiscardUnknownFields()
            if request.ByteSize() != size:
                raise InputError("the request has fields that this server does not know")
            self.limits.screen(request)
            return sorted(codec.uploads(request))

        return await asyncio.to_thread(screen)

    def _earlier(self, owner: str, request: pb.SubmitRequest) -> pb.Job | None:
        if (record := self.store.by_request_id(owner, request.request_id)) is None:
            return None
        # Compared as messages: equal ones need not have equal bytes.
        if pb.SubmitRequest.FromString(self.store.request(record.id)) != request:
            raise Refusal(
                Reason.REQUEST_ID_REUSED,
                f"the request id {request.request_id!r} was used for job {record.id}, which has "
                "another problem, other options or other labels",
            )
        return self.get(owner, record.id)

    def _admit(self, owner: str, digests: list[str], size: int) -> None:
        if self.runner.scheduler.draining:
            raise Refusal(Reason.SHUTTING_DOWN, "the server is shutting down")
        count = self.runner.count(owner) + 1
        self.limits.require("queued_jobs", count, "you would have {} unfinished jobs")
        self.folder.require_room(size)
        self.uploads.require(owner, digests)

    async def watch(self, owner: str, job_id: str) -> AsyncIterator[pb.Job]:
        self.watchers += 1
        try:
            while live := self.runner.find(owner, job_id):
                changed, new_state, status = live.changed, live.new_state, self.runner.status(live)
                yield status
                while not changed.is_set() and self.runner.status(live) == status:
                    await _wait(changed, _QUEUE_SECONDS if status.queue_position else None)
                # The pause is random, so that the watchers of one job do not all wake at once.
                await _wait(new_state, random.uniform(0, 2) * self.watchers / _PROGRESS_PER_SECOND)
            yield self.get(owner, job_id)
        finally:
            self.watchers -= 1

    def result_path(self, owner: str, job_id: str) -> Path:
        record = self.get(owner, job_id)
        if not record.HasField("finish_time"):
            raise Refusal(Reason.JOB_NOT_FINISHED, f"job {job_id} is {state_name(record.state)}")
        if not record.HasField("summary"):
            cause = record.failure.message or "it was cancelled before it had a point"
            raise Refusal(Reason.NO_RESULT, f"job {job_id} has no result: {cause}")
        return self.folder.results / record.id

    async def page(self, owner: str, request: pb.ListRequest) -> pb.ListResponse:
        check_labels(request.labels)
        token = request.page_token or str(2**63 - 1)
        if not (token.isascii() and token.isdecimal() and len(token) < 20 and int(token) < 2**63):
            raise InputError("page_token: is not from this server")
        if request.page_size < 0:
            raise InputError("page_size: cannot be negative")
        if request.state not in pb.JobState.values():
            raise InputError(f"state: there is no state {request.state}")
        size = min(request.page_size or _PAGE_SIZE, _LARGEST_PAGE)
        filters = (owner, request.state, request.labels, int(token), size)
        records, before = await asyncio.to_thread(self.store.page, *filters)
        # What is in memory is newer than what is stored.
        live = ((record, self.runner.find(owner, record.id)) for record in records)
        current = (self.runner.status(job) if job else record for record, job in live)
        jobs = [record for record in current if request.state in (0, record.state)]
        return pb.ListResponse(jobs=jobs, next_page_token=str(before or ""))

    async def cancel(self, owner: str, job_id: str) -> pb.Job:
        if live := self.runner.find(owner, job_id):
            await self.runner.cancel(live)
            await _wait(live.closed, _CANCEL_WAIT_SECONDS)
        return self.get(owner, job_id)

    async def delete(self, owner: str, job_id: str) -> None:
        if live := self.runner.find(owner, job_id):
            live.unwanted = True
            await self.runner.cancel(live)
            await live.closed.wait()
        async with self._references:
            self.get(owner, job_id)
            freed = await asyncio.to_thread(self._remove, owner, job_id)
        self.cluster.forget(freed)
        logs.info("job deleted", job=job_id)

    def _remove(self, owner: str, job_id: str) -> list[str]:
        """Returns the uploads that no owner uses any more."""
        digests = self.store.digests(job_id)
        self.folder.with_ballast(self.store.delete, job_id)
        (self.folder.results / job_id).unlink(missing_ok=True)
        users = {digest: self.store.users(digest) for digest in digests}
        for digest in digests:
            if owner not in users[digest]:
                self.uploads.path(owner, digest).unlink(missing_ok=True)
        return [digest for digest in digests if not users[digest]]

    async def sweep(self, retention_seconds: float | None) -> None:
        """Remove the jobs that finished too long ago, and old uploads that no job uses."""
        if retention_seconds is not None:
            for owner, job_id in self.store.finished_before(time.time() - retention_seconds):
                with suppress(Refusal):  # its owner was quicker
                    await self.delete(owner, job_id)
        async with self._references:
            await asyncio.to_thread(self._remove_unused_uploads)
        await asyncio.to_thread(self.folder.restore_ballast)

    def _remove_unused_uploads(self) -> None:
        for path in self.uploads.older_than(_UNUSED_UPLOAD_SECONDS):
            if path.parent not in map(self.uploads.home, self.store.users(path.name)):
                path.unlink(missing_ok=True)
