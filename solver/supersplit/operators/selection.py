"""Some rows and columns of a stored matrix, with threaded products. Sparse ones are not copied."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.fields import Array, IndexArray
from supersplit.core.kernels import in_parallel
from supersplit.core.meter import spend
from supersplit.operators import _tiles, products
from supersplit.operators.base import Part, Squarable

Raw = NDArray[Any]

_ENTRIES_PER_PART = 400_000  # less than this takes less time than waking a thread
_ENTRIES_PER_COLUMN = 16  # each part has a sum as long as x, which must cost little beside it
_MOST_PARTS = 32
_NONE = np.zeros(0)


def cuts_of(lengths: Raw, n: int) -> list[int]:
    """Row ranges of equal work. They depend on A alone, so sums do not depend on threads."""
    ends = np.cumsum(lengths, dtype=np.int64)
    size = int(ends[-1]) if ends.size else 0
    parts = min(max(1, size // max(_ENTRIES_PER_PART, _ENTRIES_PER_COLUMN * n)), _MOST_PARTS)
    return [0, *(1 + ends.searchsorted(np.arange(1, parts) / parts * size)).tolist(), ends.size]


@dataclass(frozen=True, eq=False)
class Selection(Part, Squarable):
    """`arrays` and `runs` are those of a Matrix with n columns. It has the rows `index`.

    It has the columns `kept`, or all. Of a dense matrix it has all rows and columns.
    """

    arrays: tuple[Raw, ...]
    runs: tuple[Raw, ...] | None
    n: int
    index: IndexArray
    kept: IndexArray | None = None

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.index.size, self.n if self.kept is None else self.kept.size

    @property
    def _dense(self) -> bool:
        return len(self.arrays) == 1

    @cached_property
    def _cuts(self) -> list[int]:
        if self._dense:
            return cuts_of(np.full(self.index.size, self.n), self.n)
        return cuts_of(self.arrays[2][self.index + 1] - self.arrays[2][self.index], self.n)

    @property
    def _places(self) -> IndexArray:
        """Where each of the n columns is among those kept, or -1."""
        place = np.full(self.n, -1)
        place[slice(None) if self.kept is None else self.kept] = np.arange(self.shape[1])
        return place

    def _sweep(self, x: Array, y: Array, back: bool, square: bool = False) -> Array:
        """See `products.sweep`. Returns the sum on x if `back`."""
        cuts, runs = self._cuts, self.runs
        if x.size and self.kept is not None:
            x, given = np.zeros(self.n), x
            x[self.kept] = given
        sums = np.zeros((len(cuts) - 1, self.n * back))

        def work(part: int) -> None:
            at = slice(cuts[part], cuts[part + 1])
            if self._dense and back:
                products.dense_adjoint(self.arrays[0], y, sums[part], at.start, at.stop, square)
            elif self._dense:
                products.dense_forward(self.arrays[0], x, y, at.start, at.stop, square)
            elif runs and not square:
                from supersplit.operators._runs import sweep

                sweep(*runs, self.index[at], x, y[at], sums[part])  # type: ignore[call-arg]
            else:
                data, columns, starts = self.arrays
                products.sweep(data, columns, starts, square, self.index[at], x, y[at], sums[part])

        in_parallel(work, len(sums))
        total: Array = sums[0] if len(sums) == 1 else sums.sum(axis=0)
        return total if self.kept is None or not back else total[self.kept]

    def forward(self, x: Array, square: bool = False) -> Array:
        y = np.empty(self.index.size) if x.size else np.zeros(self.index.size)
        self._sweep(x, y, False, square)
        return y

    def adjoint(self, y: Array, square: bool = False) -> Array:
        return self._sweep(_NONE, y, True, square)

    def normal(self, x: Array, weights: Array) -> Array:
        spend(products=2)
        if self._dense:
            return self.adjoint(weights * self.forward(x))
        return self._sweep(x, weights, True)

    def gram(self, weights: Array, precision: type[np.floating[Any]]) -> Raw:
        columns = np.arange(self.n) if self.kept is None else self.kept
        return _tiles.gram(self.arrays, self.n, self.index, columns, weights, precision)

    def part(self, rows: IndexArray, columns: IndexArray) -> "Selection":
        if self._dense:
            entries = self.arrays[0][rows].take(columns, axis=1)
            return Selection((entries,), None, columns.size, np.arange(rows.size))
        kept = columns if self.kept is None else self.kept[columns]
        return Selection(
            self.arrays, self.runs, self.n, self.index[rows], None if kept.size == self.n else kept
        )

    def toarray(self) -> Raw:
        if self._dense:
            return self.arrays[0]
        data, indices, starts = self.arrays
        dense = np.zeros(self.shape, data.dtype)
        place = self._places

        def work(part: int) -> None:
            at = slice(*self._cuts[part : part + 2])
            products.fill_rows(data, indices, starts, self.index[at], place, dense[at])

        in_parallel(work, len(self._cuts) - 1)
        return dense

    def compact(self) -> Any:
        """A copy of the entries, as a Matrix keeps them, made in one pass."""
        if self._dense:
            return self.arrays[0]
        data, indices, starts = self.arrays
        width = np.dtype(f"i{starts.itemsize}")
        place, ends = self._places.astype(width), np.zeros(self.index.size + 1, width)
        pieces: list[Any] = [None] * (len(self._cuts) - 1)

        def work(part: int) -> None:
            at = slice(*self._cuts[part : part + 2])
            rows, lengths = self.index[at], ends[1:][at]
            room = 1 + int((starts[rows + 1] - starts[rows]).sum())
            values, columns = np.empty(room, data.dtype), np.empty(room, width)
            size = products.copy_rows(data, indices, starts, rows, place, values, columns, lengths)
            pieces[part] = values[:size].copy(), columns[:size].copy()

        in_parallel(work, len(pieces))
        values, columns = map(np.concatenate, zip(*pieces, strict=True))
        return sp.csr_array((values, columns, np.cumsum(ends, out=ends)), self.shape)
