"""A denoiser, a basic algorithm and a registered method of the user's own."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import median_filter

import supersplit as ss
from supersplit.core.state import State
from supersplit.methods.base import METHODS, Basic, Method
from supersplit.model.options import Options
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver

GRID = (12, 12)
PICTURE = np.kron([[0.0, 2.0], [1.0, 0.0]], np.ones((6, 6))).ravel()
A = np.random.default_rng(0).normal(size=(80, PICTURE.size)) / 12
B = A @ PICTURE
MEDIAN = ss.Denoiser(lambda image: median_filter(image, 3), on="x")


def recovery(*objectives):
    terms = [ss.Box(B, B, on="y")], objectives
    return ss.Problem(A, *terms, x_shape=GRID, options={"tolerance": 0.05})


def landweber():
    matrix, data = A, B  # a closure travels to a worker whole
    return ss.CustomMethod(lambda x: x + 0.5 * matrix.T @ (data - matrix @ x))


@pytest.mark.parametrize("steps", ["auto", {"kind": "geometric", "kernel": 0.95, "scale": 5}])
@pytest.mark.parametrize("method", ["auto", "superiorized", "art", "cq", landweber()])
def test_a_denoiser_steers_any_basic_algorithm(method, steps):
    fewest = {"min_iterations": 40} if steps != "auto" else {}
    steered = ss.solve(recovery(MEDIAN), method=method, steps=steps, **fewest)
    alone = ss.solve(recovery(MEDIAN), method=method, steps="none")
    assert (steered.status, steered.reason) == ("feasible", "converged")
    assert np.linalg.norm(A @ steered.x - B) <= 0.05
    assert np.linalg.norm(steered.x - PICTURE) < 0.5 * np.linalg.norm(alone.x - PICTURE)
    assert steered.options["method"] == ("superiorized" if method == "auto" else method)


def test_the_steps_toward_a_denoiser_have_the_sizes_of_the_schedule():
    """The basic algorithm does nothing, and the last step is only as long as the way left."""
    problem = ss.Problem(np.eye(2), [], [ss.Denoiser(lambda z: np.array([0, 3.2]), on="x")])
    path = []
    ss.solve(
        problem,
        method=ss.CustomMethod(lambda x: x),
        steps={"kind": "geometric", "kernel": 0.5, "scale": 2},
        min_iterations=4,
        callback=lambda progress: path.append(progress.x[1]),
    )
    assert_allclose(path, [0, 2, 3, 3.2, 3.2])


@pytest.mark.parametrize("method", ["auto", "cq"])
def test_a_denoiser_that_pulls_away_does_not_keep_the_run_from_the_constraints(method):
    result = ss.solve(recovery(ss.Denoiser(lambda z: z + 1, on="x")), method=method)
    assert (result.status, result.reason) == ("feasible", "converged")


@pytest.mark.parametrize("method", ["auto", "cq"])
def test_a_denoiser_on_a_part_of_y_gets_the_whole_grid(method):
    seen, part = [], ss.Block("part", "y", [0, 1, 4])

    def level(image):
        seen.append(image.copy())
        return np.full_like(image, 5)

    terms = [ss.Box(lower=0, on="x")], [ss.Denoiser(level, on=part)]
    problem = ss.Problem(2 * np.eye(8), *terms, y_shape=(2, 4))
    result = ss.solve(problem, method=method, start=np.arange(8.0))
    assert_array_equal(seen[0][0], [0, 2, 2, 2])
    assert_allclose(result.y[[0, 1, 4]], 5, rtol=0.05)


def test_a_custom_method_takes_the_users_steps():
    x = np.zeros(PICTURE.size)
    for _ in range(3):
        x = x + 0.5 * A.T @ (B - A @ x)
    result = ss.solve(recovery(), method=landweber(), max_iterations=3)
    assert_allclose(result.x, x)
    assert_array_equal(ss.solve(recovery(), **result.options).x, result.x)


def test_a_custom_method_is_superiorized_by_an_objective():
    problem = recovery(ss.TotalVariation(on="x"))
    alone, lowered = (ss.solve(problem, method=landweber(), steps=s) for s in ("none", "auto"))
    assert lowered.status == "feasible"
    assert lowered.total < 0.5 * alone.total


@pytest.mark.parametrize("method", ["auto", landweber()])
def test_they_resume_from_a_checkpoint(method):
    problem, saved = recovery(MEDIAN, ss.TotalVariation(on="x")), []
    options = Options(method=method, tolerance=0.05)
    whole = Solver(problem, options).run(0, Hooks(checkpoint=saved.append, interval=0))
    assert_array_equal(Solver(problem, options).run(0, resume=saved[7]).x, whole.x)


def test_they_are_kept_in_folders(tmp_path):
    options = {"method": landweber(), "checkpoint": tmp_path / "kept", "resume": True}
    ss.solve(recovery(MEDIAN), max_iterations=5, **options)
    result = ss.solve(recovery(MEDIAN), **options)
    assert_array_equal(result.x, ss.solve(recovery(MEDIAN), method=landweber()).x)
    result.save(tmp_path / "result")
    assert ss.load_result(tmp_path / "result").options["method"] == "custom"


def registered():
    @dataclass
    class SweepState(State):
        x: np.ndarray

    class Sweep(Basic):
        def start(self, x):
            return SweepState(x)

        def step(self, state):
            x, y = self.point(state)
            state.x = x + 0.5 * self.model.operator.rmatvec(self.model.y.sweep(y) - y)

        def point(self, state):
            return state.x, self.model.operator.matvec(state.x)

        def move(self, state, x, y):
            state.x = x

    return Method(Sweep)


def test_they_travel_to_dask_workers(monkeypatch):
    from supersplit.parallel.cluster import local_cluster

    monkeypatch.setitem(METHODS.entries(), "sweep", registered())
    problem = recovery(ss.Denoiser(lambda image: median_filter(image, 3), on="x"))
    with local_cluster(1) as cluster:
        for method in (landweber(), "sweep"):
            there = ss.solve(problem, method=method, starts=2, scheduler=cluster)
            assert (there.status, there.notes) == ("feasible", ())
            assert_allclose(there.x, ss.solve(problem, method=method, starts=2, workers=1).x)


def test_a_step_that_overflows_ends_the_run():
    result = ss.solve(recovery(), method=ss.CustomMethod(lambda x: x + np.nan))
    assert (result.status, result.reason) == ("unfinished", "stalled")
    assert "NaN" in result.notes[0]


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: ss.CustomMethod("sart"), "step: expected a function"),
        (lambda: ss.solve(recovery(), method=ss.CustomMethod(lambda x: x[1:])), "144 real numbers"),
        (lambda: ss.solve(recovery(), method=ss.CustomMethod(lambda x: None)), "144 real numbers"),
        (lambda: ss.solve(recovery(), method="custom"), "written in Python"),
        (lambda: ss.solve(recovery(MEDIAN), method="lbfgs"), "denoiser:x has no value"),
        (lambda: ss.solve(recovery(replace(MEDIAN, function=np.sum))), r"shape \(12, 12\)"),
        (lambda: ss.solve(recovery(replace(MEDIAN, function=lambda z: z + np.nan))), "finite"),
        (lambda: replace(MEDIAN, weight=2), "at most 1"),
        (lambda: replace(MEDIAN, goal=0), "no value"),
        (lambda: ss.Sublevel(MEDIAN, 1, on="x"), "no value"),
        (lambda: recovery(MEDIAN).to_tree(), "written in Python"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(ss.InputError, match=cause):
        attempt()
