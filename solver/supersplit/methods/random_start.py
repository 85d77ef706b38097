"""Random first points that are worth solving from, where x has a floor and no ceiling.

A nonconvex run keeps much of its start. One that is uniform in x spends as much on the entries
that do harm as on those that help, and ends higher than a run from the origin does.
"""

import numpy as np

from supersplit.core.fields import NO_BOUND, Array
from supersplit.model.model import Model

_STEPS = 3  # each draws anew, and makes up for what the last left out
_LENGTHS = 2.0 ** np.arange(-12, 4)  # of Polyak's step, tried along each direction


def has_only_floors(model: Model) -> bool:
    return bool((model.x.lower > -NO_BOUND).all() and (model.x.upper >= NO_BOUND).all())


def random_descent(model: Model, x: Array, generator: np.random.Generator) -> Array:
    """A few steps from x, along gradients whose entries are scaled at random.

    They lower the distance to the sets on y, or the total once those are met. Entries only rise.
    """
    operator = model.operator
    y = operator.matvec(x)
    for _ in range(_STEPS):
        toward_sets = model.y.distance(y) > 0
        level = _merit(model, x, y, toward_sets)
        downhill = np.maximum(-_gradient(model, x, y, toward_sets), 0.0)
        way = generator.exponential(size=x.size) * downhill
        if not (way.any() and 0 < abs(level) < np.inf):
            break
        way *= abs(level) / (way @ downhill)
        image = operator.matvec(way)
        merits = [_merit(model, x + t * way, y + t * image, toward_sets) for t in _LENGTHS]
        length = _LENGTHS[np.argmin(np.nan_to_num(merits, nan=np.inf))]
        x, y = x + length * way, y + length * image
    return x


def _merit(model: Model, x: Array, y: Array, toward_sets: bool) -> float:
    return model.y.distance(y) ** 2 / 2 if toward_sets else model.total(model.values(x, y))


def _gradient(model: Model, x: Array, y: Array, toward_sets: bool) -> Array:
    if toward_sets:
        return model.operator.rmatvec(y - model.y.sweep(y))
    parts = {"x": np.zeros_like(x), "y": np.zeros_like(y)}
    for p in model.objectives:
        parts[p.region.space][p.region.index] += p.term.factor * p.term.gradient(p.of(x, y))
    gradient: Array = parts["x"] + model.operator.rmatvec(parts["y"])
    return gradient
