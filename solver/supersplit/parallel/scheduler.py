"""The scheduler of starts, for a local solve and for the server alike.

Starts wait here, and each is pinned to its worker. Left to itself, dask would queue starts behind
whichever worker holds the matrix, resend copies of it, and restart a lost start from zero.
"""

import asyncio
import itertools
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from supersplit.parallel.attempt import Attempt
from supersplit.parallel.batch import Batch
from supersplit.parallel.cluster import ClusterError
from supersplit.parallel.pool import Pool, Worker, WorkerLostError
from supersplit.parallel.tasks import Tasks, log

TURN_SECONDS = 10.0
_MOST_LOSSES = 5
# Workers often die together. A start must not be tried on, and blamed for, each dead one in turn.
_PAUSE_AFTER_LOSS_SECONDS = 0.5
_SUSPEND_SECONDS = 10.0
_EXCHANGE_SECONDS = 0.2
_EXCHANGES_PER_SECOND = 200  # of all starts together
_MOST_DOUBLINGS = 6


class StartScheduler:
    """Owners take turns. A start iterates for `turn_seconds` at least before it must make way."""

    def __init__(self, pool: Pool, turn_seconds: float) -> None:
        self._pool, self._turn_seconds = pool, turn_seconds
        self._batches: dict[str, dict[str, Batch]] = {}  # by owner, then oldest first
        self._busy: Counter[str] = Counter()  # running starts, by owner
        self._served: dict[str, int] = {}
        self._turns = itertools.count(1)
        self._tasks = Tasks()
        self.attempts: set[Attempt] = set()
        self.on_begin: Callable[[Any, Worker], object] = lambda batch, worker: None
        """Called at each try of a start."""
        self.on_settled: Callable[[Any], object] = lambda batch: None
        """Called when no start of a batch waits or runs any more."""
        self.on_loss: Callable[[], object] = lambda: None
        self.draining = False

    def add(self, batch: Batch) -> None:
        self._batches.setdefault(batch.owner, {})[batch.id] = batch
        self.settle(batch)
        self._dispatch()

    def settle(self, batch: Batch) -> None:
        """Let go of the batch if nothing of it waits or runs, as may be so once it is cancelled."""
        owned = self._batches.get(batch.owner, {})
        if batch.id in owned and not (batch.waiting or batch.running):
            del owned[batch.id]
            if not owned:
                del self._batches[batch.owner]
            self.on_settled(batch)

    def rank(self, owner: str) -> tuple[int, int]:
        """First comes the owner with the fewest running starts, and then the longest unserved."""
        return self._busy[owner], self._served.get(owner, 0)

    def review(self) -> None:
        """Begin what can begin, and ask the starts that should make way to do so."""
        self._dispatch()
        if not self.draining:
            self._leave_paused_workers()
            self._make_way()

    def _free_workers(self) -> list[Worker]:
        return [w for w in self._pool.workers if w.busy < w.slots and not w.paused]

    def _waiting(self, owner: str) -> Iterator[Batch]:
        return (batch for batch in self._batches[owner].values() if batch.waiting)

    def _dispatch(self) -> None:
        while not self.draining and (free := self._free_workers()):
            owners = sorted(self._batches, key=self.rank)
            places = ((b, self._place(b, free)) for owner in owners for b in self._waiting(owner))
            if not (found := next(((batch, worker) for batch, worker in places if worker), None)):
                return
            self._begin(*found)

    def _place(self, batch: Batch, free: Iterable[Worker]) -> Worker | None:
        """Two batches that have lost workers never share one, so only a killer is blamed again."""
        others = (a for a in self.attempts if a.batch is not batch and a.batch.losses)
        shunned = {attempt.worker for attempt in others} if batch.losses else set()
        return min(
            (worker for worker in free if worker not in shunned),
            key=lambda worker: (worker.busy, -len(worker.warm.intersection(batch.data))),
            default=None,
        )

    def _has_had_turn(self, attempt: Attempt, claimant: Batch) -> bool:
        """Each move costs a setup, so the wait doubles for a claimant that has moved before."""
        turn: float = self._turn_seconds * 2 ** min(claimant.yields, _MOST_DOUBLINGS)
        return not attempt.suspended and time.monotonic() - attempt.iterating_since >= turn

    def _ask_to_yield(self, attempt: Attempt) -> None:
        attempt.suspend()
        attempt.batch.yields += 1
        self._served[attempt.batch.owner] = next(self._turns)
        log(logging.INFO, "start yields", job=attempt.batch.id, start=attempt.start)

    def _leave_paused_workers(self) -> None:
        """A start that has begun runs on there, unless another worker has room for it."""
        stranded = [attempt for attempt in self.attempts if attempt.worker.paused]
        room = sum(worker.slots - worker.busy for worker in self._free_workers())
        room -= sum(attempt.suspended for attempt in stranded)
        for attempt in stranded:
            if not attempt.begun:
                attempt.suspend()
            elif room > 0 and self._has_had_turn(attempt, attempt.batch):
                self._ask_to_yield(attempt)
                room -= 1

    def _make_way(self) -> None:
        """Free a slot for each owner who waits with none, or with two fewer than another has."""
        # One that is still there is in a long step, and the claimant should not depend on it.
        recently = time.monotonic() - _SUSPEND_SECONDS
        attempts = [attempt for attempt in self.attempts if not attempt.worker.paused]
        leaving = [a.batch.owner for a in attempts if recently < a.suspended_at < math.inf]
        held, freed = self._busy - Counter(leaving), len(leaving)
        for owner in sorted(self._batches, key=self.rank):
            if not (claimant := next(self._waiting(owner), None)):
                continue
            if freed:
                freed -= 1
                continue
            least = held[owner] + 2 if self._busy[owner] else 1
            ripe = (a for a in attempts if self._has_had_turn(a, claimant))
            if found := [a for a in ripe if held[a.batch.owner] >= least]:
                attempt = max(found, key=lambda a: (held[a.batch.owner], -a.iterating_since))
                self._ask_to_yield(attempt)
                held[attempt.batch.owner] -= 1

    def _begin(self, batch: Batch, worker: Worker) -> None:
        attempt = Attempt(batch, worker, self._pool, self._exchange_seconds)
        self.attempts.add(attempt)
        worker.busy, worker.warm = worker.busy + 1, set(batch.data)
        self._busy[batch.owner] += 1
        self._served[batch.owner] = next(self._turns)
        self._tasks.spawn(self._occupy(attempt))

    def _exchange_seconds(self) -> float:
        return max(_EXCHANGE_SECONDS, len(self.attempts) / _EXCHANGES_PER_SECOND)

    async def _occupy(self, attempt: Attempt) -> None:
        try:
            await self._try(attempt)
            self.settle(attempt.batch)
            with suppress(WorkerLostError):
                await attempt.vacate()
        finally:
            attempt.release()
            self.attempts.remove(attempt)
            attempt.worker.busy -= 1
            self._busy[attempt.batch.owner] -= 1
            self._dispatch()

    async def _try(self, attempt: Attempt) -> None:
        batch, start = attempt.batch, attempt.start
        try:
            self.on_begin(batch, attempt.worker)
            finished = await attempt.run()
        except WorkerLostError:
            await self._blame(batch, start, attempt.worker)
        except Exception as error:
            batch.end(start, error)
        else:
            (batch.end if finished else batch.give_back)(start)

    async def _blame(self, batch: Batch, start: int, worker: Worker) -> None:
        log(logging.INFO, "start lost its worker", job=batch.id, start=start, worker=worker.address)
        self.on_loss()
        batch.losses[start] += 1
        await asyncio.sleep(_PAUSE_AFTER_LOSS_SECONDS)
        if batch.losses[start] < _MOST_LOSSES or batch.stopping:
            return batch.give_back(start)
        message = (
            f"start {start} lost its worker {_MOST_LOSSES} times in a row; it may need more memory "
            "or time than a worker has, or crash it"
        )
        batch.end(start, ClusterError(message))

    async def drain(self, seconds: float) -> None:
        """Begin nothing more. Starts that do not finish in `seconds` stop at a checkpoint."""
        self.draining = True
        await self._tasks.wait(seconds)
        for attempt in self.attempts:
            attempt.suspend()
        await self._tasks.wait(_SUSPEND_SECONDS)

    async def close(self) -> None:
        self.draining = True
        await self._tasks.cancel()
