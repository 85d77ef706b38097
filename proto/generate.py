"""Regenerate the stubs from the .proto files, or with --check fail if they are out of date.

Stubs refuse a runtime that is older than their compiler, so `make proto` installs an old one in a
folder of its own, which it names here. That compiler sets the floors of protobuf and gRPC.
"""

import argparse
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent


def generated(compiler: Path) -> dict[Path, bytes]:
    """The content that each stub should have."""
    sys.path.insert(0, str(compiler))
    from grpc_tools import protoc

    plugin = Path(sysconfig.get_path("scripts")) / "protoc-gen-mypy"
    with tempfile.TemporaryDirectory() as out:
        arguments = [
            "protoc",
            f"--proto_path={ROOT}",
            f"--proto_path={compiler / 'grpc_tools' / '_proto'}",
            f"--plugin=protoc-gen-mypy={plugin}",
            f"--python_out={out}",
            f"--grpc_python_out={out}",
            f"--mypy_out=quiet:{out}",
            *map(str, sorted(ROOT.glob("supersplit_proto/*/*.proto"))),
        ]
        if protoc.main(arguments):
            sys.exit("protoc failed")
        return {ROOT / p.relative_to(out): p.read_bytes() for p in Path(out).rglob("*_pb2*")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing")
    parser.add_argument("compiler", type=Path, help="the folder that holds grpc_tools")
    flags = parser.parse_args()
    for path, content in generated(flags.compiler).items():
        if path.exists() and path.read_bytes() == content:
            continue
        if flags.check:
            sys.exit(f"{path} is out of date: run `make proto`")
        path.write_bytes(content)


if __name__ == "__main__":
    main()
