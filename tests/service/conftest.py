import pytest

from service.helpers import Server
from service.site_operators import installed


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One server for the tests that leave it as they found it."""
    folder = tmp_path_factory.mktemp("server")
    flags = ("--workers", 2, "--metrics", "127.0.0.1:0")
    with Server(folder, *flags, env=installed(folder / "site")) as running:
        yield running


@pytest.fixture
def client(server):
    with server.client() as connected:
        yield connected
