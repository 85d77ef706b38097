"""The ways to solve a saddle-point system, each with its foretold cost.

The matrix is [[P, M'], [M, 0]] plus a diagonal, which is positive on M's columns and negative on
its rows. With P = 0 that is the weighted projection onto V. M and P stay, and the diagonal changes.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import LinAlgWarning, lu_factor, lu_solve

from supersplit.core.curvature import Curvature
from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array
from supersplit.linalg import cost, dense
from supersplit.linalg.sparse import Analysis, analyse
from supersplit.linalg.system import Side, Solve, System
from supersplit.operators.matrix import Matrix

SOLVES = 4
"""With each factor of an interior-point method: a predictor, a corrector, and two more."""

_GATHER = 8  # an entry of a sparse factor: it is cleared, updated from far away, and solved with
_ANALYSIS = 50  # for each entry of the matrix: the least that a sparse factor costs, with its plan


class SaddleMatrix:
    """`P` has no diagonal."""

    def __init__(self, M: Any, P: Any = None) -> None:
        self.M, self.P = M, P if P is not None and P.nnz else None
        self.rows, self.columns = M.shape
        self.size, self.entries = sum(M.shape), M.nnz + (0 if self.P is None else P.nnz // 2)
        self.operator = Matrix.unchecked(M)
        self.signs = np.repeat([1.0, -1.0], [self.columns, self.rows])
        self._analysis: Analysis | None = None
        self._tried = 0.0

    def inherit(self, other: "SaddleMatrix") -> None:
        """Take over the plan of a sparse factor, if the other matrix has the same pattern."""
        arrays = (self.M.indptr, other.M.indptr), (self.M.indices, other.M.indices)
        if all(np.array_equal(*pair) for pair in arrays):
            self._analysis, self._tried = other._analysis, other._tried

    def times(self, diagonal: Array, v: Array) -> Array:
        w, u = v[: self.columns], v[self.columns :]
        image: Array = diagonal * v
        if self.rows:
            image[: w.size] += self.operator.adjoint(u)
            image[w.size :] += self.operator.forward(w)
        if self.P is not None:
            image[: w.size] += self.P @ w
        return image

    @cached_property
    def lower(self) -> Any:
        """The lower triangle, with ones for the diagonal, which ends each row."""
        top = sp.csr_array((self.columns,) * 2) if self.P is None else sp.tril(self.P, format="csr")
        both = sp.vstack([top, self.M], format="csr")
        both.resize((self.size, self.size))
        both.sort_indices()
        return both + sp.eye_array(self.size, format="csr")

    def scaled(self, diagonal: Array, scale: Array) -> Array:
        """The entries of `lower`, with this diagonal, scaled on both sides."""
        lower = self.lower
        values: Array = lower.data * np.repeat(scale, np.diff(lower.indptr))
        values[lower.indptr[1:] - 1] = diagonal * scale
        values *= scale[lower.indices]
        return values

    @cached_property
    def sides(self) -> list["Elimination"]:
        sides: list[Side] = ["x", "y"] if self.P is None and self.rows else ["x"]
        return [Elimination(self, side) for side in sides]

    def analysis(self, most: float) -> Analysis | None:
        """The plan of a sparse factor, unless its arithmetic alone would cost more than `most`."""
        if not self._analysis and most > self._tried:
            self._analysis, self._tried = analyse(self.lower, most / cost.FLOP), 2 * most
        return self._analysis

    def cheapest_factor(self, most: float) -> "Factor | None":
        """Of those that fit the memory, and cost no more than `most`."""
        found: list[Factor] = [f for f in map(DenseFactor, self.sides) if cost.fits(f.bytes)]
        least = min([most, *(factor.cost for factor in found)])
        unavoidable = _ANALYSIS * (self.entries + self.size) + cost.least_gram(
            self.M.nnz, self.M.shape
        )
        if least > unavoidable and (plan := self.analysis(least)):
            found += [SparseFactor(self, plan)] * cost.fits(plan.bytes)
        best = min(found, key=lambda factor: factor.cost, default=None)
        return best if best and best.cost <= most else None


class Elimination:
    """The positive definite system that is left on one side, once the other is eliminated.

    On the x side, the columns with one entry go first. They are slacks, which only soften a row.
    """

    def __init__(self, matrix: SaddleMatrix, side: Side) -> None:
        self.matrix, self.side, M = matrix, side, matrix.M
        self._counts = np.bincount(M.indices, minlength=matrix.columns)
        first = (self._counts <= 1) & (side == "x")
        if matrix.P is not None:
            first &= np.diff(matrix.P.indptr) == 0
        first[0] &= not first.all()
        self.first, self.rest = np.flatnonzero(first), np.flatnonzero(~first)
        self.size = self.rest.size if side == "x" else matrix.rows

    @property
    def lengths(self) -> Any:
        """Of the rows of B in `System`, or a little more."""
        return np.diff(self.matrix.M.indptr) if self.side == "x" else self._counts

    @cached_property
    def operator(self) -> Matrix:
        whole = self.matrix.operator
        return Matrix.unchecked(whole.matrix[:, self.rest]) if self.first.size else whole

    @cached_property
    def slacks(self) -> Any:
        return self.matrix.M[:, self.first]

    @cached_property
    def B(self) -> Any:
        return self.operator.matrix if self.side == "x" else sp.csr_array(self.matrix.M.T)

    @cached_property
    def _coupling(self) -> Curvature | None:
        P = self.matrix.P
        return None if P is None else Curvature(sparse=P[self.rest][:, self.rest])

    def system(self, diagonal: Array) -> System:
        on_x, on_y = diagonal[: self.matrix.columns], -diagonal[self.matrix.columns :]
        if self.side == "y":
            return System(self.operator, "y", 1 / on_x, on_y)
        on_y += self.slacks.power(2) @ (1 / on_x[self.first])
        return System(self.operator, "x", 1 / on_y, on_x[self.rest], rest=self._coupling)

    def own(self, values: Array) -> Array:
        """Those that belong to the system's unknowns, of values for all the matrix's."""
        return values[self.rest] if self.side == "x" else values[self.matrix.columns :]

    def solver(self, diagonal: Array, inverse: Callable[[System], Solve]) -> Solve:
        """That of the whole matrix, given how to solve a `System`."""
        system, n, M = self.system(diagonal), self.matrix.columns, self.operator
        solve, inner, pivots = inverse(system), np.asarray(system.inner), diagonal[self.first]

        def on_y(right: Array) -> Array:
            u = solve(M.forward(inner * right[:n]) - right[n:])
            return np.concatenate([inner * (right[:n] - M.adjoint(u)), u])

        def on_x(right: Array) -> Array:
            b, v = right[n:] - self.slacks @ (right[self.first] / pivots), np.empty_like(right)
            v[self.rest] = w = solve(right[self.rest] + M.adjoint(inner * b))
            v[n:] = inner * (M.forward(w) - b)
            v[self.first] = (right[self.first] - v[n:] @ self.slacks) / pivots
            return v

        return on_x if self.side == "x" else on_y


class Factor(ABC):
    """`cost` is that of a factorisation and its solves.

    A shift of the scaled diagonal makes any order of pivots possible (Vanderbei, SIAM Journal on
    Optimization 5, 1995). The least of the `shifts` that proves stable is used.
    """

    name: str
    cost: float
    shifts: tuple[float, ...] = (1e-9, 3e-8, 1e-6, 3e-5)

    @abstractmethod
    def solver(self, diagonal: Array, scale: Array) -> Solve:
        """`scale`, on both sides, brings the matrix's entries to about 1 at most."""


class PivotedFactor(Factor):
    """LU with pivoting. Its shift is only so that rows which depend on each other have a pivot."""

    name, shifts = "dense LU factor", (1e-15,)

    def __init__(self, matrix: SaddleMatrix) -> None:
        self.matrix, self.cost = matrix, 4 * cost.cholesky(matrix.size)

    def solver(self, diagonal: Array, scale: Array) -> Solve:
        lower = self.matrix.lower
        entries = self.matrix.scaled(diagonal, scale), lower.indices, lower.indptr
        full = sp.csr_array(entries, lower.shape).toarray()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)
            lu, order = lu_factor(full + np.tril(full, -1).T, overwrite_a=True, check_finite=False)
        pivots = np.einsum("ii->i", lu)
        pivots[pivots == 0] = self.shifts[0]
        return lambda right: scale * lu_solve((lu, order), scale * right, check_finite=False)


class SparseFactor(Factor):
    name = "sparse factor"

    def __init__(self, matrix: SaddleMatrix, plan: Analysis) -> None:
        self.matrix, self.plan = matrix, plan
        self.cost = 2 * cost.FLOP * plan.flops + (_GATHER + 2 * SOLVES) * plan.entries

    def solver(self, diagonal: Array, scale: Array) -> Solve:
        solve = self.plan.factor(self.matrix.scaled(diagonal, scale), self.matrix.signs)
        return lambda right: scale * solve(scale * right)


class DenseFactor(Factor):
    name = "dense factor"

    def __init__(self, elimination: Elimination) -> None:
        self.elimination, side = elimination, elimination.size
        self.cost = min(dense.gram_costs(elimination.lengths, side)) + cost.cholesky(side)
        self.cost += SOLVES * side**2
        self.bytes = 2 * 8 * side**2

    def solver(self, diagonal: Array, scale: Array) -> Solve:
        def inverse(system: System) -> Solve:
            upper = dense.gram(self.elimination.B, system.inner)
            np.einsum("ii->i", upper)[:] += system.shift
            if system.rest:
                coupling = sp.coo_array(system.rest.sparse)
                upper[coupling.row, coupling.col] += coupling.data
            if not math.isfinite(upper.trace()):
                raise BreakdownError("The Newton system overflowed.")
            return dense.factorize(upper)

        return self.elimination.solver(diagonal, inverse)
