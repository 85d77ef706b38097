"""The least weight that a machine can deliver."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Values, Vector
from supersplit.core.terms import Region
from supersplit.sets.base import SETS, Set


@SETS.register
@dataclass(frozen=True, eq=False)
class MinimumMonitorUnits(Set):
    """Each weight is off, or at least what the machine can deliver::

        z = 0  or  z ≥ minimum,  for each entry

    It is on x or a block of x, and is not convex. Its violation is the distance of the worst
    entry. Its kind is `minimum-monitor-units`. `Set` describes the shared arguments.

    Parameters
    ----------
    minimum : float or array
        At least 0.

    Notes
    -----
    The set gets no tolerance: a point near it is moved onto it before it is judged. Under a basic
    algorithm, a weight at 0 stays there unless one step takes it past half its minimum, so give
    such a method a `start` above the minimum.

    Examples
    --------
    >>> ss.MinimumMonitorUnits(2, on="x").project(np.array([0.5, 1.5, 3.0]))
    array([0., 2., 3.])
    """

    kind = "minimum-monitor-units"
    minimum: Annotated[Values, Vector()]

    def validate(self) -> None:
        if np.any(np.less(self.minimum, 0)):
            raise InputError(f"minimum: cannot be negative, got {np.min(self.minimum):g}")

    def bound(self, region: Region) -> Self:
        if region.space != "x":
            raise InputError("monitor units are weights, so this must be on x or a block of x")
        return super().bound(region)

    @property
    def is_convex(self) -> bool:
        return not np.any(self.minimum)

    def project(self, z: Array) -> Array:
        return np.where(2 * z < self.minimum, 0.0, np.maximum(z, self.minimum))

    def violation(self, z: Array) -> float:
        return float(np.abs(self.project(z) - z).max())

    def is_met(self, z: Array) -> bool:
        return bool(np.all((z == 0) | (z >= self.minimum)))

    def support(self, w: Array) -> tuple[Array, float]:
        """That of the convex hull, z >= 0."""
        return np.minimum(w, 0.0), 0.0
