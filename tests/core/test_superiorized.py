"""The method `superiorized`, against `auto`'s proved optima and against plain algebra."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit import gallery
from supersplit.methods.half_spaces import HalfSpaces
from supersplit.model.options import Options
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver

METHOD = {"method": "superiorized", "max_iterations": 5000}


@pytest.fixture(scope="module")
def plan():
    return gallery.build("planning", 28)


@pytest.fixture(scope="module")
def least(plan):
    return ss.solve(plan).bound


def excess(problem, x):
    """From the arrays alone."""
    points = {"x": x, "y": problem.A @ x}
    sides = ((box, problem.regions[box.target]) for box in problem.constraints)
    pairs = ((box, points[region.space][region.index]) for box, region in sides)
    return max(max(np.max(box.lower - z), np.max(z - box.upper)) for box, z in pairs)


@pytest.mark.parametrize(("weights", "doses"), [(1, 1), (1e4, 1), (1e-2, 1e3)])
def test_a_plan_ends_near_the_least_total_in_any_units(plan, least, weights, doses):
    boxes = [replace(b, lower=doses * b.lower, upper=doses * b.upper) for b in plan.constraints]
    problem = replace(plan, A=plan.A * (doses / weights), constraints=boxes)
    result = ss.solve(problem, tolerance=0.01 * doses, **METHOD)
    assert (result.status, result.reason) == ("feasible", "converged")
    assert excess(problem, result.x) <= 0.01 * doses
    assert result.total <= 1.05 * doses * least
    assert result.products <= 3000
    assert result.bound is None


def test_it_is_feasible_in_a_tenth_of_the_plain_iterations(plan):
    problem = replace(plan, objectives=[])
    ours = ss.solve(problem, tolerance=0.01, **METHOD)
    most = 10 * ours.iterations
    plain = ss.solve(problem, method="alternating", tolerance=0.01, max_iterations=most)
    assert (ours.status, plain.status) == ("feasible", "unfinished")


def test_each_subvector_ends_lower_than_the_basic_algorithm_leaves_it(plan):
    beams = [ss.TotalVariation(on=block) for block in plan.blocks if block.space == "x"]
    problem = replace(plan, objectives=[*plan.objectives, *beams])
    basic, lowered = (ss.solve(problem, steps=steps, **METHOD) for steps in ("none", "auto"))
    assert basic.status == lowered.status == "feasible"
    assert len(basic.objectives) > 2
    assert all(lowered.objectives[name] < value for name, value in basic.objectives.items())


def test_the_papers_instance_is_levelled_in_few_iterations():
    """Its least total is 0. benchmarks/superiorization.py compares the runs at full size."""
    problem = gallery.build("paper-imrt", 16)
    basic = ss.solve(problem, method="alternating", steps="none", seed=0)
    ours = ss.solve(problem, seed=0, **METHOD)
    assert basic.status == ours.status == "feasible"
    assert all(ours.objectives[name] < 0.01 * value for name, value in basic.objectives.items())
    assert 5 * ours.iterations < basic.iterations


def test_it_runs_on_products_alone():
    problem = gallery.build("ct", 24)
    A = aslinearoperator(problem.operator)
    result = ss.solve(replace(problem, A=A), preconditioner="none", **METHOD)
    assert (result.status, result.reason) == ("feasible", "converged")
    assert result.cg_iterations > 2 * result.iterations
    assert result.total <= 1.05 * ss.solve(replace(problem, A=problem.operator.entries())).bound


def test_the_rotation_of_the_paper_is_solved():
    assert_allclose(ss.solve(gallery.build("paper-rotation"), **METHOD).x, [9, 1], atol=1e-3)


def test_a_problem_with_no_solution_ends_by_itself():
    result = ss.solve(gallery.build("planning-infeasible", 24), **METHOD)
    assert (result.status, result.reason) == ("unfinished", "stalled")
    assert result.iterations < 1000


def test_equations_with_noise_are_met_to_the_noise():
    random = np.random.default_rng(0)
    A, noise = random.normal(size=(200, 20)), random.normal(size=200)
    b = A @ np.ones(20) + noise
    result = ss.solve(ss.Problem(A, [ss.Box(b, b, on="y")]), tolerance=1.1 * 200**0.5, **METHOD)
    assert result.status == "feasible"
    assert np.linalg.norm(A @ result.x - b) <= 1.1 * 200**0.5


def test_a_sublevel_set_is_met(plan, least):
    even = ss.Sublevel("tv", 1.5 * least, on="target")
    result = ss.solve(replace(plan, constraints=[*plan.constraints, even]), steps="none", **METHOD)
    assert result.status == "feasible"
    assert result.total <= 1.501 * least


def test_a_resumed_run_repeats_the_unbroken_one(plan):
    options, saved = Options(method="superiorized", tolerance=0.01, max_iterations=150), []
    whole = Solver(plan, options).run(0, Hooks(checkpoint=saved.append, interval=0))
    for checkpoint in saved[5::40]:
        resumed = Solver(plan, options).run(0, resume=checkpoint)
        assert_array_equal(resumed.history.proximity, whole.history.proximity)
        assert_array_equal(resumed.x, whole.x)


def test_half_spaces_give_the_nearest_point_of_their_intersection():
    random = np.random.default_rng(0)
    normals, offsets, weights = random.normal(size=(4, 6)), random.random(4), 1 + random.random(6)
    half_spaces = HalfSpaces()
    for normal, offset in zip(normals, offsets, strict=True):
        half_spaces.add(normal, offset, normal / weights, weights)
    inside = {"type": "ineq", "fun": lambda z: normals @ z - offsets}
    nearest = minimize(lambda z: weights @ z**2, np.zeros(6), constraints=inside, tol=1e-12).x
    found = half_spaces.combined(half_spaces.multipliers(np.zeros(6), limit=1e9))
    assert_allclose(found, nearest, atol=1e-5)
