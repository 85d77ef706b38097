"""The default method, against HiGHS, Clarabel and dense algebra. It does without the first two."""

import dataclasses
import json
import subprocess
import sys

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, lsq_linear
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit import gallery
from supersplit.model.options import Options
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver

FORMS = {
    "dense": np.asarray,
    "float32": lambda A: A.astype(np.float32),
    "csc": sp.csc_array,
    "coo": sp.coo_matrix,
    "operator": aslinearoperator,
}


def planted(seed, m=60, n=25, room=0.2):
    rng = np.random.default_rng(seed)
    A = (rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.5)).astype(np.float32)
    y = A @ rng.random(n)
    return A.astype(float), y - room * rng.random(m), y + room * rng.random(m), rng


GAP = 1e-3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(60, 25), (20, 50)])
def test_a_linear_program_ends_at_the_optimum(form, shape):
    A, lower, upper, rng = planted(1, *shape)
    cost = rng.standard_normal(shape[1])
    best = linprog(cost, np.vstack([A, -A]), np.append(upper, -lower), bounds=(0, 2)).fun
    boxes = [ss.Box(0, 2, on="x"), ss.Box(lower, upper, on="y")]
    problem = ss.Problem(FORMS[form](A), boxes, [ss.Linear(cost, on="x")])
    result = ss.solve(problem, tolerance=1e-7, libraries=False)
    assert (result.status, result.reason) == ("feasible", "converged")
    assert np.linalg.norm(A @ result.x - np.clip(A @ result.x, lower, upper)) <= 1e-7
    assert result.x.min() >= 0
    assert cost @ result.x == pytest.approx(best, rel=GAP)


def test_a_ball_a_half_space_and_a_norm_agree_with_clarabel():
    A, _, _, rng = planted(2, 30, 40)
    center, normal = A @ rng.random(40), rng.standard_normal(40)
    sets = [ss.Ball(center, radius=0.5, on="y"), ss.HalfSpace(normal, -3, on="x")]
    result = ss.solve(ss.Problem(A, sets, [ss.SquaredNorm(on="x")]), libraries=False)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    rows = sp.csc_matrix(np.vstack([normal, np.zeros(40), A]))
    cones = [clarabel.NonnegativeConeT(1), clarabel.SecondOrderConeT(31)]
    arguments = (sp.csc_matrix(2 * np.eye(40)), np.zeros(40), rows, np.r_[-3, 0.5, center], cones)
    best = clarabel.DefaultSolver(*arguments, settings).solve().obj_val
    assert result.status == "feasible"
    assert result.objectives["squared-norm:x"] == pytest.approx(best, rel=GAP)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e4])
def test_the_users_own_objective_is_lowered_from_a_start_that_has_no_scale(scale):
    A, wanted, _, _ = planted(3)
    wanted = wanted + np.cos(np.arange(60))
    misfit = ss.CustomObjective(
        lambda y: np.sum((y - wanted) ** 2), lambda y: 2 * (y - wanted), on="y", name="misfit"
    )
    positive = ss.CustomSet(lambda x: np.maximum(x, 0), on="x")
    result = ss.solve(ss.Problem(scale * A, [positive], [misfit]), tolerance=1e-7 / scale)
    assert result.status == "feasible"
    best = 2 * lsq_linear(A, wanted, (0, np.inf)).cost
    assert result.objectives["misfit"] == pytest.approx(best, rel=GAP)


def test_an_unbounded_objective_is_reported():
    problem = ss.Problem([[1.0, -1]], [ss.Box(1, 2, on="y")], [ss.Linear([1, 1], on="x")])
    result = ss.solve(problem)
    assert (result.status, result.reason, result.bound) == ("feasible", "unbounded", None)
    assert result.ray == pytest.approx([-1, -1])


@pytest.mark.parametrize(
    "problem",
    [
        ss.Problem(np.ones((2, 3))),
        ss.Problem(np.zeros((2, 3)), [ss.Box(1, 2, on="x")], [ss.Mean(on="x")]),
        ss.Problem(sp.csr_array((3000, 3)), [ss.Box(upper=1, on="y")], [ss.Mean(on="y")]),
        ss.Problem([[2.0]], [ss.Box(1, 1, on="y")], [ss.TotalVariation(on="x")]),
        ss.Problem(np.eye(2), [ss.Box(1, 1, on="x")], [ss.SquaredNorm(on="y", weight=0)]),
        ss.Problem(np.eye(3), [], [ss.SquaredNorm(on="y")]),
    ],
)
def test_degenerate_problems_end_at_once(problem):
    result = ss.solve(problem)
    assert (result.status, result.reason) == ("feasible", "converged")
    assert result.iterations < 200


@pytest.fixture(scope="module")
def plan():
    return gallery.build("planning")


def in_other_units(problem, matrix=1.0, dose=1.0):
    boxes = [
        dataclasses.replace(box, lower=box.lower * dose, upper=box.upper * dose)
        for box in problem.constraints
    ]
    options = {"tolerance": 0.01 * dose}
    A = problem.A.astype(float) * (matrix * dose)
    return dataclasses.replace(problem, A=A, constraints=boxes, options=options)


@pytest.mark.parametrize(("matrix", "dose"), [(1e-4, 1), (1e3, 1), (1, 100)])
def test_units_do_not_matter(plan, matrix, dose):
    plain, scaled = ss.solve(in_other_units(plan)), ss.solve(in_other_units(plan, matrix, dose))
    assert scaled.status == "feasible"
    total = sum(scaled.objectives.values()) / dose
    assert total == pytest.approx(sum(plain.objectives.values()), rel=GAP)
    assert 0.5 < scaled.iterations / plain.iterations < 2


def test_an_operator_gets_as_far_as_its_matrix(plan):
    stored = ss.solve(plan)
    free = ss.solve(dataclasses.replace(plan, A=aslinearoperator(plan.A)))
    assert free.status == "feasible"
    assert sum(free.objectives.values()) == pytest.approx(sum(stored.objectives.values()), rel=GAP)


@pytest.mark.parametrize("name", ["planning", "planning-infeasible"])
def test_a_run_resumed_from_any_checkpoint_ends_at_the_same_point(name):
    problem, saved = gallery.build(name), []
    options = Options.merged(problem.options, {})
    whole = Solver(problem, options).run(0, Hooks(checkpoint=saved.append, interval=0))
    for checkpoint in saved[3 :: len(saved) // 5]:
        resumed = Solver(problem, options).run(0, resume=checkpoint)
        assert (resumed.run.status, resumed.run.iterations) == (
            whole.run.status,
            whole.run.iterations,
        )
        np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-9, atol=1e-9)


def test_a_run_cut_short_returns_its_best_feasible_point(plan):
    first = ss.solve(plan, steps="none")
    cut = ss.solve(plan, max_iterations=first.iterations + 70)
    assert (cut.status, cut.reason) == ("feasible", "iteration-limit")
    assert sum(cut.objectives.values()) < sum(first.objectives.values())


@pytest.mark.parametrize(("name", "optimum"), [("tv", 826.33), ("mean", 17.868)])
def test_tg119_comes_near_its_optimum(cases, tmp_path, name, optimum):
    path = cases / "tg119-small" / f"{name}.toml"
    result = ss.solve(ss.load(path))
    np.save(tmp_path / "x.npy", result.x)
    command = [sys.executable, cases / "check.py", path, tmp_path / "x.npy"]
    judged = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert judged["proximity"] <= 0.01
    assert judged["proximity"] == pytest.approx(result.proximity, abs=1e-9)
    assert judged["max_violation"] == pytest.approx(result.max_violation, abs=1e-9)
    assert judged["objectives"] == pytest.approx(result.objectives)
    assert sum(result.objectives.values()) == pytest.approx(optimum, rel=GAP)


@pytest.mark.parametrize(
    ("name", "optimum"), [("afiro", -464.753143), ("kb2", -1749.90013), ("boeing2", -315.018728)]
)
def test_netlib_models_come_near_their_optimum(cases, name, optimum):
    result = ss.solve(ss.load(cases / "netlib" / "feasible" / f"{name}.mps.gz"), libraries=False)
    assert result.status == "feasible"
    assert sum(result.objectives.values()) == pytest.approx(optimum, rel=GAP)
