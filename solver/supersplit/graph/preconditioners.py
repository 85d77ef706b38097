"""Preconditioners for the projection onto V, and the choice among them and between the sides."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.errors import InputError
from supersplit.fields import Array, Values
from supersplit.graph.dense import factorize, gram
from supersplit.graph.system import Side, System
from supersplit.operators.base import Operator
from supersplit.operators.matrix import Matrix

Preconditioner = Callable[[Array], Array]
"""Returns a new array near the inverse of M times its argument."""

DENSE_SIDE = 4000  # the largest side that is factorised unasked
_LARGEST_DENSE_SIDE = 20_000

_global_generator = threading.Lock()


def _factor_of(system: System) -> Any:
    """B, if the operator has entries."""
    entries = system.operator.entries()
    return entries and (entries.matrix if system.side == "x" else entries.matrix.T)


def _jacobi(system: System) -> Preconditioner:
    inverse = 1 / system.diagonal()
    return lambda residual: inverse * residual


def _cholesky(system: System) -> Preconditioner:
    if system.size > _LARGEST_DENSE_SIDE:
        raise InputError(
            f"preconditioner: cholesky would need a dense matrix of side {system.size}; the most "
            f"is {_LARGEST_DENSE_SIDE}"
        )
    if (factor := _factor_of(system)) is not None:
        return factorize(gram(factor, system.inner), system.shift)
    formed = np.empty((system.size, system.size), order="F")
    for column in range(system.size):
        unit = np.eye(1, system.size, column)[0]
        formed[:, column] = system.apply(unit, system.image(unit))
    return factorize(formed, 0.0)


def _amg(system: System) -> Preconditioner:
    import pyamg

    if (factor := _factor_of(system)) is None:
        raise InputError("preconditioner: amg needs the entries of A, and this operator has none")
    factor = sp.csr_array(factor, dtype=np.float64)
    inner = sp.diags_array(np.full(factor.shape[0], system.inner))
    formed = (
        factor.T @ inner @ factor + sp.diags_array(np.full(system.size, system.shift))
    ).tocsr()
    formed.indices, formed.indptr = formed.indices.astype(np.int32), formed.indptr.astype(np.int32)
    with _global_generator:  # pyamg draws on it: seed it for repeatable runs, then put it back
        saved = np.random.get_state()
        np.random.seed(0)
        try:
            cycle = pyamg.smoothed_aggregation_solver(formed).aspreconditioner()
        finally:
            np.random.set_state(saved)
    return lambda residual: np.asarray(cycle @ residual)


BUILDERS: dict[str, Callable[[System], Preconditioner]] = {
    "none": lambda system: np.copy,
    "jacobi": _jacobi,
    "cholesky": _cholesky,
    "amg": _amg,
}


def choose(
    operator: Operator, x_weights: Values, y_weights: Values, wanted: str
) -> tuple[Side, str]:
    """The side to solve on, and the preconditioner that `wanted` stands for."""
    m, n = operator.shape
    side: Side = "y" if m <= n else "x"
    if wanted != "auto":
        return side, wanted
    if isinstance(operator, Matrix):
        return side, "cholesky" if min(m, n) <= DENSE_SIDE else "jacobi"
    return side, "none" if np.ndim(x_weights) == np.ndim(y_weights) == 0 else "jacobi"
