"""The proximal step of all the terms on one space, by Dykstra's method from a warm start."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dasum, daxpy

from supersplit.core.fields import Array
from supersplit.core.kernels import kernel
from supersplit.core.state import State
from supersplit.model.duals import Duals
from supersplit.model.model import Model, Placed
from supersplit.objectives.base import Objective
from supersplit.optimizers.pdhg.settings import SETTINGS
from supersplit.sets.base import Set

_FAR = 1e30  # a proximal step this long ends where the objective is least


@dataclass
class Variable(State):
    """x or y. `proposal` is the proximal point of `point` + `step` * `multiplier`.

    `multiplier` is w on y, and -A'w on x. At an optimum, the terms' duals add up to it.
    So the first term's dual need not be kept: `duals` has those of the others, the box's last.
    `prices` has, for each set, the greatest recent cost of a unit of margin.
    """

    point: Array
    proposal: Array
    multiplier: Array
    duals: list[Array]
    memories: list[Array | None]
    prices: Array
    step: float = 1.0

    def margin(self, term: int, allowance: float, price: float | np.floating) -> float:
        """How far inside a set to aim. By the latest price alone, that would never settle."""
        self.prices[term] = max(self.prices[term], price)
        return allowance / float(self.prices[term]) if self.prices[term] else 0.0


@kernel
def _clip(z: Array, lower: Array, upper: Array, margin: float, dual: Array, step: float) -> float:
    """The box's turn. `dual` may be empty. Returns the squared length of the change in z."""
    squares = 0.0
    for i in range(z.size):
        shifted = z[i] + step * dual[i] if dual.size else z[i]
        inset = min(margin, max(upper[i] - lower[i], 0.0) / 10)
        clipped = min(max(shifted, lower[i] + inset), upper[i] - inset)
        if dual.size:
            dual[i] = (shifted - clipped) / step
        squares += (clipped - z[i]) ** 2
        z[i] = clipped
    return squares


@kernel
def _squared_distance(a: Array, b: Array) -> float:
    squares = 0.0
    for i in range(a.size):
        squares += (a[i] - b[i]) ** 2
    return squares


class Terms:
    """The objectives on a space, its other sets, and last its box, which so holds exactly."""

    def __init__(self, model: Model, space: str, optimizes: bool) -> None:
        self.name, self.space = space, model.x if space == "x" else model.y
        self.objectives = [
            p for p in model.objectives if optimizes and p.term.weight and p.region.space == space
        ]
        self.placed: list[Placed[Objective] | Placed[Set]] = [*self.objectives, *self.space.others]
        self.boxed = bool(self.space.lower.max() > -np.inf or self.space.upper.min() < np.inf)
        self.spans = [p.region.index for p in self.placed] + [slice(None)] * self.boxed

    def _given(self, known: Duals | None) -> list[Array | float]:
        """Each term's dual, the box's last; 0 where it is missing, or is a field."""
        known = known or Duals(np.zeros(1))
        duals = [known.objectives.get(p.name, 0.0) for p in self.objectives]
        weighted = (
            p.term.weight * d if np.ndim(d) == 1 else 0.0
            for p, d in zip(self.objectives, duals, strict=True)
        )
        sets = (known.sets.get(placed.name, 0.0) for placed in self.space.others)
        return [*weighted, *sets, *[known.box if self.name == "y" else 0.0] * self.boxed]

    def gather(self, known: Duals | None) -> Array:
        """The sum of the terms' duals."""
        total = np.zeros(self.space.size)
        for at, dual in zip(self.spans, self._given(known), strict=True):
            total[at] += dual
        return total

    def variable(self, z: Array, multiplier: Array, known: Duals | None) -> Variable:
        pairs = zip(self.spans[1:], self._given(known)[1:], strict=True)
        duals = [np.full(z[at].size, dual) for at, dual in pairs]
        given = (known.objectives.get(p.name) if known else None for p in self.objectives)
        memories = [np.array(d) if d is not None and d.ndim > 1 else None for d in given]
        return Variable(z.copy(), z, multiplier, duals, memories, np.zeros(len(self.spans)))

    def propose(self, v: Variable, z: Array, allowance: float) -> None:
        """Make z the proposal. Aiming inside the sets may add about `allowance` to the total."""
        for _ in range(SETTINGS.passes):
            z[:] = v.point
            daxpy(v.multiplier, z, a=v.step)
            for at, dual in zip(self.spans[1:], v.duals, strict=True):
                if isinstance(at, slice):
                    daxpy(dual, z, a=-v.step)
                else:
                    z[at] -= v.step * dual
            mismatch = self._take_turns(v, z, allowance)
            if not mismatch or mismatch <= SETTINGS.mismatch**2 * _squared_distance(z, v.point):
                break
        v.proposal = z

    def _take_turns(self, v: Variable, z: Array, allowance: float) -> float:
        """Returns the squared distance by which later terms moved the first one's point."""
        mismatch = 0.0
        for i, placed in enumerate(self.placed):
            at, dual = placed.region.index, v.duals[i - 1] if i else v.multiplier
            entries = z[at] + v.step * dual if i else z[at]
            if isinstance(placed.term, Objective):
                size = v.step * placed.term.factor
                v.memories[i] = placed.term.prox_into(entries, size, v.memories[i])
            else:
                placed.term.project_into(entries, v.margin(i, allowance, np.linalg.norm(dual)))
            if i:
                moved = entries - z[at]
                dual -= moved / v.step
                mismatch += float(moved @ moved)
            if i or not isinstance(at, slice):
                z[at] = entries
        if not self.boxed:
            return mismatch
        dual = v.duals[-1] if self.placed else v.multiplier
        margin = v.margin(-1, allowance, dasum(dual)) if self.name == "y" else 0.0
        kept = dual if self.placed else dual[:0]
        change = _clip(z, self.space.lower, self.space.upper, margin, kept, v.step)
        return mismatch + change if self.placed else 0.0

    def aim(self, z: Array) -> None:
        """Move z to where each term in turn would have it."""
        for placed in self.objectives:
            if placed.term.floor > -math.inf:
                at = placed.region.index
                z[at] = placed.term.prox(z[at], _FAR, None)[0]
        for other in self.space.others:
            z[other.region.index] = other.term.project(z[other.region.index])
        np.clip(z, self.space.lower, self.space.upper, out=z)

    def gradient(self, z: Array) -> Array:
        total = np.zeros(z.size)
        for placed in self.objectives:
            at = placed.region.index
            total[at] += placed.term.factor * placed.term.gradient(z[at])
        return total

    def export(self, v: Variable, into: Duals) -> None:
        """Add each term's dual. A field is shared with the variable, and the rest are copies."""
        fields = [memory is not None and memory.ndim > 1 for memory in v.memories]
        first = v.multiplier
        if not any(fields[:1]):
            first = first.copy()
            for at, dual in zip(self.spans[1:], v.duals, strict=True):
                first[at] -= dual
        for i, placed in enumerate(self.placed):
            dual = v.duals[i - 1].copy() if i else first[placed.region.index]
            if not isinstance(placed.term, Objective):
                into.sets[placed.name] = dual
            elif fields[i] and (memory := v.memories[i]) is not None:
                into.objectives[placed.name] = memory
            else:
                into.objectives[placed.name] = dual / placed.term.weight
        if self.boxed and self.name == "y":
            into.box = v.duals[-1].copy() if self.placed else first
