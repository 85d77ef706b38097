"""Dense Gram matrices and their factors, on our own threads; see `core.blas`."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs

from supersplit.core import blas
from supersplit.core.curvature import Curvature
from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array, IndexArray, Values
from supersplit.core.kernels import blas_threads, in_parallel, kernel
from supersplit.core.meter import spend
from supersplit.linalg import cost
from supersplit.linalg.system import Solve
from supersplit.operators.base import Operator
from supersplit.operators.matrix import Matrix

Dense = NDArray[Any]

_SLAB = 2**24  # entries made dense, or multiplied out, between two looks at the limits
_BLOCK = 256  # wide enough for BLAS to run at speed, narrow enough to keep all threads busy
_SHIFT = 4  # units of rounding, times the diagonal: what keeps a factor positive


def gram_costs(lengths: NDArray[Any], size: int) -> tuple[float, float]:
    """Of B'B, for rows of these lengths: entry by entry, and by BLAS."""
    pairs = float(np.square(lengths, dtype=np.float64).sum())
    return pairs / 2, np.count_nonzero(lengths) * size * (cost.COPY / 2 + cost.FLOP * size)


def precision_for(rows: int, columns: int) -> type[np.floating[Any]]:
    """Single precision halves the cost of a Gram matrix, if there is any cost to speak of."""
    return np.float32 if cost.FLOP * rows * columns**2 > 2000 * cost.CALL else np.float64


@kernel
def _add_rows(data: Dense, columns: Dense, starts: Dense, weights: Array, out: Array) -> None:
    """Each row's outer product. `out` comes transposed, in C order."""
    for i in range(weights.size):
        own, values = columns[starts[i] : starts[i + 1]], data[starts[i] : starts[i + 1]]
        for k in range(own.size):
            column, factor = own[k], weights[i] * values[k]
            for other in range(k + 1):
                out[column, own[other]] += factor * values[other]


@kernel
def _principal(upper: Dense, at: IndexArray, out: Dense) -> None:
    """Both come transposed, in C order."""
    for j in range(at.size):
        source, target = upper[at[j]], out[j]
        for i in range(j + 1):
            target[i] = source[np.uint64(at[i])]


def principal(upper: Dense, at: IndexArray, room: Dense | None = None) -> Dense:
    """The upper triangle of upper[at, at], for a sorted `at`. It lies in `room`, if given."""
    room = np.zeros(at.size**2, upper.dtype) if room is None else room[: at.size**2]
    _principal(upper.T, at, block := room.reshape(at.size, at.size))
    return block.T


@blas_threads(1)
def gram(matrix: Any, weights: Values) -> Array:
    """The upper triangle of B' diag(weights) B, for B dense or sparse, in Fortran order."""
    (rows, size), dense = matrix.shape, isinstance(matrix, np.ndarray)
    entries = Matrix.unchecked(matrix if dense else sp.csr_array(matrix))
    weights, lengths = np.full(rows, weights, np.float64), entries.row_lengths()
    total, used = np.zeros((size, size), order="F"), np.flatnonzero(lengths)
    if not dense and np.less(*gram_costs(lengths, size)):
        entries.matrix.sort_indices()
        data, columns, starts = entries.arrays
        slabs = np.cumsum(np.square(lengths, dtype=np.float64)) // _SLAB
        for first, last in pairwise([0, *np.flatnonzero(np.diff(slabs)) + 1, rows]):
            spend()
            _add_rows(data, columns, starts[first:], weights[first:last], total.T)
        return total
    for slab in np.array_split(used, 1 + used.size * size // _SLAB):
        if dense and matrix.flags.f_contiguous:  # a transpose, which BLAS takes as it lies
            scaled = (matrix.T.take(slab, axis=1) * np.sqrt(weights[slab])).T
            add_upper(1.0, scaled, scaled, total)
        else:
            total += entries.part(slab, np.arange(size)).gram(weights[slab], np.float64)
    return total


def add_couplings(
    upper: Dense, operator: Operator, columns: IndexArray, on_y: Any, on_x: Curvature
) -> None:
    """Add A' on_y A + on_x, on these columns. `on_y` is sparse, and `on_x` has only them."""
    precision = upper.dtype
    if on_y is not None and (rows := np.flatnonzero(np.diff(on_y.indptr))).size:
        entries = operator.part(rows, columns).toarray()
        bent = np.asfortranarray(on_y[rows][:, rows] @ entries, precision)
        add_upper(1.0, np.asfortranarray(entries, precision), bent, upper)
    for sign in (1.0, -1.0):
        if vectors := [(sign * w) ** 0.5 * v for w, v in on_x.outer if sign * w > 0]:
            block = np.asfortranarray(vectors, precision)
            add_upper(sign, block, block, upper)
    largest = np.finfo(precision).max ** 0.5
    np.einsum("ii->i", upper)[:] += np.minimum(on_x.diagonal, largest)
    if on_x.sparse is not None:
        own = sp.coo_array(on_x.sparse)
        upper[own.row, own.col] += own.data.clip(max=largest)


def _spans(first: int, last: int) -> list[slice]:
    return [slice(at, min(at + _BLOCK, last)) for at in range(first, last, _BLOCK)]


@blas_threads(1)
def add_upper(factor: float, left: Dense, right: Dense, out: Dense) -> None:
    """The upper triangle of out += factor * left' right, which is symmetric."""
    spans = _spans(0, len(out))[::-1]  # the longest first

    def work(part: int) -> None:
        at = spans[part]
        own = right[:, at]
        if at.start:
            blas.add_inner(factor, left[:, : at.start], own, out[: at.start, at])
        blas.add_inner(factor, own if left is right else left[:, at], own, out[at, at])

    spend()
    in_parallel(work, len(spans))


@blas_threads(1)
def cholesky(upper: Dense) -> Solve | None:
    """The solver of upper u = r, or None if it is not positive definite. `upper` is overwritten."""
    size = len(upper)
    for at in _spans(0, size):
        pivot, rest = upper[at, at], _spans(at.stop, size)
        if not blas.root(pivot):
            return None
        in_parallel(lambda p: blas.divide(pivot, upper[at, rest[p]]), len(rest))  # noqa: B023
        panel = upper[at, at.stop :]
        add_upper(-1.0, panel, panel, upper[at.stop :, at.stop :])
    (trsv,) = get_blas_funcs(["trsv"], [upper])

    def solve(right: Array) -> Array:
        unit = float(np.abs(right).max()) or 1.0  # single precision has a narrow range
        half = trsv(upper, (right / unit).astype(upper.dtype), trans=1, overwrite_x=True)
        return unit * np.asarray(trsv(upper, half, overwrite_x=True), np.float64)

    return solve


def factorize(upper: Dense) -> Solve:
    """The solver of upper u = r, with as small a shift of the diagonal as makes it positive."""
    diagonal = upper.diagonal().copy()
    diagonal[diagonal <= 0] = diagonal.max(initial=0) or 1.0
    shift = _SHIFT * np.finfo(upper.dtype).eps
    while shift < 1:
        trial = upper.copy(order="F")
        np.einsum("ii->i", trial)[:] = diagonal * (1 + shift)
        if solve := cholesky(trial):
            return solve
        shift *= 10
    raise BreakdownError("The Cholesky factorisation failed: A is too badly scaled for it.")
