"""Programs written against a release keep working. Each release has a folder here."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from supersplit_proto.v1 import solver_pb2

HERE = Path(__file__).parent
each_release = pytest.mark.parametrize("release", ["3861c0e", "364cb52"])


def run(script, folder):
    done = subprocess.run(
        [sys.executable, HERE / script], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def breaks(old, new):
    """How a call that was valid could now fail, or mean something else."""
    for name, (position, default) in old.items():
        if name not in new:
            yield f"lost the argument {name}"
        elif position is not None and new[name][0] != position:
            yield f"moved the argument {name}"
        elif default is not None and new[name][1] is None:
            yield f"lost the default of {name}"
        elif default not in (None, "...", new[name][1]):
            yield f"changed the default of {name}"
    yield from (f"needs {name}" for name in new.keys() - old.keys() if new[name][1] is None)


@each_release
def test_names_arguments_and_flags_are_only_added(release, tmp_path):
    old = json.loads((HERE / release / "surface.json").read_text())
    new = json.loads(run("surface.py", tmp_path))
    assert not old["calls"].keys() - new["calls"].keys()
    for arguments in old["calls"].values():
        if "problem" in arguments and arguments.pop("options", None):  # it was `**options`
            arguments |= dict.fromkeys(old["calls"]["options"], (None, "..."))
    assert not [
        f"{name} {broken}"
        for name, arguments in old["calls"].items()
        for broken in breaks(arguments, new["calls"][name])
    ]
    assert not [
        (c, f) for c, flags in old["flags"].items() for f in flags if f not in new["flags"][c]
    ]


@each_release
def test_a_program_with_plug_ins_files_and_commands(release, tmp_path):
    run(f"{release}/program.py", tmp_path)
    assert (tmp_path / "proof" / "certificate.npz").exists()


def contract(serialized):
    """Each field, enum value and call of a proto file, as a client depends on it."""
    file = FileDescriptorProto.FromString(serialized)

    def within(scope, messages, enums):
        yield from ((scope, e.name, v.name, v.number) for e in enums for v in e.value)
        for message in messages:
            name = f"{scope}.{message.name}"
            for f in message.field:
                group = message.oneof_decl[f.oneof_index].name if f.HasField("oneof_index") else ""
                yield name, f.name, f.number, f.label, f.type, f.type_name, group
            yield from within(name, message.nested_type, message.enum_type)

    calls = {
        (s.name, m.name, m.input_type, m.output_type, m.client_streaming, m.server_streaming)
        for s in file.service
        for m in s.method
    }
    return calls | set(within(file.package, file.message_type, file.enum_type))


@each_release
def test_the_proto_is_only_added_to(release):
    old = contract((HERE / release / "solver.binpb").read_bytes())
    assert len(old) > 100
    assert not old - contract(solver_pb2.DESCRIPTOR.serialized_pb)
