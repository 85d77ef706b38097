"""The entry point to a server."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, Self, Unpack, cast

from supersplit.core.errors import InputError
from supersplit.core.signatures import F, readable_signature
from supersplit_client.connection import Connection, File, sendable
from supersplit_client.errors import ServiceError
from supersplit_client.job import Job
from supersplit_client.status import JobStatus, decode_status, state_code
from supersplit_proto.contract import REQUEST_BYTES, Reason
from supersplit_proto.v1 import solver_pb2 as pb

if TYPE_CHECKING:
    from supersplit.model.arguments import OptionArguments
    from supersplit.model.problem import Problem
    from supersplit.model.result import Result
    from supersplit_proto.arrays import Bytes

_SUBMIT_SECONDS = 300.0  # the server reads a new matrix through before it answers
_UPLOAD_ROUNDS = 5


def _with_options(method: F) -> F:
    """As `with_options`, but on first use: that loads NumPy, which a call for a status need not."""

    @cache
    def prepared() -> Any:
        from supersplit.model.arguments import with_options

        return with_options(method)

    class Deferred:
        def __get__(self, client: object, cls: type | None = None) -> Any:
            return prepared().__get__(client, cls)

    return cast(F, Deferred())


@readable_signature
class Client:
    """A connection to a supersplit server. Threads may share it, and `with` closes it.

    An argument that is left out falls back on an environment variable: SUPERSPLIT_SERVER for the
    address, and for the others SUPERSPLIT_TOKEN, SUPERSPLIT_TLS_CA and so on, with 1 for True.
    `http_proxy` is ignored.

    Parameters
    ----------
    address : str, optional
        HOST:PORT. With no variable either, it is 127.0.0.1:50051.
    token : str, optional
        The bearer token.
    token_file : str or path, optional
        A file that holds the token.
    tls : bool, default False
        Use TLS, and trust the usual authorities. Any of the next three implies TLS.
    tls_ca : str or path, optional
        A PEM file of the authority to trust instead.
    tls_cert, tls_key : str or path, optional
        The PEM files of a client certificate.
    insecure : bool, default False
        Allow a token to leave this machine without TLS.
    retry_seconds : float, optional
        How long a call is retried while the server is out of reach. With no variable either, it
        is 10. Raise it in batch jobs.

    Notes
    -----
    Every method of a client or a job raises `supersplit.InputError` for bad input, and
    `ServiceError` if the server is out of reach or refuses.

    Every call has a deadline, and is retried with growing pauses. A retry never makes a second
    job. A refusal for too many calls is waited out, whatever `retry_seconds` is. A broken upload or
    download goes on where it stopped.

    Examples
    --------
    >>> from supersplit_client import Client
    >>> with Client() as client:
    ...     result = client.submit(ss.gallery.build("paper-half-spaces")).result()
    >>> result.status, result.x.round(2)
    ('feasible', array([0.5, 0.5]))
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
        """The server's HOST:PORT."""
        return self._connection.address

    def __repr__(self) -> str:
        return f"Client({self.address!r})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. The jobs go on."""
        self._connection.close()

    @_with_options
    def submit(
        self,
        problem: "Problem",
        *,
        request_id: str | None = None,
        labels: Mapping[str, str] | None = None,
        on_upload: Callable[[int, int], object] | None = None,
        **options: "Unpack[OptionArguments]",
    ) -> Job:
        """Queue a problem, and send only the arrays that the server lacks.

        When many clients of one owner bring the same matrix at once, one sends it and the others
        wait. The parameters from `method` on are the options of `supersplit.solve`. A result folder
        as `start` is read here, not on the server.

        Parameters
        ----------
        problem : Problem
            It travels as data. Matrices and named operators can be sent, and so can operators that
            the server's site has registered. Other terms and operators written in Python cannot.
        request_id : str, optional
            The same id with the same problem, options and labels gives the same job, so a script
            that is run again finds its job. With other content the id is refused, until that job is
            deleted. It has at most 256 characters.
        labels : dict, optional
            Up to 64 pairs of texts, by which `list` can find the job.
        on_upload : callable, optional
            Is called with the bytes sent so far and the bytes to send, from any thread.

        Returns
        -------
        Job
            Its handle, as soon as the job is queued.

        Examples
        --------
        >>> from supersplit_client import Client
        >>> problem = ss.gallery.build("paper-balls")
        >>> with Client() as client:
        ...     first = client.submit(problem, request_id="trial-1", tolerance=1e-6)
        ...     again = client.submit(problem, request_id="trial-1", tolerance=1e-6)
        >>> first.id == again.id
        True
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

    @_with_options
    def front(
        self,
        problem: "Problem",
        between: Sequence[str],
        points: int = 9,
        *,
        request_id: str | None = None,
        labels: Mapping[str, str] | None = None,
        **options: "Unpack[OptionArguments]",
    ) -> "Sequence[Result]":
        """As `supersplit.front`, with each solve a job. It waits for them, and Ctrl-C cancels them.

        The parameters from `method` on are the options of `supersplit.solve`.

        Parameters
        ----------
        problem, between, points
            As for `supersplit.front`.
        request_id : str, optional
            The jobs get this id with /1, /2 and so on after it. So a script that is run again finds
            the jobs that it has had, and repeats those that were cancelled.
        labels : dict, optional
            Those of every job.

        Returns
        -------
        list of Result
            The plans. If a job is cancelled or deleted meanwhile, they are those found so far.

        Examples
        --------
        >>> from supersplit_client import Client
        >>> aims = [ss.SquaredDeviation(d, on="y", name=f"near {d}") for d in (1, 5)]
        >>> with Client() as client:
        ...     plans = client.front(ss.Problem([[1.0]], [], aims), ["near 1", "near 5"], 2)
        >>> np.round([plan.y[0] for plan in plans])
        array([1., 5.])
        """
        from supersplit_client.fronts import trace

        return trace(self.submit, problem, between, points, request_id, labels, dict(options))

    def job(self, id: str) -> Job:
        """The handle of an earlier job. The server is not asked.

        Parameters
        ----------
        id : str
            That of a `Job` or a `JobStatus`.
        """
        return Job(self._connection, id)

    def list(
        self, *, state: str | None = None, labels: Mapping[str, str] | None = None
    ) -> list[JobStatus]:
        """The `JobStatus` of your jobs, newest first.

        Parameters
        ----------
        state : str, optional
            Lists only the jobs in this state, such as "running".
        labels : dict, optional
            Lists only the jobs that have all these labels.

        Examples
        --------
        >>> from supersplit_client import Client
        >>> with Client() as client:
        ...     job = client.submit(ss.gallery.build("paper-balls"), labels={"study": "a"})
        ...     client.list(labels={"study": "a"})[0].id == job.id
        True
        """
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
