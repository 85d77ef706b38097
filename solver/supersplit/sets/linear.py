"""Sets that bound one linear form."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from supersplit.core import cones
from supersplit.core.curvature import Curvature
from supersplit.core.errors import InputError
from supersplit.core.fields import NO_BOUND, Array, Number, Values, Vector
from supersplit.sets.base import SETS, Set


@dataclass(frozen=True, eq=False)
class LinearSet(Set):
    """{z: low <= <normal, z> <= high}."""

    @abstractmethod
    def form(self, size: int) -> tuple[Array, float, float]:
        """(normal, low, high) for a subvector of this size."""

    def project(self, z: Array) -> Array:
        normal, low, high = self.form(z.size)
        level = float(normal @ z)
        return z + (min(max(level, low), high) - level) / float(normal @ normal) * normal

    def curvature(self, z: Array) -> Curvature:
        normal = self.form(z.size)[0]
        return Curvature(outer=((1 / float(normal @ normal), normal),))

    def support(self, w: Array) -> tuple[Array, float]:
        normal, low, high = self.form(w.size)
        multiple = float(normal @ w) / float(normal @ normal)
        bound = high if multiple > 0 else low
        if (bound if multiple > 0 else -bound) < NO_BOUND:
            return multiple * normal, multiple * bound
        return super().support(w)

    def recession(self, d: Array) -> Array:
        return d - self.support(d)[0]

    def conic(self, size: int) -> cones.Form:
        normal, low, high = self.form(size)
        return cones.between(normal[None, :], low, high)


def check_interval(lower: float | None, upper: float | None) -> None:
    if lower is None and upper is None:
        raise InputError("give lower, upper or both")
    if lower is not None and upper is not None and lower > upper:
        raise InputError(f"lower ({lower:g}) is above upper ({upper:g})")


def interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


class _Normal(Vector):
    def check(self, value: Any) -> Values:
        normal = super().check(value)
        if not np.any(normal):
            raise InputError("is zero")
        return normal


@SETS.register
@dataclass(frozen=True, eq=False)
class HalfSpace(LinearSet):
    """One linear inequality::

        normal · z ≤ offset

    Its kind is `halfspace`. `Set` describes the shared arguments.

    Parameters
    ----------
    normal : float or array
        Not all 0. With the number 1, the sum of z is bounded.
    offset : float
        The right-hand side.

    Examples
    --------
    >>> ss.HalfSpace([1, 1], 2, on="x").project(np.array([3.0, 1.0]))
    array([2., 0.])
    """

    kind = "halfspace"
    normal: Annotated[Values, _Normal()]
    offset: Annotated[float, Number()]

    def form(self, size: int) -> tuple[Array, float, float]:
        return np.broadcast_to(self.normal, size), -np.inf, self.offset


@SETS.register
@dataclass(frozen=True, eq=False)
class Hyperplane(LinearSet):
    """One linear equation::

        normal · z = offset

    Its kind is `hyperplane`. `Set` describes the shared arguments.

    Parameters
    ----------
    normal : float or array
        Not all 0. With the number 1, the sum of z is fixed.
    offset : float
        The right-hand side.

    Examples
    --------
    >>> ss.Hyperplane(1, 1, on="x").project(np.array([0.5, 0.0]))
    array([0.75, 0.25])
    """

    kind = "hyperplane"
    normal: Annotated[Values, _Normal()]
    offset: Annotated[float, Number()]

    def form(self, size: int) -> tuple[Array, float, float]:
        return np.broadcast_to(self.normal, size), self.offset, self.offset


@SETS.register
@dataclass(frozen=True, eq=False)
class Slab(LinearSet):
    """Bounds on one linear form::

        lower ≤ normal · z ≤ upper

    Its kind is `slab`. `Set` describes the shared arguments.

    Parameters
    ----------
    normal : float or array
        Not all 0.
    lower, upper : float, optional
        Give either or both.

    Examples
    --------
    >>> ss.Slab([1, -1], -1, 1, on="x").project(np.array([4.0, 1.0]))
    array([3., 2.])
    """

    kind = "slab"
    normal: Annotated[Values, _Normal()]
    lower: Annotated[float | None, Number()] = None
    upper: Annotated[float | None, Number()] = None

    def validate(self) -> None:
        check_interval(self.lower, self.upper)

    def form(self, size: int) -> tuple[Array, float, float]:
        return np.broadcast_to(self.normal, size), *interval(self.lower, self.upper)


@SETS.register
@dataclass(frozen=True, eq=False)
class MeanBound(LinearSet):
    """Bounds on the mean, such as an organ's mean dose::

        lower ≤ mean(z) ≤ upper

    Its violation is the amount by which the mean misses its bound. Its kind is `mean`. `Set`
    describes the shared arguments.

    Parameters
    ----------
    lower, upper : float, optional
        Give either or both.

    Examples
    --------
    >>> ss.MeanBound(upper=20, on="y").project(np.array([10.0, 40.0]))
    array([ 5., 35.])
    """

    kind = "mean"
    lower: Annotated[float | None, Number()] = None
    upper: Annotated[float | None, Number()] = None

    def validate(self) -> None:
        check_interval(self.lower, self.upper)

    def form(self, size: int) -> tuple[Array, float, float]:
        return np.full(size, 1 / size), *interval(self.lower, self.upper)

    def violation(self, z: Array) -> float:
        """By how much the mean misses its bound."""
        return abs(float(np.mean(self.project(z) - z)))
