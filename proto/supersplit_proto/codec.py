"""The one codec: messages to and from the trees of problems, options and results.

It knows the fixed structure alone. Kinds, their parameters and the options pass through by name,
and are checked where they are declared, in the solver.
"""

import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
from google.protobuf.message import Message

from supersplit.core.errors import InputError, within
from supersplit.core.fields import Tree, expected
from supersplit.model.result import Result, Run
from supersplit_proto.arrays import ArrayWriter, Get, Put, read_array, read_matrix
from supersplit_proto.v1 import solver_pb2 as pb

_TREE_FORMAT = 1  # the version of the problem tree that supersplit.v1 corresponds to
_TERMS = {"constraint": "constraints", "objective": "objectives"}
_CURVES = ("iteration", "seconds", "proximity")
_RUN_SCALARS = tuple(field.name for field in fields(Run) if field.name != "objectives")
_OPTIONAL = ("total", "bound", "gap")
_INLINE_RESULT_ENTRIES = 50_000


class Encoder(ArrayWriter):
    """Fills messages from trees."""

    def value(self, value: Any, message: pb.Value, operand: bool = False) -> None:
        """`operand` says that a table with a `kind` is an operator."""
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            value = value.item()
        if isinstance(value, bool):
            message.flag = value
        elif isinstance(value, numbers.Integral):
            message.integer = int(value)
        elif isinstance(value, numbers.Real):
            message.number = float(value)
        elif isinstance(value, str):
            message.text = value
        elif isinstance(value, np.ndarray):
            self.array(value, message.array)
        elif hasattr(value, "tocsr"):
            self.matrix(value, message.matrix)
        elif isinstance(value, Mapping) and operand and "kind" in value:
            self.operator(value, message.operator)
        elif isinstance(value, Mapping):
            message.table.SetInParent()
            self.table(value, message.table.entries, operand)
        elif isinstance(value, list | tuple):
            message.list.SetInParent()
            for item in value:
                self.value(item, message.list.items.add(), operand)
        else:
            raise expected("data that can be sent", value)

    def table(self, tree: Mapping[str, Any], entries: Any, operand: bool = False) -> None:
        for key in sorted(tree):  # equal trees must spend the inline room alike
            with within(key):
                self.value(tree[key], entries[key], operand)

    def operator(self, tree: Mapping[str, Any], message: pb.Operator) -> None:
        parameters = dict(tree)
        if (kind := parameters.pop("kind")) == "matrix":
            self.matrix(parameters["matrix"], message.matrix)
        else:
            message.kind = kind
            self.table(parameters, message.parameters, operand=True)

    def problem(self, tree: Tree, message: pb.Problem) -> None:
        """From `Problem.to_tree` or `Problem.outline`. The options are left out."""
        if "operator" in tree:
            self.operator(tree["operator"], message.operator)
        for name, operator in tree.get("scenarios", {}).items():
            self.operator(operator, message.scenarios.add(name=name).operator)
        message.probabilities.extend(encode_figures(tree.get("probabilities", {})))
        for space in "xy":
            getattr(message, space).CopyFrom(pb.Space(**tree[space]))
        self.table(tree.get("plan", {}), message.plan)
        for name, block in tree["blocks"].items():
            added = message.blocks.add(name=name, space=block["space"], shape=block.get("shape"))
            self.array(block["indices"], added.indices)
            if "cells" in block:
                self.array(block["cells"], added.cells)
        for key, field in _TERMS.items():
            for term in tree[key]:
                parameters = dict(term)
                fixed = {name: parameters.pop(name, "") for name in ("kind", "on", "name")}
                entries = getattr(message, field).add(**fixed).parameters
                if "through" in parameters:
                    self.value(parameters.pop("through"), entries["through"], operand=True)
                self.table(parameters, entries)

    def series(self, named: Mapping[str, Any], messages: Any) -> None:
        for name, values in named.items():
            self.array(values, messages.add(name=name).values)


class Decoder:
    """Makes trees from messages. Raises InputError for what no tree could express."""

    def __init__(self, get: Get | None = None) -> None:
        self._get = get

    def array(self, message: pb.Array) -> Any:
        return read_array(message, self._get)

    def value(self, message: pb.Value) -> Any:
        match message.WhichOneof("value"):
            case None:
                raise InputError("the value is not set")
            case "array":
                return self.array(message.array)
            case "list":
                return [self.value(item) for item in message.list.items]
            case "table":
                return self.table(message.table.entries)
            case "operator":
                return self.operator(message.operator)
            case "matrix":
                return read_matrix(message.matrix, self._get)
            case scalar:
                return getattr(message, scalar)

    def table(self, entries: Mapping[str, pb.Value]) -> Tree:
        tree = {}
        for key in sorted(entries):
            with within(key[:80]):
                tree[key] = self.value(entries[key])
        return tree

    def _with_parameters(self, fixed: Tree, entries: Mapping[str, pb.Value]) -> Tree:
        if clash := [key for key in fixed if key in entries]:
            raise InputError(f"{clash[0]!r} is a field of its own, not a parameter")
        return {key: value for key, value in fixed.items() if value} | self.table(entries)

    def operator(self, message: pb.Operator) -> Tree:
        if message.HasField("matrix") == bool(message.kind or message.parameters):
            raise InputError("give either a matrix, or a kind with its parameters")
        if message.HasField("matrix"):
            return {"kind": "matrix", "matrix": read_matrix(message.matrix, self._get)}
        return self._with_parameters({"kind": message.kind}, message.parameters)

    def scenarios(self, message: pb.Problem) -> Tree:
        tree = {}
        for scenario in message.scenarios:
            with within(f"scenario {scenario.name[:80]!r}"):
                if scenario.name in tree:
                    raise InputError("the name is given twice")
                tree[scenario.name] = self.operator(scenario.operator)
        return tree

    def outline(self, message: pb.Problem) -> Tree:
        """The tree of a problem, without its operator."""
        tree: Tree = {"format": _TREE_FORMAT}
        for name, space in (("x", message.x), ("y", message.y)):
            tree[name] = {
                k: v for k, v in (("shape", list(space.shape)), ("unit", space.unit)) if v
            }
        if message.plan:
            with within("plan"):
                tree["plan"] = self.table(message.plan)
        if message.probabilities:
            tree["probabilities"] = decode_figures(message.probabilities)
        tree["blocks"] = {}
        for block in message.blocks:
            with within(f"block {block.name[:80]!r}"):
                if block.name in tree["blocks"]:
                    raise InputError("the name is given twice")
                entry = {"space": block.space, "indices": self.array(block.indices)}
                if block.HasField("cells"):
                    entry["cells"] = self.array(block.cells)
            tree["blocks"][block.name] = entry | ({"shape": [*block.shape]} if block.shape else {})
        for key, field in _TERMS.items():
            tree[key] = []
            for position, term in enumerate(getattr(message, field), start=1):
                with within(f"{key} {position}"):
                    fixed = {"kind": term.kind, "on": term.on, "name": term.name}
                    tree[key].append(self._with_parameters(fixed, term.parameters))
        return tree

    def series(self, messages: Iterable[pb.Series]) -> Tree:
        return {series.name: self.array(series.values) for series in messages}


def encode_figures(named: Mapping[str, float]) -> list[pb.Figure]:
    return [pb.Figure(name=name, value=value) for name, value in named.items()]


def decode_figures(messages: Iterable[pb.Figure]) -> dict[str, float]:
    return {figure.name: figure.value for figure in messages}


def _encode_run(run: Run) -> pb.Run:
    scalars = {name: getattr(run, name) for name in _RUN_SCALARS}
    return pb.Run(objectives=encode_figures(run.objectives), **scalars)


def decode_run(message: pb.Run) -> Tree:
    scalars = {name: getattr(message, name) for name in _RUN_SCALARS}
    scalars |= {name: None for name in _OPTIONAL if not message.HasField(name)}  # type: ignore[arg-type]
    return scalars | {"objectives": decode_figures(message.objectives)}


def _decode_level(message: pb.Level) -> Tree:
    given = {field.name: value for field, value in message.ListFields()}
    plain = {name: getattr(message, name) for name in ("priority", "reason", "final")}
    return given | plain | {"names": list(message.names)}


def encode_result(result: Result, put: Put | None = None) -> pb.Result:
    message = pb.Result(
        summary=_encode_run(result),
        violations=encode_figures(result.violations),
        runs=map(_encode_run, result.runs),
        best=result.best,
        choices=result.choices,
        notes=result.notes,
        levels=[pb.Level(**asdict(level)) for level in result.levels],
    )
    point = Encoder(put, largest=_INLINE_RESULT_ENTRIES)
    point.array(result.x, message.x)
    point.array(result.y, message.y)
    encoder = Encoder(put)
    encoder.table(result.options, message.options)
    for name in _CURVES:
        encoder.array(getattr(result.history, name), getattr(message.history, name))
    encoder.series(result.history.objectives, message.history.objectives)
    if result.certificate:
        message.certificate.margin = result.certificate.margin
        message.certificate.conflicts.extend(encode_figures(result.certificate.conflicts))
        encoder.series(result.certificate.multipliers, message.certificate.multipliers)
    encoder.series(result.multipliers, message.multipliers)
    encoder.series(result.subgradients, message.subgradients)
    encoder.series(result.scenarios, message.scenarios)
    if result.ray is not None:
        encoder.array(result.ray, message.ray)
    encoder.problem(result.outline, message.outline)
    return message


def decode_result(message: pb.Result, get: Get | None = None) -> Result:
    decoder = Decoder(get)
    tree = decode_run(message.summary) | {
        "x": decoder.array(message.x),
        "y": decoder.array(message.y),
        "violations": decode_figures(message.violations),
        "options": decoder.table(message.options),
        "runs": [decode_run(run) for run in message.runs],
        "levels": [_decode_level(level) for level in message.levels],
        "best": message.best,
        "choices": dict(sorted(message.choices.items())),
        "notes": list(message.notes),
        "history": {name: decoder.array(getattr(message.history, name)) for name in _CURVES}
        | {"objectives": decoder.series(message.history.objectives)},
        "outline": decoder.outline(message.outline),
        "multipliers": decoder.series(message.multipliers),
        "subgradients": decoder.series(message.subgradients),
        "scenarios": decoder.series(message.scenarios),
        "ray": decoder.array(message.ray) if message.HasField("ray") else None,
    }
    if message.HasField("certificate"):
        tree["certificate"] = {
            "multipliers": decoder.series(message.certificate.multipliers),
            "margin": message.certificate.margin,
            "conflicts": decode_figures(message.certificate.conflicts),
        }
    return Result.from_tree(tree)


def parts(message: Message, depth: int = 0) -> Iterator[tuple[Message, int]]:
    """A message and all those inside it, each with the number of operators that it lies in."""
    depth += isinstance(message, pb.Operator)
    yield message, depth
    for field, value in message.ListFields():
        if field.message_type is None:
            continue
        inner = [value] if isinstance(value, Message) else value
        for item in inner.values() if isinstance(inner, Mapping) else inner:
            if isinstance(item, Message):
                yield from parts(item, depth)


def uploads(message: Message) -> set[str]:
    """The digests of the uploads that a message refers to."""
    arrays = (part for part, _ in parts(message) if isinstance(part, pb.Array))
    return {array.upload for array in arrays if array.HasField("upload")}
