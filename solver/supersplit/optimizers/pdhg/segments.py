"""x and y in segments: runs of entries that no term joins. Each has a step of its own."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from supersplit.core.fields import Array
from supersplit.core.kernels import kernel
from supersplit.core.state import State
from supersplit.model.duals import Duals
from supersplit.model.model import Model, Placed
from supersplit.optimizers.pdhg.proximal import Segment, Terms
from supersplit.optimizers.pdhg.settings import SETTINGS


@dataclass
class Variable(State):
    """x or y. `proposal` is the proximal point of `point` + step * `multiplier`.

    `multiplier` is w on y, and -A'w on x.
    """

    point: Array
    proposal: Array
    multiplier: Array
    segments: list[Segment]


@kernel
def _weighted_residual(point: Array, proposal: Array) -> float:
    total = 0.0
    for i in range(point.size):
        total += abs((point[i] - proposal[i]) * proposal[i])
    return total


class Layout:
    """The segments of one space, which holds the `placed` terms. None ends inside an `uncut` span."""

    def __init__(
        self, model: Model, space: str, placed: Iterable[Placed[Any]], uncut: list[slice]
    ) -> None:
        size = (model.x if space == "x" else model.y).size
        own = [p for p in placed if p.region.space == space]
        indices = (p.region.index for p in own)
        reaches = [
            slice(0, size) if isinstance(at, slice) else slice(int(at.min()), int(at.max()) + 1)
            for at in indices
        ]
        spans = between({0, size}.union(*_groups([*reaches, *uncut])))
        self.terms = [Terms(model, space, span, own) for span in spans]

    def of(self, v: Variable) -> Iterator[tuple[Terms, Segment, slice]]:
        return ((t, own, t.span) for t, own in zip(self.terms, v.segments, strict=True))

    def variable(self, z: Array, multiplier: Array, known: Duals | None) -> Variable:
        return Variable(z.copy(), z, multiplier, [terms.segment(known) for terms in self.terms])

    def propose(self, v: Variable, allowance: float) -> None:
        """Fill `v.proposal`. Aiming inside the sets may add about `allowance` to the total."""
        for terms, own, at in self.of(v):
            terms.propose(own, v.point[at], v.multiplier[at], v.proposal[at], allowance)

    def squares(self, v: Variable, z: Array) -> float:
        """The sum of step * z^2."""
        return sum(own.step * float(z[at] @ z[at]) for _, own, at in self.of(v))

    def residual(self, v: Variable) -> float:
        """The sum of |subgradient - multiplier| |proposal|, which is in the units of the total."""
        parts = ((v.point[at], v.proposal[at], own.step) for _, own, at in self.of(v))
        return sum(_weighted_residual(point, proposal) / step for point, proposal, step in parts)

    def subgradient(self, v: Variable) -> Array:
        """That of the terms at the proposal."""
        slope = v.point - v.proposal
        for _, own, at in self.of(v):
            slope[at] /= own.step
        slope += v.multiplier
        return slope

    def gradient(self, z: Array) -> Array:
        """That of the objectives."""
        total = np.zeros(z.size)
        for terms in self.terms:
            for placed, at in terms.objectives:
                gradient = placed.term.gradient(z[terms.span][at])
                gradient *= placed.term.factor
                total[terms.span][at] += gradient
        return total


def between(cuts: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(sorted(set(cuts)))]


def _groups(spans: list[slice]) -> list[list[int]]:
    """The ends of the longest runs that overlapping spans make."""
    groups: list[list[int]] = []
    for start, stop in sorted((span.start, span.stop) for span in spans):
        if groups and start < groups[-1][1]:
            groups[-1][1] = max(groups[-1][1], stop)
        else:
            groups.append([start, stop])
    return sorted(groups, key=lambda ends: ends[0] - ends[1])[: SETTINGS.groups]
