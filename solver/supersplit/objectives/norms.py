"""Norms as objectives."""

from dataclasses import dataclass

from supersplit.fields import Array
from supersplit.objectives.base import OBJECTIVES, Objective


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class SquaredNorm(Objective):
    """The sum of the squared entries."""

    kind = "squared-norm"

    def value(self, z: Array) -> float:
        return float(z @ z)

    def gradient(self, z: Array) -> Array:
        return 2 * z

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        return z / (1 + 2 * step), None
