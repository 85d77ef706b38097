"""What the judge makes of points and duals that it is handed."""

import numpy as np
import pytest

import supersplit as ss
from supersplit.model.duals import Duals
from supersplit.verdict.findings import Findings
from supersplit.verdict.termination import Judge

COST = ss.Linear(2, on="x")
# The least of 2a with a >= 5 is 10, and the multiplier is -2.
AT_LEAST_5 = ss.Problem([[1.0]], [ss.Box(lower=5, on="y")], [COST])


def judged(problem, points, w=None, tolerance=1e-6, test="optimality"):
    judge, findings = Judge(problem.model, tolerance, 1e-3, test), Findings()
    for x in points:
        point = judge.examine(findings, np.array(x, float))
    if w is not None:
        judge.examine_duals(findings, point, Duals(np.array(w, float)), last=False)
    return judge, findings


def reasons(judge, findings):
    """While methods remain, and after the last."""
    running = judge.reason(findings)
    judge.examine_the_rest(findings, ended=True)
    return running, judge.reason(findings, ended=True)


@pytest.mark.parametrize(
    ("x", "w", "expected"),
    [
        (5.004, -2, ("converged", "converged")),
        (5.006, -2, (None, "stalled")),
        (5.0, -1, (None, "stalled")),
        (4.9, -2, (None, "stalled")),
    ],
)
def test_converged_needs_a_feasible_point_within_the_gap_of_a_bound(x, w, expected):
    assert reasons(*judged(AT_LEAST_5, [[x]], [w])) == expected


def test_a_total_that_is_owed_to_the_tolerance_is_the_last_resort():
    judge, findings = judged(AT_LEAST_5, [[4.5]], [-2], tolerance=1)
    assert reasons(judge, findings) == (None, "converged")
    judge, findings = judged(AT_LEAST_5, [[4.5], [5.0]], [-2], tolerance=1)
    assert (findings.optimal, findings.best.tolist()) == (True, [5])


def test_the_best_point_is_the_feasible_one_of_least_total():
    judge, findings = judged(AT_LEAST_5, [[7], [6], [1], [8]])
    assert findings.best.tolist() == [6]
    judge.examine_toward(findings, judge.measure(np.array([2.0])))
    assert findings.best == pytest.approx([5], abs=1e-3)


class NotANumber(ss.SquaredNorm):
    def value(self, z):
        return np.nan if z[0] < 0 else 1 + z[0]


def test_a_total_that_is_not_a_number_is_never_the_best_nor_converged():
    problem = ss.Problem([[1.0]], [], [NotANumber(on="x")])
    for points in ([[3], [-1]], [[-1], [3]]):
        assert judged(problem, points)[1].best.tolist() == [3]
    for test in ("optimality", "rest", "schedule"):
        assert reasons(*judged(problem, [[-1]], test=test)) == (None, "stalled")


def test_an_objective_with_no_weight_counts_for_nothing_outside_its_domain():
    terms = [ss.Poisson(3, weight=0, on="y"), ss.Linear(1, 7, on="x")]
    assert judged(ss.Problem([[1.0]], [], terms), [[0]])[1].best_total == 7


def test_data_far_from_zero_are_not_taken_as_met_while_a_method_can_do_better():
    fit = ss.Problem([[1.0]], [], [ss.SquaredDeviation(1e7, on="y")])
    assert reasons(*judged(fit, [[1e7 + 1]])) == (None, "converged")
    assert reasons(*judged(fit, [[1e7 + 1e-4]])) == ("converged", "converged")
    assert reasons(*judged(fit, [[1e7 + 100]])) == (None, "stalled")


def test_a_point_far_out_does_not_widen_the_allowance_for_an_optimum_of_zero():
    """The least of a - b with a - b >= 0 is 0."""
    problem = ss.Problem([[1.0, -1]], [ss.Box(lower=0, on="y")], [ss.Linear([1, -1], on="x")])
    assert reasons(*judged(problem, [[1e12 + 8, 1e12]], [-1])) == (None, "stalled")
    assert reasons(*judged(problem, [[0, 0]], [-1])) == ("converged", "converged")


def test_the_tolerance_allows_nothing_in_the_units_of_x():
    problem = ss.Problem([[1e12]], [ss.Box(lower=0, on="y")], [ss.Linear(1e15, on="x")])
    assert reasons(*judged(problem, [[1e-18]], [-1e3], tolerance=1e-5)) == (None, "stalled")


def test_a_bound_that_needs_no_multipliers_is_not_waited_for():
    problem = ss.Problem([[1.0]], [ss.Box(0, 9, on="x"), ss.Box(upper=5, on="y")], [COST])
    judge, findings = judged(problem, [[0]], [1e-3])
    assert reasons(judge, findings) == ("converged", "converged")
    assert findings.bound.multipliers["box:x"].tolist() == [-2]


def test_a_ray_counts_only_with_a_feasible_point():
    problem = ss.Problem([[1.0]], [ss.Box(lower=5, on="y")], [ss.Linear(-1, on="x")])
    judge, findings = judged(problem, [[0]])
    judge.examine_ray(findings, np.ones(1))
    assert reasons(judge, findings) == (None, "stalled")
    judge.examine(findings, np.array([6.0]))
    assert reasons(judge, findings) == ("unbounded", "unbounded")


def test_a_provisional_certificate_waits_for_the_nearest_point():
    problem = ss.Problem([[1.0], [1]], [ss.Box([2, -np.inf], [np.inf, 1], on="y")])
    judge, findings = judged(problem, [[0]])
    judge.examine_conflict(findings, np.zeros(1), Duals(np.array([-1.0, 1])), provisional=True)
    assert reasons(judge, findings) == (None, "certificate")
    judge.examine_conflict(findings, np.zeros(1), Duals(np.zeros(2)))
    assert reasons(judge, findings) == ("certificate", "certificate")
