"""An objective over the entries of all scenarios, one scenario after another."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from supersplit.core import cones
from supersplit.core.fields import Array, Tree
from supersplit.core.terms import Region
from supersplit.objectives.base import Objective
from supersplit.objectives.sums import Sum


@dataclass(frozen=True, eq=False)
class OverScenarios(Objective):
    """`inner` has weight 1, and is bound to `region`, which holds the first scenario's entries."""

    inner: Objective
    region: Region
    probabilities: Array

    @property
    def floor(self) -> float:  # type: ignore[override]
        return self.inner.floor

    @property
    def factor(self) -> float:
        return self.weight * self.inner.sign

    @property
    def is_convex(self) -> bool:
        return self.inner.is_convex

    def to_tree(self) -> Tree:
        return self.inner.to_tree() | {"weight": self.weight}

    def each(self, z: Array) -> Array:
        """A row for each scenario."""
        return z.reshape(self.probabilities.size, -1)


@dataclass(frozen=True, eq=False)
class ByScenario(OverScenarios):
    """A weighted sum of the inner objective's values in the scenarios."""

    @abstractmethod
    def shares(self, values: Array) -> Array:
        """The weights of these values."""

    def values(self, z: Array) -> Array:
        return np.array([self.inner.value(own) for own in self.each(z)])

    def combined(self, values: Array) -> float:
        shares = self.shares(values)
        return float(shares[shares > 0] @ values[shares > 0])  # 0 * inf is NaN

    def value(self, z: Array) -> float:
        return self.combined(self.values(z))

    def gradient(self, z: Array) -> Array:
        pairs = zip(self.shares(self.values(z)), self.each(z), strict=True)
        return np.concatenate([share * self.inner.gradient(own) for share, own in pairs])


@dataclass(frozen=True, eq=False)
class Expected(ByScenario):
    """Σ pₛ f(yₛ)."""

    def shares(self, values: Array) -> Array:
        return self.probabilities

    @property
    def is_linear(self) -> bool:
        return self.inner.is_linear

    @cached_property
    def lowered(self) -> Sum:
        """sign * value."""
        places = np.arange(self.probabilities.size * self.region.size).reshape(-1, self.region.size)
        parts = zip(self.probabilities.tolist(), places, strict=True)
        return Sum(tuple((p, self.inner, at) for p, at in parts if p), on=self.on)

    def conic(self, size: int) -> cones.Form | None:
        return self.lowered.conic(size)


@dataclass(frozen=True, eq=False)
class Worst(ByScenario):
    """The worst f(yₛ). `composite` ones count in the scenario where their sum is worst."""

    composite: bool = False

    def shares(self, values: Array) -> Array:
        return np.eye(1, values.size, int(np.argmax(self.inner.sign * values))).reshape(-1)


def groups(terms: Mapping[str, Objective]) -> list[list[str]]:
    """The names of the `Worst` terms that share a worst scenario: composites of one priority."""
    found: dict[object, list[str]] = defaultdict(list)
    for name, term in terms.items():
        if isinstance(term, Worst):
            found[term.priority if term.composite else name].append(name)
    return list(found.values())


def combined(terms: Mapping[str, ByScenario], values: Mapping[str, Array]) -> dict[str, float]:
    """The terms' values, given those of their inner objectives in each scenario."""
    found = {name: term.combined(values[name]) for name, term in terms.items()}
    for names in groups(terms):
        if parts := [terms[name].factor * values[name] for name in names if terms[name].weight]:
            worst = np.argmax(np.sum(parts, axis=0))
            found |= {name: float(values[name][worst]) for name in names}
    return found
