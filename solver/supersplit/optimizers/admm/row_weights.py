"""How much each bound should weigh in the projection onto V: its multiplier over its slack.

A bound with slack only holds the point back, while one that pushes must be followed closely.
"""

import math

import numpy as np

from supersplit.core.fields import Array, Values
from supersplit.model.model import Model
from supersplit.optimizers.admm.settings import SETTINGS
from supersplit.presolve.workspace import Workspace

_TINY = 1e-300  # keeps 0 / 0 away


def limits(preconditioner: str) -> tuple[float, float]:
    return SETTINGS.factor_weights if preconditioner == "cholesky" else SETTINGS.cg_weights


def at_first(work: Workspace, x: Array, y: Array, least: float) -> list[Values]:
    """For every copy. The bounds that the first steps are unlikely to reach get less."""
    model = work.model
    weights: list[Values] = []
    for name, space, point in (("x", model.x, x), ("y", model.y, y)):
        root = np.sqrt(work.weights[name])
        slack = np.minimum(point - space.lower, space.upper - point).clip(min=0) * root
        error = (
            SETTINGS.first_slack * float(np.linalg.norm(point * root)) / math.sqrt(point.size)
            + _TINY
        )
        weights.append(np.maximum(error / (slack + error), least))
    return weights + [1.0] * (
        len(model.x.others)
        + len(model.y.others)
        + sum(not p.term.is_linear for p in model.objectives)
    )


def of_boxes(
    model: Model,
    reflections: list[Array],
    weights: list[Values],
    previous: list[Values],
    residual: float,
    within: tuple[float, float],
) -> list[Values]:
    """For the boxes on x and y. The error that remains is added to multiplier and slack alike."""
    multipliers, slacks = [], []
    for space, point, weight, old in zip(
        (model.x, model.y), reflections, weights, previous, strict=True
    ):
        root, nearest = np.sqrt(weight / old), space.clip(point)
        multipliers.append(np.abs(point - nearest) * old * root)
        slacks.append(np.minimum(nearest - space.lower, space.upper - nearest) * root)
    error = residual / math.sqrt(1 + sum(map(np.count_nonzero, multipliers))) + _TINY
    return [
        np.clip((multiplier + error) / (slack + error), *within) ** (1 - SETTINGS.memory)
        * old**SETTINGS.memory
        for multiplier, slack, old in zip(multipliers, slacks, previous, strict=True)
    ]
