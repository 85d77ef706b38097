import numpy as np
import pytest
import scipy.sparse as sp

import supersplit as ss
from studies.helpers import (
    MATRIX_FREE,
    ON_ORGAN,
    ON_REST,
    ORGAN,
    REST,
    TARGET,
    A,
    lowest,
    organ_mean,
    plan,
    rest_mean,
)
from supersplit.model import display
from supersplit.operators.matrix import Matrix
from supersplit.studies.bordered import Bordered

ORGAN_LIMIT = ss.Box(upper=5, on=ORGAN, name="soft")


def organ_excess(x, t):
    return ON_ORGAN @ x - 5 - t


def nearest_in_box(z):
    return np.minimum(z, 5)


SOFT = {
    "box": (ORGAN_LIMIT, organ_excess),
    "two-sided": (
        ss.Box(4, 5, on=REST, name="soft"),
        lambda x, t: abs(ON_REST @ x - 4.5) - 0.5 - t,
    ),
    "on x": (ss.Box(upper=2, on="x", name="soft"), lambda x, t: x - 2 - t),
    "mean": (ss.MeanBound(upper=5, on=ORGAN, name="soft"), lambda x, t: organ_mean(x) - 5 - t),
    "halfspace": (ss.HalfSpace(2, 8, on="x", name="soft"), lambda x, t: x.sum() / 4 - 1 - t),
    "ball": (
        ss.Ball(radius=5, on=ORGAN, name="soft"),
        lambda x, t: np.linalg.norm(ON_ORGAN @ x) - 5 - t,
    ),
    "eud": (
        ss.EUDBound(4, upper=5, on=ORGAN, name="soft"),
        lambda x, t: np.mean((ON_ORGAN @ x) ** 4) ** 0.25 - 5 - t,
    ),
    "sublevel": (ss.Sublevel("mean", 5, on=ORGAN, name="soft"), lambda x, t: organ_mean(x) - 5 - t),
    "custom": (
        ss.CustomSet(nearest_in_box, on=ORGAN, name="soft"),
        lambda x, t: np.linalg.norm(np.maximum(ON_ORGAN @ x - 5, 0)) - t,
    ),
}


@pytest.mark.parametrize("kind", SOFT)
def test_the_excess_is_the_least_and_the_other_bounds_hold(kind):
    constraint, excess = SOFT[kind]
    result = ss.solve(plan([constraint]), loosen="soft", max_iterations=20_000)
    least, (level,) = lowest(lambda x, t: t, excess), result.levels
    assert result.status == ("unfinished" if kind == "custom" else "infeasible")
    assert result.violations["soft"] == level.final == pytest.approx(least, rel=2e-3)
    assert max(result.violations["box:x"], result.violations["box:target"]) <= 1e-3
    assert level.bound is None or level.bound <= least * (1 + 1e-6)
    assert (result.bound, result.gap) == (None, None)


@pytest.mark.parametrize("form", [{}, {"options": {"libraries": False}}, MATRIX_FREE])
def test_several_share_the_excess_and_the_objective_comes_second(form):
    mean = ss.MeanBound(upper=10, on=REST)
    problem = plan([ORGAN_LIMIT, mean], [ss.Mean(on=ORGAN)], **form)
    result = ss.solve(problem, loosen=["soft", "mean:rest"])
    limits = organ_excess, lambda x, t: rest_mean(x) - 10 - t
    excess, objective = result.levels
    assert result.status == "infeasible" and result.certificate
    assert result.max_violation == pytest.approx(lowest(lambda x, t: t, *limits), rel=2e-3)
    best = lowest(organ_mean, *limits, lambda x, t: t - excess.limit)
    assert objective.final == result.total == pytest.approx(best, rel=5e-3)


def test_a_dose_volume_bound_gives_way_along_the_dose():
    count = ss.DoseVolumeBound(45, at_most=0.5, on=TARGET, name="soft")
    result = ss.solve(plan([count]), loosen="soft")
    assert result.status == "infeasible"
    assert np.sort(result.y[TARGET.indices])[3] == pytest.approx(50, abs=0.01)


def test_a_feasible_problem_is_solved_as_it_stands():
    problem = plan([ss.Box(upper=80, on=ORGAN)], [ss.Mean(on=REST)])
    result = ss.solve(problem, loosen="box:organ")
    assert (result.status, result.reason, result.levels) == ("feasible", "converged", ())
    assert result.total == pytest.approx(ss.solve(problem).total, rel=1e-3)
    assert result.gap <= 1e-3 and result.multipliers


def test_it_says_when_the_others_conflict_by_themselves():
    result = ss.solve(plan([ORGAN_LIMIT, ss.Box(upper=1, on=REST)]), loosen="box:rest")
    assert result.status == "infeasible" and "box:rest" not in result.certificate.conflicts
    assert result.levels[0].reached is None
    assert "conflict by themselves" in display.optimality(result)


@pytest.mark.parametrize("limit", [2, 7, 26, 51])
def test_it_goes_on_when_its_limit_is_raised(tmp_path, limit):
    problem, saving = (
        plan([ORGAN_LIMIT], [ss.Mean(on=REST)]),
        {"checkpoint": tmp_path, "resume": True},
    )
    options = {"loosen": problem.constraints[-1].label, **saving}
    ss.solve(problem, max_iterations=limit, **options)
    resumed, whole = ss.solve(problem, **options), ss.solve(problem, loosen=options["loosen"])
    assert resumed.status == whole.status == "infeasible"
    assert resumed.max_violation == pytest.approx(whole.max_violation, rel=2e-3)


def test_a_feasible_point_once_found_outlives_a_cancel():
    problem, seen = plan([ss.Box(upper=80, on=ORGAN)], [ss.Mean(on=REST)]), []

    def stop_after_it(progress):
        seen.append(progress.proximity <= 1e-3)
        return any(seen) and not seen[-1]

    assert (
        ss.solve(problem, loosen="box:organ", start=0, callback=stop_after_it).status == "feasible"
    )


def test_a_wrong_name_is_refused():
    with pytest.raises(ss.InputError, match=r"loosen.*box:targe.*box:target"):
        ss.solve(plan(), loosen=["box:targe"])


def test_the_core_of_tg119(cases):
    result = ss.solve(ss.load(cases / "tg119-small" / "infeasible.toml"), loosen=["box:core"])
    assert result.status == "infeasible"
    assert result.violations.pop("box:core") == pytest.approx(3.305, abs=0.01)
    assert max(result.violations.values()) <= 0.01


def test_a_bordered_matrix_is_the_matrix_written_out():
    rng, (m, n) = np.random.default_rng(1), A.shape
    pick = sp.vstack([sp.eye_array(m, format="csr")[[*range(m), 3, 3, 7]], sp.csr_array((2, m))])
    border = np.zeros((m + 5, n + 1))
    border[m:, n], border[-2:, :n] = [1, -1, 1, -1, 1], rng.random((2, n))
    dense = np.c_[pick @ A, np.zeros(m + 5)] + border
    whole = Bordered(Matrix(sp.csr_array(A)), sp.csr_array(pick), sp.csr_array(border))
    np.testing.assert_allclose(whole.gathered().matrix.toarray(), dense)
    np.testing.assert_allclose(whole.row_squares(), (dense**2).sum(axis=1))
    np.testing.assert_allclose(whole.column_squares(), (dense**2).sum(axis=0))
    rows = np.array([1, 3, m, m + 1, m + 4])
    np.testing.assert_allclose(whole.rows(rows) @ np.ones(n + 1), dense[rows].sum(axis=1))
    for columns in (np.array([0, 5, n]), np.array([2, 4])):
        part, own, w = whole.part(rows, columns), dense[rows][:, columns], rng.random(rows.size)
        np.testing.assert_allclose(part.toarray(), own)
        np.testing.assert_allclose(part.rmatvec(w), own.T @ w)
        np.testing.assert_allclose(np.triu(part.gram(w, np.float64)), np.triu(own.T * w @ own))
