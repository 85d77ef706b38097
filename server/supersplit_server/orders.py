"""What passes between the server and a worker about one start."""

from dataclasses import dataclass
from pathlib import Path

from supersplit_server.errors import Refusal


@dataclass(frozen=True)
class Assignment:
    """`home` is the worker's folder of uploads, and `checkpoint` a file that it can read."""

    job_id: str
    start: int
    request: bytes
    home: Path
    checkpoint: Path | None
    checkpoint_seconds: float
    run_seconds: float


@dataclass(frozen=True)
class Orders:
    """`cancel` ends the start with its best point; `suspend` with a checkpoint."""

    threads: int
    cancel: bool = False
    suspend: bool = False


@dataclass(frozen=True)
class Ending:
    """With neither a file nor a failure, the start was suspended.

    `file` is on the worker. It holds the job's result if that has one start, else an Outcome.
    """

    file: Path | None = None
    failure: Refusal | None = None
    traceback: str = ""


@dataclass(frozen=True)
class News:
    """`progress` is a serialised message. `checkpoint` is a new file on the worker."""

    progress: bytes | None
    checkpoint: Path | None
    ending: Ending | None


@dataclass(frozen=True)
class Greeting:
    """`token` names this worker process to this server process."""

    token: str
    process: int
    cores: int
    spool: Path
    uploads: Path
