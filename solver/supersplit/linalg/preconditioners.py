"""Preconditioners for the projection onto V, and the choice among them and between the sides."""

import math
from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Values
from supersplit.linalg import cost, multigrid
from supersplit.linalg.dense import factorize, gram
from supersplit.linalg.elimination import SaddleMatrix, SparseFactor
from supersplit.linalg.system import Preconditioner, Side, Solve, System
from supersplit.operators.base import Operator
from supersplit.operators.named import MOST_ENTRIES, entry_count

_SOLVES = 50  # that share a factor, as between two restarts of a splitting method
_STEPS = 30  # of CG, that an exact factor is foretold to save in each
_UNEVEN = 100  # a diagonal with this spread is worth dividing by, even if it is only estimated

_saddles: WeakKeyDictionary[Operator, dict[Side, SaddleMatrix]] = WeakKeyDictionary()


def _jacobi(system: System) -> Preconditioner:
    inverse = 1 / system.diagonal()
    return lambda residual, out: np.multiply(inverse, residual, out=out)


def _filter(system: System) -> Preconditioner:
    """The operator's inverse for typical weights, scaled on both sides to the diagonal of M."""
    if (inverse := system.inverse) is None:
        raise InputError(
            "preconditioner: filter needs an operator that offers an approximate inverse, such as "
            "a convolution, a projector, or Foreign(A, inverse=...)"
        )
    inner, shift = float(np.mean(system.inner)), float(np.median(system.shift))
    scale: Values = inner**-0.5
    if np.ndim(system.inner) or np.ndim(system.shift):
        typical = replace(system, inner=inner, shift=shift)
        scale *= np.sqrt(typical.diagonal() / system.diagonal())

    def precondition(residual: Array, out: Array) -> None:
        inverse(scale * residual if np.ndim(scale) else residual, shift / inner, out)
        out *= scale if np.ndim(scale) else scale**2

    return precondition


def _copying(solve: Solve) -> Preconditioner:
    return lambda residual, out: np.copyto(out, solve(residual))


def _dense_cost(system: System) -> float:
    """Of forming M and factorising it. Without entries, each column takes two products."""
    size, entries = system.size, min(entry_count(system.operator), system.rows * system.size)
    if not cost.fits(2 * 8 * size**2):
        return math.inf
    if not (system.operator.stored or entries <= MOST_ENTRIES):
        return cost.cholesky(size) + size * system.step_cost
    return cost.cholesky(size) + min(entries**2 / system.rows, cost.FLOP * system.rows * size**2)


def _sparse_factor(system: System, most: float) -> SparseFactor | None:
    """Of the saddle-point matrix behind M. Its plan is kept with the operator."""
    if not cost.COPY**2 * entry_count(system.operator) < most:
        return None
    known = _saddles.setdefault(system.operator, {})
    if system.side not in known and sp.issparse(B := system.entries()):
        known[system.side] = SaddleMatrix(sp.csr_array(B, dtype=np.float64))
    plan = known[system.side].analysis(most) if system.side in known else None
    return SparseFactor(known[system.side], plan) if plan and cost.fits(plan.bytes) else None


def _cholesky(system: System) -> Solve:
    size, dense = system.size, _dense_cost(system)
    if dense > cost.MOMENT and (sparse := _sparse_factor(system, dense)) and sparse.cost < dense:
        diagonal = np.r_[np.full(size, system.shift), -1 / np.full(system.rows, system.inner)]
        solve = sparse.solver(diagonal, np.abs(diagonal) ** -0.5)
        return lambda right: solve(np.r_[right, np.zeros(system.rows)])[:size]
    if dense == math.inf:
        raise InputError(f"preconditioner: a cholesky factor of side {size} exceeds the memory")
    if (B := system.entries()) is not None:
        np.einsum("ii->i", formed := gram(B, system.inner))[:] += system.shift
    else:
        formed = np.array([system.apply(np.eye(1, size, j)[0]) for j in range(size)]).T
    return factorize(formed)


BUILDERS: dict[str, Callable[[System], Preconditioner]] = {
    "none": lambda system: _copying(np.asarray),
    "jacobi": _jacobi,
    "filter": _filter,
    "cholesky": lambda system: _copying(_cholesky(system)),
    "amg": lambda system: _copying(multigrid.cycle(system)),
}


def choose(
    operator: Operator, x_weights: Values, y_weights: Values, wanted: str
) -> tuple[Side, str]:
    """The side to solve on, and the preconditioner that `wanted` stands for.

    The side is the shorter one, unless multigrid, or a filter that was asked for, works only on
    the other.
    """
    m, n = operator.shape
    sides: tuple[Side, Side] = ("y", "x") if m <= n else ("x", "y")
    shorter, other = (System.on(side, operator, x_weights, y_weights) for side in sides)
    if wanted == "filter":
        return (other if other.inverse and not shorter.inverse else shorter).side, wanted
    if wanted not in ("auto", "amg"):
        return shorter.side, wanted
    if wanted == "auto" and _factor_pays(shorter):
        return shorter.side, "cholesky"
    if wanted == "amg":
        return _multigrid_side(shorter, other).side, "amg"
    if multigrid.pays(shorter) or multigrid.pays(other):
        return _multigrid_side(shorter, other).side, "amg"
    saved = _SOLVES * _STEPS * shorter.step_cost
    sparse = _sparse_factor(shorter, saved) if operator.stored else None
    if sparse and sparse.cost + 2 * _SOLVES * sparse.plan.entries <= saved:
        return shorter.side, "cholesky"
    # A projector offers both filters. With few views, and so few rows, neither one saves steps.
    if shorter.inverse and (m >= n or not other.inverse):
        return shorter.side, "filter"
    weighted = np.ndim(x_weights) or np.ndim(y_weights)
    return shorter.side, "jacobi" if operator.stored or weighted or _uneven(shorter) else "none"


def _multigrid_side(shorter: System, other: System) -> System:
    if multigrid.is_laplacian(shorter):
        return shorter
    return other if multigrid.is_laplacian(other) else shorter


def _factor_pays(system: System) -> bool:
    """Stored entries may be such that CG is very slow, so half a second is well spent on them."""
    known = entry_count(system.operator) <= MOST_ENTRIES
    steps = _STEPS if system.operator.stored else _STEPS / 6 * known  # it was chosen to save memory
    saved = _SOLVES * (steps * system.step_cost - system.size**2)
    return _dense_cost(system) <= max(saved, 50 * cost.MOMENT * system.operator.stored)


def _uneven(system: System) -> bool:
    low, high = np.quantile(system.diagonal(), [0.25, 1])
    return bool(high > _UNEVEN * low)
