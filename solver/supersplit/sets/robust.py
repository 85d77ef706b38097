"""A set on the entries of all scenarios, one scenario after another."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.fields import Array, Tree
from supersplit.core.terms import Region
from supersplit.sets.base import Set


@dataclass(frozen=True, eq=False)
class _OverScenarios(Set):
    """`inner` is bound to `region`, which holds the entries of the first scenario."""

    inner: Set
    region: Region
    probabilities: Array

    @property
    def is_convex(self) -> bool:
        return self.inner.is_convex

    def inset(self, margin: float) -> Self:
        return replace(self, inner=self.inner.inset(margin))

    def to_tree(self) -> Tree:
        return self.inner.to_tree()

    def _each(self, z: Array) -> Array:
        return z.reshape(self.probabilities.size, -1)


@dataclass(frozen=True, eq=False)
class InEveryScenario(_OverScenarios):
    """Each scenario's entries lie in the inner set."""

    def project(self, z: Array) -> Array:
        return np.concatenate([self.inner.project(own) for own in self._each(z)])

    def distance(self, z: Array) -> float:
        return math.hypot(*map(self.inner.distance, self._each(z)))

    def violation(self, z: Array) -> float:
        return max(map(self.inner.violation, self._each(z)))

    def is_met(self, z: Array) -> bool:
        return all(map(self.inner.is_met, self._each(z)))

    def support(self, w: Array) -> tuple[Array, float]:
        slopes, heights = zip(*map(self.inner.support, self._each(w)), strict=True)
        return np.concatenate(slopes), sum(heights)


@dataclass(frozen=True, eq=False)
class InExpectation(_OverScenarios):
    """The entries' expected values lie in the inner set. Distances are those of these values."""

    def mean(self, z: Array) -> Array:
        mean: Array = self.probabilities @ self._each(z)
        return mean

    def spread(self, change: Array) -> Array:
        """The least change of all entries that changes their expected values by so much."""
        p = self.probabilities
        return np.outer(p / (p @ p), change).reshape(-1)

    def project(self, z: Array) -> Array:
        mean = self.mean(z)
        return z + self.spread(self.inner.project(mean) - mean)

    def distance(self, z: Array) -> float:
        return self.inner.distance(self.mean(z))

    def violation(self, z: Array) -> float:
        return self.inner.violation(self.mean(z))

    def is_met(self, z: Array) -> bool:
        return self.inner.is_met(self.mean(z))

    def support(self, w: Array) -> tuple[Array, float]:
        p = self.probabilities
        slope, height = self.inner.support(self.mean(w) / (p @ p))
        return np.outer(p, slope).reshape(-1), height

    def recession(self, d: Array) -> Array:
        mean = self.mean(d)
        return d + self.spread(self.inner.recession(mean) - mean)

    def conic(self, size: int) -> cones.Form | None:
        if (form := self.inner.conic(self.region.size)) is None:
            return None
        mean = sp.kron([self.probabilities], cones.identity(self.region.size))
        inward = sp.block_diag([mean, cones.identity(form.extra)], format="csr")
        rows = tuple(replace(own, matrix=own.matrix @ inward) for own in form.rows)
        lift = form.lift
        return cones.Form(rows, form.extra, lift=lift and (lambda z: lift(self.mean(z))))
