"""What a server says of a job."""

from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from supersplit.core.errors import unknown
from supersplit.core.signatures import readable_signature
from supersplit_proto.v1 import solver_pb2 as pb

_PREFIX = "JOB_STATE_"
_CODES = {name.removeprefix(_PREFIX).lower(): code for name, code in pb.JobState.items() if code}
_NAMES = {code: name for name, code in _CODES.items()}
STATES = tuple(_CODES)


def state_code(name: str | None) -> "pb.JobState.ValueType":
    if name is None:
        return pb.JOB_STATE_UNSPECIFIED
    if name not in _CODES:
        raise unknown("state", name, STATES)
    return _CODES[name]


@readable_signature
@dataclass(frozen=True, kw_only=True)
class JobStatus:
    """A job at one moment, from `Job.status`, `Job.watch` or `Client.list`.

    Its `state` is one of these::

        queued     it is on disk, and waits for a worker
        running    a start has begun; it stays so across a restart or a lost worker
        done       it has a result, of any status; a note names any start that failed
        failed     no start finished, so it has an error and no result
        cancelled  it has the result of the starts that had reached a point, if any had

    Its figures are those of a running start or, once there is a result, the result's. What is not
    known yet is None or empty.

    Attributes
    ----------
    id : str
        The server's name for the job.
    state : str
        As above.
    request_id : str
        The id that it was submitted under.
    labels : dict
        Those that it was submitted with.
    created : datetime
        When it was queued, in UTC.
    started : datetime
        When its first start began.
    finished : datetime
        When its state became final.
    starts : int
        How many starts it has.
    starts_finished : int
        How many of them have ended.
    queue_position : int
        The place of a queued job among those of all owners. It is 1 for the next.
    start : int
        The start that the running figures belong to.
    iteration : int
        The iterations so far.
    seconds : float
        The time so far.
    proximity : float
        dist(x, C) + dist(A x, Q).
    objectives : dict
        The value of each objective, by name.
    status : str
        The result's status.
    reason : str
        Why the run stopped, as in its result.
    max_violation : float
        The result's largest violation.
    cg_iterations : int
        The result's iterations of conjugate gradients.
    products : int
        The result's applications of A or its transpose.
    error : str
        Why the job failed, in words.
    error_reason : str
        The same as a stable name. `JobError` lists these.

    Examples
    --------
    >>> from supersplit_client import Client
    >>> with Client() as client:
    ...     *_, last = client.submit(ss.gallery.build("paper-balls")).watch()
    >>> last.final, last.state, last.status, last.reason
    (True, 'done', 'feasible', 'converged')
    """

    id: str
    state: str
    request_id: str
    labels: dict[str, str]
    created: datetime | None
    started: datetime | None
    finished: datetime | None
    starts: int
    starts_finished: int
    queue_position: int | None = None
    start: int | None = None
    iteration: int | None = None
    seconds: float | None = None
    proximity: float | None = None
    objectives: dict[str, float] = field(default_factory=dict)
    status: str | None = None
    reason: str | None = None
    max_violation: float | None = None
    cg_iterations: int | None = None
    products: int | None = None
    error: str | None = None
    error_reason: str | None = None

    @property
    def final(self) -> bool:
        """Whether the state will change no more."""
        return self.state not in ("queued", "running")

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, with times in ISO 8601."""
        return {k: v.isoformat() if isinstance(v, datetime) else v for k, v in asdict(self).items()}


def decode_status(job: pb.Job) -> JobStatus:
    def moment(name: Any) -> datetime | None:
        return getattr(job, name).ToDatetime(UTC) if job.HasField(name) else None

    figures: dict[str, Any] = {}
    for part in ("progress", "summary"):
        if job.HasField(part):
            message = getattr(job, part)
            figures = {name: getattr(message, name, None) for name in _FIGURES}
            figures["objectives"] = {figure.name: figure.value for figure in message.objectives}
    if job.HasField("summary"):
        figures["iteration"] = job.summary.iterations
    return JobStatus(
        id=job.id,
        state=_NAMES.get(job.state, "unknown"),
        request_id=job.request_id,
        labels=dict(sorted(job.labels.items())),
        created=moment("create_time"),
        started=moment("start_time"),
        finished=moment("finish_time"),
        starts=job.starts,
        starts_finished=job.starts_finished,
        queue_position=job.queue_position or None,
        error=job.failure.message or None,
        error_reason=job.failure.reason or None,
        **figures,
    )


_FIGURES = {*pb.Progress.DESCRIPTOR.fields_by_name, *pb.Run.DESCRIPTOR.fields_by_name} & {
    *JobStatus.__dataclass_fields__
}
