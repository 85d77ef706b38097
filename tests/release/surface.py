"""Prints what programs can call, as JSON, for whichever release is on the path."""

import contextlib
import dataclasses
import inspect
import io
import json
import pkgutil
import re
import sys

PACKAGES = ("supersplit", "supersplit.operators", "supersplit.gallery", "supersplit_client")
PACKAGES += ("supersplit_client.report",)
NAMES = {
    "cluster": "ClusterError local_cluster",
    "fields": "Choice Flag Indices Integer Number Several Text Vector",
    "core.fields": "Choice Flag Indices Integer Number Several Text Vector",
    "formats.arrays": "read_matrix read_vector",
    "formats.dicom": "save_dose",
    "formats.importing": "import_case",
    "formats.matrad": "save_weights",
    "formats.problem_file": "save",
    "methods.base": "METHODS OPTIMIZERS Basic Method Optimizer",
    "objectives.base": "OBJECTIVES Objective",
    "operators.base": "OPERATORS Operator",
    "parallel.cluster": "write_scheduler_file",
    "parallel.jobqueue": "batch_cluster",
    "sets.base": "SETS Set",
    "state": "State",
    "superiorization.steps": "STEPS Cursor Seen Steps",
}
REGISTRIES = ("sets.base:SETS", "objectives.base:OBJECTIVES", "operators.base:OPERATORS")
REGISTRIES += ("superiorization.steps:STEPS",)
COMMANDS = "example import check solve report export submit status watch result list gather cancel"
COMMANDS += " delete front"


def arguments(function):
    """Name -> [its position or None, its default or None]. `...` stands for an object."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    found = {}
    for position, p in enumerate(parameters):
        literal = p.default is None or isinstance(p.default, int | float | str)
        default = repr(p.default) if literal else "..."
        required = p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        found[p.name] = [
            position if p.kind < p.KEYWORD_ONLY else None,
            None if required else default,
        ]
    return found


def calls():
    names = [f"{p}:{name}" for p in PACKAGES for name in pkgutil.resolve_name(p).__all__]
    names += [f"supersplit.{m}:{name}" for m, listed in NAMES.items() for name in listed.split()]
    found = {}
    for name in names:
        item = pkgutil.resolve_name(name)
        found[name] = arguments(item)
        if inspect.isclass(item):
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            for member in {*dir(item), *(field.name for field in fields)}:
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = arguments(getattr(item, member, None))
    for registry in REGISTRIES:
        for kind, cls in pkgutil.resolve_name(f"supersplit.{registry}").entries().items():
            found[f"{registry} {kind}"] = arguments(cls)
    for catalogue in ("methods.base:METHODS", "methods.base:OPTIMIZERS", "gallery:EXAMPLES"):
        for name in pkgutil.resolve_name(f"supersplit.{catalogue}").entries():
            found[f"{catalogue} {name}"] = {}
    found["options"] = arguments(pkgutil.resolve_name("supersplit.options:Options"))
    return found


def flags(main, *command):
    sys.argv, shown = ["supersplit", *command, "--help"], io.StringIO()
    with contextlib.redirect_stdout(shown), contextlib.suppress(SystemExit):
        pkgutil.resolve_name(main)()
    return sorted(set(re.findall(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*\b(?!-)", shown.getvalue())))


def surface():
    commands = {name: flags("supersplit_client.cli:main", name) for name in COMMANDS.split()}
    return {"calls": calls(), "flags": commands | {"server": flags("supersplit_server.main:main")}}


def documented(checkout):
    """The surface, less the members of classes that neither the docs nor the examples name."""
    pages = [*checkout.glob("docs/**/*.md"), *checkout.glob("examples/**/*.py")]
    text = "\n".join(page.read_text() for page in pages)
    listed = " ".join(re.findall(r"^[A-Z]\w+: ([a-z_ ]+)$", text, re.MULTILINE))  # in the reference
    words = {*re.findall(r"(?<=[`.])\w+", text), *listed.split()}
    found = surface()
    members = {name: name.split(":")[-1].partition(".")[2] for name in found["calls"]}
    found["calls"] = {k: v for k, v in found["calls"].items() if members[k] in {"", *words}}
    return found


if __name__ == "__main__":
    print(json.dumps(surface()))
