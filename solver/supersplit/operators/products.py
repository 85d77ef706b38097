"""Kernels for stored matrices. Entries are float32 or float64; sums are always float64.

Dense ones work on the rows from `first` to `last`. Sparse ones take CSR arrays with unsigned
indices, which spare numba its test for negative ones.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array
from supersplit.core.kernels import kernel

Raw = NDArray[Any]


@kernel
def sweep(
    data: Raw, columns: Raw, starts: Raw, square: bool, rows: Raw, x: Array, y: Array, out: Array
) -> None:
    """One pass over some rows B of a sparse matrix. An array that is not wanted is empty.

    With no `out`, y = B x. With no x, out += B'y. With both, out += B'(y * B x), for which each
    row is read from memory once. A row whose y is 0 is skipped, as residuals mostly are.
    """
    for row, i in enumerate(rows):
        factor = y[row]
        if x.size and (factor != 0.0 or not out.size):
            total = 0.0
            if square:
                for k in range(starts[i], starts[i + 1]):
                    total += x[columns[k]] * data[k] * data[k]
            else:
                for k in range(starts[i], starts[i + 1]):
                    total += x[columns[k]] * data[k]
            if out.size:
                factor *= total
            else:
                y[row] = total
        if not out.size or factor == 0.0:
            continue
        if square:
            for k in range(starts[i], starts[i + 1]):
                out[columns[k]] += factor * data[k] * data[k]
        else:
            for k in range(starts[i], starts[i + 1]):
                out[columns[k]] += factor * data[k]


@kernel
def dense_forward(data: Raw, x: Array, out: Array, first: int, last: int, square: bool) -> None:
    while first + 4 <= last and not square:  # four streams keep the memory busier than one
        a, b, c, d = data[first], data[first + 1], data[first + 2], data[first + 3]
        p = q = r = s = 0.0
        for j in range(x.size):
            p, q, r, s = p + x[j] * a[j], q + x[j] * b[j], r + x[j] * c[j], s + x[j] * d[j]
        out[first], out[first + 1], out[first + 2], out[first + 3] = p, q, r, s
        first += 4
    for i in range(first, last):
        row = data[i]
        total = 0.0
        if square:
            for j in range(row.size):
                total += x[j] * row[j] * row[j]
        else:
            for j in range(row.size):
                total += x[j] * row[j]
        out[i] = total


@kernel
def dense_adjoint(data: Raw, y: Array, out: Array, first: int, last: int, square: bool) -> None:
    used = first + np.flatnonzero(y[first:last])
    while used.size >= 4 and not square:
        a, b, c, d = data[used[0]], data[used[1]], data[used[2]], data[used[3]]
        p, q, r, s = y[used[0]], y[used[1]], y[used[2]], y[used[3]]
        for j in range(out.size):
            out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
        used = used[4:]
    for i in used:
        row, factor = data[i], y[i]
        if square:
            for j in range(row.size):
                out[j] += factor * row[j] * row[j]
        else:
            for j in range(row.size):
                out[j] += factor * row[j]


@kernel
def fill_rows(data: Raw, columns: Raw, starts: Raw, index: Raw, place: Raw, out: Raw) -> None:
    """Write the rows `index` of a sparse matrix into the zeroed `out`, column j at place[j]."""
    for row, i in enumerate(index):
        for k in range(starts[i], starts[i + 1]):
            column = place[columns[k]]
            if column >= 0:
                out[row, np.uint64(column)] = data[k]


@kernel
def copy_rows(
    data: Raw, columns: Raw, starts: Raw, rows: Raw, place: Raw, values: Raw, at: Raw, lengths: Raw
) -> int:
    """Write the entries of `rows` to `values` and `at`, column j as place[j] unless that is -1.

    Returns their number. Each entry is written, and overwritten if unwanted, to spare a branch.
    """
    size = 0
    for row, i in enumerate(rows):
        before = size
        for k in range(starts[i], starts[i + 1]):
            column = place[columns[k]]
            values[np.uint64(size)], at[np.uint64(size)] = data[k], column
            size += column >= 0
        lengths[row] = size - before
    return size
