"""The function that L-BFGS minimises over the box on x: an augmented Lagrangian.

With a penalty parameter rho and multipliers w, each set adds rho / 2 dist(z + w / rho, set)^2.
Smooth objectives are added as they are, as is a 1-norm of x, and the others by their envelopes.
With no objectives,
rho = 1 and w = 0, it is half the squared distance to the sets.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from supersplit.core.curvature import Curvature
from supersplit.core.fields import Array, Values
from supersplit.core.state import State
from supersplit.core.terms import Region
from supersplit.model.duals import Duals
from supersplit.model.model import Placed, Space
from supersplit.objectives.base import Objective
from supersplit.optimizers.multipliers.settings import SETTINGS
from supersplit.presolve.workspace import Workspace
from supersplit.sets.base import Set


@dataclass
class Penalty(State):
    """`rho` is for the sets, and `rhos` for the objectives with kinks. `stiffness` scales all."""

    duals: Duals
    rho: float
    rhos: dict[str, float] = field(default_factory=dict)
    stiffness: float = 1.0
    inset: float = 0.0


class Part(NamedTuple):
    """A term of the merit, by functions of its entries z."""

    region: Region
    slope: Callable[[Array], Array]
    is_defined: Callable[[Array], bool] = lambda z: True
    curvature: Callable[[Array], Curvature | None] = lambda z: None


def _curvature(term: Objective, z: Array) -> Curvature | None:
    exact = Curvature() if term.is_linear else term.curvature(z) if term.smooth else None
    return exact and term.weight * exact


def _is_defined(term: Objective, z: Array) -> bool:
    return term.defined_everywhere or not term.smooth or bool(np.isfinite(term.value(z)))


def is_kink_on_x(placed: Placed[Objective]) -> bool:
    """Such a term needs no envelope: steps keep to an orthant, on which it is linear."""
    return placed.region.space == "x" and placed.term.is_one_norm


class Merit:
    """`inset` moves the bounds on y inward, by that much in the weighted rows."""

    def __init__(self, work: Workspace, penalty: Penalty | None = None, inset: float = 0.0) -> None:
        model = self.model = work.model
        self.penalty = penalty
        rho = penalty.rho * penalty.stiffness if penalty else 1.0
        self.weights = rho * work.weights["y"]
        self.others = [(p, rho * work.weight(p.region)) for p in (*model.x.others, *model.y.others)]
        objectives = [p for p in model.objectives if penalty and p.term.weight]
        self.objectives = [placed for placed in objectives if not is_kink_on_x(placed)]
        self.kinks = work.kinks if len(objectives) > len(self.objectives) else None
        self.has_terms_on_x = any(p.region.space == "x" for p in self.objectives) or model.x.others
        self.lower, self.upper = model.y.lower, model.y.upper
        if inset := penalty.inset if penalty else inset:
            margin = np.minimum(inset / np.sqrt(work.weights["y"]), (self.upper - self.lower) / 4)
            self.lower, self.upper = self.lower + margin, self.upper - margin
        if penalty:
            shift = penalty.duals.box / self.weights
            self.lower, self.upper = self.lower - shift, self.upper - shift

    def _box(self, y: Array) -> Array:
        slope = np.maximum(y, self.lower)
        np.subtract(y, np.minimum(slope, self.upper, out=slope), out=slope)
        slope *= self.weights
        return slope

    def _shifted(self, placed: Placed[Set], weight: float, z: Array) -> Array:
        known = self.penalty.duals.sets.get(placed.name) if self.penalty else None
        return z + known / weight if known is not None and known.ndim == 1 else z

    def _set(self, placed: Placed[Set], weight: float, z: Array) -> Array:
        z = self._shifted(placed, weight, z)
        return weight * (z - placed.term.project(z))

    def _set_curvature(self, placed: Placed[Set], weight: float, z: Array) -> Curvature | None:
        """Inside the set it is left to a probe, which feels a boundary that a step may reach."""
        z = self._shifted(placed, weight, z)
        exact = placed.term.curvature(z) if placed.term.violation(z) else None
        return exact and weight * exact

    def _sets(self, x: Array, y: Array) -> dict[str, Array]:
        return {p.name: self._set(p, weight, p.of(x, y)) for p, weight in self.others}

    def _objective(self, placed: Placed[Objective], z: Array) -> tuple[Array, Array]:
        """Its slope and its dual, at unit weight."""
        term, penalty = placed.term, self.penalty
        if term.smooth or not penalty:
            slope = term.gradient(z)
            return (slope := slope if term.sign > 0 else -slope), slope
        rho = penalty.rhos[placed.name] * penalty.stiffness
        return term.envelope(z, penalty.duals.objectives.get(placed.name), rho)

    def _weighted(self, placed: Placed[Objective], z: Array) -> Array:
        return placed.term.weight * self._objective(placed, z)[0]

    def parts(self) -> list[Part]:
        """The box on y comes first."""
        y = Region("y", "y", slice(None), self.model.y.size)
        return [Part(y, self._box), *self._further_parts()]

    def _further_parts(self) -> list[Part]:
        parts = [
            Part(p.region, partial(self._set, p, w), curvature=partial(self._set_curvature, p, w))
            for p, w in self.others
        ]
        for p in self.objectives:
            functions = partial(_is_defined, p.term), partial(_curvature, p.term)
            parts.append(Part(p.region, partial(self._weighted, p), *functions))
        return parts

    def duals(self, x: Array, y: Array) -> Duals:
        """The next multipliers. At the merit's minimum they balance."""
        curved = (placed for placed in self.objectives if not placed.term.is_linear)
        own = {placed.name: self._objective(placed, placed.of(x, y))[1] for placed in curved}
        return Duals(self._box(y), self._sets(x, y), own)

    def slopes(self, x: Array, y: Array) -> tuple[Values, Array]:
        """The partial derivatives in x and in y."""
        on_x: Values = 0.0
        on_y = self._box(y)
        for region, slope_at, *_ in self._further_parts():
            if region.space == "y":
                on_y[region.index] += slope_at(y[region.index])
            else:
                on_x = on_x if isinstance(on_x, np.ndarray) else np.zeros_like(x)
                on_x[region.index] += slope_at(x[region.index])
        return on_x, on_y

    def squared_distance(self, x: Array, y: Array) -> float:
        pairs = zip(self.others, self._sets(x, y).values(), strict=True)
        others = sum(slope @ slope / weight for (_, weight), slope in pairs)
        return float(np.sum(self._box(y) ** 2 / self.weights) + others)

    def gradient(self, x: Array, y: Array) -> Array:
        on_x, on_y = self.slopes(x, y)
        return self.model.operator.rmatvec(on_y) + on_x

    def orthant(self, x: Array, gradient: Array, at: Any = slice(None)) -> tuple[Space, Values]:
        """The box in which a step from x stays, and the slope of the kinks there, on these entries.

        An entry at 0 may only go the way in which it gains (Andrew and Gao, ICML 2007).
        """
        lower, upper = self.model.x.lower[at], self.model.x.upper[at]
        if self.kinks is None:
            return Space((), lower, upper), 0.0
        kinks = self.kinks[at]
        signs = np.where(x, np.sign(x), -np.sign(gradient) * (np.abs(gradient) > kinks))
        lower = np.where((signs >= 0) & (kinks > 0), np.maximum(lower, 0.0), lower)
        upper = np.where((signs <= 0) & (kinks > 0), np.minimum(upper, 0.0), upper)
        return Space((), lower, upper), kinks * signs

    def is_defined(self, x: Array, y: Array) -> bool:
        limited = (placed for placed in self.objectives if not placed.term.defined_everywhere)
        return all(_is_defined(placed.term, placed.of(x, y)) for placed in limited)

    def line_search(
        self,
        point: tuple[Array, Array],
        direction: tuple[Array, Array],
        slope: float,
        most: float,
        of_kinks: float = 0.0,
    ) -> float:
        """The length, up to `most`, at which the `slope` along a direction has all but vanished.

        The direction is (d, A d), so the search takes no product. It stays in the domain.
        `of_kinks` is the part of the slope that does not change.
        """
        (x, y), (dx, dy) = point, direction
        enough = -slope * (SETTINGS.roughly_flat if self.objectives else SETTINGS.flat)
        low, low_slope, high, high_slope = 0.0, slope, np.inf, 0.0
        length = min(1.0, most)
        for search in range(SETTINGS.searches):
            trial, here = (x + length * dx if self.has_terms_on_x else x, y + length * dy), np.inf
            if self.is_defined(*trial):
                on_x, on_y = self.slopes(*trial)
                here = of_kinks + float(on_y @ dy)
                here += float(on_x @ dx) if isinstance(on_x, np.ndarray) else 0.0
            # A slope of exactly 0 may be far inside the sets: back off to near where they begin.
            flat = here == 0 and length > 1.02 * low
            if (abs(here) <= enough and not flat) or (here < 0 and length >= most):
                return length
            if here < 0 and high == np.inf:
                secant = length + (length - low) * here / min(low_slope - here, 0.1 * here)
                low, low_slope, length = length, here, min(secant, most)
                continue
            if here < 0:
                low, low_slope = length, here
            else:
                high, high_slope = length, here
            secant_helps = 0 < high_slope < np.inf and search % 3 < 2
            length = low + (low_slope / (low_slope - high_slope) if secant_helps else 0.5) * (
                high - low
            )
        return low if high_slope or high == np.inf else high
