"""The size of a problem's data, and scalings that cancel its units."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.fields import NO_BOUND, Array
from supersplit.model.model import Space

STAND_IN = 1e6
"""From here on, a limit may be a large number that was written for "no bound"."""

_GEOMETRIC_SWEEPS = 8  # each roughly halves the spread of the logarithms that is left
_NORM_SWEEPS = 4  # each takes the root of the norms, which are near 1 already
_NEGLIGIBLE = 1e-16  # of the largest entries of its row and its column: the tail of a bell curve


def typical_size(space: Space) -> float:
    """The median size of the nonzero bounds and of the other sets' nearest points; 0 if none."""
    sizes = [np.abs(space.lower), np.abs(space.upper)]
    for placed in space.others:
        sizes.append(np.abs(placed.term.project(np.zeros(placed.region.size))))
    known = np.concatenate([size[(size > 0) & (size < NO_BOUND)] for size in sizes])
    return float(np.median(known)) if known.size else 0.0


def equilibrate(matrix: Any) -> tuple[Array, Array]:
    """Factors for the rows and the columns that bring the nonzero entries near 1.

    Sweeps of geometric means undo any scaling of rows and columns (Curtis and Reid, 1972). Those
    of 2-norms then keep a few tiny entries from having a say.
    """
    logs = abs(sp.csr_array(matrix, dtype=np.float64))
    logs.eliminate_zeros()
    if not logs.nnz:
        return np.ones(logs.shape[0]), np.ones(logs.shape[1])
    if logs.data.min() < _NEGLIGIBLE * logs.data.max():
        largest = [logs.max(axis=axis).toarray().ravel() for axis in (1, 0)]
        beside = np.minimum(np.repeat(largest[0], np.diff(logs.indptr)), largest[1][logs.indices])
        logs.data[logs.data < _NEGLIGIBLE * beside] = 0.0
        logs.eliminate_zeros()
    np.log(logs.data, out=logs.data)
    weights = sp.csr_array((np.ones(logs.nnz), logs.indices, logs.indptr), logs.shape)
    sides, (m, n) = (weights, weights.T), logs.shape
    sums = logs @ np.ones(n), np.ones(m) @ logs
    counts = [(side @ np.ones(side.shape[1])).clip(min=1) for side in sides]
    factors = [np.zeros(m), np.zeros(n)]
    for i in (0, 1) * _GEOMETRIC_SWEEPS:
        factors[i] = -(sums[i] + sides[i] @ factors[1 - i]) / counts[i]
    logs.data += np.repeat(factors[0], np.diff(logs.indptr)) + factors[1][logs.indices]
    np.exp(2 * logs.data, out=weights.data)
    squared = [np.ones(m), np.ones(n)]
    for i in (0, 1) * _NORM_SWEEPS:
        norms = squared[i] * (sides[i] @ squared[1 - i])
        squared[i] /= np.sqrt(np.where(norms > 0, norms, 1.0))
    return np.exp(factors[0]) * squared[0] ** 0.5, np.exp(factors[1]) * squared[1] ** 0.5
