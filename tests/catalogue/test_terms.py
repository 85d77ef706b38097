"""Single sets and objectives against formulas, brute force and a general optimiser."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import pmean

import supersplit as ss
from catalogue.samples import GRID, REGION, SIZE, planted, points

norm = np.linalg.norm
DOSES = np.array([1.0, 2.0, 4.0, 9.0])


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (ss.L1Norm(on="y"), 16),
        (ss.SquaredDeviation(3, on="y"), (4 + 1 + 1 + 36) / 4),
        (ss.SquaredOverdose(3, on="y"), (1 + 36) / 4),
        (ss.SquaredUnderdose(3, on="y"), (4 + 1) / 4),
        (ss.EUD(8, on="y"), pmean(DOSES, 8)),
        (ss.EUD(-10, on="y"), pmean(DOSES, -10)),
        (ss.DoseVolumePenalty(1.5, at_most=0.25, on="y"), (0.25 + 6.25) / 4),
        (ss.DoseVolumePenalty(5, at_least=0.5, on="y"), 1 / 4),
    ],
)
def test_values(objective, value):
    assert objective.value(DOSES) == pytest.approx(value)


@pytest.mark.parametrize(("exponent", "side"), [(8, "upper"), (1.1, "upper"), (-10, "lower")])
def test_the_eud_projection_is_the_optimiser_s(exponent, side):
    level, sign = (3.5, 1) if side == "upper" else (3.0, -1)
    found = minimize(
        lambda p: np.sum((p - DOSES) ** 2),
        np.full(4, level),
        bounds=[(1e-3, None)] * 4,
        constraints={"type": "ineq", "fun": lambda p: sign * (level - pmean(p, exponent))},
        tol=1e-13,
    )
    assert_allclose(ss.EUDBound(exponent, on="y", **{side: level}).project(DOSES), found.x, 1e-5)


@pytest.mark.parametrize("exponent", [-1000, -50, -0.01, 0.01, 0.999, 1.001, 50, 1000])
@pytest.mark.parametrize("size", [0, 1e-9, 1, 1 + 1e-15, 1e9])
def test_the_eud_projection_survives_extremes(exponent, size):
    bound = ss.EUDBound(exponent, on="y", **{"upper" if exponent > 1 else "lower": 1.0})
    for z in (np.ones(4), DOSES, DOSES - 3):
        assert bound.violation(bound.project(size * z)) < 1e-6


@pytest.mark.parametrize("share", [{"at_most": 0.3}, {"at_least": 0.7}])
def test_the_dose_volume_projection_is_the_best_of_all_choices(share):
    bound, sign = ss.DoseVolumeBound(1.0, on="y", **share), 1 if "at_most" in share else -1
    for z in points():
        excess = np.maximum(sign * (z[:7] - 1), 0)
        least = min(norm(excess[list(held)]) for held in combinations(range(7), 5))
        assert bound.distance(z[:7]) == pytest.approx(least)


def test_a_fraction_that_rounds_badly_still_counts_whole_entries():
    z = np.arange(1.0, 101)
    assert np.count_nonzero(ss.DoseVolumeBound(0, at_most=0.29, on="y").project(z)) == 29
    assert np.sum(ss.DoseVolumeBound(200, at_least=0.07, on="y").project(z) == 200) == 7


def test_the_distance_to_a_sublevel_set_is_never_too_small_and_is_tight_nearby():
    bound = ss.Sublevel({"kind": "eud", "exponent": 6}, 1.0, on="x").bound(REGION)
    exact = ss.EUDBound(6, upper=1.0, on="x")
    for z in points():
        assert bound.distance(z) >= exact.distance(z) - 1e-12
        near = exact.project(z) + 1e-4 * (z - exact.project(z))
        assert bound.distance(near) == pytest.approx(exact.distance(near), rel=1e-3)


def test_a_sublevel_set_is_left_from_a_kink():
    edge = np.repeat([[0.0, 0, 5, 5]], 3, axis=0).ravel()
    problem = ss.Problem(np.eye(SIZE), [ss.Sublevel("tv", 6.0, on="x")], x_shape=GRID)
    result = ss.solve(problem, method="sequential", start=edge, tolerance=1e-3)
    assert result.status == "feasible"
    assert ss.TotalVariation(on="x").bound(REGION).value(result.x) < 6.01


def test_an_empty_sublevel_set_is_never_met():
    problem = ss.Problem(np.eye(2), [ss.Sublevel("squared-norm", -1e-12, on="x")])
    assert ss.solve(problem, method="sequential", max_iterations=50).status == "unfinished"


@pytest.mark.parametrize("method", ["auto", "cq-adaptive"])
def test_a_sublevel_set_of_a_python_function(method, tmp_path):
    quartic = ss.Sublevel(lambda z: np.sum(z**4), 1.0, derivative=lambda z: 4 * z**3, on="y")
    problem = ss.Problem(np.diag([1.0, 2.0]), [quartic, ss.Box(lower=[0.6, 0.4], on="x")])
    result = ss.solve(problem, method=method, start=3, tolerance=1e-6)
    assert result.status == "feasible"
    assert np.sum(result.y**4) < 1 + 1e-5
    result.save(tmp_path / "result")
    with pytest.raises(ss.InputError, match="Python"):
        problem.to_tree()


@pytest.mark.parametrize("method", ["auto", "ams", "alternating"])
def test_a_feasible_point_meets_each_count_exactly(method):
    counted = (
        lambda x, y: ss.DoseVolumeBound(np.sort(y)[-7] + 0.05, at_most=0.2, on="y"),
        lambda x, y: ss.DoseVolumeBound(np.sort(y)[6] - 0.05, at_least=0.8, on="y"),
        lambda x, y: ss.MinimumMonitorUnits(x.min() - 0.02, on="x"),
    )
    problem = planted(others=counted)
    result = ss.solve(problem, method=method, start=1, tolerance=0.01, max_iterations=3000)
    hot, cold, units = problem.constraints[2:]
    assert result.status == "feasible"
    assert np.sum(problem.A @ result.x > hot.dose) <= 6
    assert np.sum(problem.A @ result.x >= cold.dose) >= 24
    assert np.all((result.x == 0) | (result.x >= units.minimum))
    assert any("Not convex" in note and "dose-volume:y" in note for note in result.notes)


@pytest.mark.parametrize(
    ("constraint", "start"),
    [
        (ss.DoseVolumeBound(1.0, at_most=0.5, on="y"), 1.001),
        (ss.MinimumMonitorUnits(1.0, on="x"), 0.001),
    ],
)
def test_near_a_count_is_not_feasible(constraint, start):
    problem = ss.Problem(np.eye(4), [constraint])
    result = ss.solve(problem, method="cq", start=start, tolerance=0.01, max_iterations=0)
    assert result.status != "feasible" or np.sum(result.x == start) <= 2


def test_a_real_plan_meets_a_dose_volume_bound_on_the_core(cases):
    folder = cases / "tg119-small"
    problem = ss.load(folder / "feasible.toml")
    A, core = sp.load_npz(folder / "dose.npz"), np.load(folder / "core.npy")
    bound = ss.DoseVolumeBound(22.0, at_most=0.3, on="core")
    assert np.mean((A @ ss.solve(problem).x)[core] > 22) > 0.3
    result = ss.solve(replace(problem, constraints=[*problem.constraints, bound]))
    dose = A @ result.x
    assert result.status == "feasible"
    assert np.mean(dose[core] > 22) <= 0.3
    assert dose[np.load(folder / "target.npy")].min() >= 47.49


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ss.Hyperplane([0, 0], 1, on="x"), "normal: is zero"),
        (lambda: ss.Slab(1, on="x"), "give lower, upper or both"),
        (lambda: ss.MeanBound(2, 1, on="y"), r"lower \(2\) is above upper"),
        (lambda: ss.EUDBound(8, lower=1, on="y"), "lower: needs an exponent of at most 1"),
        (lambda: ss.EUDBound(-8, upper=1, on="y"), "upper: needs an exponent of at least 1"),
        (lambda: ss.EUD(0, on="y"), "exponent"),
        (lambda: ss.DoseVolumeBound(30, at_most=20, on="y"), r"at_most: must lie in \[0, 1\]"),
        (lambda: ss.DoseVolumePenalty(30, on="y"), "give one of at_most and at_least"),
        (lambda: ss.MinimumMonitorUnits(-1, on="x"), "cannot be negative"),
        (lambda: ss.MinimumMonitorUnits(1, on="y"), "must be on x"),
        (lambda: ss.Sublevel("tvv", 1, on="x"), "did you mean 'tv'"),
        (lambda: ss.Sublevel({"kind": "l1", "on": "y"}, 1, on="x"), "unknown key 'on'"),
        (lambda: ss.Sublevel(ss.L1Norm(on="y"), 1, on="x"), "but the set is on 'x'"),
        (lambda: ss.Sublevel({"kind": "eud", "exponent": -2}, 1, on="y"), "is raised"),
        (lambda: ss.Sublevel(np.sum, 1, on="x"), "derivative: a Python function needs one"),
        (lambda: ss.Sublevel(ss.SquaredDeviation([1, 2], on="x"), 1, on="x"), "has 2 values"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ss.InputError, match=message):
        ss.Problem(np.eye(3), [make()])
