"""A table read from text, and the vector or the matrix that is taken from it."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.core.fields import Array
from supersplit.formats.disk.naming import listing

_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_TRIPLETS = re.compile(r"(?i)(i|rows?) (j|cols?|columns?) (v|vals?|values?|data)")


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of every column, as written. A fault matters only if its column is used.

    Attributes:
        empty: where a cell is empty.
        lines: each row's line in the file.
        headers: the rows of names above the numbers, the likeliest first.
        used: the columns that hold data, rather than labels, row numbers or nothing.
        faults: column -> the first of its cells that is not a number.
        logical: whether the numbers are all spelled as true or false.
    """

    values: Array
    empty: NDArray[np.bool_]
    lines: list[int]
    headers: list[list[str]]
    used: list[int]
    faults: dict[int, str]
    logical: bool = False

    def column(self, which: str | int, blank: float | None) -> NDArray[Any]:
        """A column by its name, or by its position from 1."""
        if isinstance(which, str):
            return self._take([self._named(which)], blank)[:, 0]
        if not 1 <= which <= self.values.shape[1]:
            raise InputError(f"has no column {which}; {self._choices()}")
        return self._take([which - 1], blank)[:, 0]

    def matrix(self, blank: float | None = None) -> NDArray[Any]:
        if self.headers and _TRIPLETS.fullmatch(" ".join(self.headers[0]).strip()):
            raise InputError("lists rows, columns and values; save it in Matrix Market format")
        return self._take(self.used, blank)

    def vector(
        self, blank: float | None, size: int | None, shape: tuple[int, ...] | None
    ) -> NDArray[Any]:
        """The only column, the only row, or the whole table if it has the `shape` of a grid."""
        found = (len(self.values), len(self.used))
        row = found[0] == 1 and not (self.headers and size == 1)
        grid = tuple(length for length in shape or () if length != 1)
        whole = found == grid or (size is None and not self.headers)
        if found[1] > 1 and not row and not (whole or (grid and math.prod(found) == size)):
            raise InputError(f"has {found[1]} columns; choose one with `column`: {self._choices()}")
        return self.matrix(blank)

    def _take(self, columns: list[int], blank: float | None) -> NDArray[Any]:
        for column in columns:
            if column in self.faults:
                raise InputError(self.faults[column])
        values, empty = np.take(self.values, columns, axis=1), self.empty[:, columns]
        if empty.any():
            if blank is None:
                row, at = np.argwhere(empty)[0]
                raise InputError(f"line {self.lines[row]}, column {columns[at] + 1} is empty")
            values[empty] = blank
        return values.astype(bool) if self.logical and not empty.any() else values

    def _named(self, name: str) -> int:
        for key in (str, _folded, lambda text: _folded(_UNIT.sub("", _folded(text)))):
            for header in self.headers:
                matches = [i for i, cell in enumerate(header) if cell and key(cell) == key(name)]
                if len(matches) > 1:
                    raise InputError(f"has several columns named {name!r}; give a position")
                if matches:
                    return matches[0]
        raise InputError(f"has no column named {name!r}; {self._choices()}")

    def _choices(self) -> str:
        if self.headers:
            return f"its columns are {listing(filter(None, self.headers[0]))}"
        return f"it has no header, so give a position from 1 to {self.values.shape[1]}"


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()
