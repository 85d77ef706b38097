"""The paper's method on a server, which runs no code of the client's."""

import pytest

import supersplit as ss
from supersplit import gallery
from supersplit_client import ServiceError


def test_a_server_gives_the_local_result(client):
    plan = gallery.build("planning", 16)
    remote = client.submit(plan, method="superiorized").result()
    local = ss.solve(plan, method="superiorized")
    assert (remote.status, remote.reason) == ("feasible", "converged")
    assert (remote.iterations, remote.total) == (local.iterations, pytest.approx(local.total))


def test_a_custom_method_is_refused(client):
    with pytest.raises((ss.InputError, ServiceError), match="written in Python"):
        client.submit(gallery.build("paper-balls"), method=ss.CustomMethod(abs)).result()
