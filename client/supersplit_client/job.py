"""The handle of a job on a server."""

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

import grpc

from supersplit.core.errors import InputError
from supersplit_client.connection import Backoff, Connection, sendable
from supersplit_client.errors import JobError, ServiceError
from supersplit_client.status import JobStatus, decode_status
from supersplit_proto.contract import Reason
from supersplit_proto.v1 import solver_pb2 as pb

if TYPE_CHECKING:
    from supersplit.model.result import Result

_STREAM_SECONDS = 60.0  # a stream is renewed this often, which also finds a dead connection
_RESTART_SECONDS = 600.0


class Job:
    """The handle of a job on a server. The job goes on whether or not the client does.

    `Client.submit` and `Client.job` make it, and it uses their connection.

    Attributes
    ----------
    id : str
        The server's name for the job, by which `Client.job` finds it again.

    Examples
    --------
    >>> from supersplit_client import Client
    >>> with Client() as client:
    ...     job = client.submit(ss.gallery.build("paper-balls"))
    ...     states = [status.state for status in job.watch()]
    ...     result = job.result()
    ...     job.delete()
    >>> states[-1], result.status
    ('done', 'feasible')
    """

    def __init__(self, connection: Connection, id: str) -> None:
        self._connection = connection
        self.id = sendable("job", id)

    def __repr__(self) -> str:
        return f"Job({self.id!r})"

    def status(self) -> JobStatus:
        """The job as it is now."""
        return decode_status(self._connection.call("Status", pb.StatusRequest(job_id=self.id)).job)

    def watch(self, timeout: float | None = None) -> Iterator[JobStatus]:
        """Yield the `JobStatus` now and as it changes, up to a final one.

        Once the server has answered this client, the wait outlasts ten minutes of its absence.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait.

        Raises
        ------
        TimeoutError
            After `timeout`. The job goes on.
        """
        connection = self._connection
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        backoff = Backoff(connection.retry_seconds)
        while True:
            # Even with no time left, ask once: the job may be finished.
            seconds = min(_STREAM_SECONDS, max(deadline - time.monotonic(), 0.25))
            stream = connection.once("Watch", pb.WatchRequest(job_id=self.id), seconds)
            try:
                for response in stream:
                    connection.answered = True
                    backoff.reset()
                    yield (status := decode_status(response.job))
                    if status.final:
                        return
            except grpc.RpcError as error:
                if connection.answered:
                    backoff.patience = max(connection.retry_seconds, _RESTART_SECONDS)
                try:
                    connection.recover(error, backoff, deadline)
                except ServiceError as refusal:
                    if refusal.transient and connection.answered and time.monotonic() >= deadline:
                        message = f"job {self.id} has not finished within {timeout:g} s"
                        raise TimeoutError(message) from None
                    raise
            finally:
                stream.cancel()

    def result(self, timeout: float | None = None) -> "Result":
        """Wait for the job as `watch` does, and fetch its result.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait.

        Returns
        -------
        Result
            As from `supersplit.solve`. That of a cancelled job has its best point.

        Raises
        ------
        TimeoutError
            If the job has not finished within `timeout`. It goes on.
        InputError
            If the problem proved invalid while it was being solved.
        JobError
            If the job failed otherwise, or was cancelled before it had a point.
        """
        from supersplit_client.transfer import download_result

        *_, last = (status for status in self.watch(timeout) if status.final)
        if last.error_reason == Reason.INVALID_INPUT:
            raise InputError(last.error)
        if last.error_reason:
            raise JobError(f"job {self.id} failed: {last.error}", last.error_reason)
        if last.status is None:
            raise JobError(f"job {self.id} was cancelled before it had a point", Reason.NO_RESULT)
        return download_result(self._connection, self.id)

    def cancel(self) -> JobStatus:
        """Stop the job, keeping its best point. A finished job is left as it is."""
        return decode_status(self._connection.call("Cancel", pb.CancelRequest(job_id=self.id)).job)

    def delete(self) -> None:
        """Remove the job, and the data that no other job uses. An unfinished job is stopped."""
        self.status()
        try:
            self._connection.call("Delete", pb.DeleteRequest(job_id=self.id))
        except ServiceError as error:
            # It was there a moment ago, so an attempt whose answer was lost has removed it.
            if error.reason != Reason.JOB_NOT_FOUND:
                raise
