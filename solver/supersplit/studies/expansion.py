"""Robust terms as ordinary ones, one for each scenario; and the way back to the user's names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from supersplit.core.fields import Array, Values
from supersplit.core.terms import Region
from supersplit.model.model import Model, Placed
from supersplit.model.result import Certificate
from supersplit.model.start import WarmStart
from supersplit.objectives import robust
from supersplit.objectives.base import Objective
from supersplit.objectives.robust import ByScenario, Worst
from supersplit.objectives.sums import Sum
from supersplit.run.driver import Outcome
from supersplit.sets.robust import InEveryScenario
from supersplit.studies.terms import weighted, with_sets


@dataclass(frozen=True, eq=False)
class Maximum:
    """The greatest, over the scenarios, of a sum of objectives.

    `sums` has the names of each scenario's objectives. A result keeps the weights that it gave
    the scenarios among its subgradients, under `key`.
    """

    key: str
    sums: list[list[str]]


class Expansion:
    """`model` has a copy of each robust term for each scenario.

    The copies of a worst case have the term's whole weight, and count through one of `maxima`.
    """

    def __init__(self, stated: Model) -> None:
        self._sets = {p.name: _copies(p) for p in stated.sets() if _splits(p)}
        self._objectives = {p.name: _copies(p) for p in stated.objectives if _splits(p)}
        self._terms = {p.name: p.term for p in stated.objectives if isinstance(p.term, ByScenario)}
        self._stated = self.model = stated
        if self._sets:
            sets = (own for p in stated.sets() for own in self._sets.get(p.name, [p]))
            self.model = with_sets(stated, sets)
        weights = {placed.name: placed.term.weight for placed in stated.objectives}
        for name, term in self._terms.items():
            for own, p in zip(self._objectives[name], term.probabilities.tolist(), strict=True):
                weights[own.name] = term.weight * (1.0 if isinstance(term, Worst) else p)
        if self._objectives:
            each = (own for p in stated.objectives for own in self._objectives.get(p.name, [p]))
            self.model = weighted(replace(self.model, objectives=tuple(each)), weights)
        self.maxima = []
        for names in robust.groups({n: term for n, term in self._terms.items() if term.weight}):
            scenarios = zip(*(self._objectives[name] for name in names), strict=True)
            sums = [[placed.name for placed in own] for own in scenarios]
            self.maxima.append(Maximum(_weights_key(names[0]), sums))

    def values(self, named: Mapping[str, float]) -> dict[str, float]:
        """Those of the stated objectives, from those of the copies."""
        each = {n: np.array([named[p.name] for p in own]) for n, own in self._objectives.items()}
        found = {**named, **robust.combined(self._terms, each)}
        return {placed.name: found[placed.name] for placed in self._stated.objectives}

    def start(self, start: Values | WarmStart | None) -> Values | WarmStart | None:
        if not isinstance(start, WarmStart):
            return start
        multipliers, subgradients = dict(start.multipliers), dict(start.subgradients)
        for name, copies in self._sets.items():
            multipliers |= _apart(copies, multipliers.pop(name, None), np.ones(len(copies)))
        for name, copies in self._objectives.items():
            shares = self._shares(name, subgradients)
            subgradients |= _apart(copies, subgradients.pop(name, None), shares)
        return WarmStart(start.x, multipliers, subgradients)

    def restored(self, outcome: Outcome) -> Outcome:
        violations, subgradients = dict(outcome.violations), dict(outcome.subgradients)
        for name, copies in self._sets.items():
            violations[name] = max(violations.pop(placed.name) for placed in copies)
        for name, copies in self._objectives.items():
            _join(subgradients, name, copies, self._shares(name, subgradients))
        return replace(
            outcome,
            run=replace(outcome.run, objectives=self.values(outcome.run.objectives)),
            violations={placed.name: violations[placed.name] for placed in self._stated.sets()},
            multipliers=self._joined(outcome.multipliers),
            subgradients=subgradients,
            certificate=outcome.certificate and self._certificate(outcome.certificate),
        )

    def _shares(self, name: str, subgradients: Mapping[str, Array]) -> Array:
        """The weights of an objective's scenarios: their probabilities, unless a solve set them."""
        first, probabilities = self._objectives[name][0].name, self._terms[name].probabilities
        key = next((maximum.key for maximum in self.maxima if first in maximum.sums[0]), "")
        shares = subgradients.get(key, probabilities)
        return shares if shares.shape == probabilities.shape else probabilities

    def _joined(self, multipliers: Mapping[str, Array]) -> dict[str, Array]:
        joined = dict(multipliers)
        for name, copies in self._sets.items():
            _join(joined, name, copies, np.ones(len(copies)))
        return joined

    def _certificate(self, certificate: Certificate) -> Certificate:
        shares = dict(certificate.conflicts)
        for name, copies in self._sets.items():
            if share := sum(shares.pop(placed.name, 0.0) for placed in copies):
                shares[name] = share
        conflicts = dict(sorted(shares.items(), key=lambda item: -item[1]))
        return Certificate(self._joined(certificate.multipliers), certificate.margin, conflicts)


def in_one_scenario(members: Sequence[Placed[Any]]) -> tuple[Placed[Objective], Region, Array]:
    """What `Worst` terms take the worst of; its entries in all scenarios; their probabilities.

    Of one term that is the inner objective, and of several their weighted sum.
    """
    first = members[0]
    name, term, probabilities = first.name, first.term, first.term.probabilities
    if len(members) == 1:
        return Placed(name, term.inner, term.region), first.region, probabilities
    rows = np.unique(np.concatenate([placed.term.region.index for placed in members]))
    parts = ((p.term.weight, p.term.inner, rows.searchsorted(p.term.region.index)) for p in members)
    firsts = first.region.positions()[:: term.region.size] - term.region.index[0]
    index = np.add.outer(firsts, rows).reshape(-1)
    one = Placed[Objective](name, Sum(tuple(parts), on="y"), Region("y", "y", rows, rows.size))
    return one, Region("y", "y", index, index.size), probabilities


def _weights_key(name: str) -> str:
    return f"{name}: scenario weights"


def _splits(placed: Placed[Any]) -> bool:
    return isinstance(placed.term, ByScenario | InEveryScenario)


def _copies(placed: Placed[Any]) -> list[Placed[Any]]:
    term = placed.term
    rows = np.split(placed.region.positions(), term.probabilities.size)
    return [
        Placed(f"{placed.name} in scenario {number}", term.inner, replace(term.region, index=own))
        for number, own in enumerate(rows)
    ]


def _apart(copies: list[Placed[Any]], whole: Array | None, shares: Array) -> dict[str, Array]:
    if whole is None or len(whole) % len(copies):
        return {}
    parts = zip(copies, np.split(whole, len(copies)), shares, strict=True)
    return {placed.name: part / share for placed, part, share in parts if share > 0}


def _join(named: dict[str, Array], name: str, copies: list[Placed[Any]], shares: Array) -> None:
    """Put the copies' vectors under one name, one after another. A missing one is 0."""
    parts = [named.pop(placed.name, None) for placed in copies]
    if (known := next((part for part in parts if part is not None), None)) is not None:
        pairs = zip(shares, parts, strict=True)
        named[name] = np.concatenate([0 * known if v is None else share * v for share, v in pairs])
