"""The rows of A as constraints: lower[i] <= <a_i, x> <= upper[i]."""

from typing import Any

import numpy as np

from supersplit.errors import InputError
from supersplit.fields import Array, IndexArray
from supersplit.kernels import kernel
from supersplit.model import Space
from supersplit.operators.base import Operator
from supersplit.operators.matrix import Matrix
from supersplit.operators.products import Raw

PROJECTION, ARM, ART3 = range(3)
"""The rules for how far a violated row moves x."""


def bounded_rows(space: Space) -> IndexArray:
    return np.flatnonzero(np.isfinite(space.lower) | np.isfinite(space.upper))


def entries_for(method: str, operator: Operator) -> Matrix:
    if (matrix := operator.entries()) is None:
        raise InputError(
            f"method: {method!r} needs the entries of A, and this operator has none to give; "
            "pass a matrix, or use a method that needs only products, such as 'auto', "
            "'cq-adaptive' or 'extrapolated-landweber'"
        )
    return matrix


def layout(matrix: Matrix) -> tuple[Any, ...]:
    """(data, columns, row starts) for `sweep`. A dense matrix has no columns to look up."""
    if not matrix.dense:
        return matrix.arrays
    m, n = matrix.shape
    return matrix.matrix.reshape(-1), None, np.arange(m + 1, dtype=np.uint64) * np.uint64(n)


@kernel
def _travel(excess: float, width: float, rule: int) -> float:
    """How far to move a row's value that lies `excess` outside bounds `width` apart."""
    if rule == ARM:  # from half the excess, far from a thin slab, to all of it near a wide one
        return excess * (1 - excess / (2 * excess + width))
    if rule == ART3:  # reflect in the bound, but go no further than the middle
        return excess + min(excess, width / 2)
    return excess


@kernel
def sweep(
    matrix: tuple[Raw, Any, Raw],
    bounds: tuple[Array, Array, Array],
    rows: IndexArray,
    rule: int,
    relaxation: float,
    x: Array,
    y: Array,
) -> IndexArray:
    """Move x, in place, toward each of `rows` in turn. Returns those that were violated.

    `bounds` holds the lower and upper bounds and the squared norms of all rows, and y is A x on
    entry. A row's value has since changed by at most its norm times the way that x has gone, so a
    row with more slack than that is passed over unread.
    """
    data, columns, starts = matrix
    lower, upper, squares = bounds
    violated, count = np.empty_like(rows), 0
    gone = 0.0  # the squared distance of x from where it began
    for i in rows:
        slack = min(y[i] - lower[i], upper[i] - y[i])
        if slack > 0 and slack * slack > squares[i] * gone:
            continue
        value = _dot(data, columns, starts[i], starts[i + 1], x)
        excess = max(lower[i] - value, value - upper[i])
        if excess > 0:
            travel = relaxation * _travel(excess, max(upper[i] - lower[i], 0.0), rule)
            factor = (-travel if value > upper[i] else travel) / squares[i]
            _add(data, columns, starts[i], starts[i + 1], factor, x)
            gone += factor * (2 * (value - y[i]) + factor * squares[i])
            violated[count] = i
            count += 1
    return violated[:count]


@kernel
def _dot(data: Raw, columns: Raw | None, first: int, last: int, x: Array) -> float:
    row, total = data[first:last], 0.0
    if columns is None:
        for j in range(row.size):
            total += row[j] * x[j]
    else:
        at = columns[first:last]
        for k in range(row.size):
            total += row[k] * x[at[k]]
    return total


@kernel
def _add(data: Raw, columns: Raw | None, first: int, last: int, factor: float, x: Array) -> None:
    row = data[first:last]
    if columns is None:
        for j in range(row.size):
            x[j] += factor * row[j]
    else:
        at = columns[first:last]
        for k in range(row.size):
            x[at[k]] += factor * row[k]
