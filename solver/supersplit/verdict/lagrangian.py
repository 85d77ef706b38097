"""Weak duality, from which both bounds and certificates follow.

Each term lies above an affine function <w, z> + offset of its entries z: an objective above a
minorant, and a set's indicator above <w, z> - support(w). So the total of any point of the sets is
at least the sum of the offsets plus <r, x>, where r = (the w on x) + A'(the w on y). The box on x
bounds <r, x> from below wherever it has a bound on that side. Elsewhere r must vanish.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import NO_BOUND, Array
from supersplit.core.terms import Region
from supersplit.model.duals import Duals, among_boxes
from supersplit.model.model import Model
from supersplit.sets.box import Box
from supersplit.verdict import planes, rounding
from supersplit.verdict.planes import ObjectivePlane, Plane, SetPlane
from supersplit.verdict.rounding import BALANCE, EPSILON, ROUNDING

Vectors = dict[Plane, Array]

_VISIBLE = 1e-4  # of the objectives' part in a sum: multipliers must not hide more than this


class Lagrangian:
    """The planes of these duals. With no `point` (x, y), the objectives are left out."""

    def __init__(self, model: Model, duals: Duals, point: tuple[Array, Array] | None) -> None:
        self.model, self.lower, self.upper = model, model.x.lower, model.x.upper
        self.sets: list[Plane] = []
        if (rows := np.flatnonzero(duals.box)).size:
            lower, upper, w = model.y.lower[rows], model.y.upper[rows], duals.box[rows]
            if np.isfinite(w).all():
                # Only the bound that w leans on matters, and the other may cross it.
                box = Box(np.where(w < 0, lower, -np.inf), np.where(w > 0, upper, np.inf), on="y")
                self.sets.append(SetPlane("", Region("y", "y", rows, rows.size), box, w))
        for placed in (*model.x.others, *model.y.others):
            if (given := duals.sets.get(placed.name)) is not None:
                self.sets.append(planes.of_set(placed, given, point and placed.of(*point)))
        self.objectives: list[ObjectivePlane] = [
            planes.of_objective(placed, placed.of(*point), duals.objectives.get(placed.name))
            for placed in model.objectives
            if point and placed.term.weight
        ]
        self.exact = model.operator.exact_adjoint and all(plane.exact for plane in self.planes)
        self.update()

    @property
    def planes(self) -> list[Plane]:
        return [*self.sets, *self.objectives]

    def _gathered(self, space: str, vectors: Vectors, total: Array | None = None) -> Array:
        if total is None:
            total = np.zeros(self.model.x.size if space == "x" else self.model.y.size)
        for plane, vector in vectors.items():
            if plane.region.space == space:
                total[plane.region.index] += vector
        return total

    def on_x(self, vectors: Vectors, product: Callable[[Array], Array] | None = None) -> Array:
        """The sum, on x, of a vector for each of some planes. Those on y go by the `product`."""
        if not any(plane.region.space == "y" for plane in vectors):
            return self._gathered("x", vectors)
        back = (product or self.model.operator.rmatvec)(self._gathered("y", vectors))
        return self._gathered("x", vectors, back)

    def sizes(self, squares: Vectors) -> Array:
        """The 2-norm of the terms of each component of `on_x`, given their squares."""
        total = self.on_x(squares, self.model.operator.column_squares)
        return np.sqrt(total, out=total)

    def update(self) -> None:
        """Work out the residual r. To be called after planes have moved."""
        self.residual = self.on_x({plane: plane.slope for plane in self.planes})
        self._terms: Array | None = None
        self._noise: Array | None = None

    def absorb(self) -> None:
        """A term on x, such as a norm or a ball, takes what it can of the residual."""
        takers = [p for p in self.planes if p.region.space == "x" and p.dual.ndim == 1]
        if not takers:
            return
        needed = np.where(self.unheld, -self.residual, 0.0)
        for plane in takers:
            before, at = plane.slope, plane.region.index
            plane.absorb(needed[at])
            if plane.slope is not before:
                needed[at] -= (change := plane.slope - before)
                self.residual[at] += change
                self._terms = None

    @cached_property
    def _all_terms(self) -> float:
        """About the 2-norm of `terms`, from one product."""
        random = np.random.default_rng(0)
        signed = {
            p: random.choice([-1.0, 1.0], p.slope.size) * p.squares() ** 0.5 for p in self.planes
        }
        return float(np.linalg.norm(self.on_x(signed)))

    def unbalanced(self, share: float = BALANCE) -> NDArray[np.bool_]:
        """The unheld components, without those that are rounding beside the objectives on x."""
        own = self._gathered("x", {plane: np.abs(plane.slope) for plane in self.objectives})
        return self.unheld & (np.abs(self.residual) > np.multiply(own, share, out=own))

    @property
    def terms(self) -> Array:
        """The size of the terms of each component of the residual."""
        if self._terms is None:
            self._terms = self.sizes({plane: plane.squares() for plane in self.planes})
        return self._terms

    def corner(self, at: slice = slice(None)) -> Array:
        """Where <r, x> is least in the box on x."""
        return np.where(self.residual[at] > 0, self.lower[at], self.upper[at])

    @property
    def unheld(self) -> NDArray[np.bool_]:
        """The components of r for which the box on x has no bound."""
        r = self.residual
        return ((r > 0) & (self.lower <= -NO_BOUND)) | ((r < 0) & (self.upper >= NO_BOUND))

    @property
    def open_sides(self) -> NDArray[np.int8]:
        """For each entry of x, how many of its two bounds are absent."""
        return (self.lower <= -NO_BOUND).astype(np.int8) + (self.upper >= NO_BOUND)

    def release(self, reach: Array | float) -> bool:
        """Do without the bounds on x beyond `reach`. True if the residual leaned on any."""
        before = np.count_nonzero(self.unheld)
        if (far := (self.lower < -reach) & (self.lower > -NO_BOUND)).any():
            self.lower = np.where(far, -np.inf, self.lower)
        if (far := (self.upper > reach) & (self.upper < NO_BOUND)).any():
            self.upper = np.where(far, np.inf, self.upper)
        return bool(np.count_nonzero(self.unheld) > before)

    def negligible(self, share: float = BALANCE) -> NDArray[np.bool_]:
        small = np.abs(self.residual) <= share * self.terms
        operator, most = self.model.operator, rounding.widest_spread(self.terms)
        if operator.stored or not (np.abs(self.residual[~small]) <= most).any():
            return small
        if self._noise is None:
            w = self._gathered("y", {plane: plane.slope for plane in self.planes})
            self._noise = rounding.spread(operator.rmatvec, w, self.terms)
        return small | (np.abs(self.residual) <= self._noise)

    def balanced(self, share: float = BALANCE) -> bool:
        if not (unheld := self.unbalanced(share)).any():
            return True
        largest, stored = np.abs(self.residual[unheld]).max(), self.model.operator.stored
        if not stored and largest > _VISIBLE * self._all_terms:  # its `terms` take many products
            return False
        if not self.negligible(share)[unheld].all():
            return False
        part = self._objectives_part()
        return part > ROUNDING * EPSILON and bool(self.negligible(_VISIBLE * part)[unheld].all())

    def _objectives_part(self) -> float:
        """Their usual share of the terms. Multipliers that diverge, and cancel, could hide it."""
        own = self.sizes({plane: plane.slope**2 for plane in self.objectives})
        at = (own > 0) & (self.terms > 0) & (self.open_sides > 0)
        return float(np.median(own[at] / self.terms[at])) if at.any() else 1.0

    def multipliers(self, held: NDArray[np.bool_]) -> dict[str, Array]:
        """By constraint. The box on x takes up the residual where `held`."""
        named = {plane.name: plane.slope for plane in self.sets}
        if "" in named:
            named |= among_boxes(self.model.y, self._gathered("y", {self.sets[0]: named.pop("")}))
        on_x = np.negative(self.residual, where=held, out=np.zeros(held.size))
        named |= among_boxes(self.model.x, on_x)
        return {p.name: named.get(p.name, np.zeros(p.region.size)) for p in self.model.sets()}
