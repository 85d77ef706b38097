"""The planner's quadratic penalties. Each is a squared distance, divided by the block's size."""

import copy
import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.fields import Array, Number, Values, Vector
from supersplit.objectives.base import OBJECTIVES, Objective
from supersplit.objectives.quota import FRACTION, Quota


@dataclass(frozen=True, eq=False)
class _MeanSquare(Objective):
    floor = 0.0
    defined_everywhere = True

    @abstractmethod
    def excess(self, z: Array) -> Array:
        """z minus the nearest point that costs nothing."""

    def value(self, z: Array) -> float:
        excess = self.excess(z)
        return float(excess @ excess) / z.size

    def gradient(self, z: Array) -> Array:
        return 2 / z.size * self.excess(z)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        return z - 2 * step / (z.size + 2 * step) * self.excess(z), None


@dataclass(frozen=True, eq=False)
class _Deviation(_MeanSquare):
    """Only the entries above the `reference` count if `side` is 1, those below if -1, all if 0."""

    side: ClassVar[int] = 0
    reference: Annotated[Values, Vector()]

    def _counted(self, d: Array) -> Array:
        return d if not self.side else np.maximum(d, 0.0) if self.side > 0 else np.minimum(d, 0.0)

    def excess(self, z: Array) -> Array:
        return self._counted(z - self.reference)

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        v = self.gradient(z) if dual is None else self._counted(dual)
        return v, -float(np.sum(v * self.reference) + z.size / 4 * (v @ v))

    def leeway(self, dual: Array) -> Array:
        return np.abs(dual)

    def multiplier(self, w: Array, level: float) -> float:
        length = float(np.linalg.norm(self._counted(w)))
        return length * math.sqrt(w.size / level) / 2 if level > 0 else 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        return d - self._counted(d), 0.0

    def conic(self, size: int) -> cones.Form:
        own, reference, root = cones.identity(size), np.full(size, self.reference), size**-0.5
        if not self.side:
            return cones.Form(squares=(root * own, root * reference))
        rows = cones.Rows(cones.ORTHANT, sp.hstack([self.side * own, -own]), self.side * reference)
        squares = root * sp.eye_array(size, 2 * size, k=size), np.zeros(size)
        return cones.Form((rows,), size, squares=squares, lift=lambda z: np.abs(self.excess(z)))


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class SquaredDeviation(_Deviation):
    """The mean squared distance from a reference, such as a prescribed dose::

        Σ (z - reference)² / n

    Its kind is `squared-deviation`. `Objective` describes the shared arguments.

    Parameters
    ----------
    reference : float or array
        The value that is aimed at.

    Examples
    --------
    >>> ss.SquaredDeviation(50, on="y").value(np.array([48.0, 54.0]))
    10.0
    """

    kind = "squared-deviation"


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class SquaredOverdose(_Deviation):
    """The mean squared excess over a reference::

        Σ max(z - reference, 0)² / n

    Its kind is `squared-overdose`. `Objective` describes the shared arguments.

    Parameters
    ----------
    reference : float or array
        The highest value that costs nothing.

    Examples
    --------
    >>> ss.SquaredOverdose(50, on="y").value(np.array([48.0, 54.0]))
    8.0
    """

    kind = "squared-overdose"
    side = 1


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class SquaredUnderdose(_Deviation):
    """The mean squared shortfall from a reference::

        Σ max(reference - z, 0)² / n

    Its kind is `squared-underdose`. `Objective` describes the shared arguments.

    Parameters
    ----------
    reference : float or array
        The lowest value that costs nothing.

    Examples
    --------
    >>> ss.SquaredUnderdose(50, on="y").value(np.array([48.0, 54.0]))
    2.0
    """

    kind = "squared-underdose"
    side = -1


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class DoseVolumePenalty(_MeanSquare):
    """The squared overdose or underdose that breaks a `DoseVolumeBound`::

        dist(z, the set of that bound)² / n

    The entries furthest beyond the dose cost nothing, as many as the share allows. It is not
    convex. Its kind is `dose-volume`. `Objective` describes the shared arguments.

    Parameters
    ----------
    dose : float
        In the units of z.
    at_most, at_least : float
        The share, in [0, 1], that may lie above the dose, or that should reach it. Give one of the
        two.

    Examples
    --------
    >>> ss.DoseVolumePenalty(20, at_most=0.25, on="y").value(np.array([10.0, 15.0, 24.0, 40.0]))
    4.0
    """

    kind = "dose-volume"
    dose: Annotated[float, Number()]
    at_most: Annotated[float | None, FRACTION] = field(default=None, kw_only=True)
    at_least: Annotated[float | None, FRACTION] = field(default=None, kw_only=True)
    quota: Quota = field(init=False, repr=False)

    def validate(self) -> None:
        object.__setattr__(self, "quota", Quota.of(self.dose, self.at_most, self.at_least))

    @property
    def is_convex(self) -> bool:
        return self.quota.is_convex

    def with_quota(self, multiple: float) -> Self:
        """The same with its quota multiplied. A large one grows less, so as to stay below 1."""
        fraction, other = self.quota.fraction, copy.copy(self)
        fraction += (multiple - 1) * (
            fraction if multiple < 1 else min(fraction, (1 - fraction) / 4)
        )
        object.__setattr__(other, "quota", replace(self.quota, fraction=fraction))
        return other

    def excess(self, z: Array) -> Array:
        return z - self.quota.nearest(z)
