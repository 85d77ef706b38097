"""The generalized equivalent uniform dose as an objective."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from supersplit.core.curvature import Curvature
from supersplit.core.fields import Array
from supersplit.objectives.base import OBJECTIVES, Objective
from supersplit.objectives.power_mean import (
    Exponent,
    conjugate,
    derivatives,
    nearest,
    power_mean,
    rising_slopes,
)


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class EUD(Objective):
    """The generalized equivalent uniform dose, with a for the exponent::

        mean(z^a)^(1/a)

    With a ≥ 1, as for an organ, it is convex and is lowered. With a < 1, as for a target, it is
    concave and is raised. Either is reported as it is. An entry below 0 counts as 0, except that
    a = 1 gives the plain mean. Its kind is `eud`. `Objective` describes the shared arguments.

    Parameters
    ----------
    exponent : float
        Of either sign, with a size in [0.001, 1000].

    References
    ----------
    A. Niemierko, "A generalized concept of equivalent uniform dose (EUD)", Medical Physics 26,
    1999.

    Examples
    --------
    >>> dose = np.array([20.0, 40.0, 60.0])
    >>> [round(ss.EUD(a, on="y").value(dose), 1) for a in (-10, 1, 8)]
    [22.3, 40.0, 52.6]
    """

    kind = "eud"
    exponent: Annotated[float, Exponent()]

    @property
    def factor(self) -> float:
        return self.weight if self.exponent >= 1 else -self.weight

    @property
    def is_linear(self) -> bool:
        return self.exponent == 1

    def value(self, z: Array) -> float:
        return float(z.mean()) if self.is_linear else power_mean(z, self.exponent)

    def gradient(self, z: Array) -> Array:
        if self.is_linear:
            return np.full(z.size, 1 / z.size)
        return (derivatives if self.exponent > 1 else rising_slopes)(z, self.exponent)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        """By Moreau's identity, from a level set of the conjugate power mean.

        `step` has the sign of `factor`. A raised EUD keeps the point at or above 0.
        """
        if self.is_linear or not step:
            return z - step / z.size, None
        sign = 1 if self.exponent > 1 else -1
        dual = nearest(sign * z, conjugate(self.exponent), abs(step) / z.size)
        return z - sign * np.maximum(dual, 0), None

    def curvature(self, z: Array) -> Curvature | None:
        """A diagonal less one outer product. Below the exponent 2 it is unbounded near 0."""
        if 0 < self.exponent < 2 or not (mean := self.value(z)) > 0:
            return None
        slopes, factor = self.gradient(z), abs(self.exponent - 1)
        return Curvature(
            factor * slopes / np.where(z > 0, z, np.inf), None, ((-factor / mean, slopes),)
        )

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float] | None:
        """A target's EUD is concave only on z >= 0, so its tangents prove nothing."""
        if self.exponent <= 1 or dual is None:
            return self.tangent(z) if self.exponent >= 1 else None
        v = np.maximum(dual, 0.0)
        return v / max(self.multiplier(v, 0.0), 1.0), 0.0

    def multiplier(self, w: Array, level: float) -> float:
        """An organ's EUD is a norm of the positive entries, and this is its dual norm."""
        if self.exponent <= 1:
            return super().multiplier(w, level)
        return w.size * power_mean(w, conjugate(self.exponent))
