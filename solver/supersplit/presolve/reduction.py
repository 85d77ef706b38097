"""The exact reductions: empty rows are dropped, and linear objectives on y become ones on x."""

from dataclasses import replace
from typing import Any

import numpy as np

from supersplit.core.fields import NO_BOUND, Array, IndexArray
from supersplit.core.terms import Region
from supersplit.model.duals import Duals
from supersplit.model.model import Model, Placed, Space, T
from supersplit.objectives.base import Objective
from supersplit.objectives.linear import Linear


def on_rows(model: Model, rows: IndexArray | None) -> Model:
    """The model on these sorted rows, which include those of all terms on y but the boxes.

    Where two boxes cross, it asks for the midpoint. A number that stands for no bound is infinite.
    """

    def moved(placed: Placed[T]) -> Placed[T]:
        region = placed.region
        if rows is None or region.space == "x":
            return placed
        return replace(placed, region=replace(region, index=rows.searchsorted(region.positions())))

    at = slice(None) if rows is None else rows
    x = Space(model.x.others, *_uncrossed(model.x.lower, model.x.upper))
    others = tuple(map(moved, model.y.others))
    y = Space(others, *_uncrossed(model.y.lower[at], model.y.upper[at]))
    operator = model.operator if rows is None else model.operator.rows(rows)
    return Model(operator, x, y, tuple(map(moved, model.objectives)))


def _uncrossed(lower: Array, upper: Array) -> tuple[Array, Array]:
    lower, upper = _opened(lower, -1.0), _opened(upper, 1.0)
    crossed = np.flatnonzero(lower > upper)
    if crossed.size:
        lower, upper = lower.copy(), upper.copy()
        lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
    return lower, upper


def _opened(bound: Array, side: float) -> Array:
    absent = (side * bound >= NO_BOUND) & np.isfinite(bound)
    return np.where(absent, side * np.inf, bound) if absent.any() else bound


def rows_under_terms(model: Model) -> list[Region]:
    """The regions of y that objectives, or sets other than boxes, are on."""
    terms: list[Placed[Any]] = [*model.y.others, *model.objectives]
    return [p.region for p in terms if p.region.space == "y"]


def widened(values: Array, rows: IndexArray | None, size: int) -> Array:
    """Values on some rows, with zeros on the others."""
    if rows is None:
        return values
    whole = np.zeros(size)
    whole[rows] = values
    return whole


class Reduction:
    """`model` has the same x, and the same values of all terms. `rows` are those that it keeps."""

    def __init__(self, stated: Model) -> None:
        self._size = stated.y.size
        folded = replace(stated, objectives=tuple(_on_x(stated, p) for p in stated.objectives))
        self.rows = _needed_rows(folded)
        self.model = on_rows(folded, self.rows)

    def image(self, y: Array) -> Array:
        return widened(y, self.rows, self._size)

    def restore(self, duals: Duals) -> Duals:
        return replace(duals, box=self.image(duals.box))

    def reduce(self, duals: Duals) -> Duals:
        return duals if self.rows is None else replace(duals, box=duals.box[self.rows])


def _on_x(model: Model, placed: Placed[Objective]) -> Placed[Objective]:
    term, region = placed.term, placed.region
    if region.space == "x" or not term.is_linear:
        return placed
    origin, slope = np.zeros(region.size), np.zeros(model.y.size)
    slope[region.index] = term.gradient(origin)
    coefficients, constant = model.operator.rmatvec(slope), term.value(origin)
    linear = Linear(coefficients, constant, term.sign < 0, weight=term.weight, on="x")
    return Placed(placed.name, linear, Region("x", "x", slice(None), model.x.size))


def _needed_rows(model: Model) -> IndexArray | None:
    """An empty row stays if a term is on it, or its bounds exclude 0."""
    if (lengths := model.operator.row_lengths()) is None:
        return None
    needed = (lengths > 0) | (model.y.lower > 0) | (model.y.upper < 0)
    for region in rows_under_terms(model):
        needed[region.index] = True
    needed[0] |= not needed.any()
    return None if needed.all() else np.flatnonzero(needed)
