"""The functions that perturbations must not raise: the paper's f and phi_b."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array
from supersplit.methods.base import Basic
from supersplit.model.model import Placed
from supersplit.objectives.base import Objective
from supersplit.objectives.denoiser import Denoiser

_REACH = 0.3  # of the entries' length: the gradient says little about what lies further off


@dataclass(frozen=True)
class Target:
    """The weighted sum of some objectives, perturbed along one direction."""

    members: Sequence[Placed[Objective]]

    def value(self, x: Array, y: Array) -> float:
        return sum(p.term.factor * p.term.value(p.of(x, y)) for p in self.members)

    def gradient(self, x: Array, y: Array) -> tuple[Array, Array]:
        parts = {"x": np.zeros_like(x), "y": np.zeros_like(y)}
        for p in self.members:
            parts[p.region.space][p.region.index] += p.term.factor * p.term.gradient(p.of(x, y))
        return parts["x"], parts["y"]

    @property
    def floor(self) -> float:
        return sum(
            p.term.factor * p.term.floor if p.term.sign > 0 else -math.inf for p in self.members
        )

    def natural_step(self, x: Array, y: Array) -> float:
        """The t at which the linear model of a step -t * gradient reaches the floor (Polyak's).

        With no floor, it moves the entries by a share of their length. It is 0 if none would do.
        """
        slope = math.hypot(*map(np.linalg.norm, self.gradient(x, y)))
        if not (slope and math.isfinite(value := self.value(x, y))):
            return 0.0
        if math.isfinite(self.floor):
            return (value - self.floor) / slope / slope
        length = math.hypot(*(np.linalg.norm(p.of(x, y)) for p in self.members))
        return _REACH * (length or 1.0) / slope

    def lowered(
        self, x: Array, y: Array, step: float, memories: dict[str, Array | None]
    ) -> tuple[Array, Array]:
        """The point after a proximal step on each member; or as it is, if that raises the sum.

        Unlike a step along the gradient, a proximal one does not overshoot a kink.
        """
        if not step:
            return x, y
        point = {"x": x.copy(), "y": y.copy()}
        with suppress(BreakdownError):  # outside a member's domain
            for p in self.members:
                z, at = point[p.region.space], p.region.index
                z[at], memories[p.name] = p.term.prox(
                    z[at], step * p.term.factor, memories.get(p.name)
                )
        trial = point["x"], point["y"]
        return trial if self.value(*trial) <= self.value(x, y) else (x, y)


def denoisers(basic: Basic[Any]) -> list[Placed[Objective]]:
    return [p for p in basic.objectives if isinstance(p.term, Denoiser) and p.term.weight]


def targets(basic: Basic[Any]) -> list[Target]:
    """One target for each objective, as in Algorithm 5, which needs disjoint subvectors.

    Objectives that share entries are summed instead. Where y only follows x, an objective on y
    shares entries with every other.
    """
    model = basic.model
    objectives = [placed for placed in basic.objectives if placed.term.weight]
    objectives = [placed for placed in objectives if not isinstance(placed.term, Denoiser)]
    if not basic.product_space and any(placed.region.space == "y" for placed in objectives):
        return [Target(objectives)]
    owner = {"x": np.full(model.x.size, -1, np.int32), "y": np.full(model.y.size, -1, np.int32)}
    groups: dict[int, list[Placed[Objective]]] = {}
    for number, placed in enumerate(objectives):
        owners = owner[placed.region.space]
        met = [int(other) for other in np.unique(owners[placed.region.index]) if other >= 0]
        groups[number] = [member for other in met for member in groups.pop(other)] + [placed]
        for member in groups[number]:
            owners[member.region.index] = number
    return [Target(members) for members in groups.values()]
