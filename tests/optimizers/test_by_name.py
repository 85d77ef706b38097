"""The methods that minimise by themselves, each run by its name."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit.core.meter import Cost, metered
from supersplit.methods.base import OPTIMIZERS
from supersplit.model.options import Options
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver

CONIC = ["interior-point", "clarabel"]
EXACT = [*CONIC, "highs"]
ALL = [*EXACT, "lbfgs", "admm"]
POSITIVE = ss.Box(lower=0, on="x")
A = np.array([[1.0, 1], [1, 0]])
ROWS = ss.Box([10, -np.inf], [np.inf, 4], on="y")
LINEAR = ss.Problem(A, [POSITIVE, ROWS], [ss.Linear([1, 2], on="x")])


@pytest.mark.parametrize("method", ALL)
def test_a_linear_program(method):
    """The least of a + 2b, with a + b >= 10 and a <= 4."""
    result = ss.solve(LINEAR, method=method)
    assert (result.status, result.reason) == ("feasible", "converged")
    assert result.x == pytest.approx([4, 6], abs=0.02)
    assert 15.98 < result.bound <= 16
    assert result.multipliers["box:y"] == pytest.approx([-2, 1], abs=0.02)


@pytest.mark.parametrize("method", [*CONIC, "lbfgs", "admm"])
@pytest.mark.parametrize(
    ("sets", "objectives", "least"),
    [
        ([ROWS], [ss.SquaredNorm(on="x")], 52),
        ([ss.Ball(radius=2, on="x")], [ss.Linear([3, 4], on="x")], -10),
        ([], [ss.SquaredDeviation([3, 0.5], on="x"), ss.L1Norm(on="x")], 2 + 1.25 / 2),
    ],
)
def test_curved_programs(method, sets, objectives, least):
    result = ss.solve(ss.Problem(A, sets, objectives), method=method)
    assert result.reason == "converged"
    assert result.total == pytest.approx(least, rel=1e-3)
    assert result.bound <= least


@pytest.mark.parametrize("method", ALL)
def test_feasibility_alone_and_its_lack(method):
    assert ss.solve(LINEAR, method=method, steps="none").status == "feasible"
    result = ss.solve(ss.Problem(A, [ss.Box(0, 3, on="x"), ROWS]), method=method)
    assert result.status == "infeasible"
    assert result.certificate.margin == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize("method", [*EXACT, "admm"])
def test_an_unbounded_program(method):
    result = ss.solve(ss.Problem(A, [POSITIVE, ROWS], [ss.Linear(-1, on="x")]), method=method)
    assert (result.status, result.reason) == ("feasible", "unbounded")
    assert result.ray.tolist() == [0, 1]


def sparse_program(rows, columns, density):
    random = np.random.default_rng(0)
    A = sp.random_array((rows, columns), density=density, rng=random, format="csr")
    A.data -= 0.5
    y, cost = A @ random.random(columns), random.standard_normal(columns)
    lower = np.where(np.arange(rows) % 7, y - 0.1, y)
    upper = np.where(np.arange(rows) % 7, y + 0.1, y)
    sets = [ss.Box(0, 1, on="x"), ss.Box(lower, upper, on="y")]
    return ss.Problem(A, sets, [ss.Linear(cost, on="x")])


@pytest.mark.parametrize(("shape", "density"), [((250, 300), 0.02), ((30, 500), 1.0)])
def test_sparse_and_wide_factors_reach_the_optimum_of_scipy(shape, density):
    problem = sparse_program(*shape, density)
    rows, cost = problem.constraints[1], problem.objectives[0].coefficients
    stacked = sp.vstack([problem.A, -problem.A])
    least = linprog(cost, stacked, np.r_[rows.upper, -rows.lower], bounds=(0, 1)).fun
    result = ss.solve(problem, method="interior-point")
    assert (result.reason, result.choices["newton"]) == ("converged", "augmented system")
    assert result.bound <= least + 1e-7 <= result.total + 1e-3 * abs(least)
    assert result.total == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("method", ALL)
def test_a_run_resumed_from_any_checkpoint_repeats_the_unbroken_one(method):
    solver, saved = Solver(LINEAR, Options(method=method)), []
    whole = solver.run(hooks=Hooks(checkpoint=saved.append, interval=0))
    assert saved
    for state in saved[:: 1 + len(saved) // 12]:
        resumed = Solver(LINEAR, Options(method=method)).run(resume=state)
        assert resumed.run.iterations == whole.run.iterations
        assert np.array_equal(resumed.x, whole.x)


@pytest.mark.parametrize(
    ("method", "problem", "options", "words"),
    [
        ("highs", ss.Problem(A, [ROWS], [ss.SquaredNorm(on="x")]), {}, "linear programs only"),
        *((m, ss.Problem(A, [], [ss.EUD(4, on="y")]), {}, "cannot take eud:y") for m in EXACT),
        *((m, ss.Problem(aslinearoperator(sp.eye_array(9000))), {}, "entries") for m in EXACT),
        *((m, LINEAR, {"steps": "geometric"}, "takes no schedule") for m in ALL),
        *((m, LINEAR, {"relaxation": 1.5}, "no such option") for m in ALL),
    ],
)
def test_what_a_method_cannot_take_is_refused(method, problem, options, words):
    with pytest.raises(ss.InputError, match=words):
        ss.solve(problem, method=method, **options)


@pytest.mark.parametrize("library", ["highs", "clarabel"])
def test_limits_and_cancelling_break_into_a_library(library):
    """They reach it by the meter, which a whole solve would poll dozens of times."""
    method, polls = OPTIMIZERS[library](sparse_program(250, 300, 0.02).model, Options()), []

    def poll():
        polls.append(None)
        if len(polls) == 3:
            raise KeyboardInterrupt

    state = method.start(np.zeros(300))
    with metered(Cost(), poll), pytest.raises(KeyboardInterrupt):
        method.step(state)
    assert len(polls) < 10
    assert not state.finished


def test_choices_name_the_library_and_the_option_keeps_it_out():
    curved = ss.Problem(A, [ROWS], [ss.SquaredNorm(on="x")])
    for problem, library in ((LINEAR, "highs"), (curved, "clarabel")):
        assert ss.solve(problem).choices["methods"].endswith(library)
        assert library not in ss.solve(problem, libraries=False).choices["methods"]


@pytest.mark.parametrize(
    "term",
    [
        ss.EUD(6, on="x"),
        ss.EUD(-8, on="x"),
        ss.Poisson([3, 0, 1], on="x"),
        ss.Quadratic(np.eye(3) + 1, on="x"),
    ],
    ids=["organ", "target", "poisson", "quadratic"],
)
def test_exact_curvature_agrees_with_differences_of_the_gradient(term):
    z, d = np.array([1.0, 2, 1.5]), np.array([1.0, -2, 0.5])
    change = term.sign * (term.gradient(z + 1e-6 * d) - term.gradient(z - 1e-6 * d)) / 2e-6
    assert term.curvature(z) @ d == pytest.approx(change, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("on", ["x", "y"])
def test_newton_solves_a_coupled_quadratic_in_a_few_steps(on):
    P = np.diag(np.full(40, 2.0)) - np.eye(40, k=1) - np.eye(40, k=-1)
    terms = [ss.Quadratic(P, on=on), ss.Linear(-np.ones(40), on="x")]
    result = ss.solve(ss.Problem(np.eye(40), [], terms), method="newton", max_iterations=8)
    assert result.total == pytest.approx(-np.linalg.solve(P, np.ones(40)).sum() / 2, rel=1e-3)


def test_a_long_solve_by_clarabel_runs_apart_and_can_be_stopped(monkeypatch):
    monkeypatch.setattr("supersplit.optimizers.libraries.clarabel._LONG", 0.0)
    problem = ss.Problem([[1.0, 1]], [ss.Box(lower=2, on="y")], [ss.SquaredNorm(on="x")])
    assert ss.solve(problem, method="clarabel").x == pytest.approx([1, 1], abs=1e-4)
    assert ss.solve(problem, method="clarabel", time_limit=0.05).reason == "time-limit"
