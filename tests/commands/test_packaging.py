import re
import tomllib
from pathlib import Path

import pytest
from packaging.version import Version

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("package", "stub", "mark"),
    [
        ("protobuf", "solver_pb2.py", "Protobuf Python Version: "),
        ("grpcio", "solver_pb2_grpc.py", "GRPC_GENERATED_VERSION = '"),
    ],
)
def test_no_allowed_runtime_is_older_than_the_stubs(package, stub, mark):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors = dict(requirement.split(">=") for requirement in project["dependencies"])
    generated = re.search(
        rf"{mark}([\d.]+)", (ROOT / "proto/supersplit_proto/v1" / stub).read_text()
    )
    assert Version(floors[package]) >= Version(generated[1])
