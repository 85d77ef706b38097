"""A smooth stand-in for the greatest of several sums of objectives."""

from dataclasses import dataclass

import numpy as np

from supersplit.core.curvature import Curvature
from supersplit.core.fields import Array, IndexArray
from supersplit.objectives.base import Objective

_PROBE = 1e-3  # of the entries' usual size: the difference that stands in for a second derivative
_SLIGHT = 1e-4  # a sum with a smaller share adds no curvature that is worth a product with A

Parts = tuple[tuple[float, Objective, IndexArray], ...]
"""Σ factor * f(z[at]) over these (factor, f, at), whose f are bound and smooth."""


@dataclass(frozen=True, eq=False)
class SoftMaximum(Objective):
    """softness * log Σ centreₛ exp(Fₛ / softness), where the Fₛ are the `sums`.

    Its gradient is Σ λₛ ∇Fₛ, for the `shares` λ. So where it is least, that weighted sum is too.
    """

    sums: tuple[Parts, ...]
    centre: Array
    softness: float

    @property
    def defined_everywhere(self) -> bool:  # type: ignore[override]
        return all(f.defined_everywhere or f.is_linear for _, f, _ in self.sums[0])

    @property
    def is_convex(self) -> bool:
        return all(f.is_convex for _, f, _ in self.sums[0])

    def _exponents(self, z: Array) -> Array:
        values = [sum(factor * f.value(z[at]) for factor, f, at in own) for own in self.sums]
        exponents: Array = np.log(self.centre) + np.divide(values, self.softness)
        return exponents

    def shares(self, z: Array) -> Array:
        exponents = self._exponents(z)
        shares: Array = np.exp(exponents - np.logaddexp.reduce(exponents))
        return shares

    def value(self, z: Array) -> float:
        return self.softness * float(np.logaddexp.reduce(self._exponents(z)))

    def gradient(self, z: Array) -> Array:
        gradient = np.zeros(z.size)
        for share, own in zip(self.shares(z), self.sums, strict=True):
            for factor, f, at in own:
                gradient[at] += share * factor * f.gradient(z[at])
        return gradient

    def curvature(self, z: Array) -> Curvature:
        """The sums' own, weighted by the shares; and the covariance of their gradients."""
        diagonal, outer, mean = np.zeros(z.size), [], self.gradient(z)
        for share, own in zip(self.shares(z).tolist(), self.sums, strict=True):
            if share < _SLIGHT:
                continue
            deviation = -mean
            for factor, f, at in own:
                diagonal[at] += share * abs(factor) * _diagonal(f, z[at])
                deviation[at] += factor * f.gradient(z[at])
            outer.append((share / self.softness, deviation))
        return Curvature(diagonal, outer=tuple(outer))


def _diagonal(f: Objective, z: Array) -> Array:
    """That of f's exact curvature; or else by differences, as if f were a sum over its entries."""
    if exact := f.curvature(z):
        return np.broadcast_to(exact.diagonal, z.size)
    step = _PROBE * (float(np.abs(z).mean()) or 1.0)
    change: Array = np.abs(f.gradient(z + step) - f.gradient(z - step))
    return change / (2 * step)
