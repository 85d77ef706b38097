"""A linear or quadratic program as its readers collect it, name by name."""

import difflib
import math
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Tree

TOLERANCE = 1e-5
_INFINITE = 1e20  # from here on a bound is none, as in CPLEX and HiGHS
_MOST_COMPARED = 20_000  # names, among which the nearest is still found at once


class LineError(InputError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


def not_among(what: str, name: str, known: Iterable[str]) -> str:
    names = list(known)
    near = difflib.get_close_matches(name[:80], names, n=1) if len(names) <= _MOST_COMPARED else []
    return f"there is no {what} {name[:80]!r}" + (f"; did you mean {near[0]!r}?" if near else "")


class Entries:
    """Those of a sparse matrix. Entries at the same place add up."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("i"), array("i"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def matrix(self, shape: tuple[int, int]) -> Any:
        matrix = sp.csr_array((self.values, (self.rows, self.columns)), shape, np.float64)
        matrix.eliminate_zeros()
        return matrix


class Program:
    """The least, or the most, of cost·x + x'Qx / 2 + constant, with bounds on x and on A x.

    Bounds and costs are kept by position. A column that has no bound lies in [0, infinity).
    """

    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self.rows: list[tuple[str, float, float]] = []
        """Each one's name, lower bound and upper bound."""
        self.A, self.Q = Entries(), Entries()
        self.cost: dict[int, float] = {}
        self.constant, self.maximize = 0.0, False
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integers: set[int] = set()
        self.semicontinuous: set[int] = set()

    def column(self, name: str) -> int:
        """Its position, which is the next if the name is new."""
        return self.columns.setdefault(name, len(self.columns))

    def tree(self, relax: bool) -> Tree:
        """The problem: column bounds on x, row bounds on y, and the cost as the objectives."""
        if (discrete := self.integers | self.semicontinuous) and not relax:
            raise InputError(
                f"has {len(discrete)} integer or semi-continuous variables, such as "
                f"{list(self.columns)[min(discrete)]!r}; to solve its relaxation, give --relax (in "
                "Python, relax=True)"
            )
        if not (n := len(self.columns)):
            raise InputError("has no variables")
        lower, upper = _vector(self.lower, n, 0.0), _vector(self.upper, n, math.inf)
        off = sorted(self.semicontinuous)
        lower[off], upper[off] = np.minimum(lower[off], 0), np.maximum(upper[off], 0)
        boxes = [_box("x", "column", list(self.columns), lower, upper)]
        if self.rows:
            names, *sides = zip(*self.rows, strict=True)
            boxes.append(_box("y", "row", list(names), *map(np.array, sides)))
        return {
            # A needs a row, so a model that has only bounds gets an empty one.
            "operator": self.A.matrix((max(len(self.rows), 1), n)),
            "constraint": boxes,
            "objective": self._objectives(n),
            "solve": {"tolerance": TOLERANCE},
        }

    def _objectives(self, n: int) -> list[Tree]:
        objectives: list[Tree] = []
        if (cost := _vector(self.cost, n, 0.0)).any() or self.constant:
            linear = {"coefficients": cost, "constant": self.constant, "maximize": self.maximize}
            objectives.append({"kind": "linear", "on": "x", **linear})
        if (Q := self.Q.matrix((n, n))).nnz:
            # To raise a concave form is to lower its negative.
            objectives.append(
                {"kind": "quadratic", "on": "x", "matrix": -Q if self.maximize else Q}
            )
        return objectives


def _vector(entries: dict[int, float], size: int, default: float) -> Array:
    vector = np.full(size, default)
    vector[list(entries)] = list(entries.values())
    return vector


def _box(on: str, noun: str, names: list[str], lower: Array, upper: Array) -> Tree:
    for side in (lower, upper):
        side[np.abs(side) >= _INFINITE] *= math.inf
    if (bad := ~(lower <= upper) | (lower == math.inf) | (upper == -math.inf)).any():
        at = int(bad.argmax())
        raise InputError(
            f"no number lies between the bounds of {noun} {names[at]!r}, which are "
            f"{lower[at]:g} and {upper[at]:g}"
        )
    return {"kind": "box", "on": on, "lower": lower, "upper": upper}
