"""Douglas-Rachford splitting with restarts, whose step size and weights set themselves.

The boxes on x and y, each other set and each objective hold a copy of their entries. A set's copy
is projected. An objective's copy takes a proximal step of the current size, and linear objectives
move x directly.

Size and weights are constant between restarts. At a restart the size moves toward the one at
which the point and the multipliers would have travelled equally far. Each bound gains weight if it
pushes on the point and loses weight if it has slack, so that the point can slide along the bounds
that matter.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from supersplit.core.fields import Array, IndexArray, Values
from supersplit.core.state import State
from supersplit.linalg.consensus import Consensus, Part
from supersplit.linalg.projection import Warm
from supersplit.methods.douglas_rachford import reflect
from supersplit.model.duals import Duals
from supersplit.objectives.base import Objective
from supersplit.optimizers.admm.row_weights import limits, of_boxes
from supersplit.optimizers.admm.settings import SETTINGS
from supersplit.presolve.scale import typical_size
from supersplit.presolve.workspace import Workspace
from supersplit.sets.base import Set


@dataclass
class Split(State):
    """z governs, and (x, y) is its shadow on V. `weights` multiplies the weight of each copy.

    `origin` and `offset` are the shadow, and z less the shadow, at the last restart. From
    `restart` to `resume`, z is the multipliers.
    """

    rows: IndexArray | None
    z: Array
    x: Array
    y: Array
    origin: tuple[Array, Array]
    weights: list[Values]
    memories: list[Array | None]
    size: float
    ceiling: float
    choices: dict[str, str]
    offset: Values = 0.0
    warm: Warm = field(default_factory=Warm)
    steps: int = 0

    def widen(self, kept: IndexArray, size: int) -> None:
        """After a restart, make room for more rows. The present ones become `kept` of `size`."""
        multipliers, weights = np.zeros(size), np.ones(size)
        first, last = self.x.size, self.x.size + kept.size
        multipliers[kept], weights[kept] = self.z[first:last], self.weights[1]
        self.z = np.concatenate([self.z[:first], multipliers, self.z[last:]])
        self.weights[1] = weights


class Splitter:
    """`slope` is the gradient of the linear objectives, which presolve has put on x."""

    def __init__(
        self, work: Workspace, optimizes: bool, weights: list[Values], preconditioner: str
    ) -> None:
        self.work, model = work, work.model
        objectives = [p for p in model.objectives if optimizes and p.term.weight]
        self.objectives = [placed for placed in objectives if not placed.term.is_linear]
        self.slope = np.zeros(model.x.size) if len(objectives) > len(self.objectives) else None
        for placed in (p for p in objectives if p.term.is_linear):
            gradient = placed.term.gradient(np.zeros(placed.region.size))
            self.slope[placed.region.index] += placed.term.factor * gradient  # type: ignore[index]
        self.sets = sets = (*model.x.others, *model.y.others)
        self.projections = [model.x.clip, model.y.clip, *(partial(_nearest, p.term) for p in sets)]
        factor = {"x": SETTINGS.x_weight, "y": 1.0}
        parts = [
            Part(space, slice(None), factor[space] * work.weights[space] * share)
            for space, share in zip("xy", weights, strict=False)
        ]
        regions = [p.region for p in sets] + [p.region for p in self.objectives]
        for region, share in zip(regions, weights[2:], strict=False):
            weight = factor[region.space] * work.weight(region) * share
            parts.append(Part(region.space, region.index, weight))
        self.consensus = Consensus(model.operator, parts, preconditioner)
        self.convex = all(placed.term.is_convex for placed in self.objectives)
        self.choices = self.consensus.graph.choices
        self.limits = limits(self.choices["preconditioner"])

    def _dot(self, a: Array, b: Array) -> float:
        return sum(self._dots(a, b))

    def _dots(self, a: Array, b: Array) -> list[float]:
        """The weighted inner product, part by part."""
        parts, copies = self.consensus.parts, self.consensus.copies
        triples = zip(parts, copies(a), copies(b), strict=True)
        return [float((part.weight * left) @ right) for part, left, right in triples]

    def start(self, x: Array, y: Array, weights: list[Values]) -> Split:
        model, parts = self.work.model, self.consensus.parts
        z = self.consensus.spread(x, y)
        squares = 0.0 if self.slope is None else np.sum(self.slope**2 / self.work.weights["x"])
        reaches = []
        for placed, part in zip(self.objectives, parts[len(self.projections) :], strict=True):
            gradient = placed.term.factor * placed.term.gradient(placed.of(x, y))
            squares += np.sum(gradient**2 / part.weight)
            if gradient.any():
                reaches.append(float(part.weight) * _reach(placed.term, placed.of(x, y), gradient))
        slope = math.sqrt(squares)
        length = math.sqrt(self._dot(z, z)) or typical_size(model.y)
        size = max(SETTINGS.first_size * length / (slope or 1.0), min(reaches, default=0.0))
        size = size or SETTINGS.first_size / (slope or 1.0)
        memories: list[Array | None] = [None] * len(self.objectives)
        sizes = size, math.inf, self.choices
        return Split(self.work.rows, z, x, y, (x, y), weights, memories, *sizes)

    def step(self, split: Split) -> None:
        move = self._move(split)[1]
        move *= SETTINGS.relaxation
        split.z += move
        del move
        z = split.z
        if self.slope is not None:
            z = z.copy()
            z[: self.slope.size] -= split.size / self.consensus.parts[0].weight * self.slope
        split.x, split.y = self.consensus.project(z, split.warm, SETTINGS.cg_reduction)
        split.steps += 1

    def _move(self, split: Split) -> tuple[Array, Array]:
        """The shadow; and the way from it to its reflection's projections and proximal points."""

        def prox(i: int, copy: Array) -> Array:
            term, part = self.objectives[i].term, self.consensus.parts[len(self.projections) + i]
            size = split.size * term.factor / float(part.weight)
            nearest, split.memories[i] = term.prox(copy, size, split.memories[i])
            return nearest

        maps: list[Any] = [
            *self.projections,
            *(partial(prox, i) for i in range(len(self.objectives))),
        ]
        return reflect(self.consensus, maps, split.z, split.x, split.y)

    def _duals(self, split: Split, offset: Array, move: Array) -> Duals:
        """What each projection or prox took off its copy is a subgradient at where it led."""
        copies = zip(self.consensus.parts, *map(self.consensus.copies, (offset, move)), strict=True)
        next(copies)
        box, *rest = (-part.weight / split.size * (a + b) for part, a, b in copies)
        duals = Duals(box, {placed.name: w for placed, w in zip(self.sets, rest, strict=False)})
        own = zip(self.objectives, rest[len(self.sets) :], split.memories, strict=True)
        for placed, w, memory in own:
            is_dual = memory is not None and memory.ndim > 1
            duals.objectives[placed.name] = np.array(memory) if is_dual else w / placed.term.weight
        return duals

    def restart(self, split: Split, reweigh: bool) -> Duals:
        """Choose the next size, and weights. This leaves in z the multipliers, for `resume`."""
        shadow, move = self._move(split)
        offset = split.z
        offset -= shadow
        duals = self._duals(split, offset, move)
        residual = math.sqrt(self._dot(move, move))
        del move

        shadow -= self.consensus.spread(*split.origin)
        travels = self._dots(shadow, shadow)
        np.subtract(offset, split.offset, out=shadow)
        turns = self._dots(shadow, shadow)
        del shadow
        travel, turn = sum(travels), sum(turns)
        factor = 1.0
        if travel and turn and (self.objectives or self.slope is not None):
            factor = _toward(travel, turn)
        size = min(factor * split.size, split.ceiling)

        if reweigh:
            self._reweigh(split, offset, residual, factor, list(zip(travels, turns, strict=True)))
        for part, copy in zip(self.consensus.parts, self.consensus.copies(offset), strict=True):
            copy *= part.weight / split.size
        split.size = size
        return duals

    def _reweigh(
        self,
        split: Split,
        offset: Array,
        residual: float,
        factor: float,
        ways: list[tuple[float, float]],
    ) -> None:
        """The boxes by multiplier and slack; each other copy as the size is, by its own travel."""
        offsets = self.consensus.copies(offset)
        reflections = [split.x - offsets[0], split.y - offsets[1]]
        present = [part.weight for part in self.consensus.parts[:2]]
        split.weights[:2] = of_boxes(
            self.work.model, reflections, present, split.weights[:2], residual, self.limits
        )
        for i, (travel, turn) in enumerate(ways[2:], start=2):
            if travel and self.convex:  # less weight means longer steps, which might cycle
                share = split.weights[i] * _toward(turn, travel) * factor
                split.weights[i] = float(np.clip(share, *self.limits))

    def resume(self, split: Split) -> None:
        """Go on after a restart, from the same point and multipliers."""
        offset = split.z
        for part, copy in zip(self.consensus.parts, self.consensus.copies(offset), strict=True):
            copy *= split.size / part.weight
        split.y = self.work.model.operator.matvec(split.x)
        split.z = self.consensus.spread(split.x, split.y)
        split.z += offset
        split.choices = self.choices
        split.origin, split.offset = (split.x, split.y), offset
        split.warm = self.consensus.warm_at(split.z, split.x, split.y)


def _nearest(term: Set, copy: Array) -> Array:
    """`project` may stop short of a sublevel set, and reflections need the nearest point."""
    term.project_into(copy)
    return copy


def _toward(wanted: float, present: float) -> float:
    """Half the way, in logarithms, from one squared length to another."""
    return float(
        np.clip((wanted / present) ** 0.25, 1 / SETTINGS.most_change, SETTINGS.most_change)
    )


def _reach(objective: Objective, z: Array, gradient: Array) -> float:
    """Roughly the step along -gradient at which the objective stops falling; 0 if it never does."""

    def level(power: int) -> float:
        return objective.factor * objective.value(z - 4.0**power * gradient)

    power, start = 0, objective.factor * objective.value(z)
    while power > -SETTINGS.powers and not level(power - 1) > level(power) < start:
        power -= 1
        if level(power) == start:  # too short a step to count
            break
    while level(power + 1) < level(power) or level(power + 1) == start:
        if (power := power + 1) > SETTINGS.powers:
            return 0.0
    return 4.0**power
