import numpy as np
import pytest

import supersplit as ss
from planning.helpers import MATRICES, Program, aims, assert_proved, plan, protocol
from supersplit.formats.arrays import stored
from supersplit.formats.native.problem_file import save
from supersplit.operators.deferred import unread_parts


def test_the_shards_read_all_scenarios_from_their_files(client, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "LARGE", 0)
    problem, program = ss.load(save(plan(objectives=aims("expected")), tmp_path)), Program()
    result = ss.solve(problem, shards=2, scheduler=client)
    assert len(unread_parts(problem.operator)) == 4
    assert_proved(result, program.least(program.total("expected")))
    np.testing.assert_allclose([result.y, *result.scenarios.values()], MATRICES @ result.x)


def test_starts_of_a_robust_protocol_travel_to_workers(client):
    result = ss.solve(protocol(), starts=2, scheduler=client)
    assert result.runs[0].total == pytest.approx(ss.solve(protocol()).total, rel=2e-3)
    assert len(result.scenarios) == 3 and result.criteria[0].passed
