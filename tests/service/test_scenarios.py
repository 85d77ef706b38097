import numpy as np

import supersplit as ss
from planning.helpers import protocol
from service.helpers import assert_same_run, inline_request, refusal


def test_a_robust_protocol_comes_back_as_it_does_locally(client):
    remote, local = client.submit(protocol()).result(), ss.solve(protocol())
    assert_same_run(remote, local)
    assert list(remote.scenarios) == list(local.scenarios)
    np.testing.assert_allclose([*remote.scenarios.values()], [*local.scenarios.values()], atol=1e-6)
    assert [answer.passed for answer in remote.criteria] == [True, False]
    assert remote.outline["probabilities"] == local.outline["probabilities"]


def test_a_scenario_that_does_not_fit_is_refused(server):
    request = inline_request(protocol(), {})
    scenario = request.problem.scenarios.add(name="larger").operator
    scenario.kind, scenario.parameters["size"].integer = "identity", 10**12
    assert refusal(lambda: server.stub().Submit(request))[0] == "INVALID_ARGUMENT"
