"""The default method takes every registered set and objective."""

import numpy as np
import pytest
from scipy.optimize import minimize

import supersplit as ss
from catalogue.samples import GRID, REGION, SIZE, every
from supersplit.objectives.base import OBJECTIVES
from supersplit.sets.base import SETS

A = np.eye(SIZE) + 0.1 * np.random.default_rng(0).normal(size=(SIZE, SIZE))
START = np.linspace(-1, 3, SIZE)


@every(SETS)
def test_each_set_is_reached(sample):
    on = "x" if isinstance(sample(), ss.MinimumMonitorUnits) else "y"
    problem = ss.Problem(A, [sample(on=on)], y_shape=GRID)
    result = ss.solve(problem, start=START, tolerance=1e-4, max_iterations=3000)
    assert result.status == "feasible"
    assert sample().bound(REGION).violation(result.x if on == "x" else A @ result.x) < 1e-3


@every(OBJECTIVES)
def test_each_objective_falls_as_far_as_with_a_general_optimiser(sample):
    objective = sample().bound(REGION)
    lower, upper = np.abs(START) + 0.2, np.abs(START) + 0.9
    problem = ss.Problem(A, [ss.Box(lower, upper, on="y")], [sample(on="y")], y_shape=GRID)
    result = ss.solve(problem, tolerance=1e-4, max_iterations=3000)

    def f(y):
        return objective.factor * objective.value(y)

    least = minimize(f, (lower + upper) / 2, bounds=np.transpose([lower, upper])).fun
    assert result.status == "feasible"
    assert max(f(A @ result.x), least) == pytest.approx(least, rel=0.01, abs=1e-3)
