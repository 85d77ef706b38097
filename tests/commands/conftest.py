import os
import shlex
import socket
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from commands.problems import PROBLEM
from supersplit_client.cli import main


@pytest.fixture
def unused_address():
    """A loopback port that is reserved for this test, and on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


class Done(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a `supersplit` command line in this process, in a folder that holds PROBLEM."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("SUPERSPLIT_")]:
        monkeypatch.delenv(name)
    np.save("A.npy", [[1.0, 1.0], [1.0, -1.0]])
    Path("p.toml").write_text(PROBLEM)

    def run(line):
        with pytest.raises(SystemExit) as exit:
            main(shlex.split(line))
        return Done(exit.value.code, *capsys.readouterr())

    return run
