"""Superiorized Douglas-Rachford with restarts, whose step size and weights set themselves.

The boxes on x and y, each other set and each objective hold a copy of their entries. A set's copy
is projected. An objective's copy is perturbed by a proximal step of the current size, and linear
objectives perturb x directly; with size 0 this is plain Douglas-Rachford.

Size and weights are constant between restarts. At a restart the size moves toward the one at
which the point and the multipliers would have travelled equally far. Each bound gains weight if it
pushes on the point and loses weight if it has room, so that the point can slide along the bounds
that matter.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from supersplit.auto.workspace import Workspace
from supersplit.defaults import typical_size
from supersplit.fields import Array, IndexArray, Values
from supersplit.graph.consensus import Consensus, Part
from supersplit.graph.preconditioners import DENSE_SIDE
from supersplit.graph.projection import Warm
from supersplit.objectives.base import Objective
from supersplit.state import State

_RELAXATION = 1.7
_CG_REDUCTION = 0.1
_X_WEIGHT = 0.1  # of a column, against the rows that it meets
_READ_OUT = 500  # an operator with a side this short is read out, and factorised
_FIRST_SIZE = 0.03  # the first perturbation, as a share of the point
_HEADROOM, _KERNEL = 1e6, 0.98  # after r restarts, size <= headroom * kernel**r * first size


@dataclass
class Split(State):
    """z governs, and (x, y) is its shadow on V. `emphasis` multiplies the weight of each copy.

    `origin` and `lead` are the shadow, and z less the shadow, at the last restart. `pull` is the
    length of the objectives' first gradient, and `stake` what the first step gains along it. `gap`
    estimates how far they are from their least. From `restart` to `resume`, z is the multipliers.
    """

    rows: IndexArray | None
    z: Array
    x: Array
    y: Array
    size: float
    ceiling: float
    pull: float
    stake: float
    emphasis: list[Values]
    memories: list[Array | None]
    origin: tuple[Array, Array]
    lead: Values = 0.0
    warm: Warm = field(default_factory=Warm)
    steps: int = 0
    gap: float = math.inf

    def widen(self, kept: IndexArray, size: int) -> None:
        """After a restart, make room for more rows. The present ones become `kept` of `size`."""
        multipliers, emphasis = np.zeros(size), np.ones(size)
        first, last = self.x.size, self.x.size + kept.size
        multipliers[kept], emphasis[kept] = self.z[first:last], self.emphasis[1]
        self.z = np.concatenate([self.z[:first], multipliers, self.z[last:]])
        self.emphasis[1] = emphasis


class Splitter:
    """`slope` is that of the linear objectives. Unless `lowering`, objectives are left out."""

    def __init__(
        self,
        work: Workspace,
        slope: Array | None,
        lowering: bool,
        emphasis: list[Values],
        preconditioner: str,
    ) -> None:
        self.work, model = work, work.model
        self.slope = slope if lowering else None
        self.objectives = [p for p in model.objectives if lowering and p.term.weight]
        sets = (*model.x.others, *model.y.others)
        self.projections = [model.x.clip, model.y.clip, *(p.term.project for p in sets)]
        factor = {"x": _X_WEIGHT, "y": 1.0}
        parts = [
            Part(space, slice(None), factor[space] * work.weights[space] * stress)
            for space, stress in zip("xy", emphasis, strict=False)
        ]
        regions = [p.region for p in sets] + [p.region for p in self.objectives]
        for region, stress in zip(regions, emphasis[2:], strict=False):
            weight = factor[region.space] * work.weight(region) * stress
            parts.append(Part(region.space, region.index, weight))
        small = work.readable and min(model.operator.shape) <= _READ_OUT
        operator = work.matrix if small and preconditioner == "auto" else model.operator
        self.consensus = Consensus(operator, parts, preconditioner)

    def _dot(self, a: Array, b: Array) -> float:
        return sum(self._dots(a, b))

    def _dots(self, a: Array, b: Array) -> list[float]:
        """The weighted inner product, part by part."""
        parts, copies = self.consensus.parts, self.consensus.copies
        triples = zip(parts, copies(a), copies(b), strict=True)
        return [float((part.weight * left) @ right) for part, left, right in triples]

    def start(self, x: Array, emphasis: list[Values]) -> Split:
        model, parts = self.work.model, self.consensus.parts
        y = model.operator.matvec(x)
        z = self.consensus.spread(x, y)
        squares = 0.0 if self.slope is None else np.sum(self.slope**2 / self.work.weights["x"])
        reaches = []
        for placed, part in zip(self.objectives, parts[len(self.projections) :], strict=True):
            gradient = placed.term.factor * placed.term.gradient(placed.of(x, y))
            squares += np.sum(gradient**2 / part.weight)
            if gradient.any():
                reaches.append(float(part.weight) * _reach(placed.term, placed.of(x, y), gradient))
        pull = math.sqrt(squares)
        length = math.sqrt(self._dot(z, z)) or typical_size(model.y)
        size = max(_FIRST_SIZE * length / (pull or 1.0), min(reaches, default=0.0))
        size = size or _FIRST_SIZE / (pull or 1.0)
        memories: list[Array | None] = [None] * len(self.objectives)
        return Split(
            self.work.rows,
            z,
            x,
            y,
            size,
            _HEADROOM * size,
            pull,
            size * pull**2,
            emphasis,
            memories,
            (x, y),
        )

    def step(self, split: Split) -> None:
        split.z += _RELAXATION * self._move(split)[1]
        z = split.z
        if self.slope is not None:
            z = z.copy()
            z[: self.slope.size] -= split.size / self.consensus.parts[0].weight * self.slope
        split.x, split.y = self.consensus.project(z, split.warm, _CG_REDUCTION)
        split.steps += 1

    def _move(self, split: Split) -> tuple[Array, Array]:
        """The shadow; and the way from it to its reflection's projection, perturbed."""
        shadow = self.consensus.spread(split.x, split.y)
        move = shadow - split.z
        move += shadow
        copies = self.consensus.copies(move)
        for copy, project in zip(copies, self.projections, strict=False):
            copy[:] = project(copy)
        for i, placed in enumerate(self.objectives):
            at = len(self.projections) + i
            size = split.size * placed.term.factor / float(self.consensus.parts[at].weight)
            copies[at][:], split.memories[i] = placed.term.prox(copies[at], size, split.memories[i])
        move -= shadow
        return shadow, move

    def restart(self, split: Split) -> None:
        """Choose the next size and emphasis. This leaves in z the multipliers, for `resume`."""
        shadow, move = self._move(split)
        lead = split.z
        lead -= shadow
        split.gap = (abs(self._dot(lead, move)) + abs(self._dot(shadow, move))) / split.size
        residual = math.sqrt(self._dot(move, move))
        del move

        shadow -= self.consensus.spread(*split.origin)
        travels = self._dots(shadow, shadow)
        np.subtract(lead, split.lead, out=shadow)
        turns = self._dots(shadow, shadow)
        del shadow
        travel, turn = sum(travels), sum(turns)
        factor = 1.0
        if travel and turn and (self.objectives or self.slope is not None):
            factor = _toward(travel, turn)
        split.ceiling *= _KERNEL
        size = min(factor * split.size, split.ceiling)

        split.emphasis[:2] = self._emphasis(split, lead, residual)
        for i in range(2, len(travels)):
            if travels[i]:
                own = _toward(turns[i], travels[i]) * factor
                stress = split.emphasis[i] * own
                split.emphasis[i] = float(np.clip(stress, *_emphasis_limits(self.work)))
        for part, copy in zip(self.consensus.parts, self.consensus.copies(lead), strict=True):
            copy *= part.weight / split.size
        split.size = size

    def _emphasis(self, split: Split, lead: Array, residual: float) -> list[Values]:
        """For each bound, its force over its room, both blurred by the error that remains."""
        model, parts = self.work.model, self.consensus.parts
        boxes = zip(
            (model.x, model.y), (split.x, split.y), self.consensus.copies(lead), strict=False
        )
        forces, rooms = [], []
        for i, (space, point, ahead) in enumerate(boxes):
            root = np.sqrt(parts[i].weight / split.emphasis[i])
            nearest = space.clip(point - ahead)
            forces.append(np.abs(point - ahead - nearest) * split.emphasis[i] * root)
            rooms.append(np.minimum(nearest - space.lower, space.upper - nearest) * root)
        blur = residual / math.sqrt(1 + sum(map(np.count_nonzero, forces))) + 1e-300
        limits = _emphasis_limits(self.work)
        return [
            np.clip((force + blur) / (room + blur), *limits) ** 0.75 * old**0.25
            for force, room, old in zip(forces, rooms, split.emphasis, strict=False)
        ]

    def resume(self, split: Split) -> None:
        """Go on after a restart, from the same point and multipliers."""
        lead = split.z
        for part, copy in zip(self.consensus.parts, self.consensus.copies(lead), strict=True):
            copy *= split.size / part.weight
        split.y = self.work.model.operator.matvec(split.x)
        split.z = self.consensus.spread(split.x, split.y)
        split.z += lead
        split.origin, split.lead = (split.x, split.y), lead
        split.warm = self.consensus.warm_at(split.z, split.x, split.y)


def _toward(wanted: float, present: float) -> float:
    """Half the way, in logarithms, from one squared length to another; at most fivefold."""
    return float(min(max((wanted / present) ** 0.25, 0.2), 5.0))


def _reach(objective: Objective, z: Array, gradient: Array) -> float:
    """Roughly the step along -gradient at which the objective stops falling; 0 if it never does."""

    def level(power: int) -> float:
        return objective.factor * objective.value(z - 4.0**power * gradient)

    power, start = 0, objective.factor * objective.value(z)
    while power > -40 and not level(power - 1) > level(power) < start:
        power -= 1
        if level(power) == start:  # too short a step to count
            break
    while level(power + 1) < level(power) or level(power + 1) == start:
        if (power := power + 1) > 40:
            return 0.0
    return 4.0**power


def _emphasis_limits(work: Workspace) -> tuple[float, float]:
    """Uneven weights cost a factorisation nothing, but they slow conjugate gradients down."""
    operator = work.model.operator
    direct = min(operator.shape) <= (DENSE_SIDE if operator.stored else _READ_OUT) and work.readable
    return (1e-4, 1e3) if direct else (0.1, 3.0)


def first_emphasis(work: Workspace, x: Array, y: Array) -> list[Values]:
    """Less weight for the bounds that the first perturbations are unlikely to reach."""
    model, least = work.model, _emphasis_limits(work)[0]
    emphasis: list[Values] = []
    for name, space, point in (("x", model.x, x), ("y", model.y, y)):
        root = np.sqrt(work.weights[name])
        room = np.minimum(point - space.lower, space.upper - point).clip(min=0) * root
        blur = _FIRST_SIZE * float(np.linalg.norm(point * root)) / math.sqrt(point.size) + 1e-300
        emphasis.append(np.maximum(blur / (room + blur), least))
    return emphasis + [1.0] * (len(model.x.others) + len(model.y.others) + len(model.objectives))
