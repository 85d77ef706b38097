"""A parameter that is a symmetric positive semidefinite matrix, and its check."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Field, Files, IndexArray
from supersplit.core.spec import parameters
from supersplit.operators.matrix import Matrix

# Of an entry, on a unit diagonal. Float64 data may have been through float32, or 8 digits of text.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_EXHAUSTED = 1e-9  # a Lanczos vector this short has left no direction to explore
_BAND_ENTRIES = 20_000_000  # 160 MB, and about a second to factor
_LANCZOS_STEPS = 300  # finds an eigenvalue below about -1e-4 times the largest
_INDEFINITE = "is not positive semidefinite, so the objective is not convex"


class Semidefinite(Field):
    """Checked as the entries of A are. An asymmetry within rounding is averaged away."""

    def check(self, value: Any) -> Any:
        matrix = parameters(Matrix)["matrix"][0].check(value)
        rows, columns = matrix.shape
        if rows != columns:
            raise InputError(f"must be square, but is {rows} x {columns}")
        return matrix if _check(*_without_empty_lines(matrix)) else matrix / 2 + matrix.T / 2

    def read(self, value: Any, files: Files | None) -> Any:
        return files.matrix(value) if files and isinstance(value, str | Mapping) else value


def _without_empty_lines(matrix: Any) -> tuple[Any, IndexArray]:
    """The rows and columns with entries, and their numbers. So the check costs what these do."""
    if not sp.issparse(matrix):
        return matrix, np.arange(len(matrix))
    entries = matrix.tocoo()
    used = np.union1d(entries.row, entries.col) if entries.nnz else np.zeros(1, np.intp)
    if used.size == matrix.shape[0]:
        return matrix, used
    places = used.searchsorted(entries.row), used.searchsorted(entries.col)
    return sp.csr_array((entries.data, places), (used.size, used.size)), used


def _check(matrix: Any, names: IndexArray) -> bool:
    """Raises InputError for more than rounding. Returns whether it is exactly symmetric."""
    diagonal = matrix.diagonal().astype(np.float64)
    if diagonal[at := diagonal.argmin()] < 0:
        raise InputError(f"{_INDEFINITE}: diagonal entry {names[at]} is {diagonal[at]:g}")
    # With a unit diagonal, one allowance serves variables of any scale.
    scale = sp.diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = scale @ matrix @ scale
        asymmetry = abs(scaled - scaled.T)
    allowance = _ROUNDING * math.sqrt((matrix != 0).sum(axis=1).max())
    if asymmetry.max() > allowance:
        i, j = divmod(int(asymmetry.argmax()), names.size)
        raise InputError(
            f"is not symmetric: entry ({names[i]}, {names[j]}) is {matrix[i, j]:.10g}, but "
            f"({names[j]}, {names[i]}) is {matrix[j, i]:.10g}; give both triangles"
        )
    if (stray := (diagonal == 0) & ((matrix != 0).sum(axis=1) > 0)).any():
        raise InputError(
            f"{_INDEFINITE}: row {names[stray.argmax()]} has entries, but a 0 diagonal"
        )
    # No entry of a semidefinite matrix is above its diagonal. That rules out overflow below.
    if not abs(scaled).max() <= 1 + allowance or _has_eigenvalue_below(scaled, -allowance):
        raise InputError(f"{_INDEFINITE}: it has a negative eigenvalue")
    return not (matrix != matrix.T).sum()


def _has_eigenvalue_below(matrix: Any, level: float) -> bool:
    """Exact, unless the matrix is sparse and too large to factor: then only True is certain."""
    size = matrix.shape[0]
    if (2 * matrix.diagonal() - abs(matrix).sum(axis=1)).min() >= level:  # Gershgorin's discs
        return False
    try:
        if not sp.issparse(matrix):
            scipy.linalg.cholesky(matrix - level * np.eye(size), overwrite_a=True)
            return False
        order = sp.csgraph.reverse_cuthill_mckee(matrix.tocsr(), symmetric_mode=True)
        lower = sp.tril(matrix.tocsr()[order][:, order], format="coo")
        width = int((lower.row - lower.col).max()) + 1
        if width * size > _BAND_ENTRIES:
            return _least_ritz_value(matrix) < level
        band = np.zeros((width, size), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] -= level
        scipy.linalg.cholesky_banded(band, overwrite_ab=True, lower=True)
    except np.linalg.LinAlgError:
        return True
    return False


def _least_ritz_value(matrix: Any) -> float:
    """Lanczos's estimate of the least eigenvalue, which it never undercuts beyond rounding."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside = np.zeros_like(vector), [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = matrix @ vector - beside[-1] * previous
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= _EXHAUSTED:
            break
        previous, vector = vector, image / beside[-1]
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])[0])
