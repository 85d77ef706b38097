from itertools import count

import numpy as np
import pytest

import supersplit as ss
from service.helpers import assert_same_run, inline_request, refusal
from studies.helpers import ORGAN, trade_off, wish_list
from supersplit.formats.native.problem_file import save
from supersplit_client import Job, fronts
from supersplit_client.cli.app import main


@pytest.mark.parametrize("starts", [1, 2])
def test_a_loosened_wish_list_comes_back_with_its_levels(client, starts):
    problem = wish_list(constraints=[ss.Box(upper=5, on=ORGAN)])
    options = {"loosen": ["box:organ"], "slack": 0.1, "starts": starts}
    remote, local = (
        client.submit(problem, **options).result(),
        ss.solve(problem, workers=1, **options),
    )
    assert_same_run(remote, local)
    for ours, theirs in zip(remote.levels, local.levels, strict=True):
        assert ours.names == theirs.names
        assert vars(ours) | {"names": 0} == pytest.approx(vars(theirs) | {"names": 0})


def test_the_client_reads_the_folder_of_a_start(client, tmp_path):
    ss.solve(trade_off()).save(tmp_path)
    result = client.submit(trade_off(), start=str(tmp_path)).result()
    assert (result.reason, result.iterations) == ("converged", 0)


def test_the_server_opens_no_folder(server, tmp_path):
    ss.solve(trade_off()).save(tmp_path)
    request = inline_request(trade_off(), {"start": str(tmp_path)})
    assert refusal(lambda: server.stub().Submit(request)) == ("INVALID_ARGUMENT", "INVALID_INPUT")


def test_a_front_is_the_same_as_a_local_one(server, tmp_path):
    file = save(trade_off(), tmp_path)
    flags = f"--between a b --points 4 --server {server.address}".split()
    with pytest.raises(SystemExit, match="0"):
        main(["front", str(file), *flags, "--out", str(tmp_path), "--gap", "2e-3"])
    remote = [ss.load_result(folder) for folder in sorted(tmp_path.glob("plan-*"))]
    local = ss.front(trade_off(), ["a", "b"], 4, gap=2e-3)
    np.testing.assert_allclose([r.x for r in remote], [r.x for r in local], atol=1e-6)


@pytest.mark.parametrize("end", ["cancel", "delete"])
def test_a_front_outlives_a_job_that_is_ended_and_goes_on_when_run_again(client, monkeypatch, end):
    result, waits = Job.result, count(1)
    endless = {"method": "cq", "steps": "none", "min_iterations": 10**9, "max_iterations": 10**9}

    def submit(problem, request_id, **options):
        if not request_id.endswith("/5"):
            return client.submit(problem, request_id=request_id, **options)
        blockers.extend(client.submit(problem, **endless) for _ in range(2))
        return client.submit(problem, request_id=request_id, **options)

    def end_the_fifth(job):
        if next(waits) == 5:
            getattr(job, end)()
        return result(job)

    blockers = []
    with monkeypatch.context() as patch:
        patch.setattr(Job, "result", end_the_fifth)
        cut = fronts.trace(submit, trade_off(), ["a", "b"], 3, end, None, {})
    for blocker in blockers:
        blocker.delete()
    whole = client.front(trade_off(), ["a", "b"], 3, request_id=end)
    assert len(cut) >= 2 and [plan.reason for plan in whole] == ["converged"] * 3
    np.testing.assert_array_equal([cut[0].x, cut[-1].x], [whole[0].x, whole[-1].x])
