"""The MPS format, free and fixed, with the sections for a quadratic objective.

Every line is used, or refused by its number. The readers of the solver libraries pass over some.
"""

import logging
import math
import re
from array import array
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from supersplit.core.errors import InputError
from supersplit.formats.programs.program import Entries, LineError, Program, not_among

_QUADRATIC = ("QUADOBJ", "QSECTION", "QMATRIX")
_REFUSED = {
    "QCMATRIX": "Quadratic constraints",
    "CSECTION": "Cone constraints",
    "SOS": "SOS constraints",
    "SETS": "SOS constraints",
    "INDICATORS": "Indicator constraints",
    "GENCONS": "General constraints",
    "PWLOBJ": "Piecewise linear objectives",
    "USERCUTS": "User cuts",
}
_ROW_SECTIONS = ("ROWS", "LAZYCONS", "DELAYEDROWS")
_SECTIONS = {"NAME", "OBJSENSE", "OBJNAME", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_SECTIONS |= {*_ROW_SECTIONS, *_QUADRATIC, *_REFUSED}
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.*)")
_FIXED_WIDTH, _CARD_WIDTH = 61, 72  # a punched card has its own number after that
# The lower and the upper bound that each type sets. NaN stands for the number on the line.
_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    "LO": (math.nan, None),
    "LI": (math.nan, None),
    "UP": (None, math.nan),
    "UI": (None, math.nan),
    "SC": (None, math.nan),
    "SI": (None, math.nan),
    "FX": (math.nan, math.nan),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}
_VALUELESS = ("FR", "MI", "PL", "BV")
_COST, _FREE = -1, -2  # in place of a row's position: the objective, and any other N row

Split = Callable[[str], list[str]]


class _Limit(NamedTuple):
    """An entry of RHS, RANGES or BOUNDS, in the set called `group`. `kind` is a bound's type."""

    line: int
    group: str
    name: str
    value: float
    kind: str = ""

    @property
    def slots(self) -> list[tuple[str, int]]:
        sides = _BOUNDS[self.kind] if self.kind else [self.value]
        return [(self.name, at) for at, side in enumerate(sides) if side is not None]


def read(text: str) -> Program:
    """A file is taken as free unless that fails, as it does where names hold spaces."""
    if not re.search(r"(?im)^\s*ENDATA\b", text):
        raise InputError("is cut short, or not an MPS file: it has no line ENDATA")
    try:
        return _Reader(str.split).read(text)
    except LineError as free:
        try:
            return _Reader(_fields).read(text)
        except LineError as fixed:
            raise max(free, fixed, key=lambda error: error.line) from None


def _fields(line: str) -> list[str]:
    match = _FIXED.fullmatch(line[:_CARD_WIDTH].ljust(_FIXED_WIDTH))
    if match is None:
        raise InputError("does not keep to the columns of the fixed format")
    return [field.strip() for field in match.groups() if not field.isspace()]


def _number(word: str) -> float:
    try:
        value = float(word)
    except ValueError:
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)[dD][-+]?\d+", word):  # as Fortran writes it
            raise InputError(f"{word[:40]!r} is not a number") from None
        value = float(word.lower().replace("d", "e"))
    if value != value or "_" in word:
        raise InputError(f"{word[:40]!r} is not a number")
    return value


def _is_title(line: str, words: list[str], section: str) -> bool:
    """A row, a column or a set may have a section's name too."""
    title = words[0].upper()
    if title not in _SECTIONS:
        return False
    indented = line[0].isspace()
    if len(words) == 1:
        return section != "OBJNAME" or not indented
    if title == "NAME":
        return not section or not (indented or section == "COLUMNS")
    return len(words) == 2 and (not indented or title in ("OBJSENSE", "OBJNAME"))


class _Reader:
    def __init__(self, split: Split) -> None:
        self._split, self._program = split, Program()
        self._rows: dict[str, int] = {}
        self._senses: list[tuple[str, str]] = []
        self._objective: str | None = None
        self._lines = array("i")  # of each entry of A
        self._limits: dict[str, list[_Limit]] = {"RHS": [], "RANGES": [], "BOUNDS": []}
        self._pairs: set[tuple[int, int]] = set()
        self._section, self._line, self._integral = "", 0, False

    def read(self, text: str) -> Program:
        program = self._program
        program.maximize = bool(re.search(r"(?im)^\*SENSE: *Max", text))  # as PuLP writes it
        if named := re.search(r"(?im)^[ \t]*OBJNAME\s+(\S.*)", text):
            self._objective = named[1].strip()
        try:
            for self._line, line in enumerate(text.split("\n"), start=1):
                if (words := line.split()) and words[0][0] != "*":
                    self._take(line, words)
        except InputError as error:
            raise LineError(self._line, str(error)) from None
        if self._objective is not None and self._rows.get(self._objective) != _COST:
            raise InputError(f"OBJNAME names {self._objective!r}, which is no N row")
        self._refuse_repeats(program.A)
        self._bound_rows()
        self._bound_columns()
        return program

    def _take(self, line: str, words: list[str]) -> None:
        section = self._section
        if _is_title(line, words, section):
            self._begin(words[0].upper(), words[1:])
        elif len(words) == 1 and section not in ("OBJSENSE", "OBJNAME", "ENDATA"):
            raise InputError(not_among("section", words[0], _SECTIONS))
        elif section == "COLUMNS":
            self._column(words if self._split is str.split or "'" in line else self._split(line))
        elif section in _ROW_SECTIONS:
            self._row(self._split(line))
        elif section == "BOUNDS":
            self._bound(self._split(line))
        elif section in self._limits:
            words = self._uncommented(self._split(line))
            group = words.pop(0) if len(words) % 2 else ""
            found = (_Limit(self._line, group, name, v) for name, v in self._entries(words))
            self._limits[section] += found
        elif section in _QUADRATIC:
            self._square(self._split(line))
        elif section == "OBJSENSE":
            self._sense(words)
        elif section in _REFUSED:
            raise InputError(f"{_REFUSED[section]} are not supported")
        elif section not in ("OBJNAME", "ENDATA"):
            raise InputError(f"expected a section such as ROWS, got {line.strip()[:40]!r}")

    def _begin(self, section: str, rest: list[str]) -> None:
        if self._section == "ENDATA" and section != "ENDATA":
            raise InputError(f"the section {section} comes after ENDATA")
        if section == "OBJSENSE" and rest:
            self._sense(rest)
        elif section == "QSECTION" and rest and self._rows.get(rest[0]) != _COST:
            raise InputError(f"Quadratic constraints are not supported, and {rest[0]!r} is one")
        elif rest and section in self._limits:
            raise InputError(f"expected nothing after {section}, got {rest[0][:40]!r}")
        self._section = section

    def _sense(self, words: list[str]) -> None:
        if not re.fullmatch("(?i)(MAX|MIN)(IMI[SZ]E|IMUM)?", " ".join(words)):
            raise InputError(f"OBJSENSE must be MAX or MIN, got {' '.join(words)[:40]!r}")
        self._program.maximize = words[0].upper().startswith("MAX")

    def _row(self, words: list[str]) -> None:
        if len(words) > 2 and words[2].startswith("$"):
            del words[2:]
        if len(words) != 2 or (sense := words[0].upper()) not in ("N", "L", "G", "E"):
            raise InputError(f"expected N, L, G or E and a name, got {' '.join(words)[:60]!r}")
        if (name := words[1]) in self._rows:
            raise InputError(f"there are two rows called {name!r}")
        if sense == "N":
            self._objective = self._objective or name
            self._rows[name] = _COST if name == self._objective else _FREE
        else:
            self._rows[name] = len(self._senses)
            self._senses.append((name, sense))

    def _uncommented(self, words: list[str]) -> list[str]:
        remarks = (at for at, w in enumerate(words) if at and w[0] == "$" and w not in self._rows)
        return words[: next(remarks, None)]

    def _entries(self, words: list[str]) -> Iterator[tuple[str, float]]:
        if len(words) % 2:
            raise InputError(f"expected rows, each with a number, got {' '.join(words)[:60]!r}")
        for name, word in zip(words[::2], words[1::2], strict=True):
            if name not in self._rows:
                raise InputError(not_among("row", name, self._rows))
            yield name, _number(word)

    def _column(self, words: list[str]) -> None:
        program = self._program
        if len(words) > 2 and words[-2] == "'MARKER'":
            if words[-1] not in ("'INTORG'", "'INTEND'"):
                raise InputError(f"the marker {words[-1]} is not supported")
            self._integral = words[-1] == "'INTORG'"
            return
        if len(words) != 3:
            words = self._uncommented(words)
        column = program.column(words[0])
        if self._integral:
            program.integers.add(column)
        for name, value in self._entries(words[1:]):
            if math.isinf(value):
                raise InputError(f"the entry of {words[0]!r} in row {name!r} is infinite")
            if (row := self._rows[name]) >= 0:
                program.A.add(row, column, value)
                self._lines.append(self._line)
            elif row == _COST:
                if column in program.cost:
                    raise InputError(f"the column {words[0]!r} has a second entry in row {name!r}")
                program.cost[column] = value

    def _known(self, name: str) -> int:
        columns = self._program.columns
        if name not in columns:
            raise InputError(not_among("column", name, columns))
        return columns[name]

    def _bound(self, words: list[str]) -> None:
        kind, *rest = words
        if (kind := kind.upper()) not in _BOUNDS:
            raise InputError(f"expected a type of bound, such as UP, got {words[0][:40]!r}")
        if len(rest) > 3 and rest[3].startswith("$"):
            del rest[3:]
        value, columns = math.nan, self._program.columns
        idle = len(rest) == 3 or (len(rest) == 2 and rest[0] in columns and rest[1] not in columns)
        if rest and (kind not in _VALUELESS or idle):
            value = _number(rest.pop())
        if len(rest) not in (1, 2):
            raise InputError(f"expected a set, a column and a number, got {' '.join(words)[:60]!r}")
        self._known(rest[-1])
        group = rest[0] if len(rest) == 2 else ""
        self._limits["BOUNDS"].append(_Limit(self._line, group, rest[-1], value, kind))

    def _square(self, words: list[str]) -> None:
        if len(words) not in (3, 5):
            raise InputError(f"expected two columns and a number, got {' '.join(words)[:60]!r}")
        whole = self._section == "QMATRIX"
        for name, word in zip(words[1::2], words[2::2], strict=True):
            i, j, value = self._known(words[0]), self._known(name), _number(word)
            if (i, j) in self._pairs:
                hint = "" if whole else "; it takes one triangle, and QMATRIX takes both"
                raise InputError(f"{self._section} lists the entry {words[0]} {name} twice{hint}")
            for pair in {(i, j)} if whole else {(i, j), (j, i)}:
                self._pairs.add(pair)
                self._program.Q.add(*pair, value)

    def _refuse_repeats(self, entries: Entries) -> None:
        places = np.array(entries.columns, np.int64) << 32 | np.array(entries.rows)
        order = np.argsort(places, kind="stable")
        if (repeats := order[1:][np.diff(places[order]) == 0]).size:
            at = int(repeats.min())
            column = list(self._program.columns)[entries.columns[at]]
            row = self._senses[entries.rows[at]][0]
            raise LineError(
                self._lines[at], f"the column {column!r} has a second entry in row {row!r}"
            )

    def _counted(self, section: str) -> list[_Limit]:
        """A file may hold alternative sets of limits, of which the first counts.

        Sets that never set the same number count as one, as some writers name each line anew.
        """
        limits = self._limits[section]
        group = limits[0].group if limits else ""
        first = [limit for limit in limits if limit.group == group]
        taken = {slot for limit in first for slot in limit.slots}
        if any(limit.group != group and taken.intersection(limit.slots) for limit in limits):
            log = logging.getLogger("supersplit")
            log.warning("%s has alternative sets, of which only %r is used.", section, group)
            limits = first
        stated: dict[tuple[str, int], float] = {}
        for limit in (limit for limit in limits if limit.kind not in _VALUELESS):
            if any(stated.setdefault(slot, limit.value) != limit.value for slot in limit.slots):
                raise LineError(limit.line, f"{section} has a second value for {limit.name!r}")
        return limits

    def _bound_rows(self) -> None:
        sides = {limit.name: limit.value for limit in self._counted("RHS")}
        ranges = {limit.name: limit for limit in self._counted("RANGES")}
        if self._objective in sides:
            self._program.constant = -sides[self._objective]
        for name, sense in self._senses:
            side, span = sides.get(name, 0.0), ranges.pop(name, None)
            if sense == "E":
                other = side + (span.value if span else 0.0)
            elif span:
                other = side + abs(span.value) * (1 if sense == "G" else -1)
            else:
                other = math.inf if sense == "G" else -math.inf
            self._program.rows.append((name, min(side, other), max(side, other)))
        for name, span in ranges.items():
            raise LineError(span.line, f"{name!r} is an N row, so it can have no range")

    def _bound_columns(self) -> None:
        program, limits = self._program, self._counted("BOUNDS")
        # An integer column that has no bound is binary, as in CPLEX and HiGHS.
        unbounded = program.integers - {program.columns[limit.name] for limit in limits}
        program.upper |= dict.fromkeys(unbounded, 1.0)
        for limit in limits:
            column = program.columns[limit.name]
            for bounds, side in zip(
                (program.lower, program.upper), _BOUNDS[limit.kind], strict=True
            ):
                if side is not None:
                    bounds[column] = limit.value if math.isnan(side) else side
            if limit.kind in ("LI", "UI", "BV", "SI"):
                program.integers.add(column)
            if limit.kind in ("SC", "SI"):
                program.semicontinuous.add(column)
        for column, upper in program.upper.items():
            if upper < 0:  # as in CPLEX, that frees a column from its usual lower bound of 0
                program.lower.setdefault(column, -math.inf)
