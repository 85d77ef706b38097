"""Bounds on each component."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from supersplit.core import cones
from supersplit.core.errors import InputError
from supersplit.core.fields import NO_BOUND, Array, Values, Vector
from supersplit.sets.base import SETS, Set


@SETS.register
@dataclass(frozen=True, eq=False)
class Box(Set):
    """Bounds on each entry::

        lower ≤ z ≤ upper

    Its violation is the excess of the worst entry. Its kind is `box`. `Set` describes the shared
    arguments.

    Parameters
    ----------
    lower : float or array, default -inf
        A bound of -1e19 or less is no bound.
    upper : float or array, default inf
        At least `lower`. Equal bounds make an equation, and one of 1e19 or more is no bound.

    Examples
    --------
    >>> ss.Box(0, [1, 2, np.inf], on="x").project(np.array([-1.0, 3.0, 9.0]))
    array([0., 2., 9.])
    """

    kind = "box"
    lower: Annotated[Values, Vector(infinite=True)] = -np.inf
    upper: Annotated[Values, Vector(infinite=True)] = np.inf

    def validate(self) -> None:
        lower, upper = np.ravel(self.lower), np.ravel(self.upper)
        if lower.size != upper.size and 1 not in (lower.size, upper.size):
            raise InputError(f"lower has {lower.size} values, but upper has {upper.size}")
        lower, upper = np.broadcast_arrays(lower, upper)
        if (crossed := lower > upper).any():
            at = crossed.argmax()
            place = f" at index {at}" if lower.size > 1 else ""
            raise InputError(f"lower ({lower[at]:g}) is above upper ({upper[at]:g}){place}")
        if np.isposinf(lower).any() or np.isneginf(upper).any():
            raise InputError("lower cannot be +infinity, nor upper -infinity")

    def project(self, z: Array) -> Array:
        return np.clip(z, self.lower, self.upper)

    def violation(self, z: Array) -> float:
        return max(0.0, float((self.lower - z).max()), float((z - self.upper).max()))

    def support(self, w: Array) -> tuple[Array, float]:
        bound = np.where(w > 0, self.upper, self.lower)
        finite = np.where(w > 0, bound, -bound) < NO_BOUND
        return np.where(finite, w, 0.0), float(w[finite] @ bound[finite])

    def recession(self, d: Array) -> Array:
        return np.where(np.where(d > 0, self.upper, np.negative(self.lower)) < NO_BOUND, 0.0, d)

    def conic(self, size: int) -> cones.Form:
        return cones.between(cones.identity(size), self.lower, self.upper)
