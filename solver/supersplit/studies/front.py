"""Well-spread plans on the Pareto front of two objectives. Each lowers a weighted sum of them.

The problem's other objectives stay in that sum, at their own weights. The front then runs through
the stated problem: on either side of it, one of the two objectives loses its weight.

The plans come in rounds, whose members are independent. The rounds depend on the results alone,
so the front is the same on any number of workers.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from supersplit.core.errors import InputError, unknown, within
from supersplit.core.fields import Array, Integer, Several, Text
from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.result import Result
from supersplit.model.start import WarmStart

_ROUGH_GAP = 0.02  # the first solves only measure how far apart the ends are
_END_GAP = 0.25  # of the gap: an end's solve must notice the slight weight of the other objective
_LEAST_SIZE = 0.01  # of its range: an optimum nearer to 0 has no size to take a share of
_SPARE = 4  # rounds that may be spent on plans that turn out dominated, or alike
_SAMPLES = np.linspace(0, 1, 201)[1:-1, None]


@dataclass(frozen=True, eq=False)
class Subproblem:
    """One plan to solve. The `options` override those of the front."""

    weights: dict[str, float]
    options: dict[str, Any]

    def problem(self, problem: Problem) -> Problem:
        """The other objectives keep their weights. None has a priority or a goal."""
        objectives = [
            replace(term, weight=self.weights.get(placed.name, term.weight), priority=1, goal=None)
            for term, placed in zip(problem.objectives, problem.model.objectives, strict=True)
        ]
        return problem.reweighted(objectives)


SolveAll = Callable[[list[Subproblem]], tuple[list[Result], bool]]
"""Gives the results of a round, and whether it was cancelled. Then some may be lacking."""


@dataclass(frozen=True, eq=False)
class _Plan:
    """`values` are signed, so that less is better. `rest` is the total of the other objectives."""

    result: Result
    weights: Array
    values: Array
    rest: float

    def regret(self, other: "_Plan") -> float:
        """How much worse the other plan is, by the weights of this one."""
        return float(self.weights @ (other.values - self.values)) + other.rest - self.rest


class Front:
    """Raises InputError if `between` does not name two objectives, or an option does not fit."""

    def __init__(
        self, problem: Problem, between: Sequence[str], points: int, options: Options
    ) -> None:
        terms = {placed.name: placed.term for placed in problem.model.objectives}
        with within("between"):
            self.names = Several(Text()).check(between)
            for name in self.names:
                if name not in terms:
                    raise unknown("objective", name, terms)
            if len(self.names) != 2 or len(set(self.names)) != 2:
                raise InputError("give the names of two different objectives")
        with within("points"):
            self.points = Integer(least=2).check(points)
        if options.loosen:
            raise InputError("loosen: a front needs bounds that can be met; ease them first")
        self.signs = np.array([replace(terms[name], weight=1.0).sign for name in self.names])
        self.gap, self.convex = options.gap, problem.model.is_convex
        self.others = [n for n, term in terms.items() if term.weight and n not in self.names]
        self.most = np.array([(self.others and terms[n].weight) or 1.0 for n in self.names])
        """Beside other objectives the scale of the weights matters. Then one of the two has its
        stated weight and the other at most its own, so the stated problem lies on the front."""

    def trace(self, solve_all: SolveAll) -> list[Result]:
        """From the best in the first objective to the best in the second."""
        plans: list[_Plan] = []
        for subproblems in self._rounds(plans):
            results, cancelled = solve_all(subproblems)
            found = [self._plan(result) for result in results if result.status == "feasible"]
            failed = [r for r in results if r.reason == "unbounded" or r.certificate]
            if not (plans or results):
                raise KeyboardInterrupt  # before there was any point
            if failed or not (plans or found):
                return (failed or results)[:1]
            # A rough end, which has one weight only, makes way for the end that starts from it.
            whole = len(found) == len(subproblems) and not cancelled
            plans[:] = found + [plan for plan in plans if plan.weights.all() or not whole]
            if cancelled:
                break
        return self._noted([plan.result for plan in self._undominated(plans)])

    def _plan(self, result: Result) -> _Plan:
        weights = {term["name"]: term["weight"] for term in result.outline["objective"]}
        own = np.array([[weights[name], result.objectives[name]] for name in self.names])
        values = self.signs * own[:, 1]
        rest = (result.total or 0.0) - float(own[:, 0] @ values) if self.others else 0.0
        return _Plan(result, own[:, 0], values, rest)

    def _subproblem(self, weights: Array, **options: Any) -> Subproblem:
        return Subproblem(dict(zip(self.names, weights.tolist(), strict=True)), options)

    def _gap(self, near: _Plan, weights: Array) -> float:
        """The gap is a share of the two objectives, however large the others are beside them."""
        own, rest = float(weights @ np.abs(near.values)), abs(near.rest)
        return self.gap * max(own / (own + rest), _LEAST_SIZE) if rest else self.gap

    def _scaled(self, weights: Array) -> Array:
        scaled: Array = weights / (weights / self.most).max()
        return scaled

    def _rounds(self, plans: list[_Plan]) -> Iterator[list[Subproblem]]:
        """`plans` has what the earlier rounds have found."""
        if self.others:
            yield [self._subproblem(self.most)]
            yield [self._away(plans[0], own) for own in (0, 1)]
            del plans[self.points :]  # the newest come first
        else:
            rough = max(self.gap, _ROUGH_GAP)
            yield [self._subproblem(weights, gap=rough) for weights in np.eye(2)]
            yield [self._end(plan, plans) for plan in plans]
        spare = _SPARE
        while spare and 1 < len(known := self._undominated(plans)) < self.points:
            yield (subproblems := self._between(known))
            spare -= len(self._undominated(plans)) < len(known) + len(subproblems)

    def _end(self, rough: _Plan, both: list[_Plan]) -> Subproblem:
        """The other objective gets just the weight that breaks ties: it costs at most the gap."""
        own, values = int(rough.weights.argmax()), np.array([plan.values for plan in both])
        ranges = np.ptp(values, axis=0)
        sizes = np.maximum(np.abs(values.min(axis=0)), _LEAST_SIZE * ranges)
        weights = np.ones(2)
        other = max(ranges[1 - own], _LEAST_SIZE * sizes[1 - own])
        weights[1 - own] = (1 - _END_GAP) * self.gap * (sizes[own] or 1.0) / (other or 1.0) or 1e-9
        return self._subproblem(weights, start=rough.result, gap=_END_GAP * self.gap)

    def _away(self, stated: _Plan, own: int) -> Subproblem:
        """Likewise beside other objectives. The weight that breaks ties is within the gap."""
        weights, sizes = self.most.copy(), self.most * np.abs(stated.values)
        share = sizes[own] / sizes[1 - own] if sizes.all() else 1.0
        weights[1 - own] *= _END_GAP * self.gap * min(share, 1.0) or 1e-9
        return self._subproblem(weights, start=stated.result, gap=self._gap(stated, weights))

    def _undominated(self, plans: list[_Plan]) -> list[_Plan]:
        """In order. Of plans that are alike to within the gap, one is kept.

        Beside other objectives, a plan that is worse in both of the two is better in those.
        """

        def place(plan: _Plan) -> tuple[float, ...]:
            return (plan.weights[1] / plan.weights[0],) if self.others else tuple(plan.values)

        kept: list[_Plan] = []
        for plan in sorted(plans, key=place):
            gains = kept[-1].values - plan.values if kept else np.full(2, np.inf)
            differs = (np.abs(gains) > _END_GAP * self.gap * np.abs(plan.values)).any()
            if differs and (self.others or gains[1] > 0):
                kept.append(plan)
        # An end gives way to a neighbour that is as good in its objective.
        for own in () if self.others else (0, 1):
            while len(kept) > 2:
                end, near, far = (kept[i].values[own] for i in (0, 1, -1))
                if near - end > _END_GAP * self.gap * _LEAST_SIZE * (far - end):
                    break
                del kept[0]
            kept.reverse()
        return kept

    def _between(self, known: list[_Plan]) -> list[Subproblem]:
        """Deal the missing plans out to the stretches by length, and ask for the middle of each."""
        units = np.ptp([plan.values for plan in known], axis=0)
        units[units == 0] = 1.0
        arcs = [_Arc(left, right, units, bool(self.others)) for left, right in pairwise(known)]
        pieces, lengths = np.ones(len(arcs), int), np.array([arc.lengths[-1] for arc in arcs])
        for _ in range(self.points - len(known)):
            pieces[np.argmax(lengths / pieces)] += 1
        subproblems = []
        for arc, count in zip(arcs, pieces, strict=True):
            if count > 1:
                weights, share = arc.at(count // 2 / count)
                weights = self._scaled(weights)
                start = self._mixed(arc.left, arc.right, weights, share)
                subproblems.append(
                    self._subproblem(weights, start=start, gap=self._gap(arc.left, weights))
                )
        return subproblems

    def _mixed(self, left: _Plan, right: _Plan, weights: Array, share: float) -> Any:
        """A start between two plans. Their duals, mixed as their weights mix, still balance."""
        one, other = left.result, right.result
        if not self.convex:
            return one if share < 0.5 else other
        x = (1 - share) * one.x + share * other.x
        if not (one.multipliers and other.multipliers):
            return x
        a, b = np.linalg.lstsq(np.c_[left.weights, right.weights], weights)[0].clip(min=0)
        multipliers = {
            name: a * w + b * other.multipliers[name] for name, w in one.multipliers.items()
        }
        subgradients = {
            name: (a * left.weights[i] * v + b * right.weights[i] * other.subgradients[name])
            / weights[i]
            for i, name in enumerate(self.names)
            if (v := one.subgradients.get(name)) is not None
            and np.shape(other.subgradients.get(name, ())) == v.shape
        }
        for name in (one.subgradients.keys() & other.subgradients.keys()) - set(self.names):
            subgradients[name] = (1 - share) * one.subgradients[name]
            subgradients[name] += share * other.subgradients[name]
        return WarmStart(x, multipliers, subgradients)

    def _noted(self, results: list[Result]) -> list[Result]:
        notes = []
        if self.others:
            notes.append(f"The other objectives keep their weights: {', '.join(self.others)}.")
        if len(results) < self.points:
            notes.append(f"Only {len(results)} of the {self.points} plans of the front were found.")
        return [replace(result, notes=(*result.notes, *notes)) for result in results]


class _Arc:
    """The parabola through two plans that has their tangents, in `units` of the objectives.

    It stands for the unknown front between them. `lengths` are measured along it. Beside other
    objectives it bends only toward their total, so it is straight in the two.
    """

    def __init__(self, left: _Plan, right: _Plan, units: Array, beside_others: bool) -> None:
        self.left, self.right = left, right
        first, last = left.values / units, right.values / units
        # The plans are only near their optima, so the tangents may cross outside their box.
        if beside_others:
            regrets = np.array([right.regret(left), left.regret(right)])
            regrets = regrets if (regrets > 0).all() else np.ones(2)
            corner = first + regrets[0] / regrets.sum() * (last - first)
        else:
            normals = np.array([left.weights, right.weights]) * units
            corner = np.linalg.lstsq(normals, [0, normals[1] @ (last - first)])[0] + first
            corner = np.clip(corner, np.minimum(first, last), np.maximum(first, last))
        tangents = (1 - _SAMPLES) * (corner - first) + _SAMPLES * (last - corner)
        self._weights = np.abs(tangents[:, ::-1]) / units
        if beside_others:
            shares = np.c_[1 - _SAMPLES, _SAMPLES] * regrets
            self._weights = shares @ [left.weights, right.weights] / shares.sum(1, keepdims=True)
        self._way = np.cumsum(tangents @ (last - first))
        self.lengths = 2 * np.cumsum(np.hypot(*tangents.T)) / _SAMPLES.size

    def at(self, share: float) -> tuple[Array, float]:
        """The weights that lead to this share of its length, and that point's on the chord."""
        i = self.lengths.searchsorted(share * self.lengths[-1])
        return self._weights[i], float(self._way[i] / self._way[-1])
