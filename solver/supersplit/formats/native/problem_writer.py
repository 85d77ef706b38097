"""Writes a problem's tree as TOML that people can edit, with its arrays in files beside it."""

import re
import textwrap
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import tomli_w

from supersplit.core.fields import Tree
from supersplit.core.spec import parameters
from supersplit.model.plan import Plan
from supersplit.objectives.base import OBJECTIVES
from supersplit.sets.base import SETS

FILE = "problem.toml"
_INLINE = 8  # the longest vector that is written as a list
_WIDTH = 98


def write(tree: Tree, folder: Path, comments: Mapping[str, str]) -> None:
    writer = _Writer(folder)
    sections = [_comment(comments.get("", "")), [f"format = {tree['format']}"]]

    def add(place: str, header: str, entries: Tree, stem: str) -> None:
        if entries or place in comments:
            lines = [writer.entry(key, value, stem) for key, value in entries.items()]
            sections.append([*_comment(comments.get(place, "")), header, *lines])

    add("operator", "[operator]", writer.operator(tree["operator"]), "operator")
    sections.append(_comment(comments.get("scenarios", "")))
    for name, own in tree.get("scenarios", {}).items():
        add(f"scenarios.{name}", f"[scenarios.{_key(name)}]", writer.operator(own, name), name)
    add("probabilities", "[probabilities]", tree.get("probabilities", {}), "")
    for space in "xy":
        add(space, f"[{space}]", tree[space], space)
    add("plan", "[plan]", _stated(tree.get("plan", {}), Plan), "plan")
    sections.append(_comment(comments.get("blocks", "")))
    for name, block in tree["blocks"].items():
        add(f"blocks.{name}", f"[blocks.{_key(name)}]", block, name)
    for key, registry in (("constraint", SETS), ("objective", OBJECTIVES)):
        sections.append(_comment(comments.get(key, "")))
        for position, term in enumerate(tree[key], start=1):
            entries = {"kind": term["kind"], "on": term["on"]}
            entries |= _stated(term, registry[term["kind"]])
            add(f"{key}.{position}", f"[[{key}]]", entries, term.get("name", term["on"]))
    add("solve", "[solve]", tree["solve"], "")
    text = "\n\n".join("\n".join(lines) for lines in sections if lines)
    (folder / FILE).write_text(text + "\n", encoding="utf-8")


def _stated(tree: Tree, spec: type) -> Tree:
    """The parameters that differ from their defaults."""
    declared = parameters(spec)
    return {
        name: value
        for name, value in tree.items()
        if name in declared and not (np.isscalar(value) and value == declared[name][1])
    }


def _comment(text: str) -> list[str]:
    lines = []
    for line in text.splitlines():
        printable = "".join(c if c.isprintable() else " " for c in line)
        indent = " " * (len(line) - len(line.lstrip(" -")))
        lines += textwrap.wrap(printable, _WIDTH, subsequent_indent=indent) or [""]
    return [f"# {line}".rstrip() for line in lines]


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


class _Writer:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.taken: set[str] = set()

    def operator(self, tree: Tree, stem: str = "A") -> Tree:
        return {"file": self.store(tree["matrix"], stem)} if tree["kind"] == "matrix" else tree

    def entry(self, key: str, value: Any, owner: str) -> str:
        stem = owner if key == "indices" else f"{owner}-{key}"
        return f"{_key(key)} = {self.value(value, stem)}"

    def value(self, value: Any, stem: str) -> str:
        if isinstance(value, np.ndarray) and value.ndim < 2 and value.size <= _INLINE:
            value = value.tolist()
        if isinstance(value, np.ndarray) or sp.issparse(value):
            value = self.store(value, stem)
        if isinstance(value, Mapping):
            entries = self.operator(dict(value)) if "kind" in value else value
            return "{ " + ", ".join(self.entry(k, v, stem) for k, v in entries.items()) + " }"
        if isinstance(value, list | tuple):
            items = [self.value(item, stem) for item in value]
            if any(isinstance(item, Mapping | str) for item in value):
                return "[\n" + "".join(f"    {item},\n" for item in items) + "]"
            return f"[{', '.join(items)}]"
        plain = value.item() if isinstance(value, np.generic) else value
        return tomli_w.dumps({"v": plain}).removeprefix("v = ").removesuffix("\n")

    def store(self, array: Any, wish: str) -> str:
        """Save an array under a name that every file system takes, and keeps apart."""
        letters = unicodedata.normalize("NFKD", wish).encode("ascii", "ignore").decode()
        stem = base = re.sub(r"\W+", "-", letters).strip("-")[:60] or "array"
        count = 1
        while stem.lower() in self.taken:
            count += 1
            stem = f"{base}-{count}"
        self.taken.add(stem.lower())
        if sp.issparse(array):
            sp.save_npz(self.folder / f"{stem}.npz", array, compressed=False)
            return f"{stem}.npz"
        np.save(self.folder / f"{stem}.npy", array, allow_pickle=False)
        return f"{stem}.npy"
