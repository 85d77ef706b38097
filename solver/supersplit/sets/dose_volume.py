"""Dose-volume bounds: how much of a block may, or must, lie beyond a value."""

import copy
from dataclasses import dataclass, field, replace
from typing import Annotated, Self

import numpy as np

from supersplit.core import cones
from supersplit.core.fields import Array, Number
from supersplit.objectives.quota import FRACTION, Quota
from supersplit.sets.base import SETS, Set


@SETS.register
@dataclass(frozen=True, eq=False)
class DoseVolumeBound(Set):
    """A bound on the share of the entries that lie beyond a dose::

        count(z > dose) ≤ at_most · n    or    count(z ≥ dose) ≥ at_least · n

    "No more than 30% get over 20 Gy" is `dose=20, at_most=0.3`, and D95 ≥ 50 Gy is
    `dose=50, at_least=0.95`. The set is not convex. Its violation is the distance, along the dose
    axis, by which the histogram misses that point. Its kind is `dose-volume`. `Set` describes the
    shared arguments.

    Parameters
    ----------
    dose : float
        In the units of z.
    at_most, at_least : float
        A share in [0, 1]. Give one of the two. Entries count equally, and the count is rounded to
        the safe side: `at_most=0.3` of 72 voxels allows 21.

    Notes
    -----
    The count gets no tolerance: in a `feasible` result it holds for y as returned. To that end
    the solver aims one tolerance inside `dose`, so leave that much room between `dose` and a box
    that pushes the other way.

    Examples
    --------
    The entry that is furthest beyond the dose may stay there:

    >>> ss.DoseVolumeBound(20, at_most=0.25, on="y").project(np.array([10.0, 25.0, 40.0, 30.0]))
    array([10., 20., 40., 20.])
    """

    kind = "dose-volume"
    dose: Annotated[float, Number()]
    at_most: Annotated[float | None, FRACTION] = field(default=None, kw_only=True)
    at_least: Annotated[float | None, FRACTION] = field(default=None, kw_only=True)
    quota: Quota = field(init=False, repr=False)
    """That of the projection. `inset` moves it, while counts and proofs keep the user's dose."""

    def validate(self) -> None:
        object.__setattr__(self, "quota", Quota.of(self.dose, self.at_most, self.at_least))

    @property
    def is_convex(self) -> bool:
        return self.quota.is_convex

    def project(self, z: Array) -> Array:
        """The entries furthest beyond the dose are exempt. The others beyond it move to it."""
        return self.quota.nearest(z)

    def violation(self, z: Array) -> float:
        """By how much the histogram misses its point, along the dose axis."""
        return float(np.abs(self.project(z) - z).max())

    def is_met(self, z: Array) -> bool:
        return not replace(self.quota, dose=self.dose).surplus(z).size

    def support(self, w: Array) -> tuple[Array, float]:
        """With no entry exempt this is a box. With any, its convex hull is the whole space."""
        if self.quota.exempt(w.size):
            return super().support(w)
        outward = np.where(self.quota.sign * w > 0, w, 0.0)
        return outward, self.dose * float(outward.sum())

    def conic(self, size: int) -> cones.Form | None:
        if self.quota.exempt(size):
            return None
        bounds = (-np.inf, self.quota.dose) if self.quota.sign > 0 else (self.quota.dose, np.inf)
        return cones.between(cones.identity(size), *bounds)

    def inset(self, margin: float) -> Self:
        moved, dose = copy.copy(self), self.dose - self.quota.sign * margin
        object.__setattr__(moved, "quota", replace(self.quota, dose=dose))
        return moved
