"""EM for counts, against its formula in dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import median_filter
from scipy.sparse.linalg import aslinearoperator
from scipy.special import kl_div

import supersplit as ss
from supersplit.model.options import Options
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver

RANDOM = np.random.default_rng(0)
A = RANDOM.random((12, 5))
COUNTS = RANDOM.poisson(A @ np.full(5, 4.0) + 1).astype(float)
LIKELIHOOD = ss.Poisson(COUNTS, background=1.0, on="y")
STATEMENTS = {
    "level": ([ss.Sublevel(LIKELIHOOD, 1e-3, on="y")], [], 1.0),
    "objective": ([], [LIKELIHOOD], 1.0),
    "equations": ([ss.Box(COUNTS, COUNTS, on="y")], [], 0.0),
}


@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("statement", STATEMENTS)
def test_the_iterates_follow_the_formula(form, groups, statement):
    constraints, objectives, background = STATEMENTS[statement]
    x = np.full(5, COUNTS.sum() / A.sum())
    for rows in 2 * np.split(np.arange(12), groups):
        x = x * (A[rows].T @ (COUNTS[rows] / (A[rows] @ x + background))) / A[rows].sum(axis=0)
    problem = ss.Problem(form(A), constraints, objectives)
    result = ss.solve(problem, method="em", groups=groups, min_iterations=2, max_iterations=2)
    assert_allclose(result.x, x)


def test_with_no_level_it_runs_to_the_greatest_likelihood():
    problem = ss.Problem(A, [ss.Box(lower=0, on="x")], [LIKELIHOOD])
    result = ss.solve(problem, method="em", gap=1e-7)
    assert result.reason == "converged"
    assert result.total == pytest.approx(ss.solve(problem).total, rel=1e-3)


ACTIVITY = np.kron([[1.0, 6.0], [3.0, 1.0]], np.ones((12, 12)))
SCANNER = ss.operators.ParallelBeam(ACTIVITY.shape, 24)
MEASURED = RANDOM.poisson(SCANNER @ ACTIVITY)
LEVEL = np.count_nonzero(MEASURED) / 2


def scan(*objectives):
    level = ss.Sublevel(ss.Poisson(MEASURED, on="y"), LEVEL, on="y")
    return ss.Problem(SCANNER, [ss.Box(lower=0, on="x"), level], objectives)


@pytest.mark.parametrize("objectives", [[], [ss.Poisson(MEASURED, on="y")]])
def test_it_stops_at_the_first_iterate_within_the_level(objectives):
    path = []
    result = ss.solve(
        scan(*objectives), method="em", callback=lambda progress: path.append(progress.x.copy())
    )
    divergences = [kl_div(MEASURED, SCANNER @ x).sum() for x in path]
    assert (result.status, result.reason) == ("feasible", "converged")
    assert divergences[-1] <= 1.001 * LEVEL < divergences[-2]


@pytest.mark.parametrize(
    "term",
    [
        ss.TotalVariation(on="x"),
        ss.Denoiser(lambda z: median_filter(z, 3), on="x"),
    ],
)
def test_superiorized_it_comes_nearer_to_the_activity(term):
    alone, steered = (ss.solve(scan(term), method="em", steps=steps) for steps in ("none", "auto"))
    errors = [np.linalg.norm(result.x - ACTIVITY.ravel()) for result in (alone, steered)]
    assert steered.status == "feasible"
    assert errors[1] < 0.9 * errors[0]


def test_a_term_through_a_matrix_with_negative_entries_is_lowered():
    problem = scan(ss.SquaredNorm(on="x", through=np.diff(np.eye(ACTIVITY.size), axis=0)))
    alone, steered = (ss.solve(problem, method="em", steps=steps) for steps in ("none", "auto"))
    assert steered.status == "feasible"
    assert steered.total < alone.total


def test_a_perturbation_leaves_every_entry_positive():
    steps = {"kind": "geometric", "kernel": 0.5, "scale": 1000}
    result = ss.solve(scan(ss.Linear(1.0, on="x")), method="em", steps=steps)
    assert result.status == "feasible"
    assert result.x.min() > 0


def test_it_resumes_from_a_checkpoint():
    problem, saved = scan(ss.TotalVariation(on="x")), []
    options = Options(method="em", groups=2, order="random", min_iterations=6)
    whole = Solver(problem, options).run(0, Hooks(checkpoint=saved.append, interval=0))
    assert_array_equal(Solver(problem, options).run(0, resume=saved[3]).x, whole.x)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (ss.Problem(A, [ss.Box(lower=1, on="y")]), "needs counts"),
        (ss.Problem(A - 0.5, [], [LIKELIHOOD]), "no negative entries"),
        (ss.Problem(A, [ss.Box(upper=9, on="y")], [LIKELIHOOD]), "no constraint on y besides"),
        (ss.Problem(A, [ss.Box(-COUNTS, -COUNTS, on="y")]), "counts: must not be negative"),
        (ss.Problem(A, [], [LIKELIHOOD, LIKELIHOOD]), "overlap"),
    ],
)
def test_what_it_cannot_take_is_named(problem, cause):
    with pytest.raises(ss.InputError, match=cause):
        ss.solve(problem, method="em")
