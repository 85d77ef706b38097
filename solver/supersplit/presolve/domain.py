"""A first point at which the objectives are defined."""

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import NO_BOUND, Array
from supersplit.model.model import Model


def into_domain(model: Model, x: Array, y: Array) -> tuple[Array, Array]:
    """The point itself, or a near one further inside the box on x at which the total is finite."""
    if np.isfinite(model.total(model.values(x, y))):
        return x, y
    lower, upper = model.x.lower, model.x.upper
    closed = (lower > -NO_BOUND) & (upper < NO_BOUND)
    inward = np.where(closed, (lower + upper) / 2 - x, np.where(upper < NO_BOUND, -1.0, 1.0))
    image = model.operator.matvec(inward)
    for length in np.logspace(-2, 12, 8):
        trial = model.x.clip(x + length * inward)
        within = np.array_equal(trial, x + length * inward)
        moved = y + length * image if within else model.operator.matvec(trial)
        if np.isfinite(model.total(model.values(trial, moved))):
            return trial, moved
    names = [name for name, value in model.values(x, y).items() if not np.isfinite(value)]
    if (empty := model.operator.row_squares() == 0).any():
        lit = model.values(x + inward, np.where(empty, 1.0, y + image))
        if np.isfinite(model.total(lit)):
            raise BreakdownError(
                f"{', '.join(names)} is infinite for every x, as some of its rows of A are empty. "
                "Leave those rows out, or give the term a background."
            )
    raise BreakdownError(
        f"No point was found at which {', '.join(names)} is defined; give a start."
    )
