"""The LP format of CPLEX and Gurobi. Every word is used, or refused with its line."""

import logging
import math
import re
from array import array
from collections.abc import Iterator

from supersplit.core.errors import InputError
from supersplit.formats.programs.program import LineError, Program, not_among

_LETTER = r"[^\s<>=+\-*^:\[\]]"
_WORD = re.compile(
    r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[<>=]+|->|[-+*^:\[\]/]"
    rf"|{_LETTER}+(?:\[[^\s\[\]^*]*\]{_LETTER}*)*",  # a name, which may have indices: x[0,1]
    re.ASCII,
)
_COMMENT = re.compile(r"\\\*[^\\]*?\*\\|\\.*|/\*(?s:.*?)\*/")
_SIDES = {"<": "<", "<=": "<", "=<": "<", ">": ">", ">=": ">", "=>": ">", "=": "=", "==": "="}
_MIRRORED = {"<": ">", ">": "<", "=": "="}
_SIGNS = {"+": 1.0, "-": -1.0}
_NOT_NAMES = frozenset("0123456789.<>=+-*^:[]/,;")  # by their first letter
_TITLES = {
    "rows": ("subject to", "such that", "st", "s.t.", "st.", "lazy constraints"),
    "bounds": ("bounds", "bound"),
    "refused": ("general constraints", "user cuts", "sos", "pwlobj"),
    "integers": ("generals", "general", "gen", "integers", "integer"),
    "binaries": ("binaries", "binary", "bin"),
    "semicontinuous": ("semi - continuous", "semis", "semi"),
    "end": ("end",),
}
_SECTIONS = {title: section for section, titles in _TITLES.items() for title in titles}
_FIRST_WORDS = {title.split()[0] for title in _SECTIONS}
_AHEAD = 4  # empty words after the last, so that looking ahead needs no test


def read(text: str) -> Program:
    if not re.search(r"(?i)(^|\s)End\b", text):
        raise InputError("is cut short, or not an LP file: it has no line End")
    return _Reader(text).read()


def _is_name(word: str) -> bool:
    return bool(word) and word[0] not in _NOT_NAMES


def _is_number(word: str) -> bool:
    return word.isascii() and word.lstrip(".")[:1].isdigit()


class _Reader:
    """Recursive descent over the words, from the position `_at`."""

    def __init__(self, text: str) -> None:
        self._words: list[str] = []
        self._lines = array("i")
        text = _COMMENT.sub(lambda comment: " " + "\n" * comment[0].count("\n"), text)
        for number, line in enumerate(text.replace("\u00a0", " ").split("\n"), start=1):
            words = _WORD.findall(line.replace("\u2212", "-"))
            self._words += words
            self._lines.extend([number] * len(words))
        self._words += [""] * _AHEAD
        self._lines.extend([number] * _AHEAD)
        self._at, self._program = 0, Program()
        self._unused: list[tuple[int, str]] = []

    def read(self) -> Program:
        program = self._program
        if not re.fullmatch("(?i)(max|min)(imi[sz]e|imum)?", sense := self._words[0]):
            raise self._expected("Minimize or Maximize")
        program.maximize, self._at = sense.lower().startswith("max"), 1
        self._label()
        for column, value in self._terms(objective=True):
            if column is None:
                program.constant += value
            else:
                program.cost[column] = program.cost.get(column, 0.0) + value
        section = ""
        while section != "end":
            if title := self._title():
                section, self._at = _SECTIONS[title], self._at + len(title.split())
            elif section == "rows":
                self._row()
            elif section == "bounds":
                self._bound()
            elif section == "refused":
                raise self._error("SOS and general constraints and user cuts are not supported")
            elif section:
                self._discrete(section)
            else:
                raise self._expected("+, - or Subject To")
        if self._words[self._at]:
            raise self._expected("nothing after End")
        if self._unused:
            self._warn_of_unused()
        return program

    def _warn_of_unused(self) -> None:
        (line, name), used = self._unused[0], list(self._program.columns)[: -len(self._unused)]
        logging.getLogger("supersplit").warning(
            "%d of the variables with bounds or types are in no row and have no cost. Line %d: %s",
            *(len(self._unused), line, not_among("other use of", name, used)),
        )

    def _error(self, cause: str) -> InputError:
        return LineError(self._lines[self._at], cause)

    def _expected(self, what: str) -> InputError:
        word = self._words[self._at]
        return self._error(f"expected {what}, got {repr(word[:40]) if word else 'the end'}")

    def _take(self, word: str) -> bool:
        found = self._words[self._at] == word
        self._at += found
        return found

    def _title(self) -> str | None:
        """That of the section which begins here. A variable may have the same name."""
        words, at = self._words, self._at
        if words[at].lower() not in _FIRST_WORDS:
            return None
        titles = (" ".join(words[at : at + length]).lower() for length in (3, 2, 1))
        if (title := next((title for title in titles if title in _SECTIONS), None)) is None:
            return None
        at_next = at + len(title.split())
        after, beyond = words[at_next].lower(), words[at_next + 1]
        if after in (":", "free") or after in _SIDES:
            return None
        is_limit = words[at - 2 - (words[at - 2] in _SIGNS)] in _SIDES
        in_sum = words[at - 1] == ":" or (_is_number(words[at - 1]) and not is_limit)
        return None if in_sum and not self._begins_line() and beyond != ":" else title

    def _label(self) -> str | None:
        if self._words[self._at + 1] != ":":
            return None
        self._at += 2
        return self._words[self._at - 2]

    def _sign(self) -> float:
        sign = 1.0
        while (word := self._words[self._at]) in _SIGNS:
            sign, self._at = sign * _SIGNS[word], self._at + 1
        return sign

    def _limit(self) -> float | None:
        """The number here, which may be infinite. If there is none, nothing is taken."""
        before, sign = self._at, self._sign()
        if _is_number(word := self._words[self._at]) or word.lower() in ("inf", "infinity"):
            self._at += 1
            return sign * float(word)
        self._at = before
        return None

    def _variable(self) -> int:
        name, columns = self._words[self._at], self._program.columns
        if name not in columns:
            if not _is_name(name) or name.lower() in ("inf", "infinity", "nan"):
                raise self._expected("a variable")
            if name[0] == "(" or name.count("(") != name.count(")"):
                raise self._error(f"{name[:40]!r}: the format has no parentheses; multiply out")
            if re.fullmatch(r".*/[\d.]+", name):
                raise self._error(f"{name[:40]!r}: the format has no division; write a factor")
        self._at += 1
        return self._program.column(name)

    def _begins_term(self) -> bool:
        """Whether the word here is a variable's name, and neither a label nor a title."""
        words, at = self._words, self._at
        return _is_name(words[at]) and words[at + 1] != ":" and not self._title()

    def _terms(self, objective: bool = False) -> Iterator[tuple[int | None, float]]:
        """The columns of a sum, with their coefficients. A constant has no column."""
        words = self._words
        more = words[self._at] == "[" or _is_number(words[self._at]) or self._begins_term()
        while more or words[self._at] in _SIGNS:
            more, value = False, self._sign()
            if self._take("["):
                if not objective:
                    raise self._error("quadratic constraints are not supported")
                self._squares(value)
                continue
            if _is_number(words[self._at]):
                value, self._at = value * float(words[self._at]), self._at + 1
                if not (self._take("*") or self._begins_term()):
                    yield None, value
                    continue
            yield self._variable(), value

    def _squares(self, factor: float) -> None:
        """The terms up to the closing bracket, and its divisor."""
        terms: list[tuple[int, int, float]] = []
        while not self._take("]"):
            if terms and self._words[self._at] not in _SIGNS:
                raise self._expected("+, - or ]")
            value = self._limit()
            value = self._sign() if value is None else value
            self._take("*")
            first = second = self._variable()
            if self._take("*"):
                second = self._variable()
            elif not (self._take("^") and self._take("2")):
                raise self._expected("^ 2, or * and a variable")
            terms.append((first, second, value))
        if self._take("/"):
            if not self._take("2"):
                raise self._expected("2")
            factor /= 2
        for first, second, value in terms:
            self._program.Q.add(first, second, factor * value)
            self._program.Q.add(second, first, factor * value)

    def _left_limit(self) -> list[tuple[str, float]]:
        """That of `3 <= ...`, as if it stood on the right."""
        before, value = self._at, self._limit()
        if value is None or (side := _SIDES.get(self._words[self._at])) is None:
            self._at = before
            return []
        self._at += 1
        return [(_MIRRORED[side], value)]

    def _right_limit(self) -> tuple[str, float]:
        if (side := _SIDES.get(self._words[self._at])) is None:
            raise self._expected("+, -, <=, >= or =")
        self._at += 1
        if (value := self._limit()) is None:
            raise self._expected("a number")
        return side, value

    def _check_range(self, limits: list[tuple[str, float]]) -> None:
        if len(limits) == 2 and {side for side, _ in limits} != {"<", ">"}:
            line = self._lines[self._at - 1]
            raise LineError(line, "the two signs of a range must point the same way")

    def _row(self) -> None:
        program, words = self._program, self._words
        name = self._label() or f"line {self._lines[self._at]}"
        before, limits, constant = self._at, self._left_limit(), 0.0
        after = self._at
        if limits and self._limit() is not None and self._begins_line():
            limits, after = [], before  # a row with no variables, such as 0 >= 1
        self._at = after
        for column, value in self._terms():
            if column is None:
                constant += value
            else:
                program.A.add(len(program.rows), column, value)
        limits.append(self._right_limit())
        self._check_range(limits)
        if words[self._at] == "->":
            raise self._error("indicator constraints are not supported")
        if not (self._begins_line() or words[self._at + 1] == ":" or self._title()):
            raise self._expected("one number on the right")
        lower = max((value for side, value in limits if side != "<"), default=-math.inf)
        upper = min((value for side, value in limits if side != ">"), default=math.inf)
        program.rows.append((name, lower - constant, upper - constant))

    def _begins_line(self) -> bool:
        return self._lines[self._at] != self._lines[self._at - 1]

    def _listed(self) -> int:
        """A variable of a section after the rows. It may be new, but is then suspect."""
        if (name := self._words[self._at]) not in self._program.columns:
            self._unused.append((self._lines[self._at], name))
        return self._variable()

    def _bound(self) -> None:
        program, limits = self._program, self._left_limit()
        column = self._listed()
        if not limits and self._words[self._at].lower() == "free":
            limits, self._at = [(">", -math.inf), ("<", math.inf)], self._at + 1
        elif not limits or self._words[self._at] in _SIDES:
            limits.append(self._right_limit())
        self._check_range(limits)
        for side, value in limits:
            if side != "<":
                program.lower[column] = value
            if side != ">":
                program.upper[column] = value

    def _discrete(self, section: str) -> None:
        program, column = self._program, self._listed()
        (program.semicontinuous if section == "semicontinuous" else program.integers).add(column)
        if section == "binaries":
            program.lower[column] = max(program.lower.get(column, 0.0), 0.0)
            program.upper[column] = min(program.upper.get(column, 1.0), 1.0)
