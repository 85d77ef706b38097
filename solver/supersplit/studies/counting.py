"""Dose-volume bounds and minimum weights, by rounds of warm solves.

Each of these sets is a union of boxes: one for each choice of the exempt voxels, or of the spots
that are off. The rounds make that choice gradually, and the last of them solves within the box.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from supersplit.core.fields import NO_BOUND, Array, IndexArray, Values
from supersplit.core.terms import Region
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.model.result import Certificate, Reason, relative_gap
from supersplit.model.start import WarmStart
from supersplit.objectives.base import Objective
from supersplit.objectives.deviation import SquaredOverdose, SquaredUnderdose
from supersplit.run.driver import Outcome
from supersplit.run.setup import Rough
from supersplit.sets.base import Set
from supersplit.sets.box import Box
from supersplit.sets.dose_volume import DoseVolumeBound
from supersplit.sets.monitor_units import MinimumMonitorUnits
from supersplit.studies.series import Series
from supersplit.studies.terms import unused, with_sets
from supersplit.studies.worst_case import WorstCase

_ROUGH_GAP = 0.02  # enough for a solve that only ranks the entries
_RANKING_STEPS = 100  # likewise; the next round goes on from where they end
_FIRST_PENALTY = 0.3  # of the total: what the first plan's misses cost at first
_STIFFENING = 5.0
_SETTLED = 0.005  # of the total: once the penalties are so small, the choice no longer changes
_MOST_ROUNDS = 20  # with penalties
_STIFFEST = 1e5  # times the first penalty; where the bounds conflict, it would grow for ever
_ROUNDINGS = (0.5, 0.75)  # of the way from either end to the middle: the spots that a round fixes
_WORTH = 0.01  # of the total: another choice of voxels must promise this much to get a solve
_TIE = 10  # times the tolerance: a voxel this near its bound is ranked by its multiplier


def is_counted(placed: Placed[Set]) -> bool:
    term, size = placed.term, placed.region.size
    if isinstance(term, DoseVolumeBound):
        return placed.region.space == "y" and 0 < term.quota.exempt(size) < size
    return isinstance(term, MinimumMonitorUnits) and not term.is_convex


class Counting:
    """One solve of a model that has such sets."""

    def __init__(self, series: Series, convex: WorstCase, model: Model, options: Options) -> None:
        self._series, self._convex, self._model, self._options = series, convex, model, options
        self._rough = Rough.of(replace(options, gap=max(options.gap, _ROUGH_GAP)))
        self._brief = replace(self._rough, max_iterations=_RANKING_STEPS)
        self._tolerance = options.tolerance or 0.0
        counted = [placed for placed in model.sets() if is_counted(placed)]
        self._volumes: list[Placed[Any]] = [
            p for p in counted if isinstance(p.term, DoseVolumeBound)
        ]
        self._spots: list[Placed[Any]] = [p for p in counted if p not in self._volumes]
        self._boxes: dict[str, Box] = {}
        """What stands for each set at present. One that has no box yet is left out."""
        self._solved: Outcome | None = None
        """The best answer within a choice of boxes."""
        self._best: Outcome | None = None
        """The best point that meets the sets. It may be the start, or a rounded point."""
        self._bound: float | None = None
        self._certificate: Certificate | None = None

    def solve(self, start: Values | WarmStart | None, varied: bool) -> Outcome:
        """If `varied`, the choice begins from the first point, so that starts end apart."""
        series, last = self._series, None
        if isinstance(start, WarmStart) and self._follows_rounds(start):
            last = self._improved(start)
        if last is None or not (self._solved or series.stop):
            direct = self._directly(start)
            last = (
                direct if direct and series.stop else self._relaxed(start, self._limits_can_wait())
            )
            bounded = last.run.status == "feasible" and last.ray is None
            if bounded and not (varied or direct or self._solved or series.stop):
                chosen = self._rounded(self._penalised(last))
                last = series.outcomes[-1] if series.stop else self._improved(chosen)
        if start is not None:
            self._keep(replace(last, x=self._point(start)))
        if not (series.stop or self._certificate or self._best):
            # A method's own projections onto the sets may find a point where the rounds do not.
            self._keep(last := self._convex.once(self._model, start, self._options))
            self._certificate = last.certificate
        if self._best and not (series.stop or self._is_settled):
            self._improved(WarmStart(self._best.x, {}, self._best.subgradients))
        if self._solved and not series.stop and self._may_cost_nothing(self._solved):
            self._relaxed(_warm(self._solved), False)  # it may prove the point optimal
        return self._ended(last)

    @property
    def _is_settled(self) -> bool:
        """Whether a solve within boxes has come within the gap of the best point."""
        if not (self._solved and self._best):
            return False
        best = _total(self._best)
        return _total(self._solved) - best <= self._options.gap * abs(best)

    def _directly(self, start: Values | WarmStart | None) -> Outcome | None:
        """A feasible point, by the methods' own projections onto the sets, for linear objectives.

        With those, each round of penalties would cost a whole interior-point solve.
        """
        terms = [placed.term for placed in self._model.objectives if placed.term.weight]
        if self._spots or not (terms and all(term.is_linear for term in terms)):
            return None
        found = self._convex.once(self._model, start, self._options)
        return found if self._keep(found) or self._series.stop else None

    def _relaxed(self, start: Values | WarmStart | None, without_boxes: bool) -> Outcome:
        """Solve with the sets left out. That alone gives a bound which holds for any choice."""
        self._boxes = {placed.name: Box(0.0, on="x") for placed in self._spots}
        model = self._restricted()
        model = self._unboxed(model) if without_boxes else model
        found = self._convex.solve(model, start, self._options)
        bounds = (bound for bound in (self._bound, found.run.bound) if bound is not None)
        self._bound = max(bounds, default=None)
        self._certificate = found.certificate
        self._keep(found, solved=np.array_equal(self._model.snapped(found.x), found.x))
        return found

    def _limits_can_wait(self) -> bool:
        """Whether the boxes on y neither ask for dose nor keep the total from falling for ever."""
        space, terms = self._model.y, (p.term for p in self._model.objectives if p.term.weight)
        allows_zero = (space.lower <= 0).all() and (space.upper >= 0).all()
        return bool(self._volumes and allows_zero) and all(t.factor > 0 <= t.floor for t in terms)

    def _unboxed(self, model: Model) -> Model:
        return with_sets(model, [*model.x.sets, *model.y.others])

    def _may_cost_nothing(self, outcome: Outcome) -> bool:
        """Whether it is unproved, though by their multipliers the sets do not hold the total up."""
        prices = (outcome.multipliers.get(p.name, np.ones(1)) * p.term.dose for p in self._volumes)
        slight = self._options.gap * abs(_total(outcome))
        unproved = self._bound is None or _total(outcome) - self._bound > slight
        return unproved and not self._spots and sum(np.abs(w).sum() for w in prices) <= slight

    def _follows_rounds(self, start: WarmStart) -> bool:
        """Whether the start is the end of rounds like these, whose choice is worth keeping."""
        x, names = self._point(start), {placed.name for placed in (*self._volumes, *self._spots)}
        rounded = all(placed.term.is_met(x[placed.region.index]) for placed in self._spots)
        return rounded and names <= start.multipliers.keys()

    def _point(self, start: Values | WarmStart) -> Array:
        return np.full(self._model.x.size, start.x if isinstance(start, WarmStart) else start)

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
        first = stiffness = _FIRST_PENALTY * (abs(_total(plan)) or 1.0) / squares
        for number in range(_MOST_ROUNDS):
            pairs = [(p, own) for p in soft for own in _penalties(p, y, stiffness, model)]
            objectives = (*model.objectives, *(own for _, own in pairs))
            found = self._convex.once(replace(model, objectives=objectives), start, self._brief)
            if found.certificate or found.ray is not None or self._series.stop:
                break
            y, multipliers = model.operator.matvec(found.x), dict(found.multipliers)
            for placed, own in pairs:  # a penalty's gradient estimates its set's multiplier
                slope = np.zeros(y.size)
                slope[own.region.index] = own.term.weight * own.term.gradient(own.of(found.x, y))
                multipliers[placed.name] = (
                    multipliers.get(placed.name, 0.0) + slope[placed.region.index]
                )
            start = WarmStart(found.x, multipliers, found.subgradients)
            paid = sum(own.term.weight * found.run.objectives[own.name] for _, own in pairs)
            if (number and paid <= _SETTLED * abs(_total(found))) or stiffness > _STIFFEST * first:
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
        """Solve within the boxes nearest the start, and exempt other voxels while that gains."""
        self._choose(start)
        while True:
            before = _total(self._solved) if self._solved else math.inf
            found = self._convex.solve(self._restricted(), start, self._options)
            if not self._keep(found, solved=True) or self._series.stop or found.ray is not None:
                return found
            worth = max(_WORTH, self._options.gap) * abs(_total(found))
            if before - _total(found) <= worth or self._choose(start := _warm(found)) <= worth:
                return found

    def _choose(self, start: WarmStart, reach: float = 1.0) -> float:
        """Set the boxes to those nearest the start. Spots beyond `reach` of an end stay free.

        Exemptions that go unused pass to the costliest voxels. Returns what that may gain, if each
        gains at its price until it lies as far beyond the dose as the others do.
        """
        x, hoped = self._point(start), 0.0
        y = self._model.operator.matvec(x) if self._volumes else x
        for placed in self._volumes:
            term, z = placed.term, placed.of(x, y)
            w = start.multipliers.get(placed.name, np.zeros(0))
            prices = np.abs(w) if w.shape == z.shape else np.zeros(z.size)
            exempt = _exempt(term, z, _TIE * self._tolerance * prices / (prices.max() or 1.0))
            hoped += float(prices[exempt].sum() * np.abs(z[exempt] - term.dose).mean())
            self._boxes[placed.name] = _box(term, z.size, exempt, self._tolerance)
        for placed in self._spots:
            z, least = x[placed.region.index], placed.term.minimum
            off, on = 2 * z < reach * least, 2 * z >= (2 - reach) * least
            self._boxes[placed.name] = Box(
                np.where(on, least, 0.0), np.where(off, 0.0, np.inf), on="x"
            )
        return hoped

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

    def _keep(self, outcome: Outcome, solved: bool = False) -> bool:
        """Returns whether the point meets all the sets."""
        found = self._measured(outcome, outcome.x)
        if found.run.status != "feasible":
            return False
        self._best = min(found, self._best or found, key=_total)
        if solved and outcome.run.status == "feasible":
            self._solved = min(found, self._solved or found, key=_total)
        return True

    def _ended(self, last: Outcome) -> Outcome:
        """Only a solve that left the sets out, or took them as they are, gives a certificate."""
        reason: Reason = self._series.stop or "stalled"
        if self._best is None:
            found, proof = self._measured(last, last.x), self._certificate
            status: Any = "infeasible" if proof else "unfinished"
            run = replace(found.run, status=status, reason=reason, bound=None, gap=None)
            return replace(found, run=run, certificate=proof, multipliers={}, ray=None)
        best, total = replace(self._best, multipliers={}, ray=None), _total(self._best)
        if (solved := self._solved) and self._is_settled:
            duals: Any = {
                key: getattr(solved, key) for key in ("multipliers", "subgradients", "ray")
            }
            best, reason = replace(best, **duals), self._series.stop or solved.run.reason
        bound = None if self._bound is None else min(self._bound, total)
        run = replace(best.run, reason=reason, bound=bound, gap=relative_gap(total, bound))
        return replace(best, run=run)


def _warm(outcome: Outcome) -> WarmStart:
    return WarmStart(outcome.x, outcome.multipliers, outcome.subgradients)


def _exempt(term: DoseVolumeBound, z: Array, favour: Values = 0.0) -> IndexArray:
    """The voxels that are furthest beyond the dose, once each is given its `favour`."""
    return np.argsort(-term.quota.sign * z - favour, kind="stable")[: term.quota.exempt(z.size)]


def _squared_distance(sets: list[Placed[Any]], x: Array, y: Array) -> float:
    return float(sum(placed.term.distance(placed.of(x, y)) ** 2 for placed in sets))


def _penalties(
    placed: Placed[Any], y: Array, stiffness: float, model: Model
) -> Iterator[Placed[Objective]]:
    """`stiffness` times the squared distance to a box; or to a bound's box that is nearest to y."""
    box, rows = placed.term, placed.region.positions()
    if isinstance(box, DoseVolumeBound):
        box = _box(box, rows.size, _exempt(box, y[rows]), 0.0)
    for kind, given in ((SquaredUnderdose, box.lower), (SquaredOverdose, box.upper)):
        bound = np.broadcast_to(given, rows.size)
        if (at := np.flatnonzero(np.abs(bound) < NO_BOUND)).size:
            term = kind(bound[at], on="y", weight=stiffness * at.size)
            name = unused(f"{term.kind} of {placed.name}", model)
            yield Placed(name, term, Region(name, "y", rows[at], at.size))


def _box(term: DoseVolumeBound, size: int, exempt: IndexArray, margin: float) -> Box:
    """With the tolerance as its `margin`, a point that is near the box passes the count."""
    sign = term.quota.sign
    limits = np.full(size, term.dose - sign * margin)
    limits[exempt] = sign * np.inf
    return Box(upper=limits, on="y") if sign > 0 else Box(limits, on="y")


def _total(outcome: Outcome) -> float:
    return outcome.run.total or 0.0
