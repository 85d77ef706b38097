"""How far above a bound a total may lie, and still count as optimal."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from supersplit.core.fields import Array, Values
from supersplit.model.model import Model
from supersplit.verdict import bound
from supersplit.verdict.bound import Bound
from supersplit.verdict.findings import Point

_CANCELLATION = 1e-10  # of its terms: a total this small cannot be told from 0

Sizes = dict[str, Values]


@dataclass(frozen=True, eq=False)
class Gap:
    """`share` is the option `gap`. `strict` says that a method is still to come that is exact."""

    model: Model
    tolerance: float
    share: float
    strict: bool

    def holds(self, point: Point, lowest: Bound) -> bool:
        excess = point.total - lowest.value
        return math.isfinite(excess) and excess <= self.allowed(point, lowest)

    def allowed(self, point: Point, lowest: Bound) -> float:
        """In the units of the total.

        No share of the total will do if the optimum may be 0. Then it is what the objectives
        change by when their entries change by a tiny share of their size.
        """
        relative = self.share * abs(point.total)
        if lowest.value > 0:
            return relative
        least: Sizes = {"x": 0.0, "y": self.tolerance}
        if bound.floor(self.model) == 0:
            near_zero = self._change(point, _CANCELLATION if self.strict else self.share**2, least)
        else:  # x may be far out along a direction that costs nothing, which must not count
            near_zero = min(
                self._change(point, _CANCELLATION, least), self._cancelled(point, lowest)
            )
            near_zero += _CANCELLATION * self._widths(lowest)
        least["x"] = self.tolerance  # all that has a cost may be tending to 0
        if near_zero + self._change(point, _CANCELLATION, least, own_size=False) <= relative:
            return relative
        least["x"] = self._unfelt
        near_zero += self._change(point, _CANCELLATION, least, own_size=False)
        near_zero = min(near_zero, max(self.share**2, _CANCELLATION) * self._at_origin)
        return max(relative, near_zero) if point.total >= -near_zero else relative

    @cached_property
    def _unfelt(self) -> Array:
        """For each entry of x, a change that moves neither x nor y by more than the tolerance."""
        norms: Array = np.sqrt(self.model.operator.column_squares().clip(min=1.0))
        return self.tolerance / norms

    @cached_property
    def _at_origin(self) -> float:
        """The total at x = 0, where it tells the size of the data, however small; else infinity."""
        model = self.model
        if bound.floor(model) != 0:
            return math.inf
        total = model.total(model.values(np.zeros(model.x.size), np.zeros(model.y.size)))
        return total if total > 0 else math.inf

    def _change(self, point: Point, share: float, least: Sizes, own_size: bool = True) -> float:
        """Of the total, if each entry moves uphill by a share of its `least` size, or its own."""
        total = 0.0
        for placed in (p for p in self.model.objectives if p.term.weight):
            z, term = placed.of(point.x, point.y), placed.term
            falling = ~(term.gradient(z) > 0)
            floor = least[placed.region.space]
            floor = floor[placed.region.index] if isinstance(floor, np.ndarray) else floor
            change = np.abs(z) if own_size else np.zeros(z.size)
            np.maximum(change, floor, out=change)
            change *= share
            np.negative(change, out=change, where=falling)
            moved = abs(term.value(np.add(z, change, out=change)) - point.objectives[placed.name])
            total += term.weight * moved if math.isfinite(moved) else 0.0
        return total

    def _cancelled(self, point: Point, lowest: Bound) -> float:
        """The same share of the objectives' values, and of what the multipliers price."""
        counted = (p for p in self.model.objectives if p.term.weight)
        size = sum(p.term.weight * abs(point.objectives[p.name]) for p in counted)
        for placed in self.model.sets():
            if (w := lowest.multipliers.get(placed.name)) is not None:
                size += float(np.abs(w) @ np.abs(placed.of(point.x, point.y)))
        return _CANCELLATION * size

    def _widths(self, lowest: Bound) -> float:
        """A ball's centre and radius cancel where it passes through 0, however near 0 z is."""
        total = 0.0
        for placed in (*self.model.x.others, *self.model.y.others):
            if (w := lowest.multipliers.get(placed.name)) is not None:
                total += abs(placed.term.support(w)[1] + placed.term.support(-w)[1])
        return total
