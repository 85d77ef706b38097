"""The steps on x and on y, which set themselves at the end of each epoch."""

import math

import numpy as np

from supersplit.core.fields import Array
from supersplit.optimizers.pdhg.proximal import Variable
from supersplit.optimizers.pdhg.settings import SETTINGS


def next_epoch(steps: int) -> int:
    return steps + max(min(steps, SETTINGS.epoch), int(SETTINGS.epoch_share * steps))


def _sampled(vector: Array) -> Array:
    return vector[:: vector.size // SETTINGS.sample | 1]


def sample(v: Variable) -> Array:
    """Two rows: some entries of the proposal, and of the terms' subgradient there."""
    proposal = _sampled(v.proposal)
    return np.array([proposal, _sampled(v.multiplier) + (_sampled(v.point) - proposal) / v.step])


def _ratio(pair: Array) -> float:
    """NaN if both rows are zero, and infinite if only the second is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(*np.linalg.norm(pair, axis=1)))


def _toward(step: float, wanted: float, least: float, most: float) -> float:
    """Half the way, in logarithms."""
    if math.isnan(wanted):
        return step
    factor = math.sqrt(min(max(wanted, least), most) / step)
    return step * min(max(factor, 1 / SETTINGS.most_change), SETTINGS.most_change)


def adapt(x: Variable, y: Variable, earlier: list[Array], shifts: Array, box: Array | None) -> None:
    """Move each step toward the secant of its terms: the inverse of their curvature.

    `earlier` are the samples of an epoch ago, and `shifts` bound the ratio of the steps. If there
    are objectives on x, `box` is what the box adds to their subgradient.
    """
    now = sample(x)
    on_x = SETTINGS.secant_step * _ratio(now - earlier[0])
    if box is not None:
        now[1] -= _sampled(box)
        if 0 < (usual := SETTINGS.usual_step * _ratio(now)) < math.inf:
            on_x = math.sqrt(on_x * usual) if 0 < on_x < math.inf else usual
    on_y = _ratio(sample(y) - earlier[1])
    least, most = shifts.tolist()
    x.step = _toward(x.step, on_x, y.step / most, math.inf if box is not None else y.step / least)
    y.step = _toward(y.step, on_y, least * x.step, most * x.step)
