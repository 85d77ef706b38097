"""Bounds on the generalized equivalent uniform dose."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from supersplit.core import cones
from supersplit.core.curvature import Curvature
from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Number
from supersplit.objectives.power_mean import Exponent, conjugate, nearest, power_mean
from supersplit.sets.base import SETS, Set
from supersplit.sets.linear import MeanBound, check_interval, interval


@SETS.register
@dataclass(frozen=True, eq=False)
class EUDBound(Set):
    """A bound on the generalized equivalent uniform dose, with a for the exponent::

        lower ≤ mean(z^a)^(1/a) ≤ upper

    Only the convex cases are taken: `upper` for an organ, and `lower` for a target. An entry below
    0 counts as 0, and `lower` with a < 1 also asks for z ≥ 0. With a = 1 this is `MeanBound`. Its
    violation is the amount by which the EUD misses its bound. Its kind is `eud`. `Set` describes
    the shared arguments.

    Parameters
    ----------
    exponent : float
        Of either sign, with a size in [0.001, 1000].
    lower : float, optional
        Above 0. It needs an exponent of at most 1, such as -10.
    upper : float, optional
        Above 0. It needs an exponent of at least 1, such as 8.

    References
    ----------
    A. Niemierko, "A generalized concept of equivalent uniform dose (EUD)", Medical Physics 26,
    1999.

    Examples
    --------
    >>> ss.EUDBound(2, upper=2.5, on="y").project(np.array([1.0, 7.0])).round(2)
    array([0.5, 3.5])
    """

    kind = "eud"
    exponent: Annotated[float, Exponent()]
    lower: Annotated[float | None, Number(above=0)] = None
    upper: Annotated[float | None, Number(above=0)] = None

    def validate(self) -> None:
        check_interval(self.lower, self.upper)
        if self.lower is not None and self.exponent > 1:
            raise InputError("lower: needs an exponent of at most 1, as for a target (say -10)")
        if self.upper is not None and self.exponent < 1:
            raise InputError("upper: needs an exponent of at least 1, as for an organ (say 8)")

    @property
    def _mean(self) -> MeanBound:
        return MeanBound(self.lower, self.upper, on=self.on)

    @property
    def _level(self) -> float:
        return self.lower or self.upper or 0.0

    def project(self, z: Array) -> Array:
        if self.exponent == 1:
            return self._mean.project(z)
        return nearest(z, self.exponent, self._level)

    def curvature(self, z: Array) -> Curvature | None:
        """Across the boundary it is 1. Along it, it grows with each entry's own distance."""
        if self.exponent == 1:
            return self._mean.curvature(z)
        point = self.project(z)
        if not (move := (z - point) * (point > 0)).any():
            return None
        kept = 1 / (1 + np.abs((self.exponent - 1) * move) / np.where(point > 0, point, 1.0))
        return Curvature(1 - kept, outer=((1 / float(move**2 @ kept), kept * move),))

    def violation(self, z: Array) -> float:
        """By how much the EUD misses its bound."""
        if self.exponent == 1:
            return self._mean.violation(z)
        low, high = interval(self.lower, self.upper)
        value = power_mean(z, self.exponent)
        return max(0.0, low - value, value - high)

    def support(self, w: Array) -> tuple[Array, float]:
        if self.exponent == 1:
            return self._mean.support(w)
        sign = 1 if self.exponent > 1 else -1
        sizes = np.maximum(sign * w, 0)
        bound = self._level * w.size * power_mean(sizes, conjugate(self.exponent))
        return sign * sizes, sign * bound

    def conic(self, size: int) -> cones.Form | None:
        return self._mean.conic(size) if self.exponent == 1 else None
