"""Checks a point with NumPy and SciPy. A problem is only read here: no code of the solver runs.

It knows the terms that the cases use, and raises an error at any other.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

FLOORS = {"squared-deviation": -np.inf, "squared-overdose": 0.0}  # of the excess that is squared


class Judged(NamedTuple):
    proximity: float  # to the boxes and the bounds on means
    missed: list  # the blocks whose dose-volume goal is not met
    values: list  # of the objectives
    total: float


def bounds(problem, space):
    """What all the boxes on x, or on y, leave of each entry."""
    size = problem.shape[space == "x"]
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    for box in problem.constraints:
        region = problem.regions[box.target]
        if box.kind == "box" and region.space == space:
            lower[region.index] = np.maximum(lower[region.index], box.lower)
            upper[region.index] = np.minimum(upper[region.index], box.upper)
    return lower, upper


def differences(shape, cells):
    """For each axis, the matrix of differences to the next cell, where that is among `cells`."""
    place = np.full(np.add(shape, 1), -1)
    where = np.array(np.unravel_index(cells, shape))
    place[tuple(where)] = np.arange(cells.size)
    matrices = []
    for step in np.eye(len(shape), dtype=int):
        after = place[tuple(where + step[:, None])]
        rows = np.flatnonzero(after >= 0)
        entries = np.repeat([1.0, -1.0], rows.size), (np.tile(rows, 2), np.r_[rows, after[rows]])
        matrices.append(sp.csr_array(entries, shape=(cells.size, cells.size)))
    return matrices


def value(problem, objective, z):
    if objective.kind == "mean":
        return z.mean()
    if objective.kind == "tv":
        cells = problem.regions[objective.target].index
        return np.sqrt(sum((D @ z) ** 2 for D in differences(problem.y_shape, cells))).sum()
    return np.mean((z - objective.reference).clip(min=FLOORS[objective.kind]) ** 2)


def entries(problem, term, point):
    region = problem.regions[term.target]
    return point[region.space][region.index]


def shortfall(problem, point):
    """The proximity, and the blocks that miss a dose-volume goal."""
    squares = {s: np.sum((z - z.clip(*bounds(problem, s))) ** 2) for s, z in point.items()}
    missed = []
    for term in problem.constraints:
        z = entries(problem, term, point)
        if term.kind == "mean" and term.lower is None:
            excess = max(z.mean() - term.upper, 0)
            squares[problem.regions[term.target].space] += z.size * excess**2
        elif term.kind == "dose-volume" and term.at_most is None:
            missed += [term.target] if np.mean(z >= term.dose) < term.at_least else []
        elif term.kind != "box":
            raise NotImplementedError(f"{term.label} cannot be judged here")
    return sum(map(np.sqrt, squares.values())), missed


def proximity(problem, x):
    return shortfall(problem, {"x": x, "y": problem.A @ x})[0]


def judge(problem, x):
    point = {"x": x, "y": problem.A @ x}
    values = [value(problem, aim, entries(problem, aim, point)) for aim in problem.objectives]
    total = np.dot([aim.weight for aim in problem.objectives], values)
    return Judged(*shortfall(problem, point), values, total)
