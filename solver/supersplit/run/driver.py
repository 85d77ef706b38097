"""The one iteration loop. It owns limits, cancellation, progress, history and checkpoints.

It takes the stages in turn, and puts what their methods propose before the judge.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from supersplit.core import state as saved
from supersplit.core.errors import BreakdownError, InputError
from supersplit.core.fields import Array
from supersplit.core.meter import metered
from supersplit.methods.base import Algorithm, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.result import Reason
from supersplit.run import answer
from supersplit.run.ledger import Ledger
from supersplit.run.ledger import Outcome as Outcome
from supersplit.run.setup import Rough, Setup
from supersplit.verdict.termination import Point

_STALL_PERIOD = 200  # a point that has not moved in this many iterations never will
_UNMOVED = 1e-14  # of its size: a change that is only rounding


@dataclass(frozen=True, eq=False)
class Progress:
    """One iterate, as the `callback` of `solve` sees it.

    These are the method's running figures, which may cover a working set of rows only.

    Attributes
    ----------
    start : int
        The number of the start, from 0.
    iteration : int
        The iterations of that start so far.
    seconds : float
        Its time so far.
    proximity : float
        dist(x, C) + dist(A x, Q).
    objectives : dict
        The value of each objective by name, without its weight.
    x : array
        The point. It is read-only.

    Examples
    --------
    A callback ends the run by returning True:

    >>> problem = ss.Problem([[1.0]], [ss.Box(lower=8, on="y")])
    >>> result = ss.solve(problem, method="cq", relaxation=0.5, callback=lambda p: p.proximity < 3)
    >>> result.reason, result.iterations
    ('cancelled', 2)
    """

    start: int
    iteration: int
    seconds: float
    proximity: float
    objectives: dict[str, float]
    x: Array = field(repr=False)


@dataclass
class Hooks:
    """How the caller watches and steers one start.

    Attributes:
        callback: sees each iterate. Returning True ends the run as `cancelled`.
        cancelled: polled at every product, so it must be quick. True ends the run likewise.
        checkpoint: given the run's state as bytes, between iterations, every `interval` seconds.
    """

    callback: Callable[[Progress], object] | None = None
    cancelled: Callable[[], bool] | None = None
    checkpoint: Callable[[bytes], object] | None = None
    interval: float = 30.0


class _Interrupted(BaseException):
    """Breaks into a step. Not an Exception, so that no handler on the way can swallow it."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Start:
    """One start while it runs."""

    def __init__(self, setup: Setup, index: int, hooks: Hooks, ledger: Ledger) -> None:
        self.setup, self.index, self.hooks, self.ledger = setup, index, hooks, ledger
        self.judge, self.findings, self.options = setup.judge, ledger.findings, setup.options
        self.origin = time.perf_counter() - ledger.seconds
        self.algorithm: Algorithm[Any] | None = None
        self.notes: list[str] = []
        self._is_rough = isinstance(self.options, Rough)

    def run(self) -> Outcome:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            try:
                with metered(self.ledger.cost, self._poll):
                    reason = self._iterate()
            except _Interrupted as interruption:
                reason = interruption.reason
            except KeyboardInterrupt:
                reason = "cancelled"
            with metered(self.ledger.cost):
                return self._outcome(reason)

    def _elapsed(self) -> float:
        return time.perf_counter() - self.origin

    def _poll(self) -> None:
        if self.hooks.cancelled and self.hooks.cancelled():
            raise _Interrupted("cancelled")
        limit = self.options.time_limit
        if limit is not None and self._elapsed() > limit:
            raise _Interrupted("time-limit")

    def _iterate(self) -> Reason:
        ledger, hooks = self.ledger, self.hooks
        reason, saved_at = self._already_solved(), self._elapsed()
        while reason is None:
            if (
                hooks.checkpoint
                and ledger.recorder.rows
                and self._elapsed() - saved_at >= hooks.interval
            ):
                hooks.checkpoint(saved.dumps(ledger))
                saved_at = self._elapsed()
            try:
                reason = self._observe(self._advance())
            except BreakdownError as error:
                self.notes = [str(error)]
            except MemoryError:
                self.notes = ["There was not enough memory."]
            if self.notes and reason is None:
                reason = self._end_stage(finished=True, feasible=False)
        return reason

    def _already_solved(self) -> Reason | None:
        """The answer of an earlier solve may hold for this problem too."""
        ledger, judge = self.ledger, self.judge
        if ledger.recorder.rows or self._is_rough or not (ledger.duals and self.setup.presolved):
            return None
        if (point := judge.examine(self.findings, ledger.last)).feasible:
            judge.examine_duals(self.findings, point, ledger.duals, last=False)
        if reason := judge.reason(self.findings):
            ledger.recorder.add(0, self._elapsed(), point.proximity, [*point.objectives.values()])
        return reason

    def _advance(self) -> Iterate:
        """The first point, or else one step."""
        ledger, setup = self.ledger, self.setup
        if self.algorithm is None:
            methods = [stage.method for stage in setup.stages]
            if ledger.methods not in ([], methods):  # it is resumed with more memory, or less
                ledger.begin_again()
            ledger.methods, self.algorithm = methods, setup.algorithm(ledger.stage)
        algorithm = self.algorithm
        if ledger.state is None:
            if not (isinstance(algorithm, Optimizer) and algorithm.optimizes and ledger.duals):
                ledger.state = algorithm.start(ledger.last)
            else:
                assert ledger.handed is not None
                ledger.state = algorithm.warm(ledger.handed, setup.reduction.reduce(ledger.duals))
            if not ledger.recorder.rows:
                self._require_multigrid(algorithm)
                return algorithm.report(ledger.state)
        self._poll()
        algorithm.step(ledger.state)
        ledger.iteration += 1
        return algorithm.report(ledger.state)

    def _require_multigrid(self, algorithm: Algorithm[Any]) -> None:
        method = self.options.method
        if self.options.preconditioner != "amg" or method in ("auto", "interior-point"):
            return
        if algorithm.choices(self.ledger.state).get("preconditioner") != "amg":
            raise InputError(f"preconditioner: {method!r} solves no system that amg is for")

    def _observe(self, iterate: Iterate) -> Reason | None:
        """Keep what is worth keeping of an iterate, and say whether to stop."""
        ledger, stage = self.ledger, self.setup.stages[self.ledger.stage]
        if not math.isfinite(iterate.proximity):
            raise BreakdownError(
                "The iterates overflowed or became NaN; the last sound one is kept."
            )
        ledger.last, ledger.seconds = iterate.x, self._elapsed()
        values = [*iterate.objectives.values()]
        ledger.recorder.add(ledger.iteration, ledger.seconds, iterate.proximity, values)
        may_stop = ledger.iteration >= self.options.min_iterations or self.setup.presolved
        point = self._examine(iterate) if may_stop or self._keeps_best else None
        interrupted = self.hooks.callback and self.hooks.callback(self._progress(iterate))

        reason = self.judge.reason(self.findings)
        if self._is_rough and iterate.claim == "optimal" and point and point.feasible:
            reason = reason or "stalled"
        found = stage.phase == "feasibility" and point is not None and point.feasible
        ledger.farthest = max(ledger.farthest, iterate.proximity)
        steps, share = ledger.iteration - ledger.began, iterate.proximity / (ledger.farthest or 1.0)
        near = iterate.proximity > self.judge.tolerance and stage.is_near(steps, share)
        done = iterate.finished or found or near
        if stage.outbid:
            ledger.totals.append(self.setup.model.total(iterate.objectives))
        figures = steps, ledger.totals, self.findings.best is not None
        if not reason and (done or stage.is_spent(*figures)):
            reason = self._end_stage(iterate.finished, bool(point and point.feasible))
        if reason or interrupted:
            return reason or "cancelled"
        if ledger.iteration >= self.options.max_iterations:
            return "iteration-limit"
        if ledger.iteration % _STALL_PERIOD == 0 and self.options.method != "auto" and may_stop:
            marker, ledger.marker = ledger.marker, iterate.x
            size = np.abs(iterate.x).max()
            if marker is not None and np.abs(iterate.x - marker).max() <= _UNMOVED * size:
                return "stalled"
        return None

    @property
    def _keeps_best(self) -> bool:
        return self.setup.presolved or bool(self.algorithm and self.algorithm.stops_itself)

    def _examine(self, iterate: Iterate) -> Point | None:
        """Put the iterate before the judge, if it could be the best or comes with a claim."""
        judge, findings, algorithm = self.judge, self.findings, self.algorithm
        point, searches = None, self.setup.stages[self.ledger.stage].phase == "feasibility"
        if not iterate.partial:
            judge.notice(findings, iterate.x, iterate.proximity)
            gains = (
                findings.best is None or judge.model.total(iterate.objectives) < findings.best_total
            )
            if iterate.proximity <= judge.tolerance and (gains or searches or iterate.claim):
                image = iterate.image
                if image is not None and self.setup.presolved:
                    image = self.setup.reduction.image(image)
                point = judge.examine(findings, iterate.x, image)
        if not isinstance(algorithm, Optimizer):
            return point
        gave_up = iterate.finished and self.options.method != "auto" and iterate.claim is None
        if iterate.claim == "unbounded":
            judge.examine_ray(findings, algorithm.ray(self.ledger.state))
        elif findings.best is None and (iterate.claim == "infeasible" or gave_up):
            provisional = self.setup.stages[self.ledger.stage].phase == "optimality"
            judge.examine_conflict(findings, iterate.x, self._duals(algorithm), provisional)
        elif algorithm.optimizes and (
            iterate.finished or iterate.claim == "bound" or (iterate.claim and point)
        ):
            point = point or judge.examine(findings, iterate.x)
            judge.examine_duals(findings, point, self._duals(algorithm), iterate.finished)
        return point

    def _duals(self, algorithm: Optimizer[Any]) -> Duals:
        return self.setup.reduction.restore(algorithm.duals(self.ledger.state))

    def _end_stage(self, finished: bool, feasible: bool) -> Reason | None:
        """Turn to the next stage that applies. One that `finished` infeasible hands nothing on."""
        ledger, findings, algorithm = self.ledger, self.findings, self.algorithm
        rests = finished and feasible and self.judge.test == "rest"
        later = None if rests and self.setup.stages[ledger.stage].conclusive else self._next_stage()
        self.judge.examine_the_rest(findings, ended=later is None)
        if reason := self.judge.reason(findings, ended=later is None):
            broken = self.notes and reason == "converged" and not findings.optimal
            return "stalled" if broken else reason
        self._record_choices()
        if finished and not feasible:
            ledger.last = ledger.best_point
        elif isinstance(algorithm, Optimizer) and algorithm.optimizes:
            ledger.handed, ledger.duals = ledger.last, self._duals(algorithm)
        assert later is not None
        method = self.setup.stages[ledger.stage].method
        ledger.breakdowns = dict.fromkeys(self.notes, method) | ledger.breakdowns
        ledger.stage, ledger.state, ledger.began = later, None, ledger.iteration
        self.algorithm, self.notes, ledger.farthest, ledger.totals = None, [], 0.0, []
        return None

    def _next_stage(self) -> int | None:
        """The next that is of use. A proof leaves only the search for a point to go with it."""
        findings, stages, now = self.findings, self.setup.stages, self.ledger.stage
        searched, settled = stages[now].phase == "feasibility", findings.ray is not None
        if findings.optimal or (findings.certificate and searched):
            return None
        due = ["always", "infeasible"]
        if findings.best is not None:
            if self.judge.test == "feasibility":
                return None
            due = ["always", "feasible", *["just feasible"] * searched]
        for i, stage in enumerate(stages[now + 1 :], start=now + 1):
            needless = (settled or findings.certificate) and stage.phase != "feasibility"
            if stage.when in due and not needless and stage.pays():
                return i
        return None

    def _record_choices(self) -> None:
        ledger = self.ledger
        if self.algorithm is None or ledger.state is None:
            return
        ledger.choices |= self.algorithm.choices(ledger.state)
        if self.options.method == "auto" and ledger.iteration > (ledger.began or -1):
            ledger.choices["recipe"] = f"{self.setup.recipe.name}, as {self.setup.recipe.why}"
            name, earlier = self.setup.stages[ledger.stage].method, ledger.choices.get("methods")
            if not earlier or earlier.rpartition(" ")[2] != name:
                ledger.choices["methods"] = f"{earlier}, {name}" if earlier else name

    def _progress(self, iterate: Iterate) -> Progress:
        view = iterate.x.view()
        view.flags.writeable = False
        figures = (iterate.proximity, iterate.objectives, view)
        return Progress(self.index, self.ledger.iteration, self.ledger.seconds, *figures)

    def _outcome(self, reason: Reason) -> Outcome:
        """A run that was cut short has its last iterate and duals looked at, too."""
        judge, findings, ledger, algorithm = self.judge, self.findings, self.ledger, self.algorithm
        last = None
        if reason in ("time-limit", "iteration-limit", "cancelled") and self.setup.presolved:
            last = judge.examine(findings, ledger.last)
            judge.examine_toward(findings, last)
            if isinstance(algorithm, Optimizer) and algorithm.optimizes and ledger.state:
                with suppress(ValueError):  # a step that was broken into may have left it uneven
                    judge.examine_duals(findings, last, self._duals(algorithm), last=False)
        point = judge.best(findings) or answer.nearest(judge, ledger, last, self._keeps_best)
        self._record_choices()
        ledger.seconds = self._elapsed()
        return answer.outcome(judge, ledger, point, reason, self.notes)
