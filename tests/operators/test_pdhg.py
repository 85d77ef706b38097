"""The primal-dual method, against Clarabel and closed forms."""

import io
import runpy
import tracemalloc
import weakref
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import supersplit as ss
from supersplit.core.state import dumps
from supersplit.core.terms import Region
from supersplit.model.options import Options
from supersplit.objectives import _sweeps
from supersplit.operators import Foreign, ParallelBeam, Scaled
from supersplit.optimizers.pdhg.method import Pdhg
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver

cases = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/reconstruction.py"))
)
BEAM = ParallelBeam((48, 48), 16)  # too large to be read out for a factor
SCAN = cases.noisy(BEAM, 0.02)


@pytest.fixture(scope="module")
def solved():
    return ss.solve(SCAN)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cases.noisy(ParallelBeam((20, 20), 7), 0.03),
        lambda: cases.noisy(ParallelBeam((3, 16, 16), 6), 0.02, np.inf),
        lambda: cases.noisy(cases.blur(18, 1.0, "zero"), 0.03),
        lambda: cases.emission(20, 12, 20, 0.5),
        lambda: cases.emission(20, 8, 0.5, 1, background=0.1),
    ],
    ids=["views", "volume", "blur", "poisson", "few counts"],
)
def test_it_agrees_with_clarabel(make):
    result, least = ss.solve(problem := make(), method="pdhg"), cases.least(problem)
    assert (result.status, result.reason) == ("feasible", "converged")
    assert result.total == pytest.approx(least, rel=1e-3)
    assert result.bound <= least * (1 + 1e-7)


def test_auto_takes_it_for_a_scan_and_proves_the_gap(solved):
    assert (solved.choices["methods"], solved.choices["preconditioner"]) == ("pdhg", "filter")
    assert solved.reason == "converged" and solved.gap <= 1e-3
    assert solved.products < ss.solve(SCAN, method="pdhg", preconditioner="none").products


def test_units_change_nothing(solved):
    data = SCAN.constraints[1]
    larger = ss.Ball(data.center * 1e3, radius=data.radius * 1e3, on="y")
    objectives = [ss.TotalVariation(on="x", weight=1e-4)]
    result = ss.solve(ss.Problem(Scaled(BEAM, 1e-5), [ss.Box(0, 1e8, on="x"), larger], objectives))
    assert result.iterations == solved.iterations
    np.testing.assert_allclose(result.x / 1e8, solved.x, atol=1e-6)


def test_many_terms_on_blocks_agree_with_the_library():
    generator = np.random.default_rng(0)
    A, left, top = generator.random((30, 20)), np.arange(12), np.arange(10)
    problem = ss.Problem(
        A,
        [
            ss.Box(0, 1, on="x"),
            ss.Ball(radius=1.2, on=ss.Block("left", "x", left)),
            ss.Box(upper=4.0, on=ss.Block("top", "y", top)),
        ],
        [ss.SquaredDeviation(5.0, on="y"), ss.L1Norm(on="x", weight=0.02), ss.Mean(on="top")],
    )
    result = ss.solve(problem, method="pdhg")
    assert result.reason == "converged"
    assert result.total == pytest.approx(ss.solve(problem, method="clarabel").total, rel=1e-3)


def test_it_finds_conflicts_and_rays():
    dim = replace(SCAN, constraints=[ss.Box(0, 0.2, on="x"), SCAN.constraints[1]])
    assert ss.solve(dim, method="pdhg").status == "infeasible"
    rising = ss.Problem(
        BEAM, [ss.Box(lower=0, on="y")], [ss.Linear(-1.0, on="x"), *SCAN.objectives]
    )
    assert ss.solve(rising, method="pdhg").reason == "unbounded"


def test_a_resumed_run_repeats_the_unbroken_one():
    solver, saved = Solver(SCAN, Options(max_iterations=30)), []
    whole = solver.run(hooks=Hooks(checkpoint=saved.append, interval=0))
    resumed = Solver(SCAN, Options(max_iterations=30)).run(resume=saved[16])
    assert np.array_equal(resumed.x, whole.x)


def test_a_warm_start_saves_most_steps(solved):
    again = ss.solve(SCAN, start=solved, gap=7e-4)
    assert again.reason == "converged"
    assert again.iterations < 0.6 * solved.iterations


@pytest.fixture(scope="module")
def unmatched():
    other = ParallelBeam(BEAM.grid, 16, center=33.55)
    pair = LinearOperator(BEAM.shape, BEAM.matvec, other.rmatvec)
    return replace(SCAN, A=Foreign(pair, like=BEAM, exact_adjoint=False))


def test_an_inexact_adjoint_gives_nearly_the_same_picture_and_no_proof(unmatched, solved):
    result = ss.solve(unmatched)
    assert (result.status, result.reason, result.bound) == ("feasible", "converged", None)
    assert "not the exact transpose" in result.notes[0]
    assert result.total == pytest.approx(solved.total, rel=1e-2)
    dim = replace(unmatched, constraints=[ss.Box(0, 0.2, on="x"), SCAN.constraints[1]])
    result = ss.solve(dim)
    assert (result.status, result.reason, result.certificate) == ("unfinished", "stalled", None)


@pytest.mark.parametrize("method", ["pdhg", "cq", "simultaneous", "cimmino", "sart"])
def test_methods_that_tolerate_it_meet_the_sets(unmatched, method):
    data = SCAN.constraints[1].center
    problem = ss.Problem(unmatched.A, [ss.Box(data - 2, data + 2, on="y")])
    assert ss.solve(problem, method=method, tolerance=0.5).status == "feasible"


@pytest.mark.parametrize("method", ["admm", "lbfgs", "douglas-rachford", "interior-point"])
def test_the_others_refuse_it(unmatched, method):
    with pytest.raises(ss.InputError, match=f"'{method}' needs the exact transpose"):
        ss.solve(unmatched, method=method)


def test_a_preconditioner_that_it_lacks_is_refused():
    with pytest.raises(ss.InputError, match="takes filter, jacobi, none or auto"):
        ss.solve(SCAN, method="pdhg", preconditioner="amg")


def test_it_goes_on_from_points_outside_the_domain_of_poisson():
    problem = cases.emission(24, 40, 0.01, 0.03)
    result = ss.solve(problem, method="pdhg")
    assert np.isinf(result.history.objectives["poisson:y"][1:]).any()
    assert result.reason == "converged"
    assert result.total == pytest.approx(cases.least(problem), rel=1e-3)


def test_float32_products_converge_too(solved):
    entries = BEAM.entries().matrix.astype(np.float32)
    single = aslinearoperator(entries)
    rounded = LinearOperator(
        BEAM.shape,
        lambda x: single.matvec(x.astype(np.float32)),
        lambda y: single.rmatvec(y.astype(np.float32)),
    )
    result = ss.solve(replace(SCAN, A=Foreign(rounded, like=BEAM)))
    assert result.reason == "converged"
    assert result.total == pytest.approx(solved.total, rel=1e-3)


def test_a_step_makes_no_long_vector_but_its_iterate():
    problem = cases.noisy(ParallelBeam((40, 64, 64), 8), 0.02)
    method = Pdhg(problem.model, Options(tolerance=1e-3))
    state = method.start(np.zeros(problem.shape[1]))
    for _ in range(5):
        method.step(state)
    tracemalloc.start()
    method.step(state)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * (sum(problem.shape) + problem.shape[1] / 4)


def test_a_checkpoint_holds_each_long_vector_once():
    """The method's proposal is also the last point, and usually the best."""
    problem, saved = cases.emission(128, 2, 20, 0.5), []
    Solver(problem, Options(method="pdhg", max_iterations=60)).run(
        hooks=Hooks(checkpoint=saved.append, interval=0)
    )
    with np.load(io.BytesIO(saved[-1])) as arrays:
        long = [a.tobytes() for a in arrays.values() if a.size >= problem.shape[1]]
    assert len(set(long)) == len(long) >= 5


def test_saving_keeps_no_array_alive():
    dumps(held := [np.ones(3)])
    watched = weakref.ref(held.pop())
    assert watched() is None


@pytest.mark.parametrize("grid", [(9000,), (70, 17), (34, 3, 16), (2, 1, 3, 2, 600)])
def test_sweeps_in_bands_find_the_proximal_point(monkeypatch, grid):
    monkeypatch.setattr(_sweeps, "_PART", 1)
    monkeypatch.setattr("supersplit.objectives.variation._GRID_SWEEPS", 2)
    size, step, memory = np.prod(grid), 0.03, None
    term = ss.TotalVariation(on="x").bound(Region("x", "x", slice(None), size, grid))
    z = np.random.default_rng(0).random(size)
    for _ in range(60):
        memory = term.prox_into(point := z.copy(), step, memory)
    slope = term.minorant(point, memory)[0]
    np.testing.assert_allclose(point, z - step * slope, atol=1e-12)
    assert term.value(point) == pytest.approx(slope @ point, rel=1e-6)
