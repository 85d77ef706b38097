"""A problem as the algorithms see it: every term placed, and the boxes of a space intersected."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import NO_BOUND, Array, IndexArray, Values
from supersplit.core.kernels import kernel
from supersplit.core.terms import Region, Term
from supersplit.objectives.base import Objective
from supersplit.objectives.robust import Worst, combined
from supersplit.operators.base import Operator
from supersplit.sets.base import Set
from supersplit.sets.box import Box

T = TypeVar("T", bound=Term)

_LONG = 2**18  # entries; below this, kernels gain more from plain arrays than memory does


@dataclass(frozen=True, eq=False)
class Placed(Generic[T]):
    """A bound term, with its region and a name that is unique in the problem."""

    name: str
    term: T
    region: Region

    def of(self, x: Array, y: Array) -> Array:
        """The entries that the term is on."""
        return (x if self.region.space == "x" else y)[self.region.index]


@kernel
def _squared_excess(z: Array, lower: Array, upper: Array) -> float:
    total = 0.0
    for i in range(z.size):
        below, above = lower[i] - z[i], z[i] - upper[i]
        total += (below * below if below > 0 else 0.0) + (above * above if above > 0 else 0.0)
        total += 0.0 * z[i]  # so that no NaN passes unseen
    return total


def _tightest(
    size: int, bounds: list[tuple[IndexArray | slice, Values]], tighter: np.ufunc, none: float
) -> Array:
    """On a long vector, one bound for all the entries takes no memory."""
    if size > _LONG and all(isinstance(at, slice) and not np.ndim(bound) for at, bound in bounds):
        return np.broadcast_to(tighter.reduce(np.array([none, *(b for _, b in bounds)])), size)
    tightest = np.full(size, none)
    for at, bound in bounds:
        tightest[at] = tighter(tightest[at], bound)
    return tightest


@dataclass(frozen=True, eq=False)
class Space:
    """The constraints on x, or on y.

    `lower` and `upper` are the intersection of the boxes. They cross where two boxes conflict.
    """

    sets: tuple[Placed[Set], ...]
    lower: Array
    upper: Array

    @classmethod
    def of(cls, size: int, sets: Sequence[Placed[Set]]) -> "Space":
        boxes = [(p.region.index, p.term) for p in sets if isinstance(p.term, Box)]
        lower = _tightest(size, [(at, box.lower) for at, box in boxes], np.maximum, -np.inf)
        upper = _tightest(size, [(at, box.upper) for at, box in boxes], np.minimum, np.inf)
        return cls(tuple(sets), lower, upper)

    @property
    def size(self) -> int:
        return self.lower.size

    @cached_property
    def others(self) -> tuple[Placed[Set], ...]:
        """The sets that are not boxes."""
        return tuple(placed for placed in self.sets if not isinstance(placed.term, Box))

    @cached_property
    def one_sided(self) -> NDArray[np.bool_]:
        return (self.lower > -NO_BOUND) ^ (self.upper < NO_BOUND)

    def clip(self, z: Array) -> Array:
        clipped: Array = np.maximum(z, self.lower)
        return np.minimum(clipped, self.upper, out=clipped)

    def sweep(self, z: Array) -> Array:
        """Project onto each set in turn, in the order given."""
        z = z.copy()
        for placed in self.sets:
            z[placed.region.index] = placed.term.project(z[placed.region.index])
        return z

    def distance(self, z: Array) -> float:
        """The distances to the box and to each other set, added in quadrature."""
        squares = _squared_excess(z, self.lower, self.upper)
        for placed in self.others:
            squares += placed.term.distance(z[placed.region.index]) ** 2
        return math.sqrt(squares)


@dataclass(frozen=True, eq=False)
class Model:
    """Find x in the sets of `x` with `operator` times x in those of `y`; lower the `objectives`."""

    operator: Operator
    x: Space
    y: Space
    objectives: tuple[Placed[Objective], ...]

    def sets(self) -> Iterator[Placed[Set]]:
        yield from self.x.sets
        yield from self.y.sets

    @property
    def terms(self) -> list[Placed[Any]]:
        """The sets that are not boxes, and the objectives that have a weight."""
        return [*self.x.others, *self.y.others, *(p for p in self.objectives if p.term.weight)]

    @property
    def is_convex(self) -> bool:
        return all(placed.term.is_convex for placed in self.terms)

    def proximity(self, x: Array, y: Array) -> float:
        return self.x.distance(x) + self.y.distance(y)

    def counts_hold(self, x: Array, y: Array) -> bool:
        """Whether the point passes the sets that are judged by counting."""
        return all(p.term.is_met(p.of(x, y)) for p in (*self.x.others, *self.y.others))

    def snapped(self, x: Array) -> Array:
        """x itself, or a copy projected onto each set on x whose count it fails."""
        for placed in self.x.others:
            if not placed.term.is_met(z := x[placed.region.index]):
                x = x.copy()
                x[placed.region.index] = placed.term.project(z)
        return x

    def violations(self, x: Array, y: Array) -> dict[str, float]:
        return {placed.name: placed.term.violation(placed.of(x, y)) for placed in self.sets()}

    def values(self, x: Array, y: Array) -> dict[str, float]:
        """Composite objectives have their values in the scenario where their sum is worst."""
        tied = self._composites
        each = {p.name: tied[p.name].values(p.of(x, y)) for p in self.objectives if p.name in tied}
        known = combined(tied, each) if tied else {}
        return {
            p.name: known[p.name] if p.name in known else p.term.value(p.of(x, y))
            for p in self.objectives
        }

    @cached_property
    def _composites(self) -> dict[str, Worst]:
        terms = ((placed.name, placed.term) for placed in self.objectives)
        return {name: term for name, term in terms if isinstance(term, Worst) and term.composite}

    def total(self, values: dict[str, float]) -> float:
        """The weighted sum by which feasible points are ranked."""
        counted = (placed for placed in self.objectives if placed.term.weight)  # 0 * inf is NaN
        return sum((placed.term.factor * values[placed.name] for placed in counted), 0.0)

    def inset(self, margin: float) -> "Model":
        """The model to iterate on; see `Set.inset`."""

        def moved(space: Space) -> Space:
            sets = tuple(replace(placed, term=placed.term.inset(margin)) for placed in space.sets)
            return replace(space, sets=sets)

        return replace(self, x=moved(self.x), y=moved(self.y))
