"""Several starts on a nonconvex plan, and what is said of their spread."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import supersplit as ss
from supersplit import gallery
from supersplit.model import display
from supersplit.model.options import Options
from supersplit.run.defaults import first_point


@pytest.fixture(scope="module")
def plan():
    goals = [
        ss.DoseVolumePenalty(50, at_least=0.95, on="target", weight=1000),
        ss.DoseVolumePenalty(5, at_most=0.3, on="organ", weight=300),
        ss.SquaredOverdose(25, on="body", weight=100),
    ]
    floor = [ss.Box(lower=0, on="x")]
    return replace(gallery.build("planning", 16), constraints=floor, objectives=goals)


def test_the_first_of_several_starts_is_the_single_run(plan):
    single, several = ss.solve(plan), ss.solve(plan, starts=4, workers=1)
    totals = [run.total for run in several.runs]
    assert totals[0] == pytest.approx(single.total, rel=1e-3)
    assert len(set(totals)) == 4
    assert f"from {min(totals):.6g} to {max(totals):.6g}" in display.spread(several)
    assert display.spread(single) == ""


def test_the_others_differ_and_give_the_target_its_dose_in_any_units(plan):
    points = [first_point(plan.model, Options(seed=0, starts=3), index) for index in (1, 2)]
    assert np.linalg.norm(points[0] - points[1]) > 0.3 * np.linalg.norm(points[0])
    for x in points:
        assert x.min() >= 0
        assert 35 < (plan.A @ x)[plan.regions["target"].index].mean() < 70
    scaled = replace(plan, A=1024 * plan.A)
    assert_allclose(1024 * first_point(scaled.model, Options(seed=0, starts=3), 1), points[0])
