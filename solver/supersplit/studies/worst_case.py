"""The least worst case, by warm solves of weighted sums over the scenarios.

For convex totals Fₛ, and weights λ ≥ 0 that add up to 1,

    min over x of max over s of Fₛ(x)  =  max over λ of min over x of Σ λₛ Fₛ(x).

So the bound of each weighted sum bounds the worst case. The best mixture of the points found so far
gives the answer, and the next weights. This is simplicial decomposition, steadied by an entropic
proximal term on λ.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from supersplit.core.fields import Array, Values
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.model.result import Reason, relative_gap
from supersplit.model.start import WarmStart
from supersplit.run.driver import Outcome
from supersplit.studies.expansion import Maximum
from supersplit.studies.mixtures import Mixtures, Weights
from supersplit.studies.terms import weighted

Solve = Callable[[Model, Values | WarmStart | None, Options], Outcome]

_GAP_SHARE = 0.3  # of the gap, for each weighted sum; the rest is for the choice of the weights
_ROUGH_SHARE = 0.1  # of what is left to gain: while that is much, a weighted sum may be rough
_FIRST_SOFTNESS = 0.5  # of the worst total: a scenario this much above another gains a factor e
_SHARPENING = 0.5  # of the softness, after a round that has raised the weighted total
_PATIENCE = 3  # times the scenarios: rounds that may pass while the gap does not fall by a tenth
_FAR = 100.0  # times the size of x: how far along a ray a point is taken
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
        mixtures = Mixtures(model, self.maxima)
        best: Outcome | None = None
        """The round with the highest weighted total, which estimates the optimum from below."""
        bound = estimate = -math.inf
        softness, left, mark, waited = _FIRST_SOFTNESS, 1.0, math.inf, 0
        while True:
            gap = max(_GAP_SHARE * options.gap, _ROUGH_SHARE * min(left, 1.0) ** 2)
            outcome = self._weighted(model, weights, start, replace(options, gap=gap))
            run = outcome.run
            if run.status != "feasible" and not mixtures.points:
                return outcome
            if outcome.ray is not None:
                if not mixtures.points and mixtures.falls_along(outcome.ray):
                    return outcome
                length = _FAR * (np.abs(outcome.x).max() or 1.0) / np.abs(outcome.ray).max()
                mixtures.add(outcome.x + length * outcome.ray)
            elif run.status == "feasible":
                bound = max(bound, -math.inf if run.bound is None else run.bound)
                if best is None or _least(outcome, gap) > estimate:
                    softness *= _SHARPENING if best else 1.0
                    best, centre, estimate = outcome, weights, _least(outcome, gap)
            if run.status == "feasible":
                mixtures.add(outcome.x)
            x, total = mixtures.best(options.tolerance or 0.0)
            left = (total - max(bound, estimate)) / (abs(total) or 1.0) if best else math.inf
            mark, waited = (left, 0) if left < 0.9 * mark else (mark, waited + 1)
            reason: Reason | None = None
            if run.reason in _STOPS:
                reason = run.reason
            elif left <= options.gap:
                reason = "converged"
            elif waited > _PATIENCE * sum(len(own.sums) for own in self.maxima):
                reason = "stalled"
            if reason:
                return _ended(best or outcome, model, x, total, bound, reason)
            weights = mixtures.weights(centre, softness)
            start = WarmStart(x, outcome.multipliers, {})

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
