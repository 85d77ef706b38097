"""What follows from the scale of the data: the options' defaults, and the first points."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import unknown, within
from supersplit.core.fields import NO_BOUND, Array, flattened
from supersplit.methods.base import for_denoisers, with_method_defaults
from supersplit.methods.random_start import has_only_floors, random_descent
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.start import WarmStart
from supersplit.presolve.scale import typical_size
from supersplit.run.tolerance import default_tolerance


def resolve(problem: Problem, options: Options) -> Options:
    """The options with every default filled in. Raises InputError if they do not fit the problem.

    It takes at most one product with A, and reads no matrix that is still in its file.
    """
    options = with_method_defaults(for_denoisers(problem.model, options))
    start, size = options.start, problem.shape[1]
    with within("start"):
        if isinstance(start, np.ndarray) and start.shape != (size,):
            options = replace(options, start=flattened(start, size, problem.x_shape))
        elif isinstance(start, WarmStart):
            options = replace(
                options, start=replace(start, x=flattened(np.ravel(start.x), size, None))
            )
    names = [placed.name for placed in problem.model.sets()] if options.loosen else []
    for name in options.loosen or ():
        if name not in names:
            with within("loosen"):
                raise unknown("constraint", name, names)
    if options.tolerance is None:
        options = replace(options, tolerance=default_tolerance(problem.model, options))
    if options.seed is None and options.starts > 1:
        options = replace(options, seed=0)
    return options


def first_point(model: Model, options: Options, index: int) -> Array:
    """Start number `index`, which depends on the seed and the index alone.

    Start 0 is `start` if given, and with no seed the point of the box nearest to the origin. A
    random start is uniform in the box on x. Where that is open, it takes the width at which A x
    is about as large as the sets on y. On a nonconvex problem, `auto` and `superiorized` keep the
    origin as the first of several starts, and draw the others by `random_descent` if they can.
    """
    space = model.x
    if index == 0 and (start := options.start) is not None:
        return np.full(space.size, start.x if isinstance(start, WarmStart) else start, np.float64)
    origin = space.clip(np.zeros(space.size))
    local = options.method in ("auto", "superiorized") and not model.is_convex
    if options.seed is None or (local and index == 0 and options.starts > 1):
        return origin
    if local and has_only_floors(model):
        drawn = random_descent(model, origin, np.random.default_rng([options.seed, index]))
        if not np.array_equal(drawn, origin):
            return drawn
    uniform = np.random.default_rng([options.seed, index]).random(space.size)
    below, above = space.lower > -NO_BOUND, space.upper < NO_BOUND
    width = 1.0 if below.all() and above.all() else _width(model, below | above)
    low = np.where(below, space.lower, np.where(above, space.upper - width, -width / 2))
    high = np.where(above, space.upper, low + width)
    point: Array = low + uniform * (high - low)
    return point


def _width(model: Model, one_sided: NDArray[np.bool_]) -> float:
    probe = np.random.default_rng(0).random(model.x.size) - np.where(one_sided, 0.0, 0.5)
    reach = float(np.abs(model.operator.matvec(probe)).max())
    size = typical_size(model.y)
    return size / reach if size and reach else typical_size(model.x) or 1.0
