"""What is taken from the sizes of the data: a metric for x, and a penalty parameter."""

import math

import numpy as np

from supersplit.core.fields import Array
from supersplit.model.duals import Duals
from supersplit.optimizers.multipliers.merit import Merit, Penalty, is_kink_on_x
from supersplit.optimizers.multipliers.settings import SETTINGS
from supersplit.presolve.scale import typical_size
from supersplit.presolve.workspace import EVEN, Workspace


def _usual(z: Array) -> float:
    return float(np.linalg.norm(z)) / math.sqrt(np.count_nonzero(z) or 1)


def columns(work: Workspace, merit: Merit, x: Array, y: Array) -> Array:
    """The units of x in which the merit's Hessian has an even diagonal."""
    # Full column scaling overdrives the variables that the working rows barely see.
    usual = np.median(work.weights["x"])
    ratio = work.weights["x"] / usual
    plain: Array = np.full(x.size, usual * np.maximum(ratio**0.25, ratio / EVEN))
    if not merit.objectives:
        return plain**-0.5
    generator = np.random.default_rng(0)
    dx, dy = (
        SETTINGS.probe * (_usual(z) or 1.0) * generator.choice([-1, 1], z.size) for z in (x, y)
    )
    ends = [(x + sign * dx, y + sign * dy) for sign in (1, -1)]
    if not all(merit.is_defined(*end) for end in ends):
        dx, dy = (SETTINGS.probe * np.sign(d) * np.abs(z) for d, z in ((dx, x), (dy, y)))
        ends = [(x + sign * dx, y + sign * dy) for sign in (1, -1)]
    (ahead_x, ahead_y), (behind_x, behind_y) = (merit.slopes(*end) for end in ends)
    on_x = np.abs(ahead_x - behind_x) / np.where(dx, np.abs(dx), np.inf)
    on_y = np.abs(ahead_y - behind_y) / np.where(dy, np.abs(dy), np.inf)
    curvature = (on_x + work.model.operator.column_squares(on_y)) / 2
    if not (curvature > 0).any():
        return plain**-0.5
    floor = SETTINGS.least_curvature * np.median((curvature / plain)[curvature > 0]) * plain
    scale: Array = np.maximum(curvature, floor) ** -0.5
    return scale


def first_penalty(
    work: Workspace, x: Array, y: Array, duals: Duals | None, softness: float
) -> Penalty:
    """The bounds that may be active each give way a little, to balance the objectives."""
    model = work.model
    sensitivity, rhos = 0.0, {}
    for placed in (p for p in model.objectives if p.term.weight):
        z = placed.of(x, y)
        size = _usual(z) or typical_size(model.x if placed.region.space == "x" else model.y) or 1.0
        slope = np.abs(placed.term.gradient(z))
        sensitivity += placed.term.weight * (float(slope @ np.abs(z)) or float(slope.sum()) * size)
        if not (placed.term.smooth or is_kink_on_x(placed)):
            rhos[placed.name] = (_usual(slope) or 1.0) / (softness * size)
    size = _usual(y * work.weights["y"] ** 0.5) or typical_size(model.y) or 1.0
    active = max(min(model.operator.shape) / 4, 1)
    rho = (sensitivity or 1.0) / (active * softness * size**2)
    own = Duals(np.zeros(y.size))
    if duals:
        own = Duals(
            duals.box if work.rows is None else duals.box[work.rows], duals.sets, duals.objectives
        )
    return Penalty(own, rho, rhos)
