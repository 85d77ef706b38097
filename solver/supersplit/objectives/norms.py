"""Norms as objectives."""

from dataclasses import dataclass

import numpy as np

from supersplit.core import cones
from supersplit.core.fields import Array
from supersplit.objectives.base import OBJECTIVES, Objective


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class SquaredNorm(Objective):
    """The sum of the squared entries."""

    kind = "squared-norm"
    defined_everywhere = True
    floor = 0.0

    def value(self, z: Array) -> float:
        return float(z @ z)

    def gradient(self, z: Array) -> Array:
        return 2 * z

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        return z / (1 + 2 * step), None

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        v = self.gradient(z) if dual is None else dual
        return v, -float(v @ v) / 4

    def leeway(self, dual: Array) -> Array:
        return np.abs(dual)

    def multiplier(self, w: Array, level: float) -> float:
        return float(np.linalg.norm(w) / np.sqrt(4 * level)) if level > 0 else 0.0

    def conic(self, size: int) -> cones.Form:
        return cones.Form(squares=(cones.identity(size), np.zeros(size)))


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class L1Norm(Objective):
    """The sum of the sizes of the entries."""

    kind = "l1"
    floor = 0.0

    @property
    def smooth(self) -> bool:
        return False

    @property
    def is_one_norm(self) -> bool:
        return True

    def value(self, z: Array) -> float:
        return float(np.abs(z).sum())

    def gradient(self, z: Array) -> Array:
        return np.sign(z)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        return z - np.clip(z, -step, step), None

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        return np.sign(z) if dual is None else np.clip(dual, -1, 1), 0.0

    def leeway(self, dual: Array) -> Array:
        return np.where(np.abs(dual) < 1, 1 - np.abs(dual), 0.0)

    def multiplier(self, w: Array, level: float) -> float:
        return float(np.abs(w).max())

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, self.value(d)

    def conic(self, size: int) -> cones.Form:
        return cones.sum_of_sizes(cones.identity(size), np.zeros(size))
