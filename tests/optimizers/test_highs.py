"""HiGHS as a neighbour in the caller's process."""

import highspy
import numpy as np

import supersplit as ss


def test_the_caller_can_still_choose_its_threads():
    sets = [ss.Box(lower=0, on="x"), ss.Box(upper=[4, 6], on="y")]
    problem = ss.Problem(np.array([[1.0, 2], [3, 1]]), sets, [ss.Linear(-1, on="x")])
    for threads in (3, 5):
        assert ss.solve(problem, method="highs").reason == "converged"
        own = highspy.Highs()
        own.silent()
        own.setOptionValue("threads", threads)
        own.addVar(0, 1)
        assert own.run() == highspy.HighsStatus.kOk
    own.resetGlobalScheduler(True)


def test_a_ray_along_a_column_that_is_in_no_row():
    problem = ss.Problem(np.eye(2), [ss.Box(lower=0, on="x")], [ss.Linear([-1, 1], on="x")])
    result = ss.solve(problem, method="highs")
    assert result.reason == "unbounded" and result.ray[0] > 0 == result.ray[1]
