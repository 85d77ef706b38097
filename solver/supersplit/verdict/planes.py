"""The affine function <slope, z> + offset under one term, and the ways in which it may be moved."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.fields import Array
from supersplit.core.terms import Region
from supersplit.model.model import Placed
from supersplit.objectives.base import Objective
from supersplit.objectives.quadratic import Quadratic
from supersplit.sets.base import Set
from supersplit.sets.box import Box

_PUSH = 1e-4  # of z: far above rounding, and too little to turn the normal by a usual gap
_CANCELLED = 1e-6  # a multiplier that a change brings down to this share was meant to be 0


class Plane(ABC):
    """All in the units of the total. `dual` is the slope, or the field that it is made from."""

    exact = True
    """False if the plane only touches its term, and is not known to lie below it."""

    def __init__(self, name: str, region: Region, dual: Array) -> None:
        self.name, self.region = name, region
        self.move(dual)

    @abstractmethod
    def under(self, dual: Array) -> tuple[Array, float]:
        """(slope, offset), for a slope near the one that `dual` asks for."""

    @abstractmethod
    def leeway(self) -> Array | None:
        """How far each entry of the slope may move. With None, it may only be scaled as a whole."""

    def move(self, dual: Array) -> None:
        self.slope, self.offset = self.under(dual)
        self.dual = self.slope if dual.ndim == 1 else dual

    def of(self, x: Array, y: Array) -> Array:
        return (x if self.region.space == "x" else y)[self.region.index]

    def squares(self) -> Array:
        """For each entry of the slope, the sum of the squares of its terms."""
        return self.slope**2

    def span(self) -> Array:
        """For each entry of the slope, its size, or more if it changes quickly with z."""
        return np.abs(self.slope)

    def absorb(self, change: Array) -> None:
        """Change the slope by this, as far as the term allows."""
        if self.leeway() is not None:
            self.move(self.dual + change)

    def _units(self) -> Array | None:
        return self.leeway()

    def directions(self) -> Any:
        """The sparse matrix that takes the `shares` of `adjust` to the change of the slope."""
        leeway = self._units()
        return sp.csr_array(self.slope[:, None]) if leeway is None else sp.diags_array(leeway)

    def adjust(self, shares: Array) -> None:
        if (leeway := self._units()) is None or leeway.any():
            moved = self.dual + (self.dual if leeway is None else leeway) * shares
            self.move(np.where(np.abs(moved) < _CANCELLED * np.abs(self.dual), 0.0, moved))


class SetPlane(Plane):
    def __init__(self, name: str, region: Region, term: Set, w: Array) -> None:
        self.term = term
        super().__init__(name, region, w)

    def under(self, dual: Array) -> tuple[Array, float]:
        slope, support = self.term.support(dual)
        return slope, -support

    def leeway(self) -> Array | None:
        """A box takes any multiplier of the same signs, and a bounded set any at all."""
        if not isinstance(self.term, Box):
            probe = np.random.default_rng(0).standard_normal(len(self.dual))
            if not all(np.array_equal(self.term.support(v)[0], v) for v in (probe, -probe)):
                return None
        return np.abs(self.slope)


class _Touching(Plane):
    """For a convex set that knows only its projection: the normal at z, pushed out along w."""

    exact = False

    def __init__(self, placed: Placed[Set], w: Array, z: Array) -> None:
        length = float(np.linalg.norm(w))
        pushed = z + _PUSH * float(np.linalg.norm(z) or 1.0) / length * w
        self._foot = placed.term.project(pushed)
        normal = pushed - self._foot
        normal *= length / float(np.linalg.norm(normal) or 1.0)
        super().__init__(placed.name, placed.region, normal)

    def under(self, dual: Array) -> tuple[Array, float]:
        return dual, -float(dual @ self._foot)

    def leeway(self) -> None:
        return None


class ObjectivePlane(Plane):
    """A dual that is a field never moves, and is kept at unit weight."""

    def __init__(self, placed: Placed[Objective], z: Array, dual: Array | None) -> None:
        self.term, self.z = placed.term, z
        own = self.term.minorant(z, dual) if self.term.is_convex else None
        self.exact, plane = own is not None and self.term.proves, own or self.term.tangent(z)
        dual = plane[0] if dual is None or own is None else dual
        self._first = self._weighted(plane)
        self._movable = self.exact and self.term.leeway(dual) is not None
        dual = self.term.weight * dual if dual.ndim == 1 else dual
        super().__init__(placed.name, placed.region, dual)

    def _weighted(self, plane: tuple[Array, float]) -> tuple[Array, float]:
        return self.term.weight * plane[0], self.term.weight * plane[1]

    @property
    def subgradient(self) -> Array:
        return self.dual / self.term.weight if self.dual.ndim == 1 else self.dual

    def span(self) -> Array:
        change = self.term.factor * self.term.gradient(self.z / 2)
        change -= self.slope
        change[~np.isfinite(change)] = 0.0
        span: Array = np.hypot(self.slope, change, out=change)
        return span

    def under(self, dual: Array) -> tuple[Array, float]:
        moved = self.term.minorant(self.z, dual / self.term.weight) if self._movable else None
        return self._weighted(moved) if moved else self._first

    def leeway(self) -> Array:
        leeway = self.term.leeway(self.subgradient) if self._movable else None
        return np.zeros(len(self.dual)) if leeway is None else self.term.weight * leeway

    def _units(self) -> Array:
        """A square takes any slope, and a change costs the same in each entry."""
        leeway = self.leeway()
        far = (-self.dual / _CANCELLED, self.dual / _CANCELLED) if leeway.any() else ()
        if far and all(np.allclose(self.under(v)[0], v, atol=0) for v in far):
            return np.full(leeway.size, np.linalg.norm(leeway) / leeway.size**0.5)
        return leeway


class _QuadraticPlane(ObjectivePlane):
    """Its slope must lie in the range of P, so it moves by way of the point at which it touches."""

    term: Quadratic

    def squares(self) -> Array:
        squares: Array = self.term.matrix**2 @ (self.term.weight * self.z) ** 2
        return squares

    def directions(self) -> Any:
        return sp.csr_array(self.term.matrix) @ sp.diags_array(self.term.weight * np.abs(self.z))

    def adjust(self, shares: Array) -> None:
        moved = self.z + np.abs(self.z) * shares
        self._touch(np.where(np.abs(moved) < _CANCELLED * np.abs(self.z), 0.0, moved))

    def absorb(self, change: Array) -> None:
        """In the entries that P ties to no other."""
        diagonal = self.term.weight * self.term.matrix.diagonal().astype(np.float64)
        alone = (diagonal > 0) & ((self.term.matrix != 0).sum(axis=1) == 1)
        self._touch(self.z + np.divide(change, diagonal, out=np.zeros(alone.size), where=alone))

    def _touch(self, z: Array) -> None:
        self.z = z
        self._first = self._weighted(self.term.tangent(self.z))
        self.move(self.dual)


def of_set(placed: Placed[Set], w: Array, z: Array | None) -> Plane:
    """`z` is the point's entries, if a plane that is not exact may serve."""
    plane = SetPlane(placed.name, placed.region, placed.term, w)
    left_out = w.ndim == 1 and w.any() and not plane.slope.any()
    if z is not None and left_out and placed.term.is_convex and not placed.term.conic(w.size):
        return _Touching(placed, w, z)
    return plane


def of_objective(placed: Placed[Objective], z: Array, dual: Array | None) -> ObjectivePlane:
    kind = _QuadraticPlane if isinstance(placed.term, Quadratic) else ObjectivePlane
    return kind(placed, z, dual)
