"""Operators joined along an axis, or weighted by row and column, with no copy of their entries.

If the parts are stored, these do all that a `Matrix` does; if the parts are `Part`s, so are these.
The operators of `algebra` pass such work on to them.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.fields import Array, IndexArray, Values
from supersplit.core.meter import Cost, metered, spend
from supersplit.operators.base import Operator, Part
from supersplit.operators.matrix import DENSE_SHARE, Matrix
from supersplit.operators.named import Named, assembled, entry_count
from supersplit.operators.selection import Selection

_SLAB = 2**24  # rows times columns that are copied at a time for a Gram matrix


def _part(operator: Operator) -> Part:
    assert isinstance(operator, Part)
    return operator


def _entries(operator: Operator) -> Any:
    if isinstance(operator, Selection):
        return operator.compact()
    matrix = operator.gathered()
    assert matrix is not None
    return matrix.matrix


def _lengths(operator: Operator) -> IndexArray:
    lengths = operator.row_lengths()
    assert lengths is not None
    return lengths


def _ascends(index: IndexArray) -> bool:
    return bool((index[1:] > index[:-1]).all())


def _at(values: Values, index: IndexArray | slice) -> Values:
    return values[index] if isinstance(values, np.ndarray) and values.ndim else values


@dataclass(frozen=True, eq=False)
class Joined(Named, Part):
    """The `operators` one above the other if `axis` is 0, and side by side if it is 1.

    Where a `Matrix` would copy the rows or columns that are asked of it, this gives one `Matrix`.
    """

    operators: Sequence[Operator]
    axis: int

    @cached_property
    def spans(self) -> list[slice]:
        lengths = (part.shape[self.axis] for part in self.operators)
        return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(lengths)])]

    @cached_property
    def shape(self) -> tuple[int, int]:
        (m, n), total = self.operators[0].shape, self.spans[-1].stop
        return (m, total) if self.axis else (total, n)

    def _apply(self, products: list[Callable[[Any], Array]], z: Values, axis: int) -> Array:
        """The result lies along `axis`: the products' are joined there, or else added."""
        if axis == self.axis:
            return np.concatenate([product(z) for product in products])
        total = products[0](_at(z, self.spans[0]))
        for product, span in zip(products[1:], self.spans[1:], strict=True):
            total += product(_at(z, span))
        return total

    def forward(self, x: Array) -> Array:
        return self._apply([part.forward for part in self.operators], x, 0)

    def adjoint(self, y: Array) -> Array:
        return self._apply([part.adjoint for part in self.operators], y, 1)

    def row_squares(self, weights: Values = 1.0) -> Array:
        return self._apply([part.row_squares for part in self.operators], weights, 0)

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self._apply([part.column_squares for part in self.operators], weights, 1)

    @property
    def entry_count(self) -> float:
        return sum(entry_count(part) for part in self.operators)

    def assemble(self) -> Any:
        return self._stacked([assembled(part) for part in self.operators])

    def _stacked(self, matrices: list[Any]) -> Any:
        stack = sp.hstack if self.axis else sp.vstack
        return stack([sp.csr_array(matrix) for matrix in matrices], format="csr")

    def gathered(self) -> Matrix:
        matrices = [_entries(part) for part in self.operators]
        if len(matrices) == 1:
            return Matrix.unchecked(matrices[0])
        dense = not any(map(sp.issparse, matrices))
        return Matrix.unchecked(
            np.concatenate(matrices, self.axis) if dense else self._stacked(matrices)
        )

    def row_lengths(self) -> IndexArray:
        if self.axis:
            return sum(map(_lengths, self.operators), np.zeros(self.shape[0], np.intp))
        return np.concatenate([_lengths(part) for part in self.operators])

    def _shares(self, index: IndexArray, axis: int) -> Iterator[tuple[Operator, IndexArray]]:
        """The parts that a sorted index along an axis falls on, each with its own index."""
        if axis != self.axis or not index.size:
            parts = self.operators if axis != self.axis else self.operators[:1]
            yield from ((part, index) for part in parts)
            return
        for part, span in zip(self.operators, self.spans, strict=True):
            first, last = index.searchsorted([span.start, span.stop])
            if first < last:
                yield part, index[first:last] - span.start

    def part(self, rows: IndexArray, columns: IndexArray) -> Part:
        if self.axis:
            parts = [part.part(rows, own) for part, own in self._shares(columns, 1)]
        else:
            parts = [part.part(own, columns) for part, own in self._shares(rows, 0)]
        return parts[0] if len(parts) == 1 else Joined(parts, self.axis)

    def rows(self, index: IndexArray) -> Operator:
        if not _ascends(index):
            ordered = np.sort(index)
            return Matrix.unchecked(_entries(self.rows(ordered))[ordered.searchsorted(index)])
        lengths, n = self.row_lengths(), self.shape[1]
        count = lengths[index].sum()
        if count == lengths.sum():  # only empty rows are left out, so the entries can be shared
            shares = self._shares(index, 0)
            parts = [part if own.size == part.shape[0] else part.rows(own) for part, own in shares]
            return Joined(parts, self.axis)
        part = self.part(index, np.arange(n))
        dense = count >= DENSE_SHARE * index.size * n
        return Matrix.unchecked(part.toarray() if dense else _entries(part))

    def columns(self, index: IndexArray) -> Operator:
        ordered = np.sort(index)
        matrix = Matrix.unchecked(_entries(self.part(np.arange(self.shape[0]), ordered)))
        return matrix if _ascends(index) else matrix.columns(ordered.searchsorted(index))

    def normal(self, x: Array, weights: Array) -> Array:
        spend(products=2)
        if self.axis:
            return self.adjoint(weights * self.forward(x))
        total = np.zeros(x.size)
        with metered(Cost()):
            for part, span in zip(self.operators, self.spans, strict=True):
                total += _part(part).normal(x, weights[span])
        return total

    def gram(self, weights: Array, precision: type[np.floating[Any]]) -> NDArray[Any]:
        grams = (part.gram(own, precision) for part, own in self._bands(weights))
        total = next(grams)
        for gram in grams:
            total += gram
        return total

    def _bands(self, weights: Array) -> Iterator[tuple[Part, Array]]:
        """Runs of whole rows, with their weights. Parts side by side are copied, by slabs."""
        if not self.axis:
            yield from zip(
                map(_part, self.operators), (weights[s] for s in self.spans), strict=True
            )
            return
        used, columns = np.flatnonzero(weights > 0), np.arange(self.shape[1])
        for slab in np.array_split(used, 1 + used.size * columns.size // _SLAB):
            matrix = Matrix.unchecked(_entries(self.part(slab, columns)))
            yield matrix.part(np.arange(slab.size), columns), weights[slab]

    def toarray(self) -> NDArray[Any]:
        return np.concatenate([_part(part).toarray() for part in self.operators], self.axis)


@dataclass(frozen=True, eq=False)
class Weighted(Named, Part):
    """diag(`left`) `operator` diag(`right`), for a stored operator. A weight may be one number."""

    operator: Operator
    left: Values
    right: Values

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def forward(self, x: Array) -> Array:
        y = self.operator.forward(self.right * x)
        y *= self.left
        return y

    def adjoint(self, y: Array) -> Array:
        x = self.operator.adjoint(self.left * y)
        x *= self.right
        return x

    def row_squares(self, weights: Values = 1.0) -> Array:
        return self.left**2 * self.operator.row_squares(self.right**2 * weights)

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self.right**2 * self.operator.column_squares(self.left**2 * weights)

    @property
    def entry_count(self) -> float:
        return entry_count(self.operator)

    def assemble(self) -> Any:
        return sp.csr_array(self.gathered().matrix)

    def _scaled(self, entries: Any) -> Any:
        """In float64 whatever the entries are, since the products are."""
        left, right = np.full(self.shape[0], self.left), np.full(self.shape[1], self.right)
        if not sp.issparse(entries):
            return left[:, None] * entries * right
        values = np.repeat(left, np.diff(entries.indptr)) * entries.data * right[entries.indices]
        return sp.csr_array((values, entries.indices.copy(), entries.indptr.copy()), self.shape)

    def gathered(self) -> Matrix:
        return Matrix.unchecked(self._scaled(_entries(self.operator)))

    def row_lengths(self) -> IndexArray:
        return _lengths(self.operator)

    def part(self, rows: IndexArray, columns: IndexArray) -> Part:
        part = self.operator.part(rows, columns)
        return Weighted(part, _at(self.left, rows), _at(self.right, columns))

    def rows(self, index: IndexArray) -> Operator:
        return Weighted(self.operator.rows(index), _at(self.left, index), self.right)

    def columns(self, index: IndexArray) -> Operator:
        return Weighted(self.operator.columns(index), self.left, _at(self.right, index))

    def normal(self, x: Array, weights: Array) -> Array:
        return self.right * _part(self.operator).normal(self.right * x, self.left**2 * weights)

    def gram(self, weights: Array, precision: type[np.floating[Any]]) -> NDArray[Any]:
        right = np.full(self.shape[1], self.right)
        largest = np.abs(right).max(initial=0.0) or 1.0  # taken in first, as float32 is narrow
        gram = _part(self.operator).gram((largest * self.left) ** 2 * weights, precision)
        if (right != largest).any():
            gram *= right / largest
            gram *= right[:, None] / largest
        return gram

    def toarray(self) -> NDArray[Any]:
        dense: Array = self._scaled(_part(self.operator).toarray())
        return dense
