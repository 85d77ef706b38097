"""The default tolerance: a share of the usual size of the bounds that matter.

A bound that excludes 0 is a demand, and is meant as written. One that allows 0 is a limit, and
may be a large number written for "no bound". Either may be round-off in computed data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import NO_BOUND, Array, Values
from supersplit.core.meter import Cost, metered
from supersplit.model.model import Model, Space
from supersplit.model.options import Options
from supersplit.objectives.linear import Linear
from supersplit.objectives.quadratic import Quadratic
from supersplit.operators.base import Operator
from supersplit.operators.deferred import unread, unread_parts
from supersplit.operators.foreign import parts
from supersplit.operators.matrix import Matrix
from supersplit.presolve.scale import STAND_IN
from supersplit.sets.ball import Ball
from supersplit.sets.dose_volume import DoseVolumeBound
from supersplit.sets.eud import EUDBound
from supersplit.sets.linear import MeanBound
from supersplit.verdict.rounding import BALANCE

_SHARE = 1e-5  # of the usual bound: under a thousandth of a Gy, and within first-order reach
_LEAST_SHARE = 1e-4  # of the least bound, where factors make digits cheap
_SMALL = 1000  # rows and columns together, up to which they do
_ROUND_OFF = 1e-12  # of the largest demand: a smaller bound stands for 0
_SPREAD = 1e3  # limits beyond this multiple of the usual demand, or the least limit, have no say
_REACHABLE = 1e-11  # of the sizes that a solution will have: less could be lost in rounding
_LAST_DIGITS = 1e-14  # of the terms of a sum: what rounding leaves of it, if they cancel
_SUSPECT = 1e-6  # of the size of x: bounds on y under this are held against the size of A
_SINGLE = 4 * float(np.finfo(np.float32).eps)  # the error of a short computation in float32
_WRITTEN_BITS, _WRITTEN_DIGITS = 20, 5  # a number that needs no more was written, not rounded


@dataclass(frozen=True)
class _Sizes:
    """Of the bounds in one space. `usual` is 0 if there are none."""

    usual: float = 0.0
    least: float = np.inf
    largest: float = 0.0
    whole: float = 0.0


def default_tolerance(model: Model, options: Options) -> float:
    on_x, on_y = _sizes(model.x), _sizes(model.y)
    x_aim, y_aim = _aim(model, "x"), _aim(model, "y")
    if _is_round_off(on_x.largest, x_aim):
        on_x = _Sizes()
    x_size = max(on_x.usual, x_aim)
    reach = x_size * _gain(model.operator) if 0 < on_y.largest < _SUSPECT * x_size else 0.0
    if on_y.usual and not _is_round_off(on_y.largest, max(reach, y_aim)):
        sizes, floor = on_y, 0.0
    else:
        sizes, floor = on_x, _REACHABLE * max(reach, y_aim) if on_y.usual else 0.0
    wanted = usual = _SHARE * (sizes.usual or 1.0)
    if _is_factorised(model, options):
        others = on_x.least if model.x.others else np.inf
        wanted = min(wanted, _LEAST_SHARE * min(sizes.least, others))
    if wanted < usual and _is_single(model.operator):
        equal = model.y.lower[model.y.lower == model.y.upper]
        floor = max(floor, min(usual, _SINGLE * float(np.linalg.norm(equal))))
    floor = max(floor, _REACHABLE * sizes.whole, _single_error(model.y))
    return float(f"{max(wanted, floor):.2g}")


def _is_round_off(size: Values, scale: float) -> NDArray[np.bool_]:
    """Whether a bound stands for 0 beside numbers of this scale. A tiny one is likelier to."""
    return np.less(size, max(_LAST_DIGITS * scale, _ROUND_OFF * min(scale, 1.0)))


def _aim(model: Model, space: str) -> float:
    """The size of the entries toward which the objectives on a space draw it; 0 if unknown."""
    terms = [placed.term for placed in model.objectives if placed.region.space == space]
    sizes = [_usual_size(getattr(term, "reference", None)) for term in terms]
    slopes = [t.weight * _usual_size(t.coefficients) for t in terms if isinstance(t, Linear)]
    bends = [t.weight * _usual_size(t.matrix.diagonal()) for t in terms if isinstance(t, Quadratic)]
    if slopes and any(bends):
        sizes.append(max(slopes) / max(bends))
    return max(sizes, default=0.0)


def _usual_size(values: object) -> float:
    sizes = np.abs(np.ravel(values)) if isinstance(values, float | np.ndarray) else np.zeros(0)
    return _usual(sizes[sizes > 0])


def _gain(operator: Operator) -> float:
    """The usual length of a row, from one product. A matrix that is in its file stays there."""
    if unread_parts(operator):
        return 1.0
    with metered(Cost()):
        return _usual_size(operator.matvec(np.random.default_rng(0).normal(size=operator.shape[1])))


def _is_single(operator: Operator) -> bool:
    """Whether any entries of A are stored in float32."""
    matrices = [part for part in parts(operator) if isinstance(part, Matrix)]
    holders = [deferred.source if (deferred := unread(m)) else m.matrix for m in matrices]
    return any(holder.dtype == np.float32 for holder in holders)


def _single_error(space: Space) -> float:
    """How far rounding to float32 may have moved the demands from where they can all be met.

    The errors of equations add up, as none can give way. Of other demands, the largest counts.
    """
    at = np.flatnonzero((space.lower > 0) | (space.upper < 0))
    lower, upper = space.lower[at], space.upper[at]
    sizes = np.maximum(lower, -upper)
    fractions, powers = np.frexp(sizes)
    single = fractions == fractions.astype(np.float32)
    digits = sizes / 10 ** np.floor(np.log10(sizes) + 1 - _WRITTEN_DIGITS)
    written = (digits % 1 == 0) | ((sizes % 1 == 0) & (powers <= np.finfo(np.float32).nmant))
    long = np.ldexp(fractions[single & ~written], _WRITTEN_BITS) % 1 != 0
    if 2 * long.sum() <= long.size:  # 15 in 16 of rounded numbers are long
        return 0.0
    equations = float(np.linalg.norm(sizes[single & (lower == upper)]))
    return _SINGLE * max(equations, float(sizes[single].max()))


def _is_factorised(model: Model, options: Options) -> bool:
    operator = model.operator
    chosen = options.method == options.preconditioner == "auto"
    return (
        chosen
        and options.steps.kind in ("auto", "none")
        and sum(operator.shape) <= _SMALL
        and operator.exact_adjoint
        and operator.precision <= BALANCE
        and all(placed.term.conic(placed.region.size) for placed in model.terms)
    )


def _sizes(space: Space) -> _Sizes:
    signed = [space.lower[space.lower > -NO_BOUND], -space.upper[space.upper < NO_BOUND]]
    for placed in space.others:
        signed.append(np.abs(placed.term.project(np.zeros(placed.region.size))))
        match placed.term:  # limits on a statistic of the entries, in their unit
            case (
                DoseVolumeBound(at_most=float(), dose=limit)
                | MeanBound(upper=float(limit))
                | EUDBound(upper=float(limit))
            ):
                signed.append(np.full(placed.region.size * (0 < limit < NO_BOUND), -limit))
    bounds = np.concatenate(signed)
    demands, limits = bounds[bounds > 0], -bounds[bounds < 0]
    limits = limits[limits < max(STAND_IN, _SPREAD * _usual(demands))]
    widest = limits.max(initial=0.0)
    if widest < STAND_IN:
        demands, limits = (sizes[~_is_round_off(sizes, widest)] for sizes in (demands, limits))
    largest = max(demands.max(initial=0.0), _usual(limits))
    demands, limits = (sizes[sizes > _ROUND_OFF * largest] for sizes in (demands, limits))
    anchor = _usual(demands) or limits.min(initial=np.inf)
    counted = np.concatenate([demands, limits[limits <= _SPREAD * anchor]])
    radii = [p.term.radius for p in space.others if isinstance(p.term, Ball) and p.term.radius]
    least = min([counted.min(initial=np.inf), *radii])
    whole = max(float(np.linalg.norm(demands)), largest)
    return _Sizes(_usual(counted), float(least), float(counted.max(initial=0.0)), whole)


def _usual(sizes: Array) -> float:
    return float(np.median(sizes)) if sizes.size else 0.0
