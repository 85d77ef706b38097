"""The default tolerance."""

import numpy as np
import pytest
import scipy.sparse as sp

import supersplit as ss
from supersplit.model.options import Options
from supersplit.run.tolerance import default_tolerance

INF = np.inf


def tolerance(sets, **options):
    return default_tolerance(ss.Problem(np.eye(3), sets).model, Options(**options))


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        ([10, 20, 30], INF, 2e-4),
        (-INF, [10, 20, 30], 2e-4),
        ([2, -1e6, -1e12], [1e20, 2, 1e6], 2e-5),
        ([1e-17, 1e-16, 5], INF, 5e-5),
        (-INF, [1, 9e5, 9e5], 1e-5),
        ([3e8, 0, 0], [INF, 3e8, 3e8], 3e3),
        (0, 1e9, 1e-5),
        ([1e-9, 1e-9, 100], INF, 1e-9),
    ],
)
def test_it_is_a_share_of_the_bounds_that_matter(lower, upper, expected):
    assert tolerance([ss.Box(lower, upper, on="y")], method="cq") == expected


@pytest.mark.parametrize(
    "limit",
    [
        ss.MeanBound(upper=20, on="y"),
        ss.EUDBound(8, upper=20, on="y"),
        ss.DoseVolumeBound(20, at_most=0.4, on="y"),
    ],
)
def test_a_limit_on_a_statistic_counts_like_one_on_each_entry(limit):
    assert tolerance([limit], method="cq") == 2e-4


def test_bounds_on_x_stand_in_for_none_or_for_round_off():
    on_x = ss.Box(0, 400, on="x")
    assert tolerance([on_x]) == tolerance([on_x, ss.Box(1e-16, on="y")]) == 4e-3


def test_a_small_program_is_held_to_its_least_bound():
    rows = [ss.Box([1e-3, 20, 30], on="y")]
    assert tolerance(rows) == 1e-7
    assert tolerance(rows, method="cq") == tolerance(rows, steps="geometric") == 2e-4
    assert tolerance([ss.Ball(500.0, radius=0.01, on="y")]) == 1e-6


NOISE = 2e-16 * np.random.default_rng(0).normal(size=10_000)


@pytest.mark.parametrize(
    ("gain", "sets", "aims", "expected"),
    [
        (1, [ss.Box(-1, 1, on="x")], [], 1e-5),
        (1e6, [ss.Box(-2, 2, on="x")], [], 2e-5),
        (1, [], [ss.SquaredDeviation(3, on="x")], 1e-5),
        (1, [], [ss.SquaredDeviation(3, on="y")], 1e-5),
        (1, [], [ss.Linear(1, on="x"), ss.Quadratic(sp.eye_array(NOISE.size), on="x")], 1e-5),
    ],
)
def test_round_off_is_told_by_the_rest_of_the_problem(gain, sets, aims, expected):
    sums = ss.Box(gain * NOISE, gain * NOISE, on="y")
    problem = ss.Problem(gain * sp.eye_array(NOISE.size), [*sets, sums], aims)
    assert default_tolerance(problem.model, Options()) == expected


def test_limits_that_are_mostly_round_off_have_no_say():
    assert tolerance([ss.Box(upper=[1e-17, 3e-16, 5], on="y")], method="cq") == 5e-5


def test_tiny_units_are_not_round_off():
    sets = [ss.Box(0, 1, on="x"), ss.Box(2e-17, on="y")]
    problem = ss.Problem(1e-16 * np.eye(3), sets)
    assert default_tolerance(problem.model, Options()) == 2e-22


@pytest.mark.parametrize("equations", [True, False])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_transport_between_float32_histograms_is_feasible(unit, equations):
    weights = np.exp(10 * np.random.default_rng(1).random((2, 12))).astype(np.float32)
    sums = (np.float32(unit) * weights / weights.sum(axis=1, keepdims=True)).ravel()
    sums[:] = np.roll(sums, 12 * (sums[:12].sum(dtype=float) > sums[12:].sum(dtype=float)))
    A = np.r_[np.kron(np.eye(12), np.ones(12)), np.kron(np.ones(12), np.eye(12))]
    supply = (np.arange(24) < 12) & (not equations)
    rows = ss.Box(np.where(supply, 0, sums), np.where(supply | equations, sums, INF), on="y")
    result = ss.solve(ss.Problem(A, [ss.Box(lower=0, on="x"), rows]))
    assert result.status == "feasible" and result.options["tolerance"] < 1e-6 * unit


def test_equations_on_a_matrix_that_was_rounded_to_float32_can_be_met():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(600, 5))
    data = A @ rng.normal(size=5)
    result = ss.solve(ss.Problem(A.astype(np.float32), [ss.Box(data, data, on="y")]))
    assert result.status == "feasible"


@pytest.mark.parametrize("bound", [47.5, 1234567, 3e8, 0.1])
def test_a_bound_that_was_written_is_not_taken_for_rounded(bound):
    assert tolerance([ss.Box([1e-4 * bound, bound, bound], on="y")]) < 2e-8 * bound
