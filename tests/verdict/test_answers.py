"""Kinds of small problem on which a solver that trusts its own progress answers wrongly."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import supersplit as ss

random_problems = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "random_problems.py")
POSITIVE = ss.Box(lower=0, on="x")


@pytest.fixture(params=[True, False], ids=["libraries", "own"])
def solve(request):
    return lambda *parts, **options: ss.solve(
        ss.Problem(*parts), libraries=request.param, **options
    )


def assert_optimal(result, least):
    assert (result.status, result.reason) == ("feasible", "converged")
    assert result.total == pytest.approx(least, rel=1e-3)
    assert result.bound <= least + 1e-9 * abs(least)


@pytest.mark.parametrize("wild", [False, True])
@pytest.mark.parametrize("libraries", [True, False])
def test_random_problems_get_true_verdicts(libraries, wild):
    verdicts = 0
    for seed in range(5000, 5030):
        drawn = random_problems["draw"](seed, wild=wild, plain=True)
        result = ss.solve(drawn.problem, libraries=libraries, max_iterations=1000)
        assert random_problems["contradictions"](drawn, result) == [], f"seed {seed}"
        verdicts += random_problems["has_verdict"](result)
    assert verdicts >= 29


@pytest.mark.parametrize("big", [1e6, 1e12, 9e18, 1e20])
@pytest.mark.parametrize("unit", [1e-6, 1.0])
def test_a_large_number_for_no_bound_hides_no_conflict(solve, big, unit):
    rows = ss.Box([2 * unit, -big, -big, -big], [big, unit, big, big], on="y")
    result = solve(np.array([[1.0, 1], [1, 1], [1, 0], [0, 1]]), [rows, ss.Box(-big, big, on="x")])
    assert result.status == "infeasible"
    assert result.proximity == pytest.approx(unit * 0.5**0.5, rel=0.1)


@pytest.mark.parametrize("noise", [1e-16, 1e-13])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_round_off_in_data_that_are_mostly_zero_is_no_conflict(solve, noise, unit):
    A = np.tri(40, 30) - np.tri(40, 30, -3)
    data = unit * (A[:, 7] + noise * np.random.default_rng(0).standard_normal(40))
    result = solve(A, [POSITIVE, ss.Box(data, data, on="y")])
    assert result.status == "feasible"
    assert result.x[7] == pytest.approx(unit, rel=1e-4)


@pytest.mark.parametrize("tiny", [1e-6, 1e-12, 1e-300])
@pytest.mark.parametrize("on", "xy")
def test_a_tiny_lower_bound_does_not_set_the_scale(solve, tiny, on):
    sets = [ss.Box(upper=[10, np.inf, np.inf], on="y"), ss.Box(lower=tiny, name="tiny", on=on)]
    A, most = np.array([[1.0, 1], [1, 0], [0, 1]]), ss.Linear([1, 2], maximize=True, on="x")
    assert_optimal(solve(A, sets, [most]), tiny - 20)


def test_a_tiny_demand_beside_ordinary_ones_is_met_or_refuted(solve):
    rows = ss.Box([50, 60, 2e-7, -np.inf], [70, 80, np.inf, 1e-7], on="y")
    assert solve(np.array([[1.0, 0], [1, 0], [0, 1], [0, 1]]), [rows]).status == "infeasible"


@pytest.mark.parametrize("penalty", [1e5, 1e9, 1e12])
def test_a_large_cost_hides_no_small_one(solve, penalty):
    A, rows = np.array([[1.0, 1, 1], [1, 0, 0]]), ss.Box([10, -np.inf], [np.inf, 4], on="y")
    assert_optimal(solve(A, [POSITIVE, rows], [ss.Linear([1, 2, penalty], on="x")]), 16)


@pytest.mark.parametrize(("cost", "top"), [(1e-4, 1e7), (1e-9, 1e12), (1e-4, 1e18), (1e-9, np.inf)])
@pytest.mark.parametrize("form", [np.array, aslinearoperator])
def test_a_small_cost_is_followed_to_its_end(solve, cost, top, form):
    sets = [ss.Box(0, [np.inf, top], on="x"), ss.Box(upper=100, on="y")]
    result = solve(form(np.array([[1.0, 0]])), sets, [ss.Linear([-1, -cost], on="x")])
    if top < np.inf:
        assert_optimal(result, -100 - cost * top)
    else:
        assert (result.status, result.reason, result.bound) == ("feasible", "unbounded", None)
        assert result.ray.tolist() == [0, 1]


@pytest.mark.parametrize(("first", "offset"), [(1990, 100), (0, 1e8), (20_000, 0)])
def test_a_fit_with_large_offsets_is_as_good_as_a_centred_one(solve, first, offset):
    t = np.arange(31.0)
    signal = 0.02 * (t - 15) ** 2 + 0.1 * np.cos(t**2)
    least = np.linalg.lstsq(np.vander(t - 15, 3), signal)[1][0] / t.size
    result = solve(np.vander(first + t, 3), [], [ss.SquaredDeviation(offset + signal, on="y")])
    assert result.total == pytest.approx(least, rel=1e-3)


A = np.random.default_rng(0).random((8, 4))
COUNTS = np.array([5, 12, 9, 11, 13, 8, 14, 6.0])


@pytest.mark.parametrize("start", [None, 1e12])
def test_an_optimum_of_zero_with_bounds_of_zero(solve, start):
    result = solve(A, [ss.Box(lower=0, on="y")], [ss.Linear(COUNTS @ A, on="x")], start=start)
    assert result.reason == "converged"
    assert abs(result.total) < 1e-9


def test_an_operator_in_single_precision_converges_by_the_estimate(solve):
    single = A.astype(np.float32)
    products = (lambda x: single @ x.astype("f4")), (lambda y: y.astype("f4") @ single)
    operator = LinearOperator(A.shape, *products, dtype="f4")
    result = solve(operator, [], [ss.SquaredDeviation(COUNTS, on="y")])
    assert result.reason == "converged"
    assert result.total == pytest.approx(np.linalg.lstsq(A, COUNTS)[1][0] / 8, rel=1e-3)


def likelihood(y):
    return sum(mean - count * math.log(mean) for mean, count in zip(y, COUNTS, strict=True))


@pytest.mark.parametrize("method", ["auto", "lbfgs", "admm", "alternating", "cq", "cimmino"])
def test_a_derivative_is_taken_only_where_its_function_is_defined(method):
    def derivative(y):
        assert y.min() > 0
        return 1 - COUNTS / y

    least = minimize(lambda x: likelihood(A @ x), np.ones(4), bounds=[(1e-9, None)] * 4).fun
    own = ss.CustomObjective(likelihood, derivative, on="y")
    result = ss.solve(ss.Problem(A, [POSITIVE, ss.Box(upper=99, on="y")], [own]), method=method)
    assert result.total == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "admm", "alternating"])
def test_a_function_that_is_nowhere_defined_is_named(method):
    own = ss.CustomObjective(lambda y: np.nan, lambda y: np.nan * y, name="mine", on="y")
    result = ss.solve(ss.Problem(A, [ss.Box(1, 99, on="y")], [own]), method=method)
    assert (result.reason, result.bound) == ("stalled", None)
    assert "mine" in result.notes[-1]
    assert "defined" in result.notes[-1]


def test_a_raised_eud_leaves_the_origin():
    """Each dose is at most its own bound, and the harmonic mean of 2 and 6 is 3."""
    sets = [POSITIVE, ss.Box(upper=[2, 6], on="y")]
    result = ss.solve(ss.Problem(np.eye(2), sets, [ss.EUD(-1, on="y")]))
    assert result.total == pytest.approx(-3, rel=1e-3)


@pytest.mark.parametrize(
    "ball",
    [
        ss.CustomSet(lambda x: x / max(1, np.linalg.norm(x)), on="x"),
        ss.Sublevel(lambda x: x @ x, 1, derivative=lambda x: 2 * x, on="x"),
    ],
)
def test_a_set_of_the_users_converges_with_no_bound(ball):
    result = ss.solve(ss.Problem(A, [ball], [ss.Linear([1, 2, 2, 4], on="x")]))
    assert (result.reason, result.bound) == ("converged", None)
    assert result.total == pytest.approx(-5, rel=1e-3)


def test_a_function_of_the_users_that_falls_for_ever_is_given_up():
    own = ss.CustomObjective(lambda x: -x.sum(), lambda x: -np.ones(4), on="x")
    result = ss.solve(ss.Problem(A, [ss.Box(lower=1, on="y")], [own]), max_iterations=2000)
    assert (result.status, result.reason, result.ray) == ("feasible", "stalled", None)
