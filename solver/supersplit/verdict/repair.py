"""Moves nearly balanced duals until they balance. Whatever comes of it is checked afterwards."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsmr

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import NO_BOUND, Array
from supersplit.core.meter import products_spent
from supersplit.linalg.kkt import least_norm
from supersplit.verdict.lagrangian import Lagrangian
from supersplit.verdict.planes import Plane
from supersplit.verdict.rounding import BALANCE

_ROUNDS = 8  # each pins the components that the one before turned the wrong way
_REACH = 10  # times the worst share of its terms: a smaller component could be turned by the change
_FAINT = 1e-6  # of its terms: a larger one is a multiplier of the box on x in its own right
_LOPSIDED = 0.01  # of its terms: a component this far off has only multipliers that tend to 0
_SWEEPS = 20  # dropping those of one component may leave another so
_MARGIN = 1e-6  # a shift goes this much further than needed, to get past its own rounding
_MOST_SHRUNK = 0.5  # duals that must lose more than this share are left for a thorough repair
_AIM = BALANCE / 10  # so that the check that follows does not hang on the last digit
_ACCURACY = 1e-10  # of LSMR, which starts from a small residual
_ROUGH = 1e-3  # likewise, where it need only get each component near its aim
_STEPS = (100, 10, 2000)  # of LSMR: the least, more for each equation, and the most


@dataclass(frozen=True)
class Effort:
    """What a thorough repair may take: a factor that costs `factor`, or else so many products.

    `entries` gives those of A as a sparse matrix, unless that costs more than its argument.
    If it `is_rough`, the bound need be no sharper than the estimate that it is to prove.
    """

    entries: Callable[[float], Any]
    factor: float
    products: float = math.inf
    is_rough: bool = False


WITHOUT_ENTRIES = Effort(lambda _: None, 0.0)


def quickly(lagrangian: Lagrangian) -> bool:
    """The repairs that take a few products. True if the duals balance afterwards."""
    if lagrangian.balanced():
        return True
    lagrangian.absorb()
    return lagrangian.balanced() or _shift(lagrangian) or _shrink(lagrangian)


def thoroughly(lagrangian: Lagrangian, effort: Effort = WITHOUT_ENTRIES) -> bool:
    """Besides, the least relative change that cancels the residual where it must vanish."""
    if quickly(lagrangian):
        return True
    pinned, before = np.zeros(lagrangian.model.x.size, np.bool_), (0, np.inf)
    entries, until = effort.entries(effort.factor), products_spent() + effort.products
    aim = 0.0
    for _ in range(_ROUNDS):
        if entries is not None and _prune(lagrangian, entries):
            return True
        terms, unheld = lagrangian.terms, lagrangian.unheld
        if effort.is_rough:  # LSMR is quickest on equations of one length
            terms = lagrangian.sizes(
                {p: p.directions().power(2).sum(axis=1) for p in lagrangian.planes}
            )
        shares = np.abs(lagrangian.residual) / np.where(terms > 0, terms, 1.0)
        worst = shares.max(where=unheld, initial=0.0)
        # An aim well on the allowed side needs no accurate solve, and costs what the residual did.
        aim = aim or (float(np.median(shares[unheld])) if effort.is_rough else 0.0)
        faint = shares < (worst if aim else min(_FAINT, _REACH * worst))
        pinned |= unheld | (lagrangian.open_sides > 1) | (faint & (lagrangian.open_sides > 0))
        if pinned.sum() == before[0] and worst > before[1] / 2:  # the same again would fail again
            break
        before = pinned.sum(), worst
        try:
            left = replace(effort, products=until - products_spent())
            _least_change(lagrangian, np.flatnonzero(pinned & (terms > 0)), terms, left, aim)
        except BreakdownError:
            return False
        if lagrangian.balanced(_AIM):
            return True
    return lagrangian.balanced()


def _shift(lagrangian: Lagrangian) -> bool:
    """Move all duals up, or all down. For A >= 0 and x >= 0, that mends every sign at once."""
    wrong = lagrangian.unbalanced()
    if not (wrong.any() and (lagrangian.open_sides[wrong] == 1).all()):
        return False
    rooms = ((plane, plane.leeway()) for plane in lagrangian.planes if plane.dual.ndim == 1)
    steps = {plane: room for plane, room in rooms if room is not None and room.any()}
    with np.errstate(divide="ignore"):
        lengths = -lagrangian.residual[wrong] / lagrangian.on_x(steps)[wrong]
    length = (1 + _MARGIN) * lengths[np.abs(lengths).argmax()]
    if not (abs(length) < 1 and (lengths * length > 0).all()):
        return False
    return _balanced_by(lagrangian, {p: p.dual + length * step for p, step in steps.items()})


def _shrink(lagrangian: Lagrangian) -> bool:
    """Scale the duals on y down, until what they ask of a norm on x lies in its dual ball."""
    on_y = (p for p in lagrangian.planes if p.region.space == "y" and p.dual.ndim == 1)
    movable = [plane for plane in on_y if plane in lagrangian.sets or np.any(plane.leeway())]
    wrong = lagrangian.unbalanced()
    with np.errstate(divide="ignore"):
        shares = lagrangian.residual[wrong] / lagrangian.on_x({p: p.slope for p in movable})[wrong]
    if not ((shares > 0) & (shares < _MOST_SHRUNK)).all():
        return False
    kept = 1 - (1 + _MARGIN) * shares.max(initial=0.0)
    return _balanced_by(lagrangian, {plane: kept * plane.dual for plane in movable})


def _balanced_by(lagrangian: Lagrangian, duals: dict[Plane, Array]) -> bool:
    """Whether these duals balance. If not, the earlier ones are put back."""
    for trial in (duals, {plane: plane.dual for plane in duals}):
        for plane, dual in trial.items():
            plane.move(dual)
        lagrangian.update()
        lagrangian.absorb()
        if trial is duals and lagrangian.balanced():
            return True
    return False


def _prune(lagrangian: Lagrangian, entries: Any) -> bool:
    """Drop the multipliers of rows that meet a column in which nothing else can balance them."""
    boxes = [plane for plane in lagrangian.sets if not plane.name]
    for plane in boxes * _SWEEPS:
        lopsided = lagrangian.unheld & ~lagrangian.negligible(_LOPSIDED)
        lopsided &= lagrangian.sizes({p: p.squares() for p in lagrangian.objectives}) == 0
        wrong_way = (entries @ sp.diags_array(lopsided * lagrangian.residual))[plane.region.index]
        dropped = (sp.diags_array(plane.dual) @ wrong_way > 0).sum(axis=1) > 0
        if not dropped.any():
            break
        plane.move(np.where(dropped, 0.0, plane.dual))
        lagrangian.update()
    return lagrangian.balanced(_AIM)


def _least_change(
    lagrangian: Lagrangian, pinned: Any, terms: Array, effort: Effort, aim: float
) -> None:
    """Each entry changes by a share of its leeway, so small multipliers keep their signs."""
    planes, operator = lagrangian.planes, lagrangian.model.operator
    m, n = operator.shape
    directions = [plane.directions() for plane in planes]
    places = [plane.region.positions() + n * (plane.region.space == "y") for plane in planes]
    moves = sp.coo_array(sp.block_diag(directions))
    rows = np.concatenate(places)[moves.row]
    moves = sp.csr_array((moves.data, (rows, moves.col)), (n + m, moves.shape[1]))
    on_x, on_y = moves[:n], moves[n:]
    weights = 1 / terms[pinned]
    sides = (lagrangian.lower[pinned] > -NO_BOUND) * 1.0 - (lagrangian.upper[pinned] < NO_BOUND)
    right = aim * sides - weights * lagrangian.residual[pinned]
    accuracy = _ROUGH if aim and sides.all() else _ACCURACY

    def forward(shares: Array) -> Array:
        change: Array = weights * (on_x @ shares + operator.rmatvec(on_y @ shares))[pinned]
        return change

    def adjoint(u: Array) -> Array:
        spread = np.bincount(pinned, weights * u, n)
        shares: Array = spread @ on_x + operator.matvec(spread) @ on_y
        return shares

    shares = None
    if (entries := effort.entries(effort.factor)) is not None:
        changes = sp.csr_array(on_x + entries.T @ on_y)[pinned]
        shares = least_norm(sp.diags_array(weights) @ changes, right, effort.factor)
    if shares is None:
        if (limit := min(_STEPS[0] + _STEPS[1] * pinned.size, _STEPS[2], effort.products / 2)) < 1:
            raise BreakdownError("The repair is not worth more products.")
        system = LinearOperator((pinned.size, moves.shape[1]), forward, adjoint, dtype=np.float64)
        shares = lsmr(system, right, 0.0, _ACCURACY, accuracy, conlim=0, maxiter=int(limit))[0]
    cuts = np.cumsum([own.shape[1] for own in directions])[:-1]
    for plane, own in zip(planes, np.split(shares, cuts), strict=True):
        plane.adjust(own)
    lagrangian.update()
