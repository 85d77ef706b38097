"""Scenarios: further matrices of A's shape, as rows under those of A.

The model's y holds the entries of one scenario after another. A robust term lies on its block in
all of them, so that methods and the judge see only terms on x and on y.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from supersplit.core.errors import InputError, unknown, within
from supersplit.core.fields import Array, Number, Text
from supersplit.core.spec import table
from supersplit.core.terms import Region, Term
from supersplit.model.result import NOMINAL
from supersplit.objectives.base import Objective
from supersplit.objectives.denoiser import Denoiser
from supersplit.objectives.robust import Expected, Worst
from supersplit.objectives.voxelwise import SQUARES, VoxelwiseMonotone, VoxelwiseSquares
from supersplit.operators.algebra import Stack
from supersplit.operators.base import Operator
from supersplit.operators.foreign import as_operator
from supersplit.sets.base import Set
from supersplit.sets.box import Box
from supersplit.sets.robust import InEveryScenario, InExpectation

_ROUNDING = 1e-12
_ROUNDED = 0.011  # probabilities that are written with two digits add up to 1 within this


@dataclass(frozen=True, eq=False)
class Scenarios:
    """`operators` begins with A, the nominal one. `probabilities` are in the same order."""

    operators: dict[str, Operator]
    probabilities: Array

    @classmethod
    def of(cls, A: Operator, others: object, probabilities: object) -> "Scenarios":
        operators = {NOMINAL: A}
        with within("scenarios"):
            for name, given in table(others).items():
                if Text().check(name) == NOMINAL:
                    raise InputError(f"A itself is the scenario {NOMINAL!r}; list only the others")
                with within(name[:80]):
                    operators[name] = as_operator(given)
                    if (shape := operators[name].shape) != A.shape:
                        raise InputError(f"has shape {shape}, but A has {A.shape}")
        with within("probabilities"):
            return cls(operators, _probabilities(table(probabilities), list(operators)))

    def __len__(self) -> int:
        return len(self.operators)

    @property
    def others(self) -> dict[str, Operator]:
        return {name: own for name, own in self.operators.items() if name != NOMINAL}

    @property
    def rows(self) -> int:
        """Of one scenario."""
        return self.operators[NOMINAL].shape[0]

    def stacked(self) -> Operator:
        return Stack(list(self.operators.values())) if len(self) > 1 else self.operators[NOMINAL]

    def split(self, y: Array) -> dict[str, Array]:
        m = self.rows
        return {name: y[s * m : (s + 1) * m] for s, name in enumerate(self.operators)}

    def place(self, term: Term, region: Region) -> tuple[Any, Region]:
        """The term, bound, and where it lies among the rows of all scenarios."""
        check_robust(term, region)
        if len(self) == 1 or term.robust == NOMINAL:
            return term.bound(region), region
        index = np.add.outer(self.rows * np.arange(len(self)), region.positions()).reshape(-1)
        everywhere = Region(region.name, "y", index, index.size)
        if isinstance(term, Objective):
            return self._objective(term, region), everywhere
        assert isinstance(term, Set)
        if term.robust == "expected":
            mean = InExpectation(term.bound(region), region, self.probabilities, on=term.on)
            return mean, everywhere
        return in_every_scenario(term.bound(region), region, self.probabilities), everywhere

    def _objective(self, term: Objective, region: Region) -> Objective:
        inner: Any = replace(term, weight=1.0, robust=NOMINAL).bound(region)
        arguments = inner, region, self.probabilities
        own: Any = {key: getattr(term, key) for key in ("on", "weight", "priority", "goal")}
        if term.robust == "expected":
            return Expected(*arguments, **own)
        if term.robust != "voxelwise":
            return Worst(*arguments, term.robust == "composite", **own)
        with within("robust"):
            kind = VoxelwiseSquares if isinstance(inner, SQUARES) else VoxelwiseMonotone
            return kind(*arguments, **own)


def in_every_scenario(inner: Set, region: Region, probabilities: Array) -> Set:
    """A box stays a box, which every method is quick with."""
    if not isinstance(inner, Box):
        return InEveryScenario(inner, region, probabilities, on=inner.on)
    bounds = inner.lower, inner.upper
    lower, upper = (np.tile(b, probabilities.size) if np.ndim(b) else b for b in bounds)
    return Box(lower, upper, on=inner.on)


def check_robust(term: Term, region: Region) -> None:
    if term.robust != NOMINAL and region.space == "x":
        raise InputError(
            "robust: x is the same in every scenario, so only a term on y can be robust"
        )
    if term.robust != NOMINAL and term.through is not None:
        raise InputError("robust: a term with `through` can only be nominal")
    if term.robust != NOMINAL and isinstance(term, Denoiser):
        raise InputError("robust: a denoiser has no value, so can only be nominal")
    if term.robust == "composite" and not isinstance(term, Objective):
        raise InputError("robust: 'composite' sums objectives; for a constraint, use 'worst'")
    if term.robust == "composite" and getattr(term, "goal", None) is not None:
        raise InputError("goal: a 'composite' objective counts only in its sum, so can have none")


def _probabilities(given: Mapping[str, Any], names: list[str]) -> Array:
    """The nominal scenario may be left out, and then takes what the others leave."""
    if not given:
        return np.full(len(names), 1 / len(names))
    found = {}
    for name, value in given.items():
        if name not in names:
            raise unknown("scenario", name, names)
        with within(name):
            found[name] = Number(least=0, most=1).check(value)
    found.setdefault(NOMINAL, max(1 - sum(found.values()), 0.0))
    if missing := [name for name in names if name not in found]:
        raise InputError(f"the scenario {missing[0]!r} has none")
    if abs((total := sum(found.values())) - 1) > _ROUNDED:
        raise InputError(f"they add up to {total:.4g}, not to 1")
    # Those that were scaled once must come back the same from a file or from the wire.
    scale = 1.0 if abs(total - 1) < _ROUNDING else total
    return np.array([found[name] / scale for name in names])
