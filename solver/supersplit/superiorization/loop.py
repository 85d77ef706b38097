"""The superiorized version of a basic algorithm: the paper's Algorithms 2, 3 and 5."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array
from supersplit.core.state import State
from supersplit.methods.base import Algorithm, Basic, Iterate
from supersplit.model.schedule import Cursor, Seen
from supersplit.presolve.domain import into_domain
from supersplit.superiorization.targets import targets

_STRIDES = 4.0 ** np.arange(15)  # up to a billion times the way into the domain
_NEGLIGIBLE = 2.0**-54  # a step this small, relative to the point, is lost in rounding


@dataclass
class SuperiorizedState(State):
    basic: Any
    cursor: Cursor


class Superiorized(Algorithm[SuperiorizedState]):
    def __init__(self, basic: Basic[Any]) -> None:
        super().__init__(basic.model, basic.options)
        self.basic = basic
        self.steps = basic.options.steps
        self.targets = targets(basic.model, basic.product_space)
        self.follows = not basic.product_space and any(
            placed.region.space == "y" for placed in basic.model.objectives
        )

    @property
    def stops_itself(self) -> bool:
        return self.steps.stops_itself

    def start(self, x: Array) -> SuperiorizedState:
        """Outside an objective's domain no perturbation would know the way."""
        basic = self.basic.start(x)
        x, y = self.basic.point(basic)
        with suppress(BreakdownError):  # the projections may yet lead there
            if (inside := into_domain(self.model, x, y)[0]) is not x:
                basic = self.basic.start(self._deeper(x, inside))
        return SuperiorizedState(basic, self.steps.start())

    def _deeper(self, outside: Array, inside: Array) -> Array:
        """Go on from the domain's edge while the total falls: steps take their size from x."""
        model, points = self.model, list[tuple[Array, float]]()
        for stride in _STRIDES:
            x = model.x.clip(outside + stride * (inside - outside))
            total = model.total(model.values(x, model.operator.matvec(x)))
            if points and not total < points[-1][1]:
                break
            points.append((x, total))
        return points[-1][0]

    def step(self, state: SuperiorizedState) -> None:
        if state.cursor.scale > 0:
            x, y = self._perturbed(*self.basic.point(state.basic), state.cursor)
            if not (self.basic.product_space or self.follows):
                y = self.model.operator.matvec(x)
            self.basic.move(state.basic, x, y)
        self.basic.step(state.basic)
        self.steps.advance(state.cursor, self._seen(*self.basic.point(state.basic)))

    def _perturbed(self, x: Array, y: Array, cursor: Cursor) -> tuple[Array, Array]:
        """The inner loop. Every trial is compared with the outer iterate, and one l serves all."""
        ceilings = [target.value(x, y) for target in self.targets]
        for _ in range(self.steps.perturbations):
            u, v = self._direction(x, y, ceilings)

            def accepted(
                index: int, x: Array = x, y: Array = y, u: Array = u, v: Array = v
            ) -> bool:
                trial = x + cursor.size(index) * u, y + cursor.size(index) * v
                pairs = zip(self.targets, ceilings, strict=True)
                return all(target.value(*trial) <= ceiling for target, ceiling in pairs)

            index = first_accepted(accepted, cursor.index + 1, self._last_index(x, y, cursor))
            if index is None:  # at a kink, or in rounding: no size descends, so none is spent
                cursor.index += 1
                break
            cursor.index = index
            x, y = x + cursor.size(index) * u, y + cursor.size(index) * v
        return x, y

    def _direction(self, x: Array, y: Array, ceilings: list[float]) -> tuple[Array, Array]:
        """Theorem 1's nonascending vector, normalised for each target by itself.

        A target that a projection has taken out of its domain has none.
        """
        u, v = np.zeros_like(x), np.zeros_like(y)
        for target in compress(self.targets, np.isfinite(ceilings)):
            along_x, along_y = target.gradient(x, y)
            if self.follows:
                along_x, along_y = along_x + self.model.operator.rmatvec(along_y), 0 * along_y
            if length := math.hypot(np.linalg.norm(along_x), np.linalg.norm(along_y)):
                u -= along_x / length
                v -= along_y / length
        return u, self.model.operator.matvec(u) if self.follows else v

    def _length(self, x: Array, y: Array) -> float:
        if self.follows:
            return float(np.linalg.norm(x))
        return math.hypot(*(np.linalg.norm(p.of(x, y)) for p in self.model.objectives))

    def _last_index(self, x: Array, y: Array, cursor: Cursor) -> int:
        smallest = _NEGLIGIBLE * (self._length(x, y) or cursor.scale)
        return math.ceil((math.log(smallest) - math.log(cursor.scale)) / math.log(cursor.kernel))

    def _seen(self, x: Array, y: Array) -> Seen:
        proximity = self.model.proximity(x, y)
        feasible = proximity <= (self.options.tolerance or 0.0)
        total = self.model.total(self.model.values(x, y))
        return Seen(proximity, feasible, total, self._length(x, y))

    def report(self, state: SuperiorizedState) -> Iterate:
        iterate = self.basic.report(state.basic)
        return replace(iterate, finished=state.cursor.finished)

    def choices(self, state: SuperiorizedState) -> dict[str, str]:
        return self.basic.choices(state.basic)


def first_accepted(accepted: Callable[[int], bool], first: int, last: int) -> int | None:
    """The paper's `while` loop: the least accepted index from `first` on, or None after `last`.

    For convex objectives the accepted sizes form an interval, so doubling and bisection find the
    index that counting would.
    """
    refused, index, stride = first - 1, first, 1
    while not accepted(index):
        if index >= last:
            return None
        refused, index, stride = index, min(index + stride, last), 2 * stride
    while index - refused > 1:
        middle = (index + refused) // 2
        refused, index = (refused, middle) if accepted(middle) else (middle, index)
    return index
