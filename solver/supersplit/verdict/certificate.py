"""Checks a Farkas certificate of infeasibility, in float64, on a whole problem.

Take a vector w for each set, on that set's entries. If those on x and the transpose of A times
those on y add up to zero, then <w, z> sums to zero at every (x, Ax). If the largest values of
<w, z> on the sets add up to less than zero, no such point lies in all of them.
"""

import math
from collections.abc import Mapping

import numpy as np

from supersplit.core.fields import Array
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.result import Certificate
from supersplit.sets.base import Set
from supersplit.sets.box import Box
from supersplit.verdict import repair, rounding
from supersplit.verdict.lagrangian import Lagrangian
from supersplit.verdict.rounding import BALANCE, ROUNDING

_FAR = 1e3  # times x: a bound on x this far off would magnify what is left of a residual
_NO_PART = 1e-9  # a constraint with a smaller share of the multipliers is not named


def of(
    model: Model,
    duals: Duals,
    x: Array,
    tolerance: float,
    effort: repair.Effort = repair.WITHOUT_ENTRIES,
) -> Certificate | None:
    """The certificate that a method's multipliers make, once they are repaired, if they do."""
    lagrangian = Lagrangian(model, duals, None)
    if not (lagrangian.exact and lagrangian.sets and np.isfinite(lagrangian.residual).all()):
        return None

    def attempt() -> Certificate | None:
        if not (_promising(lagrangian) and repair.thoroughly(lagrangian, effort)):
            return None
        held = ~(lagrangian.unheld | lagrangian.negligible(BALANCE / 10))
        return check(model, lagrangian.multipliers(held), tolerance)

    return attempt() or (attempt() if lagrangian.release(_FAR * np.abs(x).max()) else None)


def _promising(lagrangian: Lagrangian) -> bool:
    """Whether the sum has the right sign, before any work is spent on the residual."""
    held = (lagrangian.residual != 0) & ~lagrangian.unheld
    paid = lagrangian.residual[held] * lagrangian.corner()[held]
    return sum(plane.offset for plane in lagrangian.sets) + float(paid[paid > 0].sum()) > 0


def check(model: Model, multipliers: Mapping[str, Array], tolerance: float) -> Certificate | None:
    """The certificate, if `multipliers` prove that no point comes within `tolerance`."""
    if not model.operator.exact_adjoint:
        return None
    sums = {"x": np.zeros(model.x.size), "y": np.zeros(model.y.size)}
    squares = np.zeros(model.x.size)
    lengths = {"x": 0.0, "y": 0.0, "box": 0.0}
    kept: dict[str, Array] = {}
    gap = size = 0.0
    for placed in model.sets():
        if placed.name not in multipliers:
            continue
        w, bound = placed.term.support(multipliers[placed.name])
        if not w.any():
            continue
        kept[placed.name], space = w, placed.region.space
        gap, size = gap - bound, size + abs(bound) + _least_terms(placed.term, w)
        sums[space][placed.region.index] += w
        if space == "x":
            squares[placed.region.index] += w * w
        lengths["box" if space == "x" and isinstance(placed.term, Box) else space] += float(w @ w)
    if not (gap := gap - ROUNDING * model.operator.precision * size) > 0:
        return None

    leftover = np.abs(sums["x"] + model.operator.rmatvec(sums["y"]))
    terms = np.sqrt(squares + model.operator.column_squares(sums["y"] ** 2))
    allowed = BALANCE * terms
    if not model.operator.stored:
        allowed += rounding.spread(model.operator.rmatvec, sums["y"], terms)
    if not (leftover <= allowed).all():
        return None
    margin = gap / math.sqrt(max(lengths["x"], lengths["y"]) or lengths["box"])
    return Certificate(kept, margin, shares(model, kept)) if margin > tolerance else None


def _least_terms(term: Set, w: Array) -> float:
    """What the terms of <w, z> amount to at the point of the set nearest to 0. They may cancel."""
    return float(np.abs(w) @ np.abs(term.project(np.zeros(w.size))))


def shares(model: Model, multipliers: Mapping[str, Array]) -> dict[str, float]:
    """Each constraint's part in the proof, with those on x brought to the units of y."""
    rows = np.zeros(model.y.size)
    for placed in model.y.sets:
        if placed.name in multipliers:
            rows[placed.region.index] += multipliers[placed.name] != 0
    norms = np.sqrt(model.operator.column_squares(np.minimum(rows, 1.0)))
    norms[norms == 0] = norms.max() or 1.0
    sizes = {}
    for placed in model.sets():
        if placed.name in multipliers:
            scale = norms[placed.region.index] if placed.region.space == "x" else 1.0
            sizes[placed.name] = float(np.linalg.norm(multipliers[placed.name] / scale))
    total = sum(sizes.values())
    ranked = sorted(sizes.items(), key=lambda item: -item[1])
    return {name: size / total for name, size in ranked if size > _NO_PART * total}
