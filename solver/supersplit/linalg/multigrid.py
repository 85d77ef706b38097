"""Algebraic multigrid for the projection onto V, and the tests of where it works and pays.

Smoothed aggregation needs M to be sparse and like a Laplacian: what M nearly annihilates must be
locally constant. For a gradient that holds on the x side. On the y side every field without
divergence is nearly annihilated too, and the cycles do not converge.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array
from supersplit.core.meter import spend
from supersplit.linalg.cg import conjugate_gradients
from supersplit.linalg.dense import gram
from supersplit.linalg.system import Side, System
from supersplit.operators.base import Operator
from supersplit.operators.named import entry_count

_SHORT_ROW = 10  # with more entries than this in a row of B, M is too full for cheap cycles
_MOST_UNASKED = 4e7  # terms of M; that is a gradient on five million cells
_MOST_ASKED = 2e8
_MOSTLY_NEGATIVE = 0.1

# A cycle costs about ten plain iterations, and a solve takes about ten cycles.
_STIFF = 250
_TRIAL_STEPS, _TRIAL_REDUCTION = 40, 1e-3

_SAMPLE = 1000  # columns of M that stand for all
_MESH_GROWTH = 20  # three steps on a mesh reach at most this many times as many nodes as one

_LEAST_SHIFT = 1e-8  # of the mean diagonal entry: just enough to keep every level definite
_SMOOTHER = ("gauss_seidel", {"sweep": "symmetric"})

_setting_up = threading.Lock()
_known: WeakKeyDictionary[Operator, dict[Side, list[Any]]] = WeakKeyDictionary()


def pays(system: System) -> bool:
    """Whether multigrid will solve this system faster than Jacobi. The cheapest tests go first."""
    if not _may_be_sparse(system):
        return False
    diagonal = system.diagonal()
    if _stiffness(system, diagonal) < _STIFF or (factor := _sparse_factor(system)) is None:
        return False
    # On the longer side B has a null space, and only a Laplacian's is known to be constant.
    longer = system.size > min(system.operator.shape)
    return (not longer or _negative_couplings(factor)) and _jacobi_is_slow(system, diagonal)


def is_laplacian(system: System) -> bool:
    """Whether M is sparse, and next to none of its entries off the diagonal are positive."""
    factor = _sparse_factor(system) if _may_be_sparse(system) else None
    return factor is not None and _negative_couplings(factor)


def _may_be_sparse(system: System) -> bool:
    return entry_count(system.operator) <= min(_SHORT_ROW * system.rows, _MOST_UNASKED)


def _sparse_factor(system: System) -> Any:
    factor = system.entries()
    if sp.issparse(factor) and _terms(factor) <= min(_SHORT_ROW * factor.nnz, _MOST_UNASKED):
        return factor
    return None


def _terms(factor: Any) -> float:
    """The number of products in B'B: a bound on its entries, found without forming it."""
    if not sp.issparse(factor):
        return float(factor.size * factor.shape[1])
    lengths = np.diff(factor.indptr) if factor.format == "csr" else np.bincount(factor.indices)
    return float(np.square(lengths, dtype=np.float64).sum())


def _sample(size: int, count: int) -> Any:
    return np.random.default_rng(0).choice(size, min(size, count), replace=False)


def _negative_couplings(factor: Any) -> bool:
    sample = _sample(factor.shape[1], _SAMPLE)
    some = (factor.T @ factor[:, sample]).tocoo()
    couplings = some.data[some.row != sample[some.col]]
    return bool(couplings[couplings > 0].sum() < _MOSTLY_NEGATIVE * np.abs(couplings).sum())


def _stiffness(system: System, diagonal: Array) -> float:
    """How much less M acts on a constant than its diagonal does.

    That part of the condition number is the one that Jacobi leaves and aggregation removes.
    """
    image = system.image(np.ones(system.size))
    energy = float((system.inner * image) @ image) + system.size * float(np.mean(system.shift))
    return float(diagonal.sum()) / energy


def _jacobi_is_slow(system: System, diagonal: Array) -> bool:
    """A short trial. On a network, unlike a mesh, the constant is the only slow mode."""
    right = system.back(np.sqrt(system.inner) * np.random.default_rng(0).normal(size=system.rows))
    target = _TRIAL_REDUCTION * float(np.linalg.norm(right))

    def jacobi(residual: Array, out: Array) -> None:
        np.divide(residual, diagonal, out=out)

    return not conjugate_gradients(system, jacobi, right, _TRIAL_STEPS, target=target).converged


def _formed(system: System) -> Any:
    """M as pyamg wants it: CSR, float64, with 32-bit indices."""
    if (factor := system.entries()) is None:
        raise InputError(
            "preconditioner: amg needs the entries of A, and this operator has none, or too many"
        )
    terms, full = _terms(factor), system.size**2
    if min(terms, full) > _MOST_ASKED:
        raise InputError(
            f"preconditioner: amg would form a matrix of up to {min(terms, full):.1e} entries, and "
            f"the most is {_MOST_ASKED:.0e}; use auto or jacobi"
        )
    if terms > 10 * full:
        upper = gram(factor, system.inner)
        product = sp.csr_array(np.triu(upper) + np.triu(upper, 1).T)
    else:
        factor = sp.csr_array(factor, dtype=np.float64)
        product = factor.T @ (sp.diags_array(np.full(factor.shape[0], system.inner)) @ factor)
    if system.rest:
        product = product + system.rest.sparse
    formed = (product + sp.diags_array(np.full(system.size, system.shift))).tocsr()
    formed.indices = formed.indices.astype(np.int32, copy=False)
    formed.indptr = formed.indptr.astype(np.int32, copy=False)
    return formed


def _is_mesh(formed: Any) -> bool:
    """On other graphs, smoothing the aggregates would fill the coarse levels in."""
    counts = np.zeros(3)
    for node in _sample(formed.shape[0], 8):
        reached = np.array([node])
        for step in range(3):
            reached = np.unique(formed[reached].indices)
            counts[step] += reached.size
    return bool(counts[2] <= _MESH_GROWTH * counts[0])


def _prolongators(system: System) -> list[Any]:
    """The maps from each level to the next finer one, which take most of the setup's time.

    They are made for unit weights and kept with the operator. So every restart can use them, and a
    resumed run gets the same ones.
    """
    import pyamg

    with _setting_up:
        known = _known.setdefault(system.operator, {})
        if system.side not in known:
            formed = _formed(replace(system, inner=1.0, shift=0.0))
            if system.rest:  # its diagonal is in the shift
                formed = formed + sp.diags_array(abs(system.rest.sparse).sum(axis=1))
            least = _LEAST_SHIFT * formed.diagonal().mean() or 1.0
            formed = formed + least * sp.eye_array(system.size, format="csr")
            smooth = "jacobi" if _is_mesh(formed) else None
            saved = np.random.get_state()  # pyamg draws on it: seed it, then put it back
            np.random.seed(0)
            try:
                solver = pyamg.smoothed_aggregation_solver(formed, smooth=smooth, max_levels=30)
            finally:
                np.random.set_state(saved)
            # pyamg leaves blocks of 1 x 1; as CSR a cycle takes a third less time.
            known[system.side] = [level.P.tocsr() for level in solver.levels[:-1]]
        return known[system.side]


def cycle(system: System) -> Callable[[Array], Array]:
    """One V-cycle. Raises InputError if M cannot be formed."""
    from pyamg import MultilevelSolver
    from pyamg.relaxation.smoothing import change_smoothers

    levels = [MultilevelSolver.Level()]
    levels[0].A = _formed(system)
    for prolongator in _prolongators(system):
        spend()
        fine, coarse = levels[-1], MultilevelSolver.Level()
        fine.P, fine.R = prolongator, prolongator.T.tocsr()
        coarse.A = fine.R @ fine.A @ fine.P
        levels.append(coarse)
    hierarchy = MultilevelSolver(levels)
    change_smoothers(hierarchy, _SMOOTHER, _SMOOTHER)
    operator = hierarchy.aspreconditioner()
    return lambda residual: np.asarray(operator @ residual)
