import numpy as np
import pytest

import supersplit as ss
from studies.helpers import (
    MATRIX_FREE,
    ON_ORGAN,
    ON_REST,
    ON_TARGET,
    ORGAN,
    REST,
    TARGET,
    below,
    lowest,
    organ_mean,
    plan,
    target_miss,
    trade_off,
)


def values(plans):
    return np.array([[result.objectives[name] for name in "ab"] for result in plans])


def assert_well_spread(points):
    steps = np.diff(points, axis=0) / np.ptp(points, axis=0)
    assert (steps[:, 0] > 0).all() and (steps[:, 1] < 0).all()
    lengths = np.hypot(*steps.T)
    assert lengths.max() < 2 * lengths.mean()


@pytest.mark.parametrize("form", [{}, MATRIX_FREE])
def test_the_plans_lie_on_the_front_from_end_to_end(form):
    plans = ss.front(trade_off(**form), between=["a", "b"], points=6)
    points = values(plans)
    assert [(result.status, result.reason) for result in plans] == [("feasible", "converged")] * 6
    assert_well_spread(points)
    assert points[0, 0] == pytest.approx(lowest(organ_mean), rel=1e-3)
    assert points[-1, 1] == pytest.approx(lowest(target_miss), abs=1e-3 * points[0, 1])
    for a, b in points[1:-1]:
        assert a == pytest.approx(lowest(organ_mean, below(target_miss, b)), rel=3e-3)


def test_a_straight_front_with_a_raised_objective_is_spread_too():
    aims = [
        ss.Linear([1, 0], on="x", name="a", priority=2),
        ss.Linear([0, 1], maximize=True, on="x", name="b", goal=0.5),
        ss.Linear([9, 9], on="x", name="unweighted", weight=0),
    ]
    problem = ss.Problem(
        np.array([[-1.0, 1]]), [ss.Box(1, 2, on="x"), ss.Box(upper=0, on="y")], aims
    )
    points = values(ss.front(problem, ["a", "b"], 5))
    np.testing.assert_allclose(points, np.linspace([1, 1], [2, 2], 5), atol=0.02)


def test_the_other_objectives_keep_their_weights():
    aims = [
        ss.SquaredOverdose(10, on=ORGAN, name="a", weight=3),
        ss.SquaredDeviation(58, on=TARGET, name="b", weight=10),
        ss.SquaredOverdose(40, on=REST, name="c", weight=0.5, priority=2),
    ]
    plans = ss.front(plan(objectives=aims), ["a", "b"], 5)
    assert len(plans) == 5
    assert_well_spread(values(plans))
    for result in plans:
        a, b, c = (term["weight"] for term in result.outline["objective"])
        assert (max(a / 3, b / 10), c) == (pytest.approx(1), 0.5)

    def total(x, t):
        organ, rest = (np.mean(np.maximum(M @ x - d, 0) ** 2) for M, d in over)
        return (a * organ + b * target_miss(x) + c * rest) / 100

    over = (ON_ORGAN, 10), (ON_REST, 40)
    assert result.total == pytest.approx(100 * lowest(total), rel=2e-3)


def test_two_objectives_that_conflict_only_with_a_third_still_give_all_plans():
    """With weights a and b, the optimum is x = 10 / (1 + a + b): both fall together."""
    aims = [ss.SquaredDeviation(d, on="y", name=n) for n, d in zip("abc", (0, 0, 10), strict=True)]
    plans = ss.front(ss.Problem([[1.0]], objectives=aims), ["a", "b"], 7)
    weights = np.array([[term["weight"] for term in p.outline["objective"]] for p in plans])
    assert len(plans) == 7 and [1, 1, 1] in weights.tolist()
    assert (np.diff(weights[:, 1] / weights[:, 0]) > 0).all()
    np.testing.assert_allclose([p.x[0] for p in plans], 10 / weights.sum(axis=1), rtol=1e-2)


def test_an_end_with_many_optima_is_the_best_of_them():
    aims = [ss.Mean(on=ORGAN, name="a"), ss.SquaredUnderdose(54, on=TARGET, name="b")]
    end = values(ss.front(plan(objectives=aims), ["a", "b"], 2))[-1]
    assert end[1] < 1e-3
    assert end[0] == pytest.approx(lowest(organ_mean, lambda x, t: 54 - ON_TARGET @ x), rel=5e-3)


def test_objectives_that_agree_give_one_plan():
    aims = [ss.Mean(on=REST, name="a"), ss.Linear(1, on=REST, name="b")]
    (only,) = ss.front(plan(objectives=aims), ["a", "b"])
    assert "Only 1 of the 9 plans of the front were found." in only.notes


def test_an_infeasible_problem_gives_its_certificate():
    (only,) = ss.front(trade_off(constraints=[ss.Box(upper=5, on=ORGAN)]), ["a", "b"])
    assert only.status == "infeasible"


def test_a_cancelled_front_keeps_its_plans_and_resumes(tmp_path):
    problem, seen = trade_off(options={"libraries": False}), []
    whole = ss.front(problem, ["a", "b"], 5, callback=seen.append)
    calls = iter(range(len(seen) - 3))
    cut = ss.front(
        problem, ["a", "b"], 5, checkpoint=tmp_path, callback=lambda _: next(calls, None) is None
    )
    assert len(cut) >= 3 and all(result.status == "feasible" for result in cut)
    again = []
    resumed = ss.front(
        problem, ["a", "b"], 5, checkpoint=tmp_path, resume=True, callback=again.append
    )
    np.testing.assert_array_equal(values(resumed), values(whole))
    assert len(again) < len(seen) / 4


@pytest.mark.parametrize(("before", "after"), [(2, 1), (1, 2), (3, 3)])
@pytest.mark.parametrize("numbering", ["by start", "by plan"])
def test_a_front_may_resume_with_another_number_of_starts(tmp_path, numbering, before, after):
    def trace(starts, **more):
        return ss.front(trade_off(), ["a", "b"], 2, starts=starts, seed=0, **more)

    trace(before, checkpoint=tmp_path)
    for folder in list(tmp_path.iterdir()) if numbering == "by plan" else ():
        (earlier := tmp_path / folder.name.removesuffix("-by-start")).mkdir()
        for file in folder.iterdir():
            start, plan = divmod(int(file.stem), 2)
            file.rename(earlier / f"{plan * before + start}.npz")
        folder.rmdir()
    seen = []
    resumed = trace(after, checkpoint=tmp_path, resume=True, callback=seen.append)
    np.testing.assert_allclose(values(resumed), values(trace(after)), rtol=3e-3, atol=1e-3)
    assert before != after or not seen


def test_workers_find_the_same_front():
    here, there = (ss.front(trade_off(), ["a", "b"], 4, starts=2, workers=n) for n in (1, 2))
    np.testing.assert_allclose(values(there), values(here), rtol=1e-6)
    assert [len(result.runs) for result in there] == [2] * 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"between": ["a", "c"]}, "between: .*'c'"),
        ({"between": ["a", "a"]}, "two different"),
        ({"between": "a"}, "two different"),
        ({"points": 1}, "points: must be at least 2"),
        ({"loosen": "box:target"}, "loosen"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ss.InputError, match=message):
        ss.front(trade_off(), **{"between": ["a", "b"]} | arguments)
