"""Where a superiorized run begins. Outside an objective's domain no perturbation knows the way."""

import math
from contextlib import suppress

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array
from supersplit.methods.base import Basic, S
from supersplit.model.model import Model
from supersplit.presolve.domain import into_domain

_STRIDES = 4.0 ** np.arange(15)  # up to a billion times the way into the domain


def start_in_domain(basic: Basic[S], x: Array) -> S:
    """The basic algorithm's first state: at x, or near it where the objectives are finite."""
    state, model = basic.start(x), basic.model
    first = basic.report(state)
    if not math.isfinite(model.total(first.objectives)):
        with suppress(BreakdownError):  # the projections may yet lead there
            inside = into_domain(model, first.x, model.operator.matvec(first.x))[0]
            return basic.start(_deeper(model, first.x, inside))
    return state


def _deeper(model: Model, outside: Array, inside: Array) -> Array:
    """Go on from the domain's edge while the total falls: steps take their size from x."""
    points = list[tuple[Array, float]]()
    for stride in _STRIDES:
        x = model.x.clip(outside + stride * (inside - outside))
        total = model.total(model.values(x, model.operator.matvec(x)))
        if points and not total < points[-1][1]:
            break
        points.append((x, total))
    return points[-1][0]
