"""Several solves in a row that count as one start, with one clock, history and checkpoint.

A resumed study is simply run again: the solves that had ended are answered from its journal.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from supersplit.core import state as saved
from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Values
from supersplit.core.meter import Cost
from supersplit.core.state import State
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.model.result import History, Reason
from supersplit.model.start import WarmStart
from supersplit.run.driver import Hooks, Outcome, Progress
from supersplit.run.history import Recorder
from supersplit.run.solver import run_start, set_up

_INSTANT = 1e-9  # a time limit must be positive


@dataclass
class Journal(State):
    """The solves that have ended, without their y; and the checkpoint of the one under way."""

    ended: list[Outcome] = field(default_factory=list)
    current: Array | None = None


class Series:
    """`stop` is the limit that has ended the start, if one has. No solve should follow it."""

    def __init__(
        self, stated: Model, options: Options, index: int, hooks: Hooks, resume: bytes | None
    ) -> None:
        self.stated, self.options, self._index, self._hooks = stated, options, index, hooks
        journal = saved.loads(resume) if resume else Journal()
        if not isinstance(journal, Journal):
            raise InputError("the checkpoint is not that of a wish list or a loosened problem")
        self._journal = journal
        self.outcomes: list[Outcome] = []
        self.stop: Reason | None = None
        self.between = Cost()
        """What is spent outside the solves."""
        self._saved_at = time.perf_counter()

    @property
    def iterations(self) -> int:
        return sum(outcome.run.iterations for outcome in self.outcomes)

    @property
    def seconds(self) -> float:
        return sum(outcome.run.seconds for outcome in self.outcomes)

    def solve(
        self,
        model: Model,
        start: Values | WarmStart | None,
        *,
        options: Options | None = None,
        most: float = math.inf,
    ) -> Outcome:
        """Solve a model that has the stated objectives, and whose x begins with the stated one.

        It takes at `most` so many iterations.
        """
        journal, options = self._journal, self._limited(options, start, most)
        done = len(self.outcomes)
        run = journal.ended[done].run if done < len(journal.ended) else None
        if run and run.reason == "iteration-limit" and run.iterations < options.max_iterations:
            self._journal = journal = Journal(journal.ended[:done])  # its limit has been raised
        if done == len(journal.ended):
            outcome = self._run(model, options)
            if self.stop:
                self.outcomes.append(outcome)
                return outcome
            self._journal = journal = Journal([*journal.ended, replace(outcome, y=np.empty(0))])
            if time.perf_counter() - self._saved_at >= self._hooks.interval:
                self._save(None)
        self.outcomes.append(journal.ended[len(self.outcomes)])
        return self.outcomes[-1]

    def values(self, named: Mapping[str, float]) -> dict[str, float]:
        """Those of the stated objectives, from those of a solve's."""
        return {placed.name: named[placed.name] for placed in self.stated.objectives}

    def _limited(
        self, options: Options | None, start: Values | WarmStart | None, most: float
    ) -> Options:
        """With no `start`, it begins where this start of the stated problem would."""
        own, limit = self.options, self.options.time_limit
        return replace(
            options or own,
            start=own.start if start is None else start,
            starts=own.starts if start is None else 1,
            max_iterations=int(min(max(own.max_iterations - self.iterations, 0), most)),
            time_limit=limit and max(limit - self.seconds, _INSTANT),
        )

    def _run(self, model: Model, options: Options) -> Outcome:
        outer, iterations, seconds = self._hooks, self.iterations, self.seconds

        def watch(progress: Progress) -> bool:
            whole = replace(
                progress,
                start=self._index,
                iteration=iterations + progress.iteration,
                seconds=seconds + progress.seconds,
                objectives=self.values(progress.objectives),
                x=progress.x[: self.stated.x.size],
            )
            stop = outer.callback and outer.callback(whole)
            inner.interval = outer.interval
            return bool(stop)

        def save(checkpoint: bytes) -> None:
            self._save(checkpoint)
            inner.interval = outer.interval

        inner = Hooks(watch, outer.cancelled, outer.checkpoint and save, outer.interval)
        current = self._journal.current
        resume = None if current is None else current.tobytes()
        index = self._index if options.starts > 1 else 0
        outcome = run_start(set_up(model, options), index, inner, resume)
        reason, total = outcome.run.reason, iterations + outcome.run.iterations
        spent = reason == "iteration-limit" and total >= self.options.max_iterations
        if spent or reason in ("time-limit", "cancelled"):
            self.stop = reason
        return outcome

    def _save(self, checkpoint: bytes | None) -> None:
        self._saved_at = time.perf_counter()
        if self._hooks.checkpoint:
            current = None if checkpoint is None else np.frombuffer(checkpoint, np.uint8)
            self._hooks.checkpoint(saved.dumps(Journal(self._journal.ended, current)))  # type: ignore[arg-type]

    def cost(self) -> Cost:
        runs = [outcome.run for outcome in self.outcomes]
        products = self.between.products + sum(run.products for run in runs)
        return Cost(products, sum(run.cg_iterations for run in runs))

    def history(self) -> History:
        names = [placed.name for placed in self.stated.objectives]
        recorder, iterations, seconds = Recorder(), 0, 0.0
        for outcome in self.outcomes:
            own = outcome.history
            columns = own.iteration + iterations, own.seconds + seconds, own.proximity
            for row in np.array([*columns, *own.objectives.values()]).T.tolist():
                values = self.values(dict(zip(own.objectives, row[3:], strict=True)))
                recorder.add(row[0], row[1], row[2], list(values.values()))
            iterations, seconds = iterations + outcome.run.iterations, seconds + outcome.run.seconds
        return recorder.history(names)
