"""An unfinished job, as the server holds it in memory."""

import asyncio
from collections import Counter, deque
from pathlib import Path

from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server.errors import Refusal


class LiveJob:
    """Its starts are each waiting, running or finished. Only the finished ones are on disk."""

    def __init__(self, owner: str, record: pb.Job, home: Path, digests: list[str]) -> None:
        self.owner, self.record, self.home, self.digests = owner, record, home, digests
        self.id = record.id
        self.fresh = 0
        """The starts from this one on have not been handed out."""
        self.returned: deque[int] = deque()
        """Earlier starts that wait again."""
        self.running: dict[int, pb.Progress | None] = {}
        self.losses: Counter[int] = Counter()
        """For each start, the workers lost since it last saved anything."""
        self.failure: Refusal | None = None
        self.unwanted = False
        """It is being deleted, so needs no result."""
        self.closing = False
        self.writing = asyncio.Lock()
        """Keeps the writes of its record in order."""
        self.news = asyncio.Event()
        """Set at the next change, and then replaced."""
        self.new_state = asyncio.Event()
        """Likewise, for changes of state alone."""
        self.closed = asyncio.Event()

    @property
    def stopping(self) -> bool:
        return self.record.cancel_requested or self.failure is not None

    @property
    def waiting(self) -> bool:
        return bool(self.returned or self.fresh < self.record.starts) and not self.stopping

    @property
    def suspect(self) -> bool:
        """Whether it may be what kills workers."""
        return bool(self.losses)

    def resume_after(self, finished: set[int]) -> None:
        self.fresh = max(finished, default=-1) + 1
        self.returned = deque(start for start in range(self.fresh) if start not in finished)
        self.record.starts_finished = len(finished)

    def take_start(self) -> int:
        if self.returned:
            start = self.returned.popleft()
        else:
            start, self.fresh = self.fresh, self.fresh + 1
        self.running[start] = None
        return start

    def report(self, start: int, progress: pb.Progress) -> None:
        """The job shows the progress of its oldest start that has any."""
        self.running[start] = progress
        if next(filter(None, self.running.values())) is progress:
            self.record.progress.CopyFrom(progress)
            self.announce()

    def announce(self, new_state: bool = False) -> None:
        self.news.set()
        self.news = asyncio.Event()
        if new_state:
            self.new_state.set()
            self.new_state = asyncio.Event()

    def snapshot(self) -> pb.Job:
        copy = pb.Job()
        copy.CopyFrom(self.record)
        return copy
