"""The paper's method and EM, with the rows of A on two workers."""

import numpy as np
from numpy.testing import assert_allclose

import supersplit as ss
from supersplit import gallery


def test_superiorized_lowers_a_plan_on_shards(client):
    plan = gallery.build("planning", 16)
    basic = ss.solve(plan, method="superiorized", steps="none")
    result = ss.solve(plan, method="superiorized", shards=2, scheduler=client)
    assert (result.status, result.reason) == ("feasible", "converged")
    assert_allclose(result.y, plan.A @ result.x, rtol=1e-5, atol=1e-5)
    assert result.total < 0.1 * basic.total


def test_em_takes_the_same_steps_on_shards(client):
    random = np.random.default_rng(0)
    problem = ss.Problem(random.random((40, 6)), [], [ss.Poisson(random.poisson(5, 40), on="y")])
    options = {"method": "em", "groups": 2, "min_iterations": 3, "max_iterations": 3}
    there = ss.solve(problem, shards=2, scheduler=client, **options)
    assert_allclose(there.x, ss.solve(problem, **options).x)
