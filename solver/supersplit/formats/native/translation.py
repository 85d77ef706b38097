"""From a problem file's conventions to the solver's: arrays read, 0-based indices and C order.

A grid in Fortran order is the same entries on the reversed shape in C order. So nothing is
permuted, and x and y keep the order of the user's matrix.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from supersplit.core.errors import InputError, within
from supersplit.core.fields import SHAPE, Tree, Vector, expected, numeric
from supersplit.core.spec import Spec, parameters, table
from supersplit.core.terms import Block
from supersplit.formats.arrays.references import BASE, ORDER, Folder, Grid, from_base
from supersplit.formats.disk.paths import locate
from supersplit.formats.native.result_folder import load_result
from supersplit.model.plan import Plan
from supersplit.model.problem import FORMAT
from supersplit.objectives.base import OBJECTIVES
from supersplit.operators.foreign import Operand
from supersplit.sets.base import SETS


def translated(tree: Tree, files: Folder) -> Tree:
    """A tree for `Problem.from_tree`. Whatever is malformed is left for that to report."""
    tree = dict(table(tree))
    if "operator" not in tree or tree.get("format", FORMAT) != FORMAT:
        return tree
    with within("operator"):
        tree["operator"] = Operand().read(tree["operator"], files)
        if not hasattr(tree["operator"], "shape"):
            raise expected("a table with `file` or `kind`", tree["operator"])
    translator = _Translator(files)
    for space, size in zip("yx", tree["operator"].shape, strict=True):
        with within(space):
            tree[space] = translator.space(space, tree.get(space, {}), size)
    if isinstance(tree.get("plan"), Mapping):
        with within("plan"):
            tree["plan"] = translator.plan(tree["plan"])
    if isinstance(tree.get("blocks"), Mapping):
        tree["blocks"] = {k: translator.block(k, block) for k, block in tree["blocks"].items()}
    for key, registry in (("constraint", SETS), ("objective", OBJECTIVES)):
        if isinstance(tree.get(key), list):
            tree[key] = [
                translator.term(f"{key} {position}", term, registry.entries())
                for position, term in enumerate(tree[key], start=1)
            ]
    if isinstance(tree.get("solve"), Mapping):
        with within("solve"):
            tree["solve"] = translator.options(tree["solve"])
    return tree


@dataclass
class _Translator:
    files: Folder
    grids: dict[str, Grid] = field(default_factory=dict)

    def space(self, name: str, given: object, size: int) -> Tree:
        space = dict(table(given, ("shape", "order", "unit")))
        self.grids[name] = _take_grid(space, size, "C")
        return space

    def plan(self, given: Mapping[str, Any]) -> Tree:
        """Its `axes` and `ct_shape` are in the order that y declares."""
        plan, grid = dict(given), self.grids["y"]
        if "ct_shape" in plan:
            with within("ct_shape"):
                shape = SHAPE.check(plan["ct_shape"])
            grid = Grid(math.prod(shape), shape, grid.order)
            plan["ct_shape"] = shape[::-1] if grid.order == "F" else shape
        if grid.order == "F" and isinstance(plan.get("axes"), str):
            plan["axes"] = plan["axes"][::-1]
        return self.vectors(plan, Plan, grid)

    def block(self, name: str, given: object) -> Tree:
        with within(f"block {name!r}"):
            block = dict(table(given, [*parameters(Block), "base", "order"]))
            space = self.grids[block["space"]] if block.get("space") in ("x", "y") else Grid()
            with within("base"):
                base = BASE.check(block.pop("base")) if "base" in block else None
            size = None
            if "indices" in block:
                with within("indices"):
                    at = self.indices(block["indices"], space, base)
                block["indices"], size = at, int(at.sum()) if at.dtype == bool else at.size
            if "cells" in block and "shape" in block:
                with within("shape"):
                    grid = _take_grid(block, math.prod(SHAPE.check(block["shape"])), space.order)
                with within("cells"):
                    block["cells"] = self.indices(block["cells"], grid, base)
                self.grids.setdefault(name, Grid(size))
            self.grids.setdefault(name, _take_grid(block, size, space.order))
        return block

    def indices(self, given: Any, grid: Grid, base: int | None) -> Any:
        if isinstance(given, Mapping) and "file" not in given:
            return _sliced(given, grid, base)
        if isinstance(given, str | Mapping):
            return self.files.indices(given, grid, base)
        return from_base(
            grid.flatten(numeric(given, "a list of indices or a mask")), base, grid.size
        )

    def term(self, place: str, term: Any, kinds: Mapping[str, type[Spec]]) -> Any:
        if not isinstance(term, Mapping) or str(term.get("kind")) not in kinds:
            return term
        on = str(term.get("on"))
        with within(f"{place} (on {on})" if "on" in term else place):
            grid = Grid() if "through" in term else self.grids.get(on, Grid())
            return self.vectors(term, kinds[term["kind"]], grid)

    def options(self, given: Mapping[str, Any]) -> Tree:
        """A `start` is a vector on x, unless it is a result's folder or a warm start's table."""
        start = given.get("start")
        if start is None or (isinstance(start, Mapping) and "x" in start):
            return dict(given)
        with within("start"):
            if (
                isinstance(start, str)
                and start
                and (path := locate(start, self.files.path)).is_dir()
            ):
                return {**given, "start": load_result(path)}
            return {**given, "start": self.vector(start, self.grids["x"])}

    def vector(self, given: Any, grid: Grid, blank: float | None = None) -> Any:
        if isinstance(value := _unquoted(given), str | Mapping):
            return self.files.vector(value, grid, blank)
        if isinstance(value, list | np.ndarray):
            return grid.flatten(numeric(value, "a number or a list of numbers"))
        return value

    def vectors(self, given: Mapping[str, Any], spec: type[Spec], grid: Grid) -> Tree:
        entries = dict(given)
        for key, (kind, default) in parameters(spec).items():
            if not isinstance(kind, Vector) or key not in entries:
                continue
            with within(key):
                # An empty cell of a table of bounds is no bound.
                blank = default if default in (-math.inf, math.inf) else None
                entries[key] = self.vector(entries[key], grid, blank)
        return entries


def _sliced(ends: Mapping[str, Any], space: Grid, base: int | None) -> Any:
    if base:
        raise InputError("a slice counts from 0, so takes no base")
    return Block.sliced(ends, space.size or 0)


def _take_grid(entry: Tree, size: int | None, order: str) -> Grid:
    """The grid that a space or a block declares. Its shape is left in C order."""
    with within("order"):
        order = ORDER.check(entry.pop("order", order))
    if "shape" not in entry:
        return Grid(size, None, order)
    with within("shape"):
        shape = SHAPE.check(entry["shape"])
    if order == "F" and math.prod(shape) == size:  # else it is refused, as the user wrote it
        entry["shape"] = shape[::-1]
    return Grid(size, shape, order)


def _unquoted(value: Any) -> Any:
    """Text may spell a number, which is the only way to write infinity in JSON."""
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    return value
