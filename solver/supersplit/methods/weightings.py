"""The weights of rows and columns that tell one simultaneous method from another."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from supersplit.core.fields import Array, Values
from supersplit.methods.rows import entries_for
from supersplit.operators.base import Operator
from supersplit.operators.matrix import Matrix

Weighting: TypeAlias = Callable[[Operator, Array], tuple[Array, Values]]
"""(A, the squared norms of its rows) -> the diagonals of W and S. Rows of norm 0 are left out."""

_NOISE = 1e-9  # relative to the largest, a smaller sum is the rounding of an FFT


def _reciprocal(values: Array) -> Array:
    inverse: Array = np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
    return inverse


def _with_entries(matrix: Matrix, change: Callable[[Array], Array]) -> Matrix:
    stored = matrix.matrix
    if matrix.dense:
        return Matrix.unchecked(change(stored))
    parts = (change(stored.data), stored.indices, stored.indptr)
    return Matrix.unchecked(sp.csr_array(parts, shape=stored.shape))


def uniform(operator: Operator, squares: Array) -> tuple[Array, Values]:
    """Landweber: the rows as they are."""
    return np.sign(squares), 1.0


def cimmino(operator: Operator, squares: Array) -> tuple[Array, Values]:
    """The mean of the projections onto the rows."""
    return _reciprocal(squares) / np.count_nonzero(squares), 1.0


def drop(operator: Operator, squares: Array) -> tuple[Array, Values]:
    """For each column, the mean over the rows that have an entry in it (Censor et al., 2008)."""
    pattern = _with_entries(entries_for("drop", operator), np.sign)
    return _reciprocal(squares), _reciprocal(pattern.column_squares(np.sign(squares)))


def sart(operator: Operator, squares: Array) -> tuple[Array, Values]:
    """One over the sums of |A| along rows and along columns (Andersen and Kak, 1984)."""
    if has_negative_entries(operator):
        operator = _with_entries(entries_for("sart", operator), np.abs)
    kept = np.sign(squares)
    sums = [kept * operator.matvec(np.ones(operator.shape[1])), operator.rmatvec(kept)]
    if not operator.stored:
        sums = [np.where(s > _NOISE * s.max(), s, 0.0) for s in sums]
    return _reciprocal(sums[0]), _reciprocal(sums[1])


def has_negative_entries(operator: Operator) -> bool:
    """Without entries, look at the images of ever sparser nonnegative vectors."""
    if isinstance(operator, Matrix):
        return bool(operator.matrix.min() < 0)
    n = operator.shape[1]
    rank = np.random.default_rng(0).permutation(n)
    images = (operator.matvec(rank < n >> shift) for shift in range(0, n.bit_length(), 2))
    noise = max(_NOISE, 100 * operator.precision)
    return any(image.min() < -noise * np.abs(image).max() for image in images)
