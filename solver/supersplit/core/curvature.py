"""A symmetric matrix in the form that second derivatives take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from supersplit.core.fields import Array, Values


@dataclass(frozen=True, eq=False)
class Curvature:
    """diag(`diagonal`) + `sparse` + the sum of w v v' over the pairs (w, v) in `outer`."""

    diagonal: Values = 0.0
    sparse: Any = None
    outer: tuple[tuple[float, Array], ...] = ()

    def __matmul__(self, v: Array) -> Array:
        product: Array = np.multiply(self.diagonal, v)
        if self.sparse is not None:
            product += self.sparse @ v
        for weight, vector in self.outer:
            product += weight * float(vector @ v) * vector
        return product

    def __rmul__(self, factor: float) -> "Curvature":
        sparse = None if self.sparse is None else factor * self.sparse
        outer = tuple((factor * weight, vector) for weight, vector in self.outer)
        return Curvature(factor * self.diagonal, sparse, outer)
