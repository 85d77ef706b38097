"""The least worst case, by warm solves of weighted sums over the scenarios.

For convex totals Fₛ, and weights λ ≥ 0 that add up to 1,

    min over x of max over s of Fₛ(x)  =  max over λ of min over x of Σ λₛ Fₛ(x).

So the bound of each weighted sum bounds the worst case. The best mixture of the points found so far
gives the answer, and the next weights. This is simplicial decomposition, steadied by an entropic
proximal term on λ. Where all terms are smooth, a few solves of a `SoftMaximum` find nearly the
right weights first, and one weighted sum then usually proves the answer.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from supersplit.core.fields import Array, Values
from supersplit.core.terms import Region
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.model.result import Reason, relative_gap
from supersplit.model.start import WarmStart
from supersplit.objectives.base import Objective
from supersplit.objectives.soft_maximum import SoftMaximum
from supersplit.run.driver import Outcome
from supersplit.run.setup import Rough
from supersplit.studies.expansion import Maximum
from supersplit.studies.mixtures import Mixtures, Weights, normalised
from supersplit.studies.terms import weighted

Solve = Callable[[Model, Values | WarmStart | None, Options], Outcome]

_GAP_SHARE = 0.3  # of the gap, for each weighted sum; the rest is for the choice of the weights
_ROUGH_SHARE = 0.1  # of what is left to gain: while that is much, a weighted sum may be rough
_FIRST_SOFTNESS = 0.5  # of the worst total: a scenario this much above another gains a factor e
_SHARPENING = 0.5  # of the softness, after a round that has raised the weighted total
_PROGRESS = 0.9  # of the gap: it must fall to this within as many rounds as there are scenarios
_SOFTNESSES = (0.03, 0.003, 0.001, 0.001)  # likewise, in the solves of a smoothed worst case
_SIZING_STEPS = 30  # after which the totals have about their size, and the softness can be set
_STOPS = ("time-limit", "iteration-limit", "cancelled")


class WorstCase:
    """Lowers a model's total, in which the objectives of the `maxima` count at their worst."""

    def __init__(self, solve: Solve, maxima: list[Maximum]) -> None:
        self._solve, self.maxima = solve, maxima

    def total(self, model: Model, values: Mapping[str, float]) -> float:
        counted = {
            p.name: p.term.factor * values[p.name] for p in model.objectives if p.term.weight
        }
        sums = [[sum(map(counted.pop, names)) for names in own.sums] for own in self.maxima]
        return sum(counted.values()) + sum(map(max, sums))

    def once(self, model: Model, start: Values | WarmStart | None, options: Options) -> Outcome:
        """One weighted sum, with the weights of the start. Its bound holds for the worst case."""
        return self._weighted(model, self._weights(start), start, options)

    def solve(self, model: Model, start: Values | WarmStart | None, options: Options) -> Outcome:
        if not self.maxima:
            return self._solve(model, start, options)
        weights = centre = self._weights(start)
        mixtures, softness, left = Mixtures(model, self.maxima), _FIRST_SOFTNESS, 1.0
        bound = estimate = -math.inf
        mark, waited = math.inf, 0
        first = _loosened(options, left)
        if self._is_smooth(model) and not isinstance(start, WarmStart):
            first = replace(first, max_iterations=_SIZING_STEPS)
        best = outcome = self._weighted(model, weights, start, first)
        if outcome.run.status != "feasible" or (
            outcome.ray is not None and mixtures.falls_along(outcome.ray)
        ):
            return outcome
        while True:
            run = outcome.run
            if run.status == "feasible":
                mixtures.add(outcome.x)
                bound = max(bound, -math.inf if run.bound is None else run.bound)
                if (least := _least(outcome, _loosened(options, left).gap)) > estimate:
                    softness *= _SHARPENING if outcome is not best else 1.0
                    best, centre, estimate = outcome, weights, least
            x, total = mixtures.best(options.tolerance or 0.0)
            left = (total - estimate) / (abs(total) or 1.0)
            mark, waited = (left, 0) if left < _PROGRESS * mark else (mark, waited + 1)
            if run.reason in _STOPS:
                return _ended(best, model, x, total, bound, run.reason)
            if left <= options.gap or self._is_zero(outcome, total):
                return _ended(best, model, x, total, bound, "converged")
            if outcome.ray is not None or waited > sum(len(own.sums) for own in self.maxima):
                return _ended(best, model, x, total, bound, "stalled")
            start = WarmStart(x, outcome.multipliers, {})
            if len(mixtures.points) == 1 and self._is_smooth(model):
                outcome, weights = self._smoothed(model, outcome, centre, options)
                if outcome.run.status == "feasible":
                    mixtures.add(outcome.x)
                if outcome.run.reason in _STOPS:
                    x, total = mixtures.best(options.tolerance or 0.0)
                    return _ended(best, model, x, total, bound, outcome.run.reason)
                start, left = WarmStart(outcome.x, outcome.multipliers, {}), 0.0
            else:
                weights = mixtures.weights(centre, softness)
            outcome = self._weighted(model, weights, start, _loosened(options, left))

    def _is_smooth(self, model: Model) -> bool:
        """With kinks or further constraints, a weighted sum gains more from its cone form."""
        terms = [placed.term for placed in model.objectives if placed.term.weight]
        free = not (model.y.sets or model.x.others)
        return free and all(term.smooth and term.is_convex for term in terms)

    def _smoothed(
        self, model: Model, outcome: Outcome, weights: Weights, options: Options
    ) -> tuple[Outcome, Weights]:
        """Better weights, by the exponential method of multipliers. Its solves prove nothing."""
        factors = {placed.name: placed.term.factor for placed in model.objectives}
        members = {name for own in self.maxima for names in own.sums for name in names}
        others = weighted(
            model, {p.name: p.term.weight for p in model.objectives if p.name not in members}
        )

        def sums() -> list[Array]:
            values = outcome.run.objectives
            each = (
                [sum(factors[n] * values[n] for n in names) for names in own.sums]
                for own in self.maxima
            )
            return list(map(np.array, each))

        settled = outcome.run.reason == "converged"
        for share in _SOFTNESSES:
            worst = abs(self.total(model, outcome.run.objectives))
            left = sum(own.max() - w @ own for own, w in zip(sums(), weights, strict=True))
            if (settled and left <= (1 - _GAP_SHARE) * options.gap * worst) or not worst:
                break
            softness = [share * (np.abs(own).max() or worst) for own in sums()]
            soft = (_soft(model, *own) for own in zip(self.maxima, weights, softness, strict=True))
            smoothed = replace(others, objectives=(*others.objectives, *soft))
            start = WarmStart(outcome.x, outcome.multipliers, {})
            outcome = self._solve(smoothed, start, Rough.of(_loosened(options, 3 * share)))
            if not (settled := outcome.run.reason in ("converged", "stalled")):
                break
            parts = zip(weights, sums(), softness, strict=True)
            weights = [normalised(np.log(w) + own / mu) for w, own, mu in parts]
        return outcome, weights

    def _is_zero(self, outcome: Outcome, total: float) -> bool:
        """No share of a total near 0 can be proved. There the test of a weighted sum must do."""
        run = outcome.run
        at_floor = run.reason == "converged" and run.bound is not None and run.bound <= 0
        scenarios = max(len(maximum.sums) for maximum in self.maxima)
        return at_floor and (run.gap or 0.0) >= 1 and 0 <= total <= scenarios * (run.total or 0.0)

    def _weights(self, start: Values | WarmStart | None) -> Weights:
        earlier = start.subgradients if isinstance(start, WarmStart) else {}
        weights = []
        for own in self.maxima:
            given = earlier.get(own.key, np.zeros(0))
            fits = given.shape == (len(own.sums),) and (given > 0).all()
            weights.append(
                given / given.sum() if fits else np.full(len(own.sums), 1 / len(own.sums))
            )
        return weights

    def _weighted(
        self, model: Model, weights: Weights, start: Values | WarmStart | None, options: Options
    ) -> Outcome:
        if not self.maxima:
            return self._solve(model, start, options)
        named = {placed.name: placed.term.weight for placed in model.objectives}
        for maximum, shares in zip(self.maxima, weights, strict=True):
            for names, share in zip(maximum.sums, shares.tolist(), strict=True):
                named |= {name: share * named[name] for name in names}
        outcome = self._solve(weighted(model, named), start, options)
        keys = (maximum.key for maximum in self.maxima)
        return replace(
            outcome, subgradients=outcome.subgradients | dict(zip(keys, weights, strict=True))
        )


def _soft(model: Model, maximum: Maximum, centre: Array, softness: float) -> Placed[Objective]:
    named = {placed.name: placed for placed in model.objectives}
    members = [[named[name] for name in names] for names in maximum.sums]
    rows = np.unique(np.concatenate([p.region.positions() for own in members for p in own]))
    sums = tuple(
        tuple((p.term.factor, p.term, rows.searchsorted(p.region.positions())) for p in own)
        for own in members
    )
    term = SoftMaximum(sums, centre, softness, on="y")
    return Placed(maximum.key, term, Region("y", "y", rows, rows.size))


def _loosened(options: Options, left: float) -> Options:
    """For a weighted sum, when this share of the total is `left` to gain."""
    return replace(options, gap=max(_GAP_SHARE * options.gap, _ROUGH_SHARE * min(left, 1.0) ** 2))


def _least(outcome: Outcome, gap: float) -> float:
    """What a solve's own test says that its optimum is at least. It is proved only with a bound."""
    run, total = outcome.run, outcome.run.total or 0.0
    proved = -math.inf if run.bound is None else run.bound
    return max(proved, total - gap * abs(total)) if run.reason == "converged" else proved


def _ended(
    best: Outcome, model: Model, x: Array, total: float, bound: float, reason: Reason
) -> Outcome:
    """The point x, with the duals of the `best` round."""
    y, proved = model.operator.matvec(x), min(bound, total) if math.isfinite(bound) else None
    figures: dict[str, Any] = {"total": total, "bound": proved, "gap": relative_gap(total, proved)}
    run = replace(
        best.run, status="feasible", reason=reason, objectives=model.values(x, y), **figures
    )
    return replace(best, run=run, x=x, violations=model.violations(x, y), ray=None)
