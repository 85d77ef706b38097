"""Proofs where duals only nearly balance, and tests of optimality that hold in any units."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear, nnls
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit.model.duals import Duals
from supersplit.verdict import bound
from supersplit.verdict.findings import Findings
from supersplit.verdict.termination import Judge

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(90, 60))
DATA = A @ RANDOM.random(60) + 0.1 * RANDOM.normal(size=90)
POSITIVE = ss.Box(lower=0, on="x")


def first_bound(problem, x):
    x = np.array(x, float)
    duals, point = Duals(np.zeros(problem.shape[0])), (x, problem.operator @ x)
    return next(bound.candidates(problem.model, duals, point))


def test_duals_shrink_into_the_dual_ball_of_a_norm():
    """(x - 3)^2 + 2|x| is least at 2. At 1.9 the slope is -2.2, which shrinks to -2."""
    terms = [ss.SquaredDeviation(3, on="y"), ss.L1Norm(on="x", weight=2)]
    found = first_bound(ss.Problem([[1.0]], [], terms), [1.9])
    assert (found.proved, found.value) == (True, pytest.approx(5))


def test_a_diagonal_quadratic_takes_up_the_residual():
    terms = [ss.Quadratic(sp.diags_array([2.0, 4]), on="x"), ss.Linear([-2, 4], on="x")]
    found = first_bound(ss.Problem(np.eye(2), [], terms), [7, 7])
    assert (found.proved, found.value) == (True, pytest.approx(-3))


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
@pytest.mark.parametrize("lower", [-np.inf, 0.0, 0.1])
def test_a_lasso_is_proved_and_has_exact_zeros(method, lower):
    wide = np.random.default_rng(1).normal(size=(90, 600))
    terms = [ss.SquaredDeviation(DATA, on="y"), ss.L1Norm(on="x", weight=0.5)]
    problem = ss.Problem(
        wide, [ss.Box(lower=lower, on="x")], [*terms, ss.SquaredNorm(on="x", weight=0.01)]
    )
    result, least = ss.solve(problem, method=method), ss.solve(problem, method="clarabel").total
    assert result.bound <= least * (1 + 1e-9) <= result.total * (1 + 2e-9) <= least * 1.001
    assert np.count_nonzero(result.x != max(lower, 0)) < 200


@pytest.mark.parametrize("size", [0.0, 1e-30, 1e-9])
def test_a_point_near_zero_is_not_optimal_by_an_estimate(size):
    own = ss.CustomObjective(lambda y: np.sum((y - DATA) ** 2), lambda y: 2 * (y - DATA), on="y")
    judge, findings = (
        Judge(ss.Problem(A, [POSITIVE], [own]).model, 1e-5, 1e-3, "optimality"),
        Findings(),
    )
    point = judge.examine(findings, np.full(60, size))
    judge.examine_duals(findings, point, Duals(np.zeros(90)), last=True)
    assert not findings.optimal


def test_a_run_that_rests_on_an_estimate_says_so():
    own = ss.CustomObjective(lambda y: np.sum((y - DATA) ** 2), lambda y: 2 * (y - DATA), on="y")
    result = ss.solve(ss.Problem(A, [POSITIVE], [own]))
    assert (result.reason, result.bound) == ("converged", None)
    assert result.total == pytest.approx(nnls(A, DATA)[1] ** 2, rel=1e-3)
    assert "nothing is proved" in result.notes[0]


@pytest.mark.parametrize("unit", [1e-30, 1e-12, 1e12])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_data_are_fitted_in_any_unit(unit, form):
    result = ss.solve(ss.Problem(form(A), [], [ss.SquaredDeviation(unit * DATA, on="y")]))
    assert result.reason == "converged"
    assert result.total / unit**2 == pytest.approx(lsq_linear(A, DATA).cost / 45, rel=1e-3)


@pytest.mark.parametrize("libraries", [True, False])
def test_the_tails_of_bell_curves_do_not_upset_the_scaling(libraries):
    bells = np.exp(-((np.linspace(0, 1, 50)[:, None] - np.linspace(-0.2, 1.2, 30)) ** 2) / 0.004)
    data = bells[:, [9, 20]].sum(axis=1) + 0.02 * DATA[:50]
    problem = ss.Problem(bells, [POSITIVE], [ss.SquaredDeviation(data, on="y")])
    result = ss.solve(problem, libraries=libraries, max_iterations=300)
    assert result.reason == "converged"
    assert result.total == pytest.approx(nnls(bells, data)[1] ** 2 / 50, rel=1e-3)


def test_an_eud_that_has_reached_zero_is_held_as_a_box():
    organ, target = ss.Block("organ", "y", [0]), ss.Block("target", "y", [1, 2])
    wishes = [ss.EUD(4, on=organ), ss.SquaredUnderdose(2, priority=2, on=target)]
    result = ss.solve(ss.Problem([[1.0, 0], [1, 1], [1, 0]], [POSITIVE], wishes), max_iterations=99)
    assert (result.reason, result.levels[1].reached) == ("converged", pytest.approx(2, rel=1e-3))


def test_a_count_on_an_empty_row_is_named_once():
    result = ss.solve(ss.Problem([[1.0], [0]], [POSITIVE], [ss.Poisson([3, 1], on="y")]))
    assert result.reason == "stalled"
    assert ["rows of A are empty" in note for note in result.notes] == [True]
