"""A lower bound of the total over the sets, from a method's duals."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from supersplit.core.fields import Array
from supersplit.core.state import State
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.verdict import repair
from supersplit.verdict.lagrangian import Lagrangian, Vectors
from supersplit.verdict.rounding import BALANCE, ROUNDING

_FAR = 1e3  # times x: a bound on x this far off would magnify what is left of a residual
_REACH = 8  # times the entry and the usual one: further than the optimum can plausibly be
_RUN = 2**16  # entries of x that are taken at once, as a large problem has little memory to spare
_STATIONARY = 0.1  # of its terms: a larger residual says that the point is not near an optimum
_UNOPPOSED = 0.5  # of its terms: a residual this large, along a linear cost, is that cost itself


@dataclass(frozen=True, eq=False)
class Bound(State):
    """The dual objective. It is a bound only if `proved`.

    Otherwise a residual is left that the box on x cannot pay for, or a term gives only tangents.
    `value` then allows for a change of each entry of x by its own size and the usual one. If
    it is `provable`, better duals would soon give a proof.
    """

    value: float
    proved: bool
    multipliers: dict[str, Array] = field(default_factory=dict)
    subgradients: dict[str, Array] = field(default_factory=dict)
    provable: bool = False


def floor(model: Model) -> float:
    """The bound that needs no duals: -inf, unless every objective has a least value."""
    terms = [placed.term for placed in model.objectives if placed.term.weight]
    return float(sum(t.weight * t.floor if t.factor > 0 else -math.inf for t in terms))


def at_floor(model: Model) -> Bound:
    """`floor`, with the duals that give it: no constraint costs anything."""
    curved = [p for p in model.objectives if p.term.weight and not p.term.is_linear]
    multipliers = {placed.name: np.zeros(placed.region.size) for placed in model.sets()}
    return Bound(floor(model), True, multipliers, {p.name: np.zeros(p.region.size) for p in curved})


def candidates(
    model: Model,
    duals: Duals,
    point: tuple[Array, Array],
    effort: Callable[[Bound], repair.Effort | None] = lambda _: repair.WITHOUT_ENTRIES,
    closes: Callable[[Bound], bool] = lambda _: False,
) -> Iterator[Bound]:
    """What these duals give, cheapest first. The caller stops when it has enough.

    The last takes `repair.thoroughly`, if the estimate before it is worth an `effort`. An estimate
    that `closes` the gap is put to a further test.
    """
    lagrangian, x = Lagrangian(model, duals, point), point[0]
    if not np.isfinite(lagrangian.residual).all():
        return

    def tested(found: Bound) -> Bound:
        doubtful = not found.proved and closes(found) and not _is_stationary(lagrangian, x)
        return replace(found, value=-math.inf) if doubtful else found

    def mended() -> tuple[Bound, Bound]:
        """The estimate, and what a quick repair makes of it."""
        plain = tested(_evaluated(lagrangian, *point))
        repaired = lagrangian.exact and not plain.proved and repair.quickly(lagrangian)
        return plain, _evaluated(lagrangian, *point) if repaired else plain

    near = None if model.operator.stored else _within_reach(lagrangian, *point)
    plain, found = mended()
    if model.operator.exact_adjoint:
        yield found
    if near is not None:
        yield (plain := tested(replace(plain, value=near, proved=False)))
    if lagrangian.release(_FAR * np.abs(x).max()):
        plain, found = mended()
        yield found
    if not lagrangian.exact or not (allowed := effort(plain)):
        return
    released = not allowed.is_rough and lagrangian.release(_FAR * np.abs(x))
    if (released or not found.proved) and repair.thoroughly(lagrangian, allowed):
        yield _evaluated(lagrangian, *point)


def _is_stationary(lagrangian: Lagrangian, x: Array) -> bool:
    """Whether the residual's components are small beside their terms, or how those change with x.

    An estimate charges the residual for a move of a few times x. Near x = 0 that is nothing.
    """
    usual = math.sqrt(x @ x / x.size)

    def spans(space: str) -> Array:
        own = {p: p.span() ** 2 for p in lagrangian.planes if p.region.space == space}
        return lagrangian.on_x(own, lagrangian.model.operator.column_squares)

    def is_small(squares: Array) -> bool:
        total = 0.0
        for at in _runs(x.size):
            far = np.abs(x[at] - lagrangian.corner(at)) > _REACH * (np.abs(x[at]) + usual)
            unpaid = (lagrangian.residual[at] * far) ** 2
            total += np.divide(
                unpaid, np.maximum(squares[at], unpaid), unpaid, where=unpaid > 0
            ).sum()
        return total <= _STATIONARY**2 * x.size

    squares = spans("x")  # the terms on y take products, and may not be needed
    return is_small(squares) or is_small(np.add(squares, spans("y"), out=squares))


def _runs(size: int) -> Iterator[slice]:
    return (slice(first, first + _RUN) for first in range(0, size, _RUN))


def _evaluated(lagrangian: Lagrangian, x: Array, y: Array) -> Bound:
    proved = lagrangian.exact and lagrangian.balanced()
    held = (lagrangian.residual != 0) & ~lagrangian.unheld
    # On a long x, bounds near its usual size are simply paid for: `negligible` takes much memory.
    usual = 0.0 if proved and x.size <= _RUN else math.sqrt(x @ x / x.size)
    value = size = 0.0
    negligible = cache(lagrangian.negligible)
    for at in _runs(x.size):
        residual, corner, z, paying = (
            lagrangian.residual[at],
            lagrangian.corner(at),
            x[at],
            held[at],
        )
        reach = np.abs(z) + usual
        if proved and (far := paying & (np.abs(corner) > _FAR * reach)).any():
            paying &= ~(far & negligible()[at])
        paid, left = residual[paying] * corner[paying], residual[~paying]
        value += float(paid.sum() + left @ z[~paying] - 2 * np.abs(left) @ reach[~paying])
        size += float(np.abs(paid).sum())
    for plane in lagrangian.planes:
        value += plane.offset
        size += abs(plane.offset) + float(np.abs(plane.slope * plane.of(x, y)).sum())
    value -= ROUNDING * lagrangian.model.operator.precision * size
    if not math.isfinite(value) or not (proved or _can_estimate(lagrangian, x)):
        value, proved = -math.inf, False
    curved = {p.name: p.subgradient for p in lagrangian.objectives if not p.term.is_linear}
    precise = lagrangian.model.operator.precision <= BALANCE
    provable = lagrangian.exact and precise and all(p.dual.ndim == 1 for p in lagrangian.planes)
    return Bound(value, proved, lagrangian.multipliers(held), curved, provable)


def _within_reach(lagrangian: Lagrangian, x: Array, y: Array) -> float:
    """The planes' height at the point, less what the residual could gain within reach of it.

    This estimate is sharper than a proof that leans on distant bounds, or on float32 products.
    """
    usual = math.sqrt(x @ x / x.size) or math.inf
    height = sum(plane.offset + plane.slope @ plane.of(x, y) for plane in lagrangian.planes)
    for at in _runs(x.size):
        room = np.minimum(np.abs(x[at] - lagrangian.corner(at)), _REACH * (np.abs(x[at]) + usual))
        height -= np.abs(residual := lagrangian.residual[at]) @ np.where(residual, room, 0.0)
    return float(height) if math.isfinite(height) and _can_estimate(lagrangian, x) else -math.inf


def _can_estimate(lagrangian: Lagrangian, x: Array) -> bool:
    """Whether the size of x says how far the optimum may be.

    It does not if x is 0, nor if a linear cost, however small, meets nothing that holds it back.
    """
    linear: Vectors = {p: p.slope for p in lagrangian.objectives if p.term.is_linear}
    if not (x.any() and linear):
        return bool(x.any() or not lagrangian.unheld.any())
    distant = np.abs(lagrangian.corner()) > _FAR * np.abs(x).max()
    pushed = distant & (lagrangian.on_x(linear) * lagrangian.residual > 0)
    return not (pushed.any() and (pushed & ~lagrangian.negligible(_UNOPPOSED)).any())
