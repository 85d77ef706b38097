"""A with one more unknown and some more rows, made without copying its entries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.fields import Array, IndexArray, Values
from supersplit.operators.base import Derived, Operator, Part
from supersplit.operators.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Bordered(Derived, Part):
    """(x, t) -> `pick` A x + `border` (x, t), where A is `whole`.

    Each row of `pick` takes one row of A, or none. Where it takes one, `border` has no entry in x.
    """

    whole: Operator
    pick: Any
    border: Any

    @cached_property
    def shape(self) -> tuple[int, int]:
        return int(self.border.shape[0]), int(self.border.shape[1])

    @property
    def stored(self) -> bool:  # type: ignore[override]
        return self.whole.stored

    @property
    def _n(self) -> int:
        return self.whole.shape[1]

    def _padded(self, on_x: Array) -> Array:
        return np.pad(on_x, (0, self.shape[1] - self._n))

    def forward(self, x: Array) -> Array:
        y: Array = self.pick @ self.whole.forward(x[: self._n]) + self.border @ x
        return y

    def adjoint(self, y: Array) -> Array:
        x: Array = self._padded(self.whole.adjoint(self.pick.T @ y)) + self.border.T @ y
        return x

    def row_squares(self, weights: Values = 1.0) -> Array:
        w = np.full(self.shape[1], weights)
        own: Array = self.border.power(2) @ w
        own += self.pick @ self.whole.row_squares(w[: self._n])
        return own

    def column_squares(self, weights: Values = 1.0) -> Array:
        w = np.full(self.shape[0], weights)
        own: Array = self.border.power(2).T @ w
        return own + self._padded(self.whole.column_squares(self.pick.T @ w))

    def row_lengths(self) -> IndexArray | None:
        if (lengths := self.whole.row_lengths()) is None:
            return None
        return np.asarray(self.pick @ lengths + np.diff(self.border.indptr), np.intp)

    def _picked(self, rows: IndexArray) -> tuple[IndexArray, Any]:
        """The rows of A that these take, of which there is always one; and `pick` among them."""
        pick = self.pick[rows]
        used = np.unique(pick.indices).astype(np.intp) if pick.nnz else np.zeros(1, np.intp)
        places = pick.data, used.searchsorted(pick.indices), pick.indptr
        return used, sp.csr_array(places, (rows.size, used.size))

    def rows(self, index: IndexArray) -> Operator:
        used, pick = self._picked(index)
        return Bordered(self.whole.rows(used), pick, self.border[index])

    def part(self, rows: IndexArray, columns: IndexArray) -> Part:
        used, pick = self._picked(rows)
        whole = self.whole.part(used, columns[columns < self._n])
        return Bordered(whole, pick, self.border[rows][:, columns])

    def gathered(self) -> Matrix | None:
        if (known := self.whole.gathered()) is None:
            return None
        entries = self.pick @ sp.csr_array(known.matrix)
        entries.resize(self.shape)
        return Matrix(entries + self.border)

    def normal(self, x: Array, weights: Array) -> Array:
        return self.rmatvec(weights * self.matvec(x))

    def gram(self, weights: Array, precision: type[np.floating[Any]]) -> NDArray[Any]:
        assert isinstance(self.whole, Part)
        n, weighted = self._n, sp.diags_array(weights) @ self.border
        gram = np.zeros((self.shape[1],) * 2, precision, order="F")
        gram[:n, :n] = self.whole.gram(self.pick.T @ weights, precision)
        own = sp.triu(self.border.T @ weighted, format="coo")
        gram[own.row, own.col] += own.data
        if self.shape[1] > n:
            gram[:n, n] += self.whole.rmatvec(self.pick.T @ weighted[:, [n]].toarray()[:, 0])
        return gram

    def toarray(self) -> NDArray[Any]:
        assert isinstance(self.whole, Part)
        dense: Array = self.border.toarray()
        dense[:, : self._n] += self.pick @ self.whole.toarray()
        return dense
