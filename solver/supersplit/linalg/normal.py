"""The Newton system of `kkt`, by conjugate gradients on its normal equations in x.

A is touched only on the rows that R meets and on the working columns. The preconditioner is the
Cholesky factor of their Gram matrix, in single precision while that will do.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.curvature import Curvature
from supersplit.core.fields import Array, IndexArray
from supersplit.linalg import dense
from supersplit.linalg.cg import conjugate_gradients
from supersplit.linalg.gram import Gram
from supersplit.linalg.system import System
from supersplit.operators.base import Operator

LONG_ROW = 32  # a longer row would fill the sparse part in, so it is a term of rank one instead
STRAINED = 5  # steps of one solve, from which on double precision is quicker
_MOST_STEPS = 30
_LAG = 0.05  # of a weight: how far the Gram matrix may be behind, for a step or two of CG
_ACCURACY = 1e-2  # in the factor's norm. What is left is a residual that the next step removes


class Normal:
    """The system over v = (x, y, t), with y = A x. Each short row has at most one t.

    It brings the `known` Gram matrix up to date. `steps` is the most that a solve has taken.
    """

    def __init__(
        self,
        operator: Operator,
        rows: Any,
        weights: Array,
        P: Any,
        columns: IndexArray,
        precise: bool,
        known: Gram,
    ) -> None:
        m, n = operator.shape
        met = np.zeros(rows.shape[1], np.bool_)
        met[rows.indices] = met[P.indices] = True
        self._rows, self._columns, self._n = np.flatnonzero(met[n : n + m]), columns, n
        self._part = operator.part(self._rows, columns)
        z, t = np.r_[columns, n + self._rows], np.arange(n + m, rows.shape[1])
        self._on_z, self._on_t, self._weights = rows[:, z], rows[:, t], weights
        self.steps = 0

        long = np.diff(rows.indptr) > LONG_ROW
        short = sp.diags_array(np.where(long, 0.0, weights))
        weighted = short @ self._on_z
        # Eliminate t, whose own block is a diagonal and the long rows.
        self._pivots = self._on_t.multiply(self._on_t).T @ short.diagonal()
        self._coupling = sp.csr_array(self._on_t.T @ weighted)
        lowered = sp.diags_array(1 / self._pivots) @ self._coupling
        H = sp.csr_array(self._on_z.T @ weighted + P[z][:, z] - self._coupling.T @ lowered)
        H_x, H_y = H[: columns.size, : columns.size], H[columns.size :, columns.size :]
        coupled = np.diff(H_y.indptr) > 1
        inner = np.where(coupled, 0.0, H_y.diagonal().clip(min=0))
        coupling = sp.csr_array(sp.diags_array(1.0 * coupled) @ H_y) if coupled.any() else None

        self._long_t = self._on_t[long].toarray()
        schur = np.diag(1 / weights[long]) + self._long_t / self._pivots @ self._long_t.T
        root = np.linalg.cholesky(schur)
        self._long_t = np.linalg.solve(root, self._long_t)
        on_z = np.linalg.solve(root, self._on_z[long].toarray()) - self._long_t @ lowered
        outer = tuple((1.0, self._pulled(row)) for row in on_z)
        self._system = System(self._part, "x", inner, 0.0, coupling, Curvature(0.0, H_x, outer))

        self._unit = max(H_y.diagonal().max(initial=0), H_x.diagonal().min(initial=np.inf)) or 1.0
        precision = np.float64 if precise else dense.precision_for(*self._part.shape)
        on_y = np.zeros(m)
        on_y[self._rows] = inner
        known.follow(operator, columns, on_y, precision, _LAG)
        gram = known.upper * float(known.unit / self._unit)
        if coupling is not None:
            spread = sp.eye_array(m, format="csr")[self._rows]
            coupling = sp.csr_array(spread.T @ coupling @ spread) / self._unit
        dense.add_couplings(
            gram, operator, columns, coupling, 1 / self._unit * Curvature(outer=outer)
        )
        self.curvature = self._unit * gram.diagonal().astype(np.float64)
        dense.add_couplings(gram, operator, columns, None, Curvature(sparse=H_x / self._unit))
        self._factor = dense.factorize(gram)

    def _pulled(self, on_z: Array) -> Array:
        on_x, on_y = np.split(on_z, [self._columns.size])
        return on_x + self._part.rmatvec(on_y) if on_y.any() else on_x

    def _precondition(self, residual: Array, out: Array) -> None:
        np.divide(self._factor(residual), self._unit, out=out)

    def _eliminated(self, on_t: Array) -> Array:
        """The inverse of t's own block, by Woodbury's identity."""
        first = on_t / self._pivots
        solved: Array = first - self._long_t.T @ (self._long_t @ first) / self._pivots
        return solved

    def solve(self, g: Array, b: Array) -> tuple[Array, Array]:
        on_z, on_t, weights = self._on_z, self._on_t, self._weights
        g_x, g_t = g[self._columns], g[self._n :]
        alone = self._eliminated(on_t.T @ (weights * b) - g_t)
        right = self._pulled(on_z.T @ (weights * (b - on_t @ alone))) - g_x
        if self.steps == 1:  # an earlier solve has shown the factor to be exact
            self._precondition(right, dx := np.empty_like(right))
        else:
            limits: dict[str, Any] = {"reduction": _ACCURACY, "with_image": False}
            found = conjugate_gradients(
                self._system, self._precondition, right, _MOST_STEPS, **limits
            )
            dx, self.steps = found.u, max(self.steps, found.steps)
        miss = on_z @ np.r_[dx, self._part.matvec(dx)] - b
        w = np.zeros(g.size)
        w[self._columns] = dx
        w[self._n :] = self._eliminated(-(on_t.T @ (weights * miss)) - g_t)
        return w, weights * (miss + on_t @ w[self._n :])
