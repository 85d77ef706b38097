"""Half-spaces that hold all solutions, and the projection onto their intersection within V."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from supersplit.core.fields import Array
from supersplit.core.state import State

_MOST = 20  # half-spaces; with more, the number of iterations hardly falls
_MOST_ENTRIES = 2**24  # of all their normals, so that a large problem keeps fewer


@dataclass
class HalfSpaces(State):
    """The sets {z: <normal, z> >= offset}.

    A `direction` is the way within V that leads into its half-space soonest, and `gram` holds
    the inner products of the directions. Both are in the weighted norm.
    """

    normals: list[Array] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)
    directions: list[Array] = field(default_factory=list)
    gram: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def add(self, normal: Array, offset: float, direction: Array, weights: Array) -> None:
        self.normals.append(normal)
        self.offsets.append(offset)
        self.directions.append(direction)
        weighted = weights * direction
        self.gram = np.pad(self.gram, (0, 1))
        self.gram[-1] = self.gram[:, -1] = [weighted @ other for other in self.directions]

    def multipliers(self, z: Array, limit: float) -> Array:
        """The multiples of the directions that lead from z to the intersection.

        The half-spaces give way, by a penalty of weight `limit`, so the answer is finite even if
        they have no common point. For one half-space, `limit` bounds the extrapolation.
        """
        shortfalls = np.array(self.offsets) - [normal @ z for normal in self.normals]
        root = cholesky(self.gram + np.eye(shortfalls.size) / limit, check_finite=False)
        target = solve_triangular(root, shortfalls, trans="T", check_finite=False)
        found: Array = nnls(root, target, maxiter=_MOST**2)[0]
        return found

    def combined(self, multipliers: Array) -> Array:
        total = np.zeros_like(self.directions[0])
        for number in np.flatnonzero(multipliers):
            total += multipliers[number] * self.directions[number]
        return total

    def make_room(self, multipliers: Array) -> None:
        """Forget the oldest half-space that was not needed, or else the oldest."""
        if len(self.normals) >= min(_MOST, max(_MOST_ENTRIES // self.normals[0].size, 2)):
            number = int(np.argmax(multipliers == 0))
            del self.normals[number], self.offsets[number], self.directions[number]
            self.gram = np.delete(np.delete(self.gram, number, axis=0), number, axis=1)
