"""How far a block's mean or EUD is from a reference: the goals that aim at one figure."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.fields import Array, Flag, Number
from supersplit.objectives.base import OBJECTIVES, Objective
from supersplit.objectives.power_mean import Exponent, power_mean, rising_slopes


@dataclass(frozen=True, eq=False)
class _AverageDeviation(Objective):
    """(average(z) - reference)^2, or the size of that difference if it is not `squared`."""

    floor = 0.0
    reference: Annotated[float, Number()]
    squared: Annotated[bool, Flag()] = field(default=True, kw_only=True)

    @property
    def smooth(self) -> bool:
        return self.squared

    @abstractmethod
    def average(self, z: Array) -> float: ...

    @abstractmethod
    def slopes(self, z: Array) -> Array:
        """The partial derivatives of `average`."""

    def value(self, z: Array) -> float:
        miss = self.average(z) - self.reference
        return miss * miss if self.squared else abs(miss)

    def gradient(self, z: Array) -> Array:
        miss = self.average(z) - self.reference
        return (2 * miss if self.squared else float(np.sign(miss))) * self.slopes(z)


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class MeanDeviation(_AverageDeviation):
    """How far the mean is from a reference::

        (mean(z) - reference)²    or    |mean(z) - reference|

    Its kind is `mean-deviation`. `Objective` describes the shared arguments.

    Parameters
    ----------
    reference : float
        The mean that is aimed at.
    squared : bool, default True
        Whether the difference is squared.

    Examples
    --------
    >>> ss.MeanDeviation(20, on="y").value(np.array([10.0, 36.0]))
    9.0
    """

    kind = "mean-deviation"

    def average(self, z: Array) -> float:
        return float(z.mean())

    def slopes(self, z: Array) -> Array:
        return np.full(z.size, 1 / z.size)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        miss, reach = self.average(z) - self.reference, step / z.size
        shift = 2 * reach * miss / (1 + 2 * reach) if self.squared else np.clip(miss, -reach, reach)
        return z - shift, None

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        rate = float((self.gradient(z) if dual is None else dual).sum())
        rate = rate if self.squared else min(max(rate, -1.0), 1.0)
        return rate * self.slopes(z), -rate * self.reference - self.squared * rate**2 / 4

    def multiplier(self, w: Array, level: float) -> float:
        rate = abs(float(w.sum()))
        return rate if not self.squared else rate / (4 * level) ** 0.5 if level > 0 else 0.0

    def conic(self, size: int) -> cones.Form:
        mean, reference = sp.csr_array([self.slopes(np.empty(size))]), np.array([self.reference])
        if self.squared:
            return cones.Form(squares=(mean, reference))
        return cones.sum_of_sizes(mean, reference)


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class EUDDeviation(_AverageDeviation):
    """How far the generalized equivalent uniform dose is from a reference::

        (EUD(z) - reference)²    or    |EUD(z) - reference|

    `EUD` has the formula. This is convex only for an exponent of at least 1 with a reference of at
    most 0. Its kind is `eud-deviation`. `Objective` describes the shared arguments.

    Parameters
    ----------
    reference : float
        The EUD that is aimed at.
    exponent : float
        Of either sign, with a size in [0.001, 1000].
    squared : bool, default True
        Whether the difference is squared.

    Examples
    --------
    >>> round(ss.EUDDeviation(2, exponent=2, on="y").value(np.array([1.0, 7.0])), 6)
    9.0
    """

    kind = "eud-deviation"
    exponent: Annotated[float, Exponent()]

    @property
    def is_convex(self) -> bool:
        return self.exponent >= 1 and self.reference <= 0

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float] | None:
        return self.tangent(z) if self.is_convex and self.exponent > 1 else None

    def average(self, z: Array) -> float:
        return power_mean(z, self.exponent)

    def slopes(self, z: Array) -> Array:
        return rising_slopes(z, self.exponent)
