"""Delimited text, as spreadsheets, NumPy, pandas, R and MATLAB save it.

Titles, headers, comments, labels and empty rows are recognised. A line that may be data is never
passed over: it is read, or reported.
"""

import logging
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Array
from supersplit.formats.arrays import numerals
from supersplit.formats.arrays.columns import Table
from supersplit.formats.arrays.dialects import SAMPLE, Dialect, detected, sample_size
from supersplit.formats.disk.text import read_text

_COMMENT = re.compile(r"\s*(#(?!N/[AV]\b|NV\b|[A-Z/0]+[!?])|%|//|```)")
_DATE = re.compile(r"\d+([-/.])\d+\1\d+\b.*")
_NEARLY_A_NUMBER = re.compile(
    r"(?i)[-+.]?\d(?!.*[^\W\d]{3}).*|n/?a|null|none|[-?]|#(.*[!?]|n/?[av])"
)
_WITH_A_NUMBER = re.compile(r"(^|\s)[-+<>~]?\d[\d.,]*($|\s)")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt):?")
_ROW_NUMBERS = ("", "#", "id", "index", "no", "nr", "row", "voxel", "unnamed: 0")


class _Line(NamedTuple):
    number: int
    text: str


class _Row(NamedTuple):
    number: int
    cells: list[str]
    kinds: str  # for each cell: n (a number, or meant as one), t (text) or a space (empty)


def read(
    path: Path, dialect: Dialect, encoding: str | None, single: bool, size: int | None
) -> Table:
    """`single` says that one column is expected, and `size` how many rows, if that is known."""
    text = read_text(path, encoding).text
    if listed := re.fullmatch(r"\s*\[([^][;]*)]\s*", text):  # as Python, JSON or MATLAB print one
        text = "\n".join(re.split(r"\s*,\s*|\s+", listed[1].strip()))
    if " # " in text:
        text = re.sub(r"(?<=\d) +# .*", "", text)
    every = [_Line(n, line) for n, line in enumerate(text.split("\n"), start=1) if line.strip()]
    if every and (stated := re.fullmatch(r'"?sep=([,;\t| ])"?[,;\t ]*', every[0].text)):
        dialect = dialect._replace(delimiter=dialect.delimiter or stated[1])
        del every[0]
    lines = [line for line in every if not _COMMENT.match(line.text)]
    if not lines:
        raise InputError("holds no numbers")
    if dialect.delimiter is None:
        dialect = detected([line.text for line in lines], dialect, single)
    if len(lines) > 1 and lines[0].text[0] == lines[1].text[0] == '"':
        lines[0] = _with_corner(lines[0], lines[1], dialect)
    # NumPy writes a header as a comment.
    remarks = [line.text.lstrip("#% ") for line in every[:SAMPLE] if line.number < lines[0].number]
    table = _quickly(lines, dialect, remarks) or _table(lines, dialect, remarks, size)
    if len(table.used) == 1 and table.headers and dialect.header is None:
        _question_header(path, [" ".join(header) for header in table.headers])
    return table


def _with_corner(first: _Line, second: _Line, dialect: Dialect) -> _Line:
    """R quotes its row names, and gives their column no cell in the header."""
    names = dialect.split(first.text)
    if len(names) + 1 == len(dialect.split(second.text)) and "n" not in map(_kind, names):
        return _Line(first.number, f'""{dialect.delimiter}{first.text}')
    return first


def _question_header(path: Path, headers: list[str]) -> None:
    """Above a single column, nothing but its looks tells a header from a mistyped first value."""
    if not _WITH_A_NUMBER.search(headers[0]):
        return
    doubt = f"{headers[0][:40]!r} is taken as a header, but may be a value"
    if len(headers) > 1 and not _WITH_A_NUMBER.search(headers[1]):
        raise InputError(f"{doubt}; correct it, or state header = true")
    logging.getLogger("supersplit").warning("%s: %s. State header = true if not.", path, doubt)


def _kind(cell: str) -> str:
    if not cell:
        return " "
    nearly = _NEARLY_A_NUMBER.fullmatch(cell) and not _DATE.fullmatch(cell)
    return "n" if nearly or numerals.is_number(cell) else "t"


def _quickly(lines: list[_Line], dialect: Dialect, remarks: list[str]) -> Table | None:
    """A long table whose lines, after the first few, NumPy's compiled parser takes as they are."""
    count = sample_size(lines[-1].text)
    head, tail = lines[:count], lines[count:]
    if not tail or dialect.delimiter == ";" or dialect.decimal == ",":
        return None
    with suppress(ValueError):
        delimiter = None if dialect.delimiter == " " else dialect.delimiter
        rest = np.loadtxt([line.text for line in tail], delimiter=delimiter, comments=None, ndmin=2)
        table = _table(head, dialect, remarks, None)
        plain = delimiter == "," or not any("," in line.text for line in head)
        if plain and rest.shape[1] == table.values.shape[1] == len(table.used):
            return replace(
                table,
                values=np.vstack([table.values, rest]),
                empty=np.vstack([table.empty, np.zeros(rest.shape, bool)]),
                lines=table.lines + [line.number for line in tail],
                logical=False,
            )
    return None


def _table(lines: list[_Line], dialect: Dialect, remarks: list[str], size: int | None) -> Table:
    rows = []
    for number, text in lines:
        if any(cells := dialect.split(text)):
            rows.append(_Row(number, cells, "".join(map(_kind, cells))))
    width, numeric = _columns(rows)
    start = _first_data(rows, numeric, width, dialect.header)
    names = [row.cells for row in rows[:start]] or [dialect.split(line) for line in remarks]
    headers = _headers(names, width)
    if start and not headers and dialect.header is None and dialect.delimiter != " ":
        _refuse_spare_names(rows[start - 1], rows[start], width)
    body = [_filled(row, width, numeric[-1] + 1) for row in _trimmed(rows[start:], size)]
    decimal = dialect.decimal or numerals.decimal_mark(
        ((row.number, row.cells[i]) for row in body for i in numeric), dialect.delimiter
    )
    values, faults = _numbers(body, decimal)
    empty = np.array([[not cell for cell in row.cells] for row in body])
    used = _with_named_gaps(_used(body, numeric), empty, headers)
    numbered = headers and headers[0][used[0]].lower() in _ROW_NUMBERS
    if numbered and len(used) > 1 and _counts(values[:, used[0]]):
        del used[0]
    logical = all(row.cells[i].lower() in numerals.TRUTH for row in body for i in used)
    return Table(values, empty, [row.number for row in body], headers, used, faults, logical)


def _columns(rows: list[_Row]) -> tuple[int, list[int]]:
    """The number of columns, and those that mostly hold numbers."""
    sample = [row for row in rows if "n" in row.kinds][-SAMPLE:]
    widths = Counter(len(row.cells) for row in reversed(sample))
    width = max(widths, key=widths.__getitem__, default=0)
    kinds = [Counter(row.kinds[i : i + 1] for row in sample) for i in range(width)]
    numeric = [i for i, count in enumerate(kinds) if count["n"] >= max(count["t"], 1)]
    if not numeric:
        raise InputError("holds no column of numbers")
    return width, numeric


def _first_data(rows: list[_Row], numeric: list[int], width: int, header: bool | None) -> int:
    def fits(row: _Row) -> bool:
        inside = {row.kinds.ljust(width)[i] for i in numeric}
        detail = row.kinds[0] == "t" and len(row.cells) <= numeric[-1]  # such as "Version, 2"
        return "n" in inside and "t" not in inside and not detail

    if header is False:
        return 0
    start = next((at for at, row in enumerate(rows) if fits(row)), None)
    if start is None:
        return next(at for at, row in enumerate(rows) if "n" in row.kinds)
    words = [at for at in range(start) if "n" not in rows[at].kinds]
    for at in range(words[-1] + 1 if words else 0, start):
        kinds = rows[at].kinds.strip()
        prose = kinds.count("t") > 1 and len(rows[at].cells) != width
        prose &= not kinds.endswith("n" * len(numeric))  # else its label may hold a space
        detail = kinds.startswith("t") and (prose or len(kinds) < len(numeric))
        if not detail and not (header and at == start - 1):
            return at
    above = start
    while above and _is_bare_label(rows[above - 1], numeric):
        above -= 1
    if 0 < above < start and all(rows[above - 1].kinds.ljust(width)[i] == "t" for i in numeric):
        return above  # under the header come entries with no values
    named = start > 0 and len(rows[start - 1].kinds.replace(" ", "")) >= len(numeric)
    if not named and start + 1 < len(rows) and (header or _is_numbering(rows[start:][:SAMPLE])):
        return start + 1
    return start


def _is_bare_label(row: _Row, numeric: list[int]) -> bool:
    return len(row.cells) > numeric[-1] and not any(row.cells[i] for i in numeric)


def _is_numbering(rows: list[_Row]) -> bool:
    """Whether the first row is a header that numbers the columns, as pandas' default one does."""
    first, below = rows[0], rows[1:]
    skip = int(first.kinds[0] != "n")
    numbers = first.cells[skip:]
    if first.cells[0].lower() in _ROW_NUMBERS and all(row.kinds[0] == "t" for row in below):
        return True  # the corner above a column of labels
    if numbers != [str(i) for i in range(len(numbers))]:
        return False
    if not first.cells[0]:
        return all(row.cells[0] == str(i) for i, row in enumerate(below))
    cells = [cell for row in below for cell in row.cells[skip:]]
    fractions = all(re.search("(?i)[.,e]|inf", cell) for cell in cells)
    if fractions and any(re.search(r"[.,]0$", cell) for cell in cells):
        return len(numbers) > 1  # whatever wrote 2.0 would not have written 2
    counts_on = cells[:2] == [str(len(numbers)), str(len(numbers) + 1)]
    if len(numbers) > 2 and not counts_on:
        raise InputError(
            f"line {first.number} could number the columns or be data; "
            "state header = true or header = false"
        )
    return False


def _trimmed(body: list[_Row], size: int | None) -> list[_Row]:
    """Without a row of dashes for units, or of totals, where the size shows it to be one."""
    if size and len(body) > size and {*body[0].cells} <= {"", "-"}:
        body = body[1:]
    if len(body) > 1 and _TOTAL.fullmatch(next(filter(None, body[-1].cells))) and len(body) != size:
        if len(body) - 1 == size:
            return body[:-1]
        raise InputError(
            f"line {body[-1].number} looks like a row of totals; remove it or, if it is data, "
            "change its label"
        )
    return body


def _filled(row: _Row, width: int, needed: int) -> _Row:
    if len(row.cells) < needed or any(row.cells[width:]):
        shown = " ".join(row.cells)[:60]
        raise InputError(
            f"line {row.number} has {len(row.cells)} cells, but others have {width}: {shown!r}"
        )
    return _Row(row.number, (row.cells + [""] * width)[:width], row.kinds.ljust(width)[:width])


def _numbers(body: list[_Row], decimal: str) -> tuple[Array, dict[int, str]]:
    values, faults = np.full((len(body), len(body[0].cells)), np.nan), {}
    for at, row in enumerate(body):
        for i, cell in enumerate(row.cells):
            if (value := numerals.value(cell, decimal)) is not None:
                values[at, i] = value
            elif cell and i not in faults:
                faults[i] = f"line {row.number}, column {i + 1}: {cell[:40]!r} is not a number"
    return values, faults


def _used(body: list[_Row], numeric: list[int]) -> list[int]:
    """Only the edges of a table hold labels. Text or a gap within it is a fault, if it is used."""
    counted = "nt" if len(body) == 1 else "n"  # a list on one line has no column of remarks
    columns = zip(*(row.kinds for row in body), strict=True)
    filled = [i for i, kinds in enumerate(columns) if any(kind in kinds for kind in counted)]
    return list(range(numeric[0], max(filled + numeric) + 1))


def _with_named_gaps(used: list[int], empty: Any, headers: list[list[str]]) -> list[int]:
    """A column beside the numbers that has a name and no values is data whose cells are empty."""
    gaps = {i for i, name in enumerate(headers[0] if headers else []) if name and empty[:, i].all()}
    first, last = used[0], used[-1]
    while first - 1 in gaps:
        first -= 1
    while last + 1 in gaps:
        last += 1
    return list(range(first, last + 1))


def _refuse_spare_names(above: _Row, first: _Row, width: int) -> None:
    if above.number == first.number - 1 and 1 < width < len(above.kinds.rstrip()):
        raise InputError(
            f"line {above.number} names a column {above.cells[width][:40]!r}, for which the lines "
            "below have no cell; add it or, if that line is a title, state header = true"
        )


def _headers(rows: list[list[str]], width: int) -> list[list[str]]:
    """The rows that can name the columns, those with the most distinct names first."""
    headers = []
    for cells in reversed(rows):
        if width == 1:
            headers.append([" ".join(cells)])
        elif len(cells) >= width and not any(cells[width:]):
            headers.append(cells[:width])
    return sorted(headers, key=lambda header: -len({*header} - {""}))


def _counts(column: Array) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())
