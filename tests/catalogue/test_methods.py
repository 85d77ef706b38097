"""What every registered method must do, and what the presets promise besides."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from catalogue.samples import GRID, SIZE, every, planted
from supersplit.core.kernels import limit_threads
from supersplit.methods.base import METHODS
from supersplit.model.options import Options
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver
from supersplit.superiorization.steps import STEPS

# EM takes only counts, and has tests of its own.
every_method = pytest.mark.parametrize("method", sorted(METHODS.entries().keys() - {"em"}))
ROW_METHODS = {
    "sequential",
    "string-averaged",
    "kaczmarz",
    "art",
    "ams",
    "arm",
    "art3+",
    "drop",
    "sart",
}
"""Those that need entries. SART does only if some are negative."""

OTHER_SETS = (
    lambda x, y: ss.Ball(y + 0.1, radius=1.0, on="y"),
    lambda x, y: ss.MeanBound(lower=y.mean() - 0.01, on="y"),
    lambda x, y: ss.HalfSpace(1.0, x.sum() + 0.1, on="x"),
)


def taking(method, **tuning):
    return {key: value for key, value in tuning.items() if key in METHODS[method].defaults}


def iterate(problem, count, **options):
    options = {"tolerance": 0, "min_iterations": count, "max_iterations": count} | options
    return ss.solve(problem, **options)


def excess(problem, x):
    """From the arrays alone."""
    rows = problem.constraints[0]
    y = problem.A @ x
    return max(np.max(rows.lower - y), np.max(y - rows.upper), -x.min())


@every_method
@pytest.mark.parametrize("tuning", [{}, {"order": "random", "groups": 3, "relaxation": 1.5}])
def test_a_planted_problem_is_solved(method, tuning):
    problem = planted(form=sp.csr_array, others=OTHER_SETS)
    result = ss.solve(problem, method=method, tolerance=0.01, **taking(method, **tuning))
    assert (result.status, result.reason) == ("feasible", "converged")
    assert excess(problem, result.x) <= 0.01
    assert np.linalg.norm(problem.A @ result.x - problem.constraints[2].center) <= 1.01
    assert result.products > result.iterations > 0


@every_method
def test_dense_and_sparse_matrices_give_the_same_iterates(method):
    tuning = taking(method, order="symmetric", groups=2)
    dense, sparse = (
        iterate(planted(form=form), 5, method=method, **tuning).x
        for form in (np.array, sp.csr_array)
    )
    assert_allclose(dense, sparse, atol=1e-7)


@every_method
def test_an_operator_with_no_entries_is_solved_or_refused_clearly(method):
    problem = planted(form=aslinearoperator)
    if method in ROW_METHODS:
        with pytest.raises(ss.InputError, match="needs the entries of A"):
            ss.solve(problem, method=method)
    else:
        assert excess(problem, ss.solve(problem, method=method, tolerance=0.01).x) <= 0.01


# `superiorized` takes its weights from the norms of the columns, which it may have to estimate.
@pytest.mark.parametrize("method", sorted(METHODS.entries().keys() - {"em", "superiorized"}))
@pytest.mark.parametrize("groups", [1, 3])
def test_a_named_operator_gives_the_iterates_of_its_matrix(method, groups):
    operator = ss.operators.ParallelBeam(GRID, angles=5)
    b = operator @ np.arange(SIZE)
    named, stored = (
        iterate(
            ss.Problem(A, [ss.Box(b, b, on="y")]), 3, method=method, **taking(method, groups=groups)
        )
        for A in (operator, operator.entries().matrix)
    )
    assert_allclose(named.x, stored.x, atol=1e-2 if "y_weight" in named.options else 1e-6)


@every_method
@pytest.mark.parametrize("on", ["x", "y"])
def test_superiorization_lowers_the_objective(method, on):
    problem = planted(objectives=[ss.SquaredNorm(on=on)])
    options = {"method": method, "start": 3.0, "tolerance": 0.01}
    basic = ss.solve(problem, steps="none", **options)
    steps = {"kind": "geometric", "kernel": 0.95, "scale": 2.0}
    lowered = ss.solve(problem, steps=steps, min_iterations=60, **options)
    assert basic.status == lowered.status == "feasible"
    assert sum(lowered.objectives.values()) < 0.95 * sum(basic.objectives.values())


def assert_resumes(options):
    problem = planted(others=OTHER_SETS, objectives=[ss.TotalVariation(on="x")])
    options = Options(tolerance=1e-9, min_iterations=8, max_iterations=8, seed=5, **options)
    saved = []
    whole = Solver(problem, options).run(0, Hooks(checkpoint=saved.append, interval=0))
    resumed = Solver(problem, options).run(0, resume=saved[3])
    assert_array_equal(resumed.x, whole.x)
    assert resumed.run.iterations == whole.run.iterations == 8


@every_method
def test_each_method_resumes_from_a_checkpoint(method):
    assert_resumes({"method": method, "steps": "restarted"} | taking(method, order="random"))


@every(STEPS)
def test_each_schedule_resumes_from_a_checkpoint(sample):
    assert_resumes({"method": "cimmino", "steps": sample()})


@every(STEPS)
def test_each_schedule_ends_feasible(sample):
    problem = planted(objectives=[ss.TotalVariation(on="x")])
    result = ss.solve(problem, method="ams", steps=sample(), tolerance=0.01)
    assert result.status == "feasible"
    assert excess(problem, result.x) <= 0.01


@every_method
def test_nothing_to_move_along_ends_unfinished(method):
    problem = ss.Problem(np.zeros((3, SIZE)), [ss.Box(lower=1, on="y")])
    result = ss.solve(problem, method=method, max_iterations=3)
    assert result.status == "unfinished"
    assert_array_equal(result.x, 0)


@pytest.mark.parametrize("method", ["kaczmarz", "block-iterative"])
def test_a_random_order_follows_the_seed(method):
    def run(seed):
        return iterate(planted(), 2, method=method, order="random", start=0, seed=seed).x

    assert_array_equal(run(1), run(1))
    assert not np.allclose(run(1), run(2))


def test_a_symmetric_sweep_goes_there_and_back():
    random = np.random.default_rng(0)
    A, b, x = random.normal(size=(4, 6)), random.normal(size=4), np.zeros(6)
    for i in (0, 1, 2, 3, 2, 1, 0):
        x += 0.7 * (b[i] - A[i] @ x) / (A[i] @ A[i]) * A[i]
    problem = ss.Problem(A, [ss.Box(b, b, on="y")])
    assert_allclose(iterate(problem, 1, method="kaczmarz", order="symmetric", relaxation=0.7).x, x)


def test_strings_do_not_depend_on_the_threads():
    points = []
    for threads in (1, 2):
        with limit_threads(threads):
            points.append(iterate(planted(), 3, method="string-averaged", groups=11).x)
    assert_array_equal(*points)


@pytest.mark.parametrize(
    ("form", "least"), [(sp.csr_array, -0.5), (np.array, 0), (aslinearoperator, 0)]
)
def test_sart_follows_its_formula(form, least):
    random = np.random.default_rng(0)
    A, b, x = random.uniform(least, 1, (12, 5)), random.normal(size=12), np.zeros(5)
    for rows in np.split(np.arange(12), 3):
        sizes = np.abs(A[rows])
        x += A[rows].T @ ((b[rows] - A[rows] @ x) / sizes.sum(axis=1)) / sizes.sum(axis=0)
    problem = ss.Problem(form(A), [ss.Box(b, b, on="y")])
    assert_allclose(iterate(problem, 1, method="sart", groups=3).x, x)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_step_of_cq_is_one_over_the_squared_norm(scale):
    A = scale * np.random.default_rng(0).normal(size=(60, 40))
    result = iterate(ss.Problem(A, [ss.Box(lower=1, on="y")]), 1, method="cq")
    assert float(result.choices["step"]) * np.linalg.norm(A, 2) ** 2 == pytest.approx(1, rel=1e-4)


def test_the_adaptive_step_of_cq_lands_on_a_half_space():
    A = np.random.default_rng(0).normal(size=(5, 3))
    normal = A.sum(axis=0)
    problem = ss.Problem(A, [ss.HalfSpace(1.0, -2.0, on="y")])
    assert_allclose(iterate(problem, 1, method="cq-adaptive").x, -2 * normal / (normal @ normal))


@pytest.mark.parametrize("on", ["x", "rows"])
def test_rows_left_unread_change_no_figure(on):
    """A stored matrix has its rows with slack passed over. An operator is applied in full."""
    A = np.random.default_rng(0).normal(size=(200, SIZE))
    limits = np.geomspace(0.01, 30, 200)
    terms = [ss.Box(A.sum(axis=1) - limits, A.sum(axis=1) + limits, on="y")], [ss.L1Norm(on=on)]
    stored, applied = (
        iterate(
            ss.Problem(form(A), *terms, blocks=[ss.Block("rows", "y", [150, 199])]),
            30,
            method="cq-adaptive",
            steps={"kind": "geometric", "kernel": 0.8, "scale": 3.0},
        ).history
        for form in (np.array, aslinearoperator)
    )
    assert_allclose(stored.proximity, applied.proximity, rtol=1e-7)
    assert_allclose(*(h.objectives[f"l1:{on}"] for h in (stored, applied)), rtol=1e-7)


def test_art3_plus_ends_exactly_feasible():
    result = ss.solve(planted(), method="art3+", tolerance=0)
    assert (result.status, result.proximity) == ("feasible", 0)
