"""The entries of an operator that stores none, for the methods that factorise."""

import numpy as np
import scipy.sparse as sp

from supersplit.linalg import cost
from supersplit.operators.base import Operator
from supersplit.operators.matrix import Matrix
from supersplit.operators.named import entry_count

_MOST_ENTRIES = 2**24  # that are read out of an operator: 134 MB
_FULL = 0.3  # with a smaller share of nonzeros, what was read is kept as a sparse matrix


def count(operator: Operator) -> float:
    """About how many entries `stored` would hold; infinity if they cannot be had."""
    if (lengths := operator.row_lengths()) is not None:
        return float(lengths.sum())
    known = min(entry_count(operator), operator.shape[0] * operator.shape[1])
    return known if known <= _MOST_ENTRIES and operator.exact_adjoint else np.inf


def overlap(operator: Operator) -> bool:
    """Whether most pairs of columns share a row, as those of a dose matrix do."""
    m, n = operator.shape
    return count(operator) ** 2 / m >= n**2


def reading_cost(operator: Operator) -> float:
    """Of `stored`."""
    if (known := count(operator)) == np.inf or operator.stored:
        return known if known == np.inf else 0.0
    if entry_count(operator) < np.inf:
        return cost.COPY**2 * known
    return min(operator.shape) * cost.product(operator) + cost.COPY * known


def stored(operator: Operator) -> Operator:
    """The same map. Without a formula, it takes as many products as its shorter side is long."""
    if operator.stored:
        return operator
    if (known := operator.entries()) is not None:
        return known
    m, n = operator.shape
    entries = np.empty((m, n))
    product, lines = (operator.rmatvec, entries) if m <= n else (operator.matvec, entries.T)
    for i, line in enumerate(lines):
        line[:] = product(np.eye(1, len(lines), i))
    sparse = np.count_nonzero(entries) < _FULL * entries.size
    return Matrix.unchecked(sp.csr_array(entries) if sparse else entries)


def sparse(operator: Operator) -> sp.csr_array:
    """The entries of an operator that is small enough to copy."""
    entries = stored(operator).gathered()
    assert entries is not None
    return sp.csr_array(entries.matrix, dtype=np.float64)
