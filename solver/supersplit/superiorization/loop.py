"""The superiorized version of a basic algorithm: the paper's Algorithms 2, 3 and 5."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from supersplit.core.fields import Array
from supersplit.core.state import State
from supersplit.methods.base import Algorithm, Basic, Iterate
from supersplit.methods.primal import quotient
from supersplit.model.schedule import Cursor, Seen
from supersplit.superiorization.first_point import start_in_domain
from supersplit.superiorization.paced import Paced
from supersplit.superiorization.targets import Target, denoisers, targets

_NEGLIGIBLE = 2.0**-54  # a step this small, relative to the point, is lost in rounding
_PROXIMAL_SHARE = 0.3  # of an objective's natural step: ample, as pacing only ever shortens it


@dataclass
class SuperiorizedState(State):
    basic: Any
    cursor: Cursor
    memories: dict[str, Array | None] = field(default_factory=dict)


class Superiorized(Algorithm[SuperiorizedState]):
    """Before each step of the basic algorithm, N perturbations of the schedule's sizes."""

    def __init__(self, basic: Basic[Any]) -> None:
        super().__init__(basic.model, basic.options)
        self.basic, self.targets, self.denoisers = basic, targets(basic), denoisers(basic)
        self.objectives, self.steps = basic.objectives, basic.options.steps
        self.paced = self.steps.kind == "auto" and (bool(self.denoisers) or basic.overshoots)
        if self.paced:
            self.steps = Paced(basic.options.min_iterations, holds_level=basic.product_space)
        self.follows = not basic.product_space and any(
            placed.region.space == "y" for placed in self.objectives
        )

    @property
    def stops_itself(self) -> bool:
        return self.steps.stops_itself

    def start(self, x: Array) -> SuperiorizedState:
        return SuperiorizedState(start_in_domain(self.basic, x), self.steps.start())

    def step(self, state: SuperiorizedState) -> None:
        stride = perturbed = 0.0
        if state.cursor.scale > 0:
            x, y, stride = self._perturbed(state)
            if not (self.basic.product_space or self.follows):
                y = self.model.operator.matvec(x)
            self.basic.move(state.basic, x, y)
            perturbed = self.basic.report(state.basic).proximity if self.paced else 0.0
        self.basic.step(state.basic)
        self.steps.advance(state.cursor, self._seen(state, stride, perturbed))

    def _perturbed(self, state: SuperiorizedState) -> tuple[Array, Array, float]:
        """The inner loop. Every trial is compared with the outer iterate, and one l serves all.

        Also gives the length of the longest step toward a denoised or a proximal point.
        """
        (x, y), cursor = self.basic.point(state.basic), state.cursor
        ceilings, stride = [target.value(x, y) for target in self.targets], 0.0
        for _ in range(self.steps.perturbations):
            searches = bool(self.targets) and not self.paced
            lowered = self._lowered(x, y, cursor, ceilings) if searches else None
            if lowered is None:
                cursor.index += 1
            x, y = lowered or (x, y)
            for u, v in self._ways(x, y, state.memories):
                x, y, length = self._along(x, y, u, v, cursor.size(cursor.index))
                stride = max(stride, length)
            if lowered is None and not self.denoisers:
                break
        return x, y, stride

    def _lowered(
        self, x: Array, y: Array, cursor: Cursor, ceilings: list[float]
    ) -> tuple[Array, Array] | None:
        """One step that raises no target. None at a kink, or in rounding, where no size does."""
        u, v = self._direction(x, y, ceilings)

        def trial(index: int) -> tuple[Array, Array]:
            return x + cursor.size(index) * u, y + cursor.size(index) * v

        def accepted(index: int) -> bool:
            point, pairs = trial(index), zip(self.targets, ceilings, strict=True)
            return all(target.value(*point) <= ceiling for target, ceiling in pairs)

        index = first_accepted(accepted, cursor.index + 1, self._last_index(x, y, cursor))
        if index is None:
            return None
        cursor.index = index
        return trial(index)

    def _ways(
        self, x: Array, y: Array, memories: dict[str, Array | None]
    ) -> Iterator[tuple[Array, Array]]:
        """To each denoiser's picture. With paced sizes, a proximal step serves as one too."""
        for placed in self.denoisers:
            u, v = Target([placed]).gradient(x, y)
            yield -u, -v
        for target in self.targets if self.paced else ():
            lowered = target.lowered(x, y, _PROXIMAL_SHARE * target.natural_step(x, y), memories)
            yield lowered[0] - x, lowered[1] - y

    def _along(
        self, x: Array, y: Array, u: Array, v: Array, size: float
    ) -> tuple[Array, Array, float]:
        """The whole way (u, v), or as much of it as `size` allows; and the length of that."""
        if self.follows:
            if v.any():  # x moves so that y comes as near to v as a step along A'v brings it
                back = self.model.operator.rmatvec(v)
                image = self.model.operator.matvec(back)[v != 0]
                u = u + quotient(back @ back, image @ image) * back
            v = self.model.operator.matvec(u)
        length = math.hypot(np.linalg.norm(u), 0.0 if self.follows else np.linalg.norm(v))
        share = min(quotient(size, length), 1.0)
        return x + share * u, y + share * v, share * length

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
        return math.hypot(*(np.linalg.norm(p.of(x, y)) for p in self.objectives))

    def _last_index(self, x: Array, y: Array, cursor: Cursor) -> int:
        smallest = _NEGLIGIBLE * (self._length(x, y) or cursor.scale)
        return math.ceil((math.log(smallest) - math.log(cursor.scale)) / math.log(cursor.kernel))

    def _seen(self, state: SuperiorizedState, stride: float, perturbed: float) -> Seen:
        iterate = self.basic.report(state.basic)
        feasible = iterate.proximity <= (self.options.tolerance or 0.0) and not iterate.partial
        total = self.model.total(iterate.objectives)
        length = self._length(*self.basic.point(state.basic))
        return Seen(iterate.proximity, feasible, total, length, stride, perturbed)

    def report(self, state: SuperiorizedState) -> Iterate:
        """The total does not show what a denoiser has done, so only its last iterate is offered."""
        iterate, finished = self.basic.report(state.basic), state.cursor.finished
        waits = self.paced and not finished
        finished |= iterate.finished
        return replace(iterate, partial=iterate.partial or waits, finished=finished)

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
