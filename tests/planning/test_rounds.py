"""Dose-volume bounds and minimum weights, against the convex problems that they come down to."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import supersplit as ss
from planning.helpers import ORGAN, POSITIVE, TARGET, A, Program, aims, plan, rows
from supersplit.model import display
from supersplit.model.options import Options
from supersplit.model.prices import prices
from supersplit.model.result import Result
from supersplit.run.driver import Hooks
from supersplit.run.solver import Solver
from supersplit.studies.study import solver_for


def nominal(*constraints, objectives=None, **options):
    return ss.Problem(A, [POSITIVE, *constraints], objectives or aims(), options=options)


def within_box(held, dose):
    program = Program()
    program.nonnegative(dose * program.one - program.doses(ORGAN)[0][list(held)])
    return program.least(program.total("nominal"))


BOUND = ss.DoseVolumeBound(15, at_most=0.2, on=ORGAN, name="V15")


@pytest.mark.parametrize("libraries", [True, False])
def test_a_dose_volume_bound_beats_exempting_the_hottest_voxels(libraries):
    result, free = ss.solve(nominal(BOUND, libraries=libraries)), ss.solve(nominal())
    held, by_hand = (np.argsort(plan.y[ORGAN.indices])[:8] for plan in (result, free))
    assert (result.status, result.reason) == ("feasible", "converged")
    assert np.count_nonzero(result.y[ORGAN.indices] > 15) <= 2
    assert result.total == pytest.approx(within_box(held, 15), rel=1e-3)
    assert result.total <= 1.001 * within_box(by_hand, 15)
    assert result.bound == pytest.approx(free.total, rel=1e-3)
    rate = (within_box(held, 14.95) - within_box(held, 15.05)) / 0.1
    assert prices(result)["V15"] == pytest.approx(rate, rel=0.05)


def test_a_minimum_weight_ends_near_the_best_choice_of_spots():
    matrix, minimum = A[:12, :8], 12.0
    terms = [ss.MinimumMonitorUnits(minimum, on="x")], [ss.SquaredDeviation(30, on="y")]
    result = ss.solve(ss.Problem(matrix, *terms))
    choices = (np.array(on) for on in product([False, True], repeat=8) if any(on))
    least = min(
        lsq_linear(matrix[:, on], np.full(12, 30), (minimum, np.inf)).cost for on in choices
    )
    assert ((result.x == 0) | (result.x >= minimum)).all()
    assert result.bound <= least / 6 <= result.total * (1 + 1e-6) <= 1.03 * least / 6


def test_a_bound_that_costs_nothing_leaves_the_plan_proved():
    free = ss.solve(nominal(ss.Box(upper=25, on=ORGAN)))
    result = ss.solve(
        nominal(ss.Box(upper=25, on=ORGAN), ss.DoseVolumeBound(26, at_most=0.2, on=ORGAN))
    )
    assert result.total == pytest.approx(free.total, rel=2e-3) and result.gap <= 2e-3


def test_a_choice_that_fails_is_no_certificate():
    """Of the two voxels, the penalties would exempt the first. Only exempting the second works."""
    bounds = [ss.DoseVolumeBound(1, at_most=0.5, on="y"), ss.Box([0, 1.1], 9, on="x")]
    problem = ss.Problem(np.eye(2), bounds, [ss.SquaredDeviation([9, 1.1], on="y")])
    result = ss.solve(problem)
    assert result.status == "feasible"
    np.testing.assert_allclose(result.x, [1, 1.1], atol=1e-2)


def test_other_bounds_that_conflict_get_a_certificate():
    result = ss.solve(nominal(BOUND, ss.Box(lower=50, on=TARGET), ss.Box(upper=1, on=ORGAN)))
    assert result.status == "infeasible" and "V15" not in result.certificate.conflicts


def test_a_result_is_a_warm_start_and_a_cut_run_resumes(tmp_path):
    problem, seen = nominal(BOUND, ss.MinimumMonitorUnits(3, on="x"), libraries=False), []
    whole = ss.solve(problem, callback=seen.append)
    again = ss.solve(problem, start=whole)
    assert again.total <= whole.total * (1 + 1e-3) and again.iterations <= whole.iterations / 4
    calls = iter(range(len(seen) // 2))
    ss.solve(problem, checkpoint=tmp_path, callback=lambda _: next(calls, None) is None)
    np.testing.assert_array_equal(ss.solve(problem, checkpoint=tmp_path, resume=True).x, whole.x)


def test_a_checkpoint_of_a_release_that_took_no_rounds_goes_on():
    problem, saved = nominal(BOUND), []
    options = Options(max_iterations=40, libraries=False)
    whole = Solver(problem, options).run(0, Hooks(checkpoint=saved.append, interval=0))
    np.testing.assert_array_equal(solver_for(problem, options).run(0, None, saved[2]).x, whole.x)


def test_a_feasible_start_is_not_given_up_for_a_worse_plan():
    start = ss.solve(problem := nominal(BOUND)).x
    for limit in (0, 1, 3):
        result = ss.solve(problem, start=start, max_iterations=limit, libraries=False)
        assert result.status == "feasible"
        assert result.total <= ss.evaluate(problem, start).total


def test_several_starts_and_a_wish_list():
    assert ss.solve(nominal(BOUND), starts=2, workers=1).total <= ss.solve(nominal(BOUND)).total
    wishes = [aims()[0], ss.Mean(on=ORGAN, priority=2)]
    first, second = (result := ss.solve(nominal(BOUND, objectives=wishes), slack=0.1)).levels
    assert result.status == "feasible" and np.count_nonzero(result.y[ORGAN.indices] > 15) <= 2
    assert first.final == pytest.approx(first.limit, rel=1e-2) and second.reached is not None


def test_a_bound_holds_in_every_scenario_under_a_worst_case():
    bound = ss.Criterion("V25Gy <= 30%", on=ORGAN, robust="worst")
    result = ss.solve(plan([bound], aims("composite")))
    assert (result.status, result.reason) == ("feasible", "converged")
    assert (rows(ORGAN) @ result.x >= 25).sum(axis=1).max() == 3
    program = Program()
    for dose, hot in zip(program.doses(ORGAN), rows(ORGAN) @ result.x >= 25, strict=True):
        program.nonnegative(25 * program.one - dose[~hot])
    assert result.total <= 1.003 * program.least(program.total("composite"))
    assert prices(result)["criterion:organ"] > 0


def test_a_bound_of_zero_is_not_shown_as_a_proof():
    result = ss.solve(nominal(BOUND, objectives=aims()[:1]))
    assert result.total > 1
    shown = display.optimality(Result.from_tree(result.to_tree() | {"bound": 0.0, "gap": 1.0}))
    assert "Nothing is proved" in shown
    assert "Nothing is proved" in display.optimality(result)
