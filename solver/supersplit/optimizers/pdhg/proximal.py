"""The proximal step of all the terms on one segment, by Dykstra's method from a warm start."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum, daxpy

from supersplit.core.fields import Array, IndexArray
from supersplit.core.kernels import kernel
from supersplit.core.state import State
from supersplit.model.duals import Duals
from supersplit.model.model import Model, Placed
from supersplit.objectives.base import Objective
from supersplit.optimizers.pdhg.settings import SETTINGS
from supersplit.sets.base import Set

_FAR = 1e30  # a proximal step this long ends where the objective is least


@dataclass
class Segment(State):
    """The step of a run of entries, and what its terms keep from one proximal step to the next.

    At an optimum, the terms' duals add up to the multiplier. So the first term's dual need not be
    kept: `duals` has those of the others, the box's last. `prices` has, for each set, the greatest
    recent cost of a unit of margin.
    """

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
    """The objectives within a `span` of a space, its other sets, and last its box.

    The box so holds exactly. The methods take the span's own entries of each vector.
    """

    def __init__(self, model: Model, space: str, span: slice, placed: list[Placed[Any]]) -> None:
        self.space, self.span, whole = space, span, model.x if space == "x" else model.y
        within = [(p, at) for p in placed if (at := _shifted(p.region.index, span)) is not None]
        self.objectives = [(p, at) for p, at in within if isinstance(p.term, Objective)]
        self.placed = self.objectives + [(p, at) for p, at in within if isinstance(p.term, Set)]
        self.lower, self.upper = whole.lower[span], whole.upper[span]
        self.boxed = bool(self.lower.max() > -np.inf or self.upper.min() < np.inf)
        self.places = [at for _, at in self.placed] + [slice(None)] * self.boxed

    def _given(self, known: Duals | None) -> Iterator[Array | float]:
        """Each term's dual, the box's last; 0 where it is missing, or is a field."""
        for placed, _ in self.placed:
            if isinstance(placed.term, Set):
                yield known.sets.get(placed.name, 0.0) if known else 0.0
            else:
                dual = known.objectives.get(placed.name, 0.0) if known else 0.0
                yield placed.term.weight * dual if np.ndim(dual) == 1 else 0.0
        if self.boxed:
            yield known.box[self.span] if known and self.space == "y" else 0.0

    def gather(self, known: Duals | None) -> Array:
        """The sum of the terms' duals."""
        total = np.zeros(self.lower.size)
        for at, dual in zip(self.places, self._given(known), strict=True):
            total[at] += dual
        return total

    def segment(self, known: Duals | None) -> Segment:
        pairs = list(zip(self.places, self._given(known), strict=True))[1:]
        duals = [np.full(self.lower[at].size, dual) for at, dual in pairs]
        given = (known.objectives.get(p.name) if known else None for p, _ in self.objectives)
        memories = [np.array(d) if d is not None and d.ndim > 1 else None for d in given]
        return Segment(duals, memories, np.zeros(len(self.places)))

    def propose(
        self, own: Segment, point: Array, multiplier: Array, z: Array, allowance: float
    ) -> None:
        """Write the proximal point of `point` + step * `multiplier` to z.

        Aiming inside the sets may add about `allowance` to the total.
        """
        for _ in range(SETTINGS.passes):
            z[:] = point
            daxpy(multiplier, z, a=own.step)
            for at, dual in zip(self.places[1:], own.duals, strict=True):
                if isinstance(at, slice):
                    daxpy(dual, z[at], a=-own.step)
                else:
                    z[at] -= own.step * dual
            mismatch = self._take_turns(own, multiplier, z, allowance)
            if not mismatch or mismatch <= SETTINGS.mismatch**2 * _squared_distance(z, point):
                break

    def _take_turns(self, own: Segment, multiplier: Array, z: Array, allowance: float) -> float:
        """Returns the squared distance by which later terms moved the first one's point."""
        mismatch = 0.0
        for i, (placed, at) in enumerate(self.placed):
            dual = own.duals[i - 1] if i else multiplier
            entries = z[at] + own.step * dual if i else z[at]
            if isinstance(placed.term, Objective):
                size = own.step * placed.term.factor
                own.memories[i] = placed.term.prox_into(entries, size, own.memories[i])
            else:
                placed.term.project_into(entries, own.margin(i, allowance, np.linalg.norm(dual)))
            if i:
                moved = entries - z[at]
                dual -= moved / own.step
                mismatch += float(moved @ moved)
            if i or not isinstance(at, slice):
                z[at] = entries
        if not self.boxed:
            return mismatch
        dual = own.duals[-1] if self.placed else multiplier
        margin = own.margin(-1, allowance, dasum(dual)) if self.space == "y" else 0.0
        kept = dual if self.placed else dual[:0]
        change = _clip(z, self.lower, self.upper, margin, kept, own.step)
        return mismatch + change if self.placed else 0.0

    def aim(self, z: Array) -> None:
        """Move z to where each term in turn would have it."""
        for placed, at in self.placed:
            if isinstance(placed.term, Set):
                z[at] = placed.term.project(z[at])
            elif placed.term.floor > -math.inf:
                z[at] = placed.term.prox(z[at], _FAR, None)[0]
            elif not placed.term.is_linear:
                z[at] = _downhill(placed.term, z[at])
        np.clip(z, self.lower, self.upper, out=z)

    def export(self, own: Segment, multiplier: Array, into: Duals) -> None:
        """Add each term's dual. A field is shared with the segment, and the rest are copies."""
        fields = [memory is not None and memory.ndim > 1 for memory in own.memories]
        first = multiplier
        if not any(fields[:1]):
            first = first.copy()
            for at, dual in zip(self.places[1:], own.duals, strict=True):
                first[at] -= dual
        for i, (placed, at) in enumerate(self.placed):
            dual = own.duals[i - 1].copy() if i else first[at]
            if isinstance(placed.term, Set):
                into.sets[placed.name] = dual
            elif fields[i] and (memory := own.memories[i]) is not None:
                into.objectives[placed.name] = memory
            else:
                into.objectives[placed.name] = dual / placed.term.weight
        if self.boxed and self.space == "y":
            into.box[self.span] = own.duals[-1] if self.placed else first


def _shifted(index: IndexArray | slice, span: slice) -> IndexArray | slice | None:
    """A term's entries, counted from the span's start; or None, if they lie elsewhere."""
    if isinstance(index, slice):
        return index
    if not span.start <= index[0] < span.stop:
        return None
    index = index - span.start
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index


def _downhill(term: Objective, z: Array) -> Array:
    """Polyak's step to where the tangent is 0. It has the right size for any fit to data."""
    slope, value = term.sign * term.gradient(z), abs(term.value(z))
    squares = float(slope @ slope)
    return z - value / squares * slope if squares and math.isfinite(value) else z
