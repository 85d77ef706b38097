"""The starts of one problem: which wait, run, have finished or have failed."""

import math
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from supersplit.parallel.messages import Assignment, Pieces

if TYPE_CHECKING:
    from supersplit.parallel.pool import Worker

_MOST_FIRST_FAILURES = 3  # with none finished, the fault is the problem's and the rest are spared
_NAMED_FAILURES = 3


class Batch(ABC):
    """A local solve or a server's job. Each start is taken, and then ended or given back."""

    id = "local"
    owner = ""
    data: Collection[str] = ()
    """Names for what its starts load. A worker that has it already is preferred."""
    grace_seconds = setup_grace_seconds = math.inf
    """A cancelled start is given up after this long; after the second if it has no point yet."""

    def __init__(self, starts: int) -> None:
        self.starts = starts
        self.running: set[int] = set()
        self.losses: Counter[int] = Counter()
        """For each start, the workers lost since it last saved anything."""
        self.yields = 0
        """How often a start of it has had to give up its worker."""
        self.resume_after(())

    def resume_after(self, finished: Collection[int]) -> None:
        """Let all other starts wait."""
        self.finished = len(finished)
        self.failures: dict[int, Exception] = {}
        self._fresh = max(finished, default=-1) + 1  # from here on, none has been handed out
        self._returned = deque(start for start in range(self._fresh) if start not in finished)

    @property
    def waiting(self) -> bool:
        hopeless = not self.finished and len(self.failures) >= _MOST_FIRST_FAILURES
        return bool(self._returned or self._fresh < self.starts) and not (self.stopping or hopeless)

    def take(self) -> int:
        if self._returned:
            start = self._returned.popleft()
        else:
            start, self._fresh = self._fresh, self._fresh + 1
        self.running.add(start)
        return start

    def give_back(self, start: int) -> None:
        self.running.remove(start)
        self._returned.appendleft(start)

    def end(self, start: int, failure: Exception | None = None) -> None:
        self.running.remove(start)
        del self.losses[start]
        if failure is None:
            self.finished += 1
        else:
            self.failures[start] = failure

    def failure_notes(self) -> list[str]:
        """For the result of the starts that did not fail."""
        notes = [
            f"Start {start} failed, and is left out: {str(error) or type(error).__name__}."
            for start, error in sorted(self.failures.items())[:_NAMED_FAILURES]
        ]
        if more := len(self.failures) - len(notes):
            notes.append(f"{more:,} more of the starts failed.")
        return notes

    @property
    @abstractmethod
    def stopping(self) -> bool:
        """Whether its starts are cancelled."""

    @abstractmethod
    async def assign(self, start: int, worker: "Worker") -> tuple[Assignment, Any]:
        """Send what the start needs. Also gives a dask future, or None, for `Assignment.load`."""

    @abstractmethod
    def show(self, progress: dict[str, Any]) -> None:
        """Take note of a `Report.progress`."""

    @abstractmethod
    async def keep(self, start: int, pieces: Pieces, ended: bool) -> bool:
        """Store a checkpoint, or the outcome if the start has `ended`. Says whether it could."""
