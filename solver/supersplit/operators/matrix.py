"""A stored matrix, dense or CSR, with threaded products."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Field, IndexArray, numeric
from supersplit.operators.base import OPERATORS, Part, Squarable
from supersplit.operators.selection import Selection, cuts_of

_ENTRIES_FOR_RUNS = 1_000_000  # with fewer, a product is too quick to be worth the setup
DENSE_SHARE = 0.4  # fuller rows are quicker, and hardly larger, without their indices


def _real(values: NDArray[Any]) -> NDArray[Any]:
    keep = values.dtype in (np.float32, np.float64)
    return np.ascontiguousarray(values, dtype=values.dtype if keep else np.float64)


def _check_structure(matrix: Any) -> None:
    """Refuse indices that compiled code, ours or SciPy's, would follow out of bounds."""
    if matrix.format == "coo":
        spans = list(zip(matrix.coords, matrix.shape, strict=True))
    elif matrix.format in ("csr", "csc", "bsr"):
        counts = np.floor_divide(matrix.shape, getattr(matrix, "blocksize", 1))
        outer, inner = counts[::-1] if matrix.format == "csc" else counts
        starts = matrix.indptr
        if (
            starts.shape != (outer + 1,)
            or starts[0] != 0
            or starts[-1] > min(len(matrix.indices), len(matrix.data))
            or (starts[1:] < starts[:-1]).any()
        ):
            raise InputError("the index pointers of the sparse matrix are broken")
        spans = [(matrix.indices[: starts[-1]], inner)]
    else:
        return
    for indices, size in spans:
        if indices.size and not (indices.min() >= 0 and indices.max() < size):
            raise InputError(f"an index is out of range for the shape {matrix.shape}")


class _Entries(Field):
    """A C-ordered array or a canonical CSR array, sharing the given data wherever it can."""

    def check(self, value: Any) -> Any:
        matrix: Any = value if sp.issparse(value) else numeric(value, "a matrix")
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise InputError(f"expected rows and columns, got shape {matrix.shape}")
        if sp.issparse(matrix):
            _check_structure(matrix)
            given = matrix.tocsr()
            values = _real(numeric(given.data[: given.nnz], "real entries"))
            # Products are bound by memory, so 64-bit indices are worth narrowing, once.
            width = np.int32 if max(given.nnz, *given.shape) < 2**31 else np.int64
            indices = np.ascontiguousarray(given.indices[: given.nnz], width)
            starts = np.ascontiguousarray(given.indptr, width)
            matrix = sp.csr_array((values, indices, starts), shape=given.shape)
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
        else:
            values = matrix = _real(matrix)
        # The extremes carry any NaN or infinity, and take no array of A's size to find.
        if values.size and not np.isfinite([values.min(), values.max()]).all():
            stored = sp.coo_array(matrix)
            at = np.isfinite(stored.data).argmin()
            cause = "NaN" if np.isnan(stored.data[at]) else "infinite"
            raise InputError(
                f"the entry at row {stored.row[at]}, column {stored.col[at]} is {cause}"
            )
        return matrix


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Matrix(Squarable):
    """A stored matrix. `matrix` is an ndarray or a SciPy CSR array, in float32 or float64."""

    kind = "matrix"
    stored = True
    matrix: Annotated[Any, _Entries()]

    @classmethod
    def unchecked(cls, matrix: Any) -> "Matrix":
        """For entries that are in normal form already, such as rows of another Matrix."""
        made = object.__new__(cls)
        object.__setattr__(made, "matrix", matrix)
        return made

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.matrix.shape[0]), int(self.matrix.shape[1])

    @property
    def dense(self) -> bool:
        return isinstance(self.matrix, np.ndarray)

    @property
    def size(self) -> int:
        """The number of stored entries."""
        return int(self.matrix.size)

    @property
    def arrays(self) -> tuple[NDArray[Any], ...]:
        """What a kernel takes: (data,) if dense, else (data, columns, row starts), unsigned."""
        if self.dense:
            return (self.matrix,)
        indices = (self.matrix.indices, self.matrix.indptr)
        return (self.matrix.data, *(a.view(f"u{a.itemsize}") for a in indices))

    def entries(self) -> "Matrix":
        return self

    @cached_property
    def _runs(self) -> tuple[NDArray[Any], ...] | None:
        if self.dense or self._filled or self.size < _ENTRIES_FOR_RUNS:
            return None
        from supersplit.operators import _runs

        return _runs.cut(self.arrays, cuts_of(self.row_lengths(), self.shape[1]), self.shape[1])

    @cached_property
    def _whole(self) -> Selection:
        return Selection(self.arrays, self._runs, self.shape[1], np.arange(self.shape[0]))

    @cached_property
    def _filled(self) -> "tuple[IndexArray, Matrix] | None":
        """The rows that have entries, and the matrix of them alone, if most rows have none."""
        if self.dense:
            return None
        matrix = self.matrix
        index = np.flatnonzero(matrix.indptr[1:] != matrix.indptr[:-1])
        if not 0 < 2 * index.size < self.shape[0]:
            return None
        parts = matrix.data, matrix.indices, matrix.indptr[np.append(index, -1)]
        return index, Matrix.unchecked(sp.csr_array(parts, (index.size, self.shape[1])))

    def __getstate__(self) -> dict[str, Any]:
        """What was derived for this processor stays behind."""
        return {"matrix": self.matrix}

    def forward(self, x: Array, square: bool = False) -> Array:
        if self._filled:
            y = np.zeros(self.shape[0])
            y[self._filled[0]] = self._filled[1].forward(x, square)
            return y
        return self._whole.forward(x, square)

    def adjoint(self, y: Array, square: bool = False) -> Array:
        if self._filled:
            return self._filled[1].adjoint(y[self._filled[0]], square)
        return self._whole.adjoint(y, square)

    def rows(self, index: IndexArray) -> "Matrix":
        if self.dense:
            return Matrix.unchecked(self.matrix[index])
        if self._filled and np.array_equal(index, self._filled[0]):
            return self._filled[1]
        matrix, shape = self.matrix, (index.size, self.shape[1])
        count = int((matrix.indptr[index + 1] - matrix.indptr[index]).sum())
        if count == self.size and (index[1:] > index[:-1]).all():  # only empty rows are left out
            starts = matrix.indptr[np.append(index, -1)]
            return Matrix.unchecked(sp.csr_array((matrix.data, matrix.indices, starts), shape))
        if count < DENSE_SHARE * shape[0] * shape[1]:
            return Matrix.unchecked(matrix[index])
        return Matrix.unchecked(Selection(self.arrays, None, shape[1], index).toarray())

    def columns(self, index: IndexArray) -> "Matrix":
        if self.dense:
            return Matrix.unchecked(self.matrix.take(index, axis=1))
        m, n = self.shape
        matrix = Selection(self.arrays, None, n, np.arange(m), index).compact()
        if (index[1:] < index[:-1]).any():
            matrix.sort_indices()
        return Matrix.unchecked(matrix)

    def row_lengths(self) -> IndexArray:
        m, n = self.shape
        lengths: IndexArray = np.full(m, n) if self.dense else np.diff(self.matrix.indptr)
        return lengths

    def part(self, rows: IndexArray, columns: IndexArray) -> Part:
        n = self.shape[1]
        if self.dense:
            return Selection(
                (self.matrix[rows].take(columns, axis=1),), None, columns.size, np.arange(rows.size)
            )
        return Selection(self.arrays, self._runs, n, rows, None if columns.size == n else columns)
