import socket

import pytest


@pytest.fixture
def unused_address():
    """A loopback port that is reserved for this test, and on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"
