"""Which recipe `auto` chooses, and which methods then run."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit import gallery
from supersplit.auto.stage import Stage
from supersplit.core.errors import BreakdownError
from supersplit.model.options import Options
from supersplit.operators import Foreign, Stack
from supersplit.optimizers.libraries.highs import Highs
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver

RANDOM = np.random.default_rng(0)
POSITIVE, UNIT = ss.Box(lower=0, on="x"), ss.Box(0, 1, on="x")


def scattered(m, n, per_row=8):
    at = np.repeat(np.arange(m), per_row), RANDOM.integers(n, size=m * per_row)
    return sp.csr_array((RANDOM.normal(size=m * per_row), at), (m, n))


def differences(side):
    step = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    own = sp.eye_array(side)
    return sp.csr_array(sp.vstack([sp.kron(step, own), sp.kron(own, step)]))


def fit(A, *terms, box=POSITIVE):
    data = A @ RANDOM.random(A.shape[1]) + RANDOM.normal(size=A.shape[0])
    return ss.Problem(A, [box] * bool(box), [ss.SquaredDeviation(data, on="y"), *terms])


def flow(side):
    A = sp.csr_array(sp.hstack([differences(side).T, -differences(side).T]))
    net, cost = A @ RANDOM.random(A.shape[1]), 1 + RANDOM.random(A.shape[1])
    return ss.Problem(A, [UNIT, ss.Box(net, net, on="y")], [ss.Linear(cost, on="x")])


def membrane(side):
    lower, upper = np.zeros((side, side)), np.zeros((side, side))
    upper[1:-1, 1:-1], lower[side // 3, side // 2] = np.inf, 1.0
    box = ss.Box(lower.ravel(), upper.ravel(), on="x")
    return ss.Problem(differences(side), [box], [ss.SquaredNorm(on="y")])


def band(n):
    y = (A := scattered(n, n, 3)) @ RANDOM.random(n)
    return ss.Problem(A, [UNIT, ss.Box(y - 0.05, y + 0.05, on="y")], [ss.SquaredNorm(on="x")])


def with_eud():
    A = RANDOM.random((60, 20))
    return ss.Problem(A, [POSITIVE, ss.Box(lower=1, on="y")], [ss.EUD(4, on="y")])


def inexact():
    problem = fit(RANDOM.normal(size=(30, 10)))
    return dataclasses.replace(problem, A=Foreign(aslinearoperator(problem.A), exact_adjoint=False))


FLOW, LASSO = flow(50), fit(scattered(2000, 6000), ss.L1Norm(on="x", weight=3e-3), box=None)

# The problem and its options; the recipe, the last method, and how that solves its inner systems.
TABLE = {
    "no objective": (gallery.build("planning"), {"steps": "none"}, "feasibility", "lbfgs", None),
    "tiny and linear": (flow(5), {}, "cone program", "highs", None),
    "tiny and curved": (fit(scattered(30, 10)), {}, "cone program", "clarabel", None),
    "tiny, no libraries": (
        flow(5),
        {"libraries": False},
        "cone program",
        "interior-point",
        "dense LU factor",
    ),
    "a mesh": (FLOW, {}, "cone program", "interior-point", "sparse factor"),
    "much fill": (band(12_000), {}, "cone program", "interior-point", "jacobi"),
    "well conditioned": (fit(scattered(6000, 2000)), {}, "smooth", "lbfgs", None),
    "ill conditioned": (membrane(150), {}, "smooth", "interior-point", "sparse factor"),
    "a lasso": (LASSO, {}, "smooth", "lbfgs", None),
    "a picture": (gallery.build("deblurring", 33), {}, "splitting", "pdhg", "filter"),
    "no cone form": (with_eud(), {}, "multipliers", "newton", None),
    "multigrid asked for": (
        membrane(40),
        {"preconditioner": "amg"},
        "multigrid",
        "interior-point",
        "amg",
    ),
}


@pytest.mark.parametrize("row", TABLE)
def test_the_table(row):
    problem, options, *expected = TABLE[row]
    result = ss.solve(problem, **options)
    recipe, last = result.choices["recipe"].split(",")[0], result.choices["methods"].split()[-1]
    assert [recipe, last, result.choices.get("preconditioner")] == expected
    assert result.reason == "converged"
    assert recipe in ("feasibility", "splitting") or result.gap <= 1e-3


def test_an_inexact_adjoint_leaves_only_pdhg():
    assert ss.solve(inexact(), max_iterations=5).choices["methods"] == "pdhg"


@pytest.mark.parametrize("problem", [FLOW, LASSO], ids=["flow", "lasso"])
def test_the_way_of_writing_a_problem_changes_no_choice(problem):
    A, (m, n) = problem.A, problem.shape
    far = [*problem.constraints, ss.Box(-1e20, 1e20, on="x"), ss.Box(-1e20, 1e20, on="y")]
    forms = [
        {"A": Stack([A[: m // 2], A[m // 2 :]])},
        {"A": Stack([A[:, : n // 2], A[:, n // 2 :]], direction="horizontal")},
        {"constraints": far},
    ]
    plain = ss.solve(problem)
    for form in forms:
        other = ss.solve(dataclasses.replace(problem, **form))
        assert other.choices["methods"] == plain.choices["methods"]
        assert other.total == pytest.approx(plain.total, rel=1e-3)


def test_cheap_steps_end_once_they_have_cost_or_will_what_the_costly_stage_does():
    stage = Stage("lbfgs", outbid=lambda steps: steps >= 100)
    settled, creeping, falling = [1.0] * 8, list(0.9 ** np.arange(8)), list(0.1 ** np.arange(8))
    rows = (99, settled), (100, settled), (10, creeping), (9, creeping), (10, falling)
    assert [stage.is_spent(*row, feasible=True) for row in rows] == [0, 1, 1, 0, 0]


def test_too_little_memory_means_a_cheaper_method(monkeypatch):
    problem = fit(np.cumsum(RANDOM.normal(size=(150, 100)), axis=1))
    roomy = ss.solve(problem)
    monkeypatch.setattr("supersplit.linalg.cost.fits", lambda size: False)
    tight = ss.solve(problem)
    assert (roomy.choices["methods"] != "lbfgs", tight.choices["methods"]) == (True, "lbfgs")
    assert tight.total == pytest.approx(roomy.total, rel=1e-3)


@pytest.mark.parametrize("error", [BreakdownError("It overflowed."), MemoryError()])
def test_a_breakdown_stays_in_the_notes(error, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(Highs, "_solve", fail)
    result = ss.solve(flow(5))
    assert result.reason == "converged"
    assert [note.split(",")[0] for note in result.notes] == ["`highs` broke down"]


@pytest.mark.parametrize("method", ["lbfgs", "newton", "highs", "cq"])
def test_multigrid_is_refused_by_a_method_that_cannot_use_it(method):
    with pytest.raises(ss.InputError, match="amg"):
        ss.solve(flow(5), method=method, preconditioner="amg")


def test_a_run_resumed_with_less_memory_goes_on_from_its_best_point(monkeypatch):
    problem, saved = band(300), []
    options = Options.merged({}, {"libraries": False})
    whole = Solver(problem, options).run(0, Hooks(checkpoint=saved.append, interval=0))
    monkeypatch.setattr("supersplit.linalg.cost.fits", lambda size: False)
    resumed = Solver(problem, options).run(0, resume=saved[-2])
    assert resumed.run.reason == "converged"
    assert resumed.run.total == pytest.approx(whole.run.total, rel=1e-3)
