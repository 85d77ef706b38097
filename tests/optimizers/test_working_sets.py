"""Newton steps on working rows and columns, on a problem shaped like a treatment plan."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, lsq_linear, nnls

import supersplit as ss
from supersplit.linalg.gram import Gram
from supersplit.model.options import Options
from supersplit.operators.matrix import Matrix
from supersplit.optimizers.interior_point.method import InteriorPoint
from supersplit.optimizers.multipliers import pivoting
from supersplit.optimizers.multipliers.newton_settings import SETTINGS
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver

POSITIVE = ss.Box(lower=0, on="x")


def beams(rows, columns, width):
    """Overlapping bumps along a line, with noise that keeps the columns independent."""
    away = np.linspace(0, 1, rows)[:, None] - np.linspace(0, 1, columns)
    noise = 1 + 0.3 * np.random.default_rng(0).random((rows, columns))
    return np.exp(-((away / width) ** 2)) * noise * (np.abs(away) < 3 * width)


A = beams(900, 400, 0.05)
WANTED = 10 + 8 * np.sign(np.sin(np.linspace(0, 20, 900)))
FIT = ss.Problem(sp.csr_array(A), [POSITIVE], [ss.SquaredDeviation(WANTED, on="y")])
LEAST = nnls(A, WANTED, maxiter=10_000)[1] ** 2 / 900


def test_pivoting_by_hand():
    """Unbounded, the least is at (2, -1). With d2 >= 0 it is at (1.5, 0)."""
    H, box = np.array([[2.0, 1], [0, 2]], order="F"), (np.array([-9.0, 0]), np.full(2, 9.0))
    assert pivoting.least(H, np.zeros(2), np.array([-3.0, 0]), *box) == pytest.approx([1.5, 0])
    assert pivoting.least(-H, np.zeros(2), np.array([-3.0, -1]), *box) is None


@pytest.mark.parametrize("seed", range(4))
def test_pivoting_on_a_bordered_factor_finds_the_nonnegative_fit(seed):
    random = np.random.default_rng(seed)
    B = random.normal(size=(400, 200))
    wanted = B @ random.uniform(-0.1, 1, 200) + random.normal(size=400)
    upper, box = np.asfortranarray(np.triu(B.T @ B)), (np.zeros(200), np.full(200, np.inf))
    found = pivoting.least(upper, np.zeros(200), -B.T @ wanted, *box)
    exact = nnls(B, wanted)[0]
    assert np.linalg.norm(B @ (found - exact)) ** 2 <= 3e-3 * np.linalg.norm(B @ exact) ** 2

    faces, free = pivoting._Faces(upper, np.ones(200)), np.arange(200) < 180
    for _ in range(3):
        own = B[:, free].T @ B[:, free] + np.eye(free.sum())
        solved = faces.solve(free, wanted[:200])[free]
        np.testing.assert_allclose(own @ solved, wanted[:200][free], atol=1e-9)
        free[[random.integers(180), random.integers(180, 200)]] ^= True


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_gram_matrix_follows_its_weights_and_columns(form):
    operator, gram, weights = Matrix(form(beams(900, 800, 0.05))), Gram(), np.ones(900)
    entries = operator.part(np.arange(900), np.arange(800)).toarray()
    gram.follow(operator, np.arange(10, 790), weights, np.float64, 0.1)
    weights[:50], weights[700:750], weights[300] = 0, 3, 1.05
    columns = np.r_[0:3, 10:400, 420:790, 795]
    for scale, lagging in ((1, 1), (2, 2.1)):  # first a few weights change, and then all
        gram.follow(operator, columns, scale * weights, np.float64, 0.1)
        held = scale * weights
        held[300] = lagging
        exact = entries[:, columns].T * held @ entries[:, columns]
        np.testing.assert_allclose(np.triu(gram.upper) * gram.unit, np.triu(exact), atol=1e-10)


@pytest.mark.parametrize(
    "term",
    [
        ss.MeanBound(upper=1, on="y"),
        ss.EUDBound(8, upper=2, on="y"),
        ss.EUDBound(-10, lower=3, on="y"),
    ],
)
def test_a_sets_curvature_is_that_of_its_squared_distance(term):
    z, d = np.random.default_rng(0).uniform(1, 4, (2, 30))
    ahead, behind = (point - term.project(point) for point in (z + 1e-5 * d, z - 1e-5 * d))
    np.testing.assert_allclose(term.curvature(z) @ d, (ahead - behind) / 2e-5, atol=1e-5)


def test_a_fit_is_proved_by_newton_steps():
    result = ss.solve(FIT)
    assert (result.reason, result.choices["methods"]) == ("converged", "lbfgs, newton")
    assert result.bound <= LEAST * (1 + 1e-9)
    assert result.total == pytest.approx(LEAST, rel=1e-3)


def test_newton_steps_keep_to_both_sides_of_a_box():
    problem = dataclasses.replace(FIT, constraints=[ss.Box(0.1, 0.5, on="x")])
    least = 2 * lsq_linear(A, WANTED, (0.1, 0.5), "bvls").cost / 900
    assert ss.solve(problem, method="newton").total == pytest.approx(least, rel=1e-3)


def test_a_sample_of_crowded_columns_ends_at_the_optimum(monkeypatch):
    crowded = dataclasses.replace(SETTINGS, crowded=300, sample=200, entering=40)
    monkeypatch.setattr("supersplit.optimizers.multipliers.newton.SETTINGS", crowded)
    seen = []
    result = ss.solve(FIT, method="newton", start=0.3, callback=seen.append)
    assert np.count_nonzero(seen[1].x) <= 250
    assert result.total == pytest.approx(LEAST, rel=1e-3)


def test_a_linear_program_on_working_sets_agrees_with_highs(monkeypatch):
    monkeypatch.setattr(InteriorPoint, "full_cost", lambda *_: np.inf)
    lower = np.where(WANTED > 10, 10.0, 0.0)
    problem = ss.Problem(FIT.A, [POSITIVE, ss.Box(lower, 12, on="y")], [ss.Mean(on="y")])
    least = linprog(A.mean(axis=0), np.vstack([A, -A]), np.r_[np.full(900, 12), -lower]).fun
    result = ss.solve(problem)
    assert (result.reason, result.choices["newton"]) == ("converged", "normal equations")
    assert result.bound <= least * (1 + 1e-9)
    assert result.total == pytest.approx(least, rel=1e-3)


def test_newton_steps_resume_from_any_checkpoint():
    saved, options = [], Options(method="newton")
    whole = Solver(FIT, options).run(0, Hooks(checkpoint=saved.append, interval=0))
    for checkpoint in saved[1::2]:
        np.testing.assert_array_equal(Solver(FIT, options).run(0, resume=checkpoint).x, whole.x)


def test_continuation_exempts_the_entry_that_costs_the_most():
    """Both of y = (x, 2x) should stay below 1, and one may not. Freeing the second gains more."""
    terms = [ss.DoseVolumePenalty(1, at_most=0.5, on="y"), ss.SquaredDeviation(2, on="x")]
    result = ss.solve(ss.Problem([[1.0], [2.0]], [POSITIVE], terms), method="continuation")
    assert result.x == pytest.approx([5 / 3], rel=1e-3)


def test_lbfgs_ends_on_an_unbounded_program():
    rows = np.random.default_rng(0).random((8, 4))
    problem = ss.Problem(rows, [POSITIVE, ss.Box(lower=1, on="y")], [ss.Linear(-1, on="x")])
    assert ss.solve(problem, method="lbfgs", max_iterations=500).reason == "unbounded"
