"""Euclidean balls."""

import math
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from supersplit.core import cones
from supersplit.core.fields import Array, Number, Values, Vector
from supersplit.sets.base import SETS, Set

_RUN = 2**14  # entries: 128 kB


@SETS.register
@dataclass(frozen=True, eq=False)
class Ball(Set):
    """A Euclidean ball, such as a fit to data within their noise::

        ‖z - center‖₂ ≤ radius

    Its kind is `ball`. `Set` describes the shared arguments.

    Parameters
    ----------
    center : float or array, default 0
        The center, such as the measured data.
    radius : float
        At least 0.

    Examples
    --------
    >>> ss.Ball([1, 1], radius=5, on="y").project(np.array([7.0, 9.0]))
    array([4., 5.])
    """

    kind = "ball"
    center: Annotated[Values, Vector()] = 0.0
    radius: Annotated[float, Number(least=0)] = field(kw_only=True)

    def project(self, z: Array) -> Array:
        self.project_into(nearest := np.array(z, np.float64))
        return nearest

    def project_into(self, z: Array, margin: float = 0.0) -> None:
        radius = self.radius - min(margin, self.radius / 10)
        if (length := self._length(z)) > radius:
            z -= self.center
            z *= radius / length
            z += self.center

    def distance(self, z: Array) -> float:
        return max(self._length(z) - self.radius, 0.0)

    def _length(self, z: Array) -> float:
        """|z - center|, in runs that stay in the cache."""
        center, squares = np.broadcast_to(self.center, z.shape), 0.0
        for first in range(0, z.size, _RUN):
            offset = z[first : first + _RUN] - center[first : first + _RUN]
            squares += float(offset @ offset)
        return math.sqrt(squares)

    def support(self, w: Array) -> tuple[Array, float]:
        return w, float(w @ np.broadcast_to(self.center, w.shape) + self.radius * np.linalg.norm(w))

    def conic(self, size: int) -> cones.Form:
        center = np.full(size, self.center)
        return cones.Form((cones.ball(cones.identity(size), center, self.radius),))
