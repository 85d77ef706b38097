"""The entry point to a server."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from supersplit.core.errors import InputError
from supersplit_client.connection import Connection, File, sendable
from supersplit_client.errors import ServiceError
from supersplit_client.job import Job
from supersplit_client.status import JobStatus, decode_status, state_code
from supersplit_proto.contract import REQUEST_BYTES, Reason
from supersplit_proto.v1 import solver_pb2 as pb

if TYPE_CHECKING:
    from supersplit.model.problem import Problem
    from supersplit.model.result import Result
    from supersplit_proto.arrays import Bytes

_SUBMIT_SECONDS = 300.0  # the server reads a new matrix through before it answers
_UPLOAD_ROUNDS = 5


class Client:
    """A connection to a supersplit server. Threads may share it.

    Each argument falls back on the environment variable SUPERSPLIT_ plus its name in capitals;
    `address` on SUPERSPLIT_SERVER, and then on 127.0.0.1:50051.

    Args:
        address: HOST:PORT.
        token, token_file: the bearer token, or a file that holds it.
        tls: use TLS, trusting the usual authorities. Any of the next three implies it.
        tls_ca: a PEM file of the authority to trust instead.
        tls_cert, tls_key: PEM files of a client certificate.
        insecure: allow a token to leave this machine without TLS.
        retry_seconds: how long a call is retried while the server is out of reach; 10 by default.

    Every method of a client or a job raises `InputError` for bad input, and `ServiceError` if the
    server is out of reach or refuses.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        token: str | None = None,
        token_file: File = None,
        tls: bool = False,
        tls_ca: File = None,
        tls_cert: File = None,
        tls_key: File = None,
        insecure: bool = False,
        retry_seconds: float | None = None,
    ) -> None:
        self._connection = Connection(
            address,
            token=token,
            token_file=token_file,
            tls=tls,
            tls_ca=tls_ca,
            tls_cert=tls_cert,
            tls_key=tls_key,
            insecure=insecure,
            retry_seconds=retry_seconds,
        )

    @property
    def address(self) -> str:
        return self._connection.address

    def __repr__(self) -> str:
        return f"Client({self.address!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def submit(
        self,
        problem: "Problem",
        *,
        request_id: str | None = None,
        labels: Mapping[str, str] | None = None,
        on_upload: Callable[[int, int], object] | None = None,
        **options: Any,
    ) -> Job:
        """Queue a problem, sending only the arrays that the server lacks.

        Args:
            request_id: the same id with the same content gives the same job, so a script that is
                run again finds its job. With other content it is refused.
            labels: text by which `list` can find the job.
            on_upload: called with the bytes sent so far and the bytes to send, from any thread.
            options: those of `supersplit.solve`. They override the problem's own.
        """
        from supersplit_client.transfer import upload_missing

        request, arrays = _request(problem, options)
        if request_id is not None:
            sendable("request_id", request_id)
        request.request_id = request_id or str(uuid.uuid4())  # our own retries need one too
        request.labels.update(_checked(labels))
        if request.ByteSize() > REQUEST_BYTES:
            raise InputError(
                f"the problem has too many blocks and terms for a request of {REQUEST_BYTES >> 20} "
                "MiB; one box can hold any number of bounds, as vectors"
            )
        rounds = 0
        while True:
            try:
                return self.job(self._connection.call("Submit", request, _SUBMIT_SECONDS).job.id)
            except ServiceError as error:
                # More than once only if a Delete frees an array before this job refers to it.
                rounds += 1
                if error.reason != Reason.UPLOAD_MISSING or rounds > _UPLOAD_ROUNDS:
                    raise
            upload_missing(self._connection, arrays, on_upload)

    def front(
        self,
        problem: "Problem",
        between: Sequence[str],
        points: int = 9,
        *,
        request_id: str | None = None,
        labels: Mapping[str, str] | None = None,
        **options: Any,
    ) -> "Sequence[Result]":
        """As `supersplit.front`, with each solve a job. It waits for them; Ctrl-C cancels them.

        The jobs' ids for retries are `request_id`/1, /2 and so on, so a script that is run again
        finds those that it has had, and repeats those that were cancelled. If a job is cancelled or
        deleted meanwhile, the plans that have been found are returned.
        """
        from supersplit_client.fronts import trace

        return trace(self.submit, problem, between, points, request_id, labels, options)

    def job(self, id: str) -> Job:
        """The handle of an earlier job. The server is not asked."""
        return Job(self._connection, id)

    def list(
        self, *, state: str | None = None, labels: Mapping[str, str] | None = None
    ) -> list[JobStatus]:
        """Your jobs, newest first: those in `state` that have all these `labels`."""
        request = pb.ListRequest(state=state_code(state), labels=_checked(labels), page_size=1000)
        return [decode_status(job) for page in self._pages(request) for job in page.jobs]

    def _pages(self, request: pb.ListRequest) -> Iterator[pb.ListResponse]:
        while True:
            yield (page := self._connection.call("List", request))
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token


def _checked(labels: Mapping[str, str] | None) -> Mapping[str, str]:
    labels = {} if labels is None else labels
    if not isinstance(labels, Mapping) or not all(
        isinstance(text, str) for pair in labels.items() for text in pair
    ):
        raise InputError(f"labels: expected a table of text, got {labels!r}")
    return {sendable("label", key): sendable("label", text) for key, text in labels.items()}


def _request(
    problem: "Problem", overrides: Mapping[str, Any]
) -> tuple[pb.SubmitRequest, dict[str, "Bytes"]]:
    """The request, and by digest the arrays that it refers to."""
    from supersplit.core.fields import expected
    from supersplit.model.options import Options
    from supersplit.model.problem import Problem
    from supersplit_client.transfer import Parcels
    from supersplit_proto.codec import Encoder

    if not isinstance(problem, Problem):
        raise expected("a Problem", problem)
    # Defaults stay out, so that a retry from a later release has the same content.
    given = {*problem.options, *(key for key, value in overrides.items() if value is not None)}
    options = Options.merged(problem.options, overrides).to_tree()
    request, parcels = pb.SubmitRequest(), Parcels()
    encoder = Encoder(parcels.put)
    try:
        encoder.problem(problem.to_tree(), request.problem)
        encoder.table({key: options[key] for key in given & options.keys()}, request.options)
    except UnicodeEncodeError as error:
        raise InputError(f"the problem: {error.object[:80]!a} is not valid UTF-8") from None
    return request, parcels.sealed()
