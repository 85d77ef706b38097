"""Expectation maximisation for counts (Shepp and Vardi, 1982), in ordered subsets."""

import math
from dataclasses import dataclass, replace

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import NO_BOUND, Array, IndexArray
from supersplit.methods.base import METHODS, Iterate, Method
from supersplit.methods.primal import Primal, PrimalState
from supersplit.methods.weightings import has_negative_entries
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.objectives.base import Objective
from supersplit.objectives.poisson import Poisson
from supersplit.operators.base import Operator
from supersplit.sets.sublevel import Sublevel

_KEPT = 0.1  # of an entry, whatever the perturbation: EM never brings one back from 0
_FLOOR = 1e-6  # of the even picture: what stands in a start for an entry that is not positive


@dataclass
class EMState(PrimalState):
    """`falling` says that the last iteration lowered the divergence by more than the gap."""

    falling: bool = True


@dataclass(frozen=True, eq=False)
class _Subset:
    """The rows `index` of A. `sensitivity` is the sum of each of their columns."""

    operator: Operator
    index: IndexArray
    counts: Array
    background: Array
    sensitivity: Array


class EM(Primal):
    """For each subset of rows in turn, x <- x A'(c / (A x + background)) / A'1, entry by entry.

    The counts c are those of a Poisson term on y, which is bounded by a sublevel set or is an
    objective; or else they are the right side of equations. The sets on x are met after each pass.
    """

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        self.index, self.likelihood = _counts(model)
        if has_negative_entries(_rows(model.operator, self.index)):
            raise InputError("method: 'em' needs an A with no negative entries")
        groups = self.split(np.arange(self.index.size))
        whole = (len(groups) > 1 and model.operator.entries()) or model.operator
        self.subsets = [self._subset(whole, group) for group in groups]
        # With no level to stop at and nothing to perturb, the run goes on while it gains.
        perturbed = options.steps.perturbations and self.objectives
        self.overshoots = bool(model.y.others or _equations(model).size)
        self.open_ended = not (perturbed or self.overshoots)

    def entries(self) -> None:
        """Every entry of y is needed at every iterate."""

    def _subset(self, whole: Operator, group: IndexArray) -> _Subset:
        index, data = self.index[group], (self.likelihood.counts, self.likelihood.background)
        counts, background = (np.broadcast_to(part, self.index.shape)[group] for part in data)
        operator = _rows(whole, index)
        sensitivity = operator.rmatvec(np.ones(index.size))
        sensitivity[sensitivity < 100 * operator.precision * sensitivity.max()] = 0.0  # FFT noise
        return _Subset(operator, index, counts, background, sensitivity)

    @property
    def objectives(self) -> tuple[Placed[Objective], ...]:
        """The likelihood is the algorithm's own work."""
        return tuple(p for p in self.model.objectives if not _is_likelihood(p))

    def start(self, x: Array) -> EMState:
        """In place of x = 0, the even picture that gives as many counts as there are."""
        seen = sum(float(subset.sensitivity.sum()) for subset in self.subsets)
        even = sum(float(subset.counts.sum()) for subset in self.subsets) / (seen or 1.0)
        x = np.where(x > 0, x, _FLOOR * even if (x > 0).any() else even)
        return EMState(**vars(super().start(x)))

    def move(self, state: PrimalState, x: Array, y: Array) -> None:
        if (x < (least := _KEPT * state.x)).any():
            x = np.maximum(x, least)
            y = self.model.operator.matvec(x)
        super().move(state, x, y)

    def advance(self, state: PrimalState) -> Array:
        x = state.x
        for number in self.ordered(np.arange(len(self.subsets)), state):
            subset = self.subsets[number]
            y = state.y[subset.index] if x is state.x else subset.operator.matvec(x)
            means = y + subset.background
            ratios = np.divide(subset.counts, means, out=np.zeros_like(means), where=means > 0)
            gathered, seen = subset.operator.rmatvec(ratios).clip(min=0), subset.sensitivity > 0
            x = x * np.divide(gathered, subset.sensitivity, out=np.ones_like(x), where=seen)
        return self.model.x.sweep(x)

    def step(self, state: PrimalState) -> None:
        assert isinstance(state, EMState)
        before = self.likelihood.value(state.y[self.index]) if self.open_ended else math.inf
        super().step(state)
        if self.open_ended and state.sweeps >= self.options.min_iterations:
            after = self.likelihood.value(state.y[self.index])
            state.falling = before - after > self.options.gap * after

    def report(self, state: PrimalState) -> Iterate:
        assert isinstance(state, EMState)
        waits = self.open_ended and state.falling
        return replace(super().report(state), partial=waits, finished=not state.falling)


def _rows(operator: Operator, index: IndexArray) -> Operator:
    """With no copy, if these are all."""
    return operator if np.array_equal(index, np.arange(operator.shape[0])) else operator.rows(index)


def _is_likelihood(placed: Placed[Objective]) -> bool:
    return placed.region.space == "y" and isinstance(placed.term, Poisson)


def _equations(model: Model) -> IndexArray:
    return np.flatnonzero(model.y.lower == model.y.upper)


def _counts(model: Model) -> tuple[IndexArray, Poisson]:
    """The rows that have counts, and the likelihood on them."""
    bounded: list[Placed[Objective]] = [
        Placed(p.name, p.term.objective, p.region)
        for p in model.y.others
        if isinstance(p.term, Sublevel) and isinstance(p.term.objective, Poisson)
    ]
    given = bounded or [p for p in model.objectives if _is_likelihood(p)]
    equations, lower, upper = _equations(model), model.y.lower, model.y.upper
    if not given and not equations.size:
        raise InputError(
            "method: 'em' needs counts: a poisson term on y, in a sublevel set or as an "
            "objective, or a box on y with lower = upper"
        )
    inequalities = (lower != upper) & ((lower > 0) | (upper < NO_BOUND))
    if len(model.y.others) > len(bounded) or inequalities.any() or (given and equations.size):
        raise InputError("method: 'em' takes no constraint on y besides that of the counts")
    if not given:
        return equations, Poisson(lower[equations], on="y")
    terms = [p.term for p in given if isinstance(p.term, Poisson)]
    sizes = [p.region.size for p in given]
    counts, background = (
        np.concatenate(
            [np.full(n, getattr(term, name)) for n, term in zip(sizes, terms, strict=True)]
        )
        for name in ("counts", "background")
    )
    index = np.concatenate([p.region.positions() for p in given])
    if np.unique(index).size < index.size:
        raise InputError("method: 'em' takes one count for each row, but two poisson terms overlap")
    return index, Poisson(counts, background, on="y")


METHODS.add("em", Method(EM, {"order": "cyclic", "groups": 1}))
