"""Dose-volume bounds and minimum weights, by rounds of warm solves.

Each of these sets is a union of boxes: one for each choice of the exempt voxels, or of the spots
that are off. The rounds make that choice gradually, and the last of them solves within the box.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import NO_BOUND, Array, Values
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.model.result import Reason, relative_gap
from supersplit.model.start import WarmStart
from supersplit.objectives.base import Objective
from supersplit.objectives.deviation import SquaredOverdose, SquaredUnderdose
from supersplit.run.driver import Outcome
from supersplit.sets.base import Set
from supersplit.sets.box import Box
from supersplit.sets.dose_volume import DoseVolumeBound
from supersplit.sets.monitor_units import MinimumMonitorUnits
from supersplit.studies.series import Series
from supersplit.studies.terms import unused, with_sets
from supersplit.studies.worst_case import WorstCase

_ROUGH_GAP = 0.02  # enough for a solve that only ranks the entries
_FIRST_PENALTY = 0.3  # of the total: what the first plan's misses cost at first
_STIFFENING = 5.0
_SETTLED = 0.005  # of the total: once the penalties are so small, the choice no longer changes
_MOST_ROUNDS = 20  # with penalties; where the bounds conflict, these would grow for ever
_FAR = 1e3  # times the doses: the reference of a penalty on a voxel that has no bound
_ROUNDINGS = (0.5, 0.75)  # of the way from either end to the middle: the spots that a round fixes
_WORTH = 0.01  # of the total: another choice of voxels must promise this much to get a solve
_TIE = 10  # times the tolerance: a voxel this near its bound is ranked by its multiplier


def is_counted(placed: Placed[Set]) -> bool:
    term, size = placed.term, placed.region.size
    if isinstance(term, DoseVolumeBound):
        return 0 < term.quota.exempt(size) < size
    return isinstance(term, MinimumMonitorUnits) and not term.is_convex


class Counting:
    """One solve of a model that has such sets. `best` is the lowest point that meets them all."""

    def __init__(self, series: Series, convex: WorstCase, model: Model, options: Options) -> None:
        self._series, self._convex, self._model, self._options = series, convex, model, options
        self._rough = replace(options, gap=max(options.gap, _ROUGH_GAP))
        self._tolerance = options.tolerance or 0.0
        counted = [placed for placed in model.sets() if is_counted(placed)]
        self._volumes: list[Placed[Any]] = [
            p for p in counted if isinstance(p.term, DoseVolumeBound)
        ]
        self._spots: list[Placed[Any]] = [p for p in counted if p not in self._volumes]
        self._boxes: dict[str, Box] = {p.name: Box(0.0, on="x") for p in self._spots}
        """What stands for each set at present. One that has no box yet is left out."""
        self._best: Outcome | None = None
        self._bound: float | None = None

    def solve(self, start: Values | WarmStart | None, varied: bool) -> Outcome:
        """If `varied`, the choice begins from the first point, so that starts end apart."""
        if self._follows_rounds(start):
            assert isinstance(start, WarmStart)
            last = self._improved(start)
            if self._best or self._series.stop:
                return self._ended(last)
        last = self._relaxed(start, self._limits_can_wait())
        if last.certificate or self._series.stop or self._is_exact(last):
            return self._ended(last)
        if last.run.status == "feasible" and last.ray is None and not varied:
            last = self._improved(self._rounded(self._penalised(last)))
        if not self._series.stop and (self._best is None or self._is_better(start)):
            last = self._directly(start)
        if self._best and not self._series.stop and self._cost_nothing(self._best):
            self._relaxed(_warm(self._best), False)  # it may prove the point optimal
        return self._ended(last)

    def _relaxed(self, start: Values | WarmStart | None, without_boxes: bool) -> Outcome:
        """Solve with the sets left out. That alone gives a bound which holds for any choice."""
        self._boxes = {placed.name: Box(0.0, on="x") for placed in self._spots}
        model = self._restricted()
        found = self._convex.solve(
            self._unboxed(model) if without_boxes else model, start, self._options
        )
        self._bound = max(
            (b for b in (self._bound, found.run.bound) if b is not None), default=None
        )
        self._keep(found)
        return found

    def _limits_can_wait(self) -> bool:
        """Whether the boxes on y neither ask for dose nor keep the total from falling for ever."""
        space, terms = self._model.y, (p.term for p in self._model.objectives if p.term.weight)
        allows_zero = (space.lower <= 0).all() and (space.upper >= 0).all()
        return bool(self._volumes and allows_zero) and all(t.factor > 0 <= t.floor for t in terms)

    def _unboxed(self, model: Model) -> Model:
        return with_sets(model, [*model.x.sets, *model.y.others])

    def _cost_nothing(self, outcome: Outcome) -> bool:
        """Whether, by their multipliers, the dose-volume bounds do not hold the total up."""
        prices = (outcome.multipliers.get(p.name, np.ones(1)) * p.term.dose for p in self._volumes)
        slight = self._options.gap * abs(_total(outcome))
        return not self._spots and sum(float(np.abs(w).sum()) for w in prices) <= slight

    def _follows_rounds(self, start: Values | WarmStart | None) -> bool:
        """Whether the start is the end of rounds like these, whose choice is worth keeping."""
        names = {placed.name for placed in self._volumes}
        if not (isinstance(start, WarmStart) and names <= start.multipliers.keys()):
            return False
        x = np.full(self._model.x.size, start.x)
        return all(
            p.name in start.multipliers and p.term.is_met(x[p.region.index]) for p in self._spots
        )

    def _is_exact(self, outcome: Outcome) -> bool:
        """Whether the point met the sets as it was, so that leaving them out has cost nothing."""
        return outcome.ray is None and bool(self._best and np.array_equal(self._best.x, outcome.x))

    def _is_better(self, start: Values | WarmStart | None) -> bool:
        if start is None or self._best is None:
            return False
        x = np.full(self._model.x.size, start.x if isinstance(start, WarmStart) else start)
        return _total(self._measured(self._best, x)) < _total(self._best)

    def _restricted(self) -> Model:
        sets = [placed for placed in self._model.sets() if not is_counted(placed)]
        counted = (p for p in (*self._volumes, *self._spots) if p.name in self._boxes)
        return with_sets(
            self._model, [*sets, *(replace(p, term=self._boxes[p.name]) for p in counted)]
        )

    def _penalised(self, plan: Outcome) -> WarmStart:
        """Find the voxels to exempt, with penalties on the others that grow from round to round.

        Meanwhile the boxes on y are penalties too, as such a solve is far quicker. The penalties
        wait while exempting other voxels still lowers the total much.
        """
        start, model = _warm(plan), self._restricted()
        soft = [*self._volumes, *(p for p in model.y.sets if isinstance(p.term, Box))]
        model, y = self._unboxed(model), model.operator.matvec(plan.x)
        squares = _squared_distance(soft, plan.x, y) if self._volumes else 0.0
        if not squares:
            return start
        stiffness = _FIRST_PENALTY * (abs(_total(plan)) or 1.0) / squares
        for _ in range(_MOST_ROUNDS):
            pairs = [
                (placed, Placed(unused(f"{f.kind} of {placed.name}", model), f, placed.region))
                for placed in soft
                for f in _penalties(placed.term, placed.of(start.x, y), stiffness)  # type: ignore[arg-type]
            ]
            objectives = (*model.objectives, *(own for _, own in pairs))
            found = self._convex.once(replace(model, objectives=objectives), start, self._rough)
            if found.run.status != "feasible" or found.ray is not None or self._series.stop:
                break
            y, multipliers = model.operator.matvec(found.x), dict(found.multipliers)
            for placed, own in pairs:  # a penalty's gradient estimates its set's multiplier
                slope = own.term.weight * own.term.gradient(own.of(found.x, y))
                multipliers[placed.name] = multipliers.get(placed.name, 0.0) + slope
            start = WarmStart(found.x, multipliers, found.subgradients)
            paid = sum(own.term.weight * found.run.objectives[own.name] for _, own in pairs)
            if paid <= _SETTLED * abs(_total(found)) and _:
                break
            gain = paid - stiffness * _squared_distance(soft, found.x, y)
            stiffness *= 1.0 if gain > _WORTH * abs(_total(found)) else _STIFFENING
        return start

    def _rounded(self, start: WarmStart) -> WarmStart:
        """Fix the spots that are nearest to 0 or to their minimum, and let the others make up."""
        for reach in _ROUNDINGS if self._spots else ():
            if self._series.stop:
                break
            self._choose(start, reach)
            found = self._convex.once(self._restricted(), start, self._rough)
            if found.run.status != "feasible":
                break
            start = _warm(found)
        return start

    def _improved(self, start: WarmStart) -> Outcome:
        """Solve within the boxes of the start. Exemptions that go unused pass to costly voxels."""
        self._choose(start)
        while True:
            before = self._best
            found = self._convex.solve(self._restricted(), start, self._options)
            gain = math.inf if before is None else _total(before) - _total(found)
            if not self._keep(found) or self._series.stop or found.ray is not None:
                return found
            worth = max(_WORTH, self._options.gap) * abs(_total(found))
            if gain <= worth or not self._choose(start := _warm(found)):
                return found

    def _directly(self, start: Values | WarmStart | None) -> Outcome:
        """Where the rounds fail, a method's own projections onto the sets may find a point."""
        found = self._convex.once(self._model, start, self._options)
        self._keep(found)
        if found.run.status != "feasible" or found.ray is not None or self._series.stop:
            return found
        return self._improved(_warm(found))

    def _choose(self, start: WarmStart, reach: float = 1.0) -> bool:
        """Set the boxes to those nearest the start. True if a costly voxel became exempt."""
        x = np.full(self._model.x.size, start.x)
        y, freed = self._model.operator.matvec(x) if self._volumes else x, False
        for placed in self._volumes:
            z, term = placed.of(x, y), placed.term
            w = start.multipliers.get(placed.name, np.zeros(0))
            w = np.abs(w) if w.shape == z.shape else np.zeros(z.size)
            exempt = _exempt(term, z, w, _TIE * self._tolerance)
            freed |= bool(w[exempt].sum() > _WORTH * w.sum())
            self._boxes[placed.name] = _box(term, exempt, self._tolerance)  # near it will do
        for placed in self._spots:
            z, least = x[placed.region.index], placed.term.minimum
            off, on = 2 * z < reach * least, 2 * z >= (2 - reach) * least
            self._boxes[placed.name] = Box(
                np.where(on, least, 0.0), np.where(off, 0.0, np.inf), on="x"
            )
        return freed

    def _measured(self, outcome: Outcome, x: Array) -> Outcome:
        """The outcome with the figures of x on the whole model. An infeasible total is infinite."""
        model, x = self._model, self._model.snapped(x)
        y = model.operator.matvec(x)
        values, proximity = model.values(x, y), model.proximity(x, y)
        feasible = proximity <= self._tolerance and model.counts_hold(x, y)
        run = replace(
            outcome.run,
            status="feasible" if feasible else "unfinished",
            proximity=proximity,
            objectives=values,
            total=self._convex.total(model, values) if feasible else math.inf,
        )
        return replace(outcome, run=run, x=x, violations=model.violations(x, y), certificate=None)

    def _keep(self, outcome: Outcome) -> bool:
        """Returns whether the point meets all the sets."""
        found = self._measured(outcome, outcome.x)
        if found.run.status == "feasible" and not (
            self._best and _total(self._best) < _total(found)
        ):
            self._best = found
        return found.run.status == "feasible"

    def _ended(self, last: Outcome) -> Outcome:
        """Only the first solve, which left the sets out, gives a bound or a certificate."""
        if self._best is None:
            found = self._measured(last, last.x)
            reason: Reason = self._series.stop or ("certificate" if last.certificate else "stalled")
            status: Any = "infeasible" if last.certificate else "unfinished"
            run = replace(found.run, status=status, reason=reason, bound=self._bound, gap=None)
            return replace(found, run=run, certificate=last.certificate, multipliers={}, ray=None)
        run, total = self._best.run, _total(self._best)
        bound = None if self._bound is None else min(self._bound, total)
        reason = self._series.stop or run.reason
        return replace(
            self._best, run=replace(run, reason=reason, bound=bound, gap=relative_gap(total, bound))
        )


def _warm(outcome: Outcome) -> WarmStart:
    return WarmStart(outcome.x, outcome.multipliers, outcome.subgradients)


def _exempt(term: DoseVolumeBound, z: Array, prices: Array, tie: float) -> NDArray[np.bool_]:
    """The voxels furthest beyond the dose; of those that lie at it, the costliest."""
    excess = term.quota.sign * (z - term.dose) + tie * prices / (prices.max() or 1.0)
    exempt = np.zeros(z.size, bool)
    exempt[np.argsort(-excess, kind="stable")[: term.quota.exempt(z.size)]] = True
    return exempt


def _squared_distance(sets: list[Placed[Any]], x: Array, y: Array) -> float:
    return float(sum(placed.term.distance(placed.of(x, y)) ** 2 for placed in sets))


def _penalties(term: Box | DoseVolumeBound, z: Array, stiffness: float) -> list[Objective]:
    """`stiffness` times the squared distance to a box; or to a bound's box that is nearest to z."""
    if isinstance(term, DoseVolumeBound):
        term = _box(term, _exempt(term, z, np.zeros(z.size), 0.0), 0.0)
    sides = (SquaredUnderdose, term.lower), (SquaredOverdose, term.upper)
    far = _FAR * (np.abs(z).max() + _size(term.lower) + _size(term.upper))
    return [
        kind(np.clip(bound, -far, far), on="y", weight=stiffness * z.size)
        for kind, bound in sides
        if (np.abs(bound) < NO_BOUND).any()
    ]


def _size(bound: Values) -> float:
    return float(np.max(np.abs(bound), where=np.abs(bound) < NO_BOUND, initial=0.0))


def _box(term: DoseVolumeBound, exempt: NDArray[np.bool_], margin: float) -> Box:
    sign = term.quota.sign
    limits = np.where(exempt, sign * np.inf, term.dose - sign * margin)
    return Box(upper=limits, on="y") if sign > 0 else Box(limits, on="y")


def _total(outcome: Outcome) -> float:
    return outcome.run.total or 0.0
