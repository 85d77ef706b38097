"""Delimited text, as spreadsheets, NumPy, pandas, R and MATLAB save it.

Titles, headers, comments, labels and empty rows are recognised. A line that may be data is never
passed over: it is read, or reported.
"""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from supersplit.errors import InputError
from supersplit.formats import numerals
from supersplit.formats.columns import Table
from supersplit.formats.text import read_text

_SAMPLE = 200  # lines from which the layout is told
_COMMENT = re.compile(r"\s*(#(?!N/[AV]\b|NV\b|[A-Z/0]+[!?])|%|//|```)")
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_COMMA_NUMBER = r"[-+\u2212]?(\d[\d.\u00a0\u202f]*(,\d+)?([eE][-+]?\d+)?|[Ii]nf)"
_ONE_NUMBER = re.compile(_COMMA_NUMBER)
_SPACED_NUMBERS = re.compile(rf"{_COMMA_NUMBER}( +{_COMMA_NUMBER})+")
_DATE = re.compile(r"\d+([-/.])\d+\1\d+\b.*")
_NEARLY_A_NUMBER = re.compile(
    r"(?i)[-+.]?\d(?!.*[^\W\d]{3}).*|n/?a|null|none|[-?]|#.*[!?]|#n/?[av]"
)
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt):?")


class Dialect(NamedTuple):
    """What the user states about the file. None leaves it to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None


class _Line(NamedTuple):
    number: int
    text: str


class _Row(NamedTuple):
    number: int
    cells: list[str]
    kinds: str  # for each cell: n (a number, or meant as one), t (text) or a space (empty)


def read(path: Path, dialect: Dialect, encoding: str | None = None, single: bool = False) -> Table:
    """`single` says that one column is expected, so a comma may be a decimal one."""
    text = read_text(path, encoding).text
    every = [_Line(n, line) for n, line in enumerate(text.split("\n"), start=1) if line.strip()]
    if every and (stated := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', every[0].text)):
        dialect = dialect._replace(delimiter=dialect.delimiter or stated[1])
        del every[0]
    lines = [line for line in every if not _COMMENT.match(line.text)]
    if not lines:
        raise InputError("holds no numbers")
    if dialect.delimiter is None:
        dialect = _detected(lines, dialect, single)
    # NumPy writes a header as a comment.
    remarks = [line.text.lstrip("#% ") for line in every[:_SAMPLE] if line.number < lines[0].number]
    return _quickly(lines, dialect, remarks) or _table(lines, dialect, remarks)


def _detected(lines: list[_Line], dialect: Dialect, single: bool) -> Dialect:
    bare = [_QUOTED.sub("0", line.text).strip(" ") for line in lines[-_SAMPLE:]]
    bare = [re.sub(r"([,;])[ \t]+(?=\S)", r"\1 ", text) for text in bare]
    sample = [
        text for text in bare if re.search(r"(?i)(^|[\s,;|])[-+\u2212.]?(\d|inf)", text)
    ] or bare
    for mark in "\t;|":
        if 2 * sum(mark in text for text in sample) > len(sample):
            return dialect._replace(delimiter=mark)
    if 2 * sum(bool(_SPACED_NUMBERS.fullmatch(text)) for text in sample) > len(sample):
        return dialect._replace(delimiter=" ")
    numbers = [text for text in sample if _ONE_NUMBER.fullmatch(text)]
    if 2 * len(numbers) >= len(sample) and _one_column(lines, numbers, dialect, single):
        stated = dialect.decimal or ("," if _all_have_commas(numbers) else None)
        return dialect._replace(delimiter="\t", decimal=stated)
    commas = 2 * sum("," in text for text in sample) > len(sample)
    return dialect._replace(delimiter="," if commas else " ")


def _all_have_commas(numbers: list[str]) -> bool:
    return all("," in text for text in numbers) and any(text[-4:-3] != "," for text in numbers)


def _one_column(lines: list[_Line], numbers: list[str], dialect: Dialect, single: bool) -> bool:
    """Whether lines such as 47,5 are one number each, rather than two."""
    if not any("," in text for text in numbers) or dialect.decimal == ",":
        return True
    if dialect.decimal == "." or any(re.search(r"\.(?!\d{3}[.,])", text) for text in numbers):
        return False
    titles = [line.text for line in lines[:_SAMPLE] if not _ONE_NUMBER.fullmatch(line.text.strip())]
    if titles and re.search(r"\w\W*,\W*\w", titles[-1]):
        return False
    if not all("," in text for text in numbers):
        return single
    if any(re.search(r",0\d", text) for text in numbers) or (single and titles):
        return True
    if single and len(numbers) > 1:
        raise InputError(
            f"{numbers[0]!r} could be one number or two; "
            'state decimal = "," for one, or choose a `column` of two'
        )
    return False


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter in (" ", None):
        return [word.strip('"').strip() for word in _WORD.findall(text)]
    try:
        cells = next(csv.reader([text], delimiter=str(delimiter), skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"is not delimited text ({error})") from None
    return [cell.strip() for cell in cells]


def _kind(cell: str) -> str:
    if not cell:
        return " "
    nearly = _NEARLY_A_NUMBER.fullmatch(cell) and not _DATE.fullmatch(cell)
    return "n" if nearly or numerals.is_number(cell) else "t"


def _quickly(lines: list[_Line], dialect: Dialect, remarks: list[str]) -> Table | None:
    """A long table whose lines, after the first few, NumPy's compiled parser takes as they are."""
    head, tail = lines[:_SAMPLE], lines[_SAMPLE:]
    if (
        not tail
        or dialect.delimiter == ";"
        or any("," in line.text for line in head) != (dialect.delimiter == ",")
    ):
        return None
    with suppress(ValueError):
        delimiter = None if dialect.delimiter == " " else dialect.delimiter
        rest = np.loadtxt([line.text for line in tail], delimiter=delimiter, comments=None, ndmin=2)
        table = _table(head, dialect, remarks)
        if dialect.decimal != "," and rest.shape[1] == table.values.shape[1] == len(table.used):
            return replace(
                table,
                values=np.vstack([table.values, rest]),
                empty=np.vstack([table.empty, np.zeros(rest.shape, bool)]),
                lines=table.lines + [line.number for line in tail],
                logical=False,
            )
    return None


def _table(lines: list[_Line], dialect: Dialect, remarks: list[str]) -> Table:
    rows = []
    for number, text in lines:
        if any(cells := _split(text, dialect.delimiter)):
            rows.append(_Row(number, cells, "".join(map(_kind, cells))))
    sample = [row for row in rows if "n" in row.kinds][-_SAMPLE:]
    if not sample:
        raise InputError("holds no numbers")
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    kinds = [Counter(row.kinds[i : i + 1] for row in sample) for i in range(width)]
    numeric = [i for i, count in enumerate(kinds) if count["n"] >= max(count["t"], 1)]
    start = _first_data(rows, numeric, width, dialect.header)
    above, body = rows[:start], rows[start:]
    _check_rows(body, width)
    names = [row.cells for row in above] or [_split(r, dialect.delimiter) for r in remarks]
    headers = _headers(names, width)
    decimal = dialect.decimal or numerals.decimal_mark(
        ((row.number, row.cells[i]) for row in body for i in numeric), str(dialect.delimiter)
    )
    values, faults = np.full((len(body), width), np.nan), {}
    for at, row in enumerate(body):
        for i, cell in enumerate(row.cells[:width]):
            if (value := numerals.value(cell, decimal)) is not None:
                values[at, i] = value
            elif cell and i not in faults:
                faults[i] = f"line {row.number}, column {i + 1}: {cell[:40]!r} is not a number"
    empty = np.array([[not cell for cell in row.cells[:width]] for row in body])
    first = next(i for i in range(width) if not empty[:, i].all())
    # Only the edges of a table hold labels; text or a gap within it is reported when it is used.
    filled = [i for i in range(width) if any(row.kinds[i] == "n" for row in body)]
    used = [i for i in range(filled[0], filled[-1] + 1) if i in numeric or i != first]
    if len(used) > 1 and headers and not headers[0][used[0]] and _counts(values[:, used[0]]):
        del used[0]
    logical = all(row.cells[i].lower() in numerals.TRUTH for row in body for i in used)
    return Table(values, empty, [row.number for row in body], headers, used, faults, logical)


def _first_data(rows: list[_Row], numeric: list[int], width: int, header: bool | None) -> int:
    def fits(row: _Row) -> bool:
        kinds = row.kinds.ljust(width)
        inside = {kinds[i] for i in numeric}
        return (
            "n" in inside and "t" not in inside and not (kinds[0] == "t" and len(row.cells) < width)
        )

    start = next((at for at, row in enumerate(rows) if fits(row)), None)
    if start is None or header is False:
        return next(at for at, row in enumerate(rows) if "n" in row.kinds)
    words = [at for at in range(start) if "n" not in rows[at].kinds]
    for at in range(words[-1] + 1 if words else 0, start):
        kinds = rows[at].kinds.strip()
        detail = kinds.startswith("t") and len(kinds) < len(numeric)  # such as "Version, 2"
        if not detail and not (header and at == start - 1):
            return at
    named = start > 0 and len(rows[start - 1].kinds.replace(" ", "")) >= len(numeric)
    if not named and start + 1 < len(rows) and (header or _is_numbering(rows[start:])):
        return start + 1
    return start


def _is_numbering(rows: list[_Row]) -> bool:
    """Whether the first row is pandas' default header, which numbers the columns."""
    cells = rows[0].cells
    numbers = cells[1:] if not cells[0] else cells
    if numbers != [str(i) for i in range(len(numbers))]:
        return False
    below = [row for row in rows[1:_SAMPLE] if row.cells]
    if not cells[0]:
        return all(r.kinds[0] == "t" or r.cells[0] == str(i) for i, r in enumerate(below))
    if len(cells) < 2 or not all(re.search("[.,e]", cell) for row in below for cell in row.cells):
        return False
    if any(re.search(r"[.,]0$", cell) for row in below for cell in row.cells):
        return True  # whatever wrote 2.0 would not have written 2
    if len(cells) > 2:
        raise InputError(
            f"line {rows[0].number} could number the columns or be data; "
            "state header = true or header = false"
        )
    return False


def _check_rows(body: list[_Row], width: int) -> None:
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            shown = " ".join(row.cells)[:60]
            raise InputError(
                f"line {row.number} has {len(row.cells)} cells, but most have {width}: {shown!r}"
            )
    if len(body) > 1 and _TOTAL.fullmatch(next(filter(None, body[-1].cells))):
        raise InputError(
            f"line {body[-1].number} looks like a row of totals; remove it or, if it is data, "
            "change its label"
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


def _counts(column: np.ndarray) -> bool:
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())
