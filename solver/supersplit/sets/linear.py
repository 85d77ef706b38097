"""Sets that bound one linear form."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from supersplit.errors import InputError
from supersplit.fields import Array, Number, Values, Vector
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

    def support(self, w: Array) -> tuple[Array, float]:
        normal, low, high = self.form(w.size)
        multiple = float(normal @ w) / float(normal @ normal)
        bound = high if multiple > 0 else low
        return (multiple * normal, multiple * bound) if np.isfinite(bound) else super().support(w)


@SETS.register
@dataclass(frozen=True, eq=False)
class HalfSpace(LinearSet):
    """{z: <normal, z> <= offset}."""

    kind = "halfspace"
    normal: Annotated[Values, Vector()]
    offset: Annotated[float, Number()]

    def validate(self) -> None:
        if not np.any(self.normal):
            raise InputError("normal: is zero")

    def form(self, size: int) -> tuple[Array, float, float]:
        return np.broadcast_to(self.normal, size), -np.inf, self.offset
