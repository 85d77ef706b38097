"""Dose-volume bounds: how much of a block may, or must, lie beyond a value."""

import copy
import math
from dataclasses import dataclass, field
from typing import Annotated, Self

import numpy as np

from supersplit.errors import InputError
from supersplit.fields import Array, Number
from supersplit.sets.base import SETS, Set

FRACTION = Number(least=0, most=1)


@SETS.register
@dataclass(frozen=True, eq=False)
class DoseVolumeBound(Set):
    """`at_most` this fraction of the entries is above `dose`, or `at_least` this one reaches it.

    V30 <= 20% is `dose=30, at_most=0.2`, and D95 >= 50 is `dose=50, at_least=0.95`. Not convex.
    """

    kind = "dose-volume"
    dose: Annotated[float, Number()]
    at_most: Annotated[float | None, FRACTION] = field(default=None, kw_only=True)
    at_least: Annotated[float | None, FRACTION] = field(default=None, kw_only=True)
    _margin: float = field(default=0.0, init=False, repr=False)

    def validate(self) -> None:
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("give one of at_most and at_least, a fraction of the block")

    @property
    def is_convex(self) -> bool:
        return (self.at_most or self.at_least or 0) in (0, 1)

    @property
    def _sign(self) -> int:
        return 1 if self.at_least is None else -1

    def _exempt(self, size: int) -> int:
        """How many entries may lie on the wrong side. 0.29 of 100 is 29, though 0.29 * 100 < 29."""
        fraction = 1 - self.at_least if self.at_least is not None else self.at_most or 0.0
        return math.floor(size * (fraction + 1e-14))

    def project(self, z: Array) -> Array:
        """The entries furthest beyond the dose are exempt. The others beyond it move to it."""
        dose = self.dose - self._sign * self._margin
        excess, point = self._sign * (z - dose), z.copy()
        beyond = np.flatnonzero(excess > 0)
        if (surplus := beyond.size - self._exempt(z.size)) > 0:
            point[beyond[np.argpartition(excess[beyond], surplus - 1)[:surplus]]] = dose
        return point

    def violation(self, z: Array) -> float:
        """By how much the histogram misses its point, along the dose axis."""
        return float(np.abs(self.project(z) - z).max())

    def is_met(self, z: Array) -> bool:
        return int(np.count_nonzero(self._sign * (z - self.dose) > 0)) <= self._exempt(z.size)

    def support(self, w: Array) -> tuple[Array, float]:
        """With no entry exempt this is a box. With any, its convex hull is the whole space."""
        if self._exempt(w.size):
            return super().support(w)
        outward = np.where(self._sign * w > 0, w, 0.0)
        return outward, self.dose * float(outward.sum())

    def inset(self, margin: float) -> Self:
        """Only the projection moves. Counts and proofs stay those of the user's bound."""
        moved = copy.copy(self)
        object.__setattr__(moved, "_margin", margin)
        return moved
