"""The Newton system of a cone program, by a factor or by conjugate gradients, whichever is cheaper.

Both this module and `normal` take sparse rows R with weights d, where an infinite weight makes an
equation. They solve, for the step w = (dx, dt) and the changes u of the multipliers,

    P w + R'u = -g,    R w - u / d = b.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lstsq

from supersplit.core.cones import identity
from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array
from supersplit.core.meter import spend
from supersplit.linalg import cost
from supersplit.linalg.cg import conjugate_gradients
from supersplit.linalg.elimination import Elimination, Factor, PivotedFactor, SaddleMatrix
from supersplit.linalg.preconditioners import BUILDERS
from supersplit.linalg.system import Solve, System

CG_STEPS = 200
"""That the solves of a Newton step are foretold to take, until they are seen to take more."""

_MOST_CG_STEPS = 50_000  # beyond, a first-order method gets further for the same products
_STABLE = 1e-3  # the residual, relative to the right side, that a usable factor leaves at most
_REFINEMENTS = 12  # each costs a solve; a Newton step gains nothing from more
_FINER = 0.01  # of the residual that is allowed: with a factor, more digits cost little
_ACCURACY = 1e-15  # as far as rounding allows
_PROGRESS = 0.9  # a refinement that leaves more of the residual has met rounding, or a singularity
_RANK = 1e-13  # of the largest singular value: a smaller one is rounding


class Merged:
    """The rows as few as they can be made. This depends on no weight, so all steps can share it.

    The bounds and squares on one variable become one row, whose number is their `group`. The first
    of the merged rows have one entry and join the diagonal; the others are those of `matrix`.
    `substitution` takes w to the variables that P and the rows are written in.
    """

    def __init__(self, rows: Any, equations: NDArray[np.bool_], substitution: Any, P: Any) -> None:
        """P is over w."""
        self.equations, self.P_diagonal = equations, P.diagonal()
        lone = (np.diff(rows.indptr) == 1) & ~equations
        first = rows.indptr[:-1][lone]
        bounded = np.bincount(rows.indices[first], minlength=rows.shape[1]) > 0
        merged = sp.vstack([substitution[bounded], rows[~lone] @ substitution], format="csr")
        exact = np.r_[np.zeros(bounded.sum(), np.bool_), equations[~lone]]
        single = (np.diff(merged.indptr) == 1) & ~exact
        place = np.where(single, np.cumsum(single), single.sum() + np.cumsum(~single)) - 1
        self.group, self.factors = np.empty(lone.size, np.intp), np.ones(lone.size)
        self.group[lone] = place[np.cumsum(bounded)[rows.indices[first]] - 1]
        self.group[~lone], self.factors[lone] = place[bounded.sum() :], rows.data[first]
        self.singles, kept, self._exact = merged[single], merged[~single], exact[~single]
        kept.sort_indices()
        self.matrix = SaddleMatrix(kept, P - sp.diags_array(self.P_diagonal, format="csr"))

    def spread(self, values: Array) -> Array:
        """For each row of `matrix`, the value of one of the rows that it stands for."""
        own = np.empty(self.singles.shape[0] + self.matrix.rows)
        own[self.group] = values
        return own[self.singles.shape[0] :]

    @cached_property
    def _for_cg(self) -> tuple[Elimination, bool]:
        """The shorter side on which no weight is infinite; and whether there is such a side."""
        matrix = self.matrix
        free = (self.P_diagonal == 0) & (abs(self.singles).sum(axis=0) == 0)

        def is_stiff(side: Elimination) -> bool:
            if side.side == "y":
                return bool(free.any())
            lengths, slacks = np.diff(matrix.M.indptr), np.diff(side.slacks.indptr)
            return bool((self._exact & (lengths > 1) & (slacks == 0)).any())

        best = min(matrix.sides, key=lambda side: (is_stiff(side), side.size))
        return best, not is_stiff(best)

    def cheapest(self, wanted: str, cg_steps: float) -> tuple[Factor | Elimination, float]:
        """A factor, or the side for CG, and its cost. `wanted` names a preconditioner."""
        matrix, factorise = self.matrix, wanted in ("auto", "cholesky")
        if factorise and (pivoted := PivotedFactor(matrix)).cost <= cost.MOMENT / 2:
            return pivoted, pivoted.cost
        side, sound = self._for_cg
        steps = cg_steps if sound else max(cg_steps, _MOST_CG_STEPS / 4)
        iterating = steps * (3 * cost.CALL + 2 * matrix.entries + 4 * matrix.size)
        most = math.inf if wanted == "cholesky" else iterating
        factor = matrix.cheapest_factor(most) if factorise else None
        return (factor, factor.cost) if factor else (side, iterating)


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The residual that a solve may leave in each row and column.

    Beyond that, it may leave half of what the `barrier` parameter makes each slack or multiplier.
    """

    rows: Array
    columns: Array
    barrier: float


class Augmented:
    """The system at one iterate. `cg_steps` grows, if conjugate gradients need more than that.

    `units` are the usual sizes of w, and `row_units` those of u, times one over the root of their
    usual product. They say what is small, so that the shifts do no harm. If `exact`, the solutions
    of a factor are refined as far as rounding allows.
    """

    def __init__(
        self,
        merged: Merged,
        weights: Array,
        row_units: Array,
        units: Array,
        accuracy: Accuracy | None = None,
        exact: bool = True,
        wanted: str = "auto",
        cg_steps: float = CG_STEPS,
    ) -> None:
        spend()
        self.merged, self.exact, self.wanted, self.cg_steps = merged, exact, wanted, cg_steps
        singles, factors = merged.singles, merged.factors
        self._weights = np.where(merged.equations, 0.0, weights)
        sums = np.bincount(merged.group, weights * factors**2)
        self._shares = self._weights * factors / sums[merged.group] + merged.equations
        self._single_weights, kept = np.split(sums, [singles.shape[0]])
        added = np.bincount(singles.indices, self._single_weights * singles.data**2, units.size)
        self._diagonal = diagonal = np.concatenate([added + merged.P_diagonal, -1 / kept])
        scale = np.concatenate([units, merged.spread(row_units * np.abs(factors))])
        self._scale = scale / np.sqrt(np.maximum(np.abs(diagonal) * scale**2, 1))
        if not (np.isfinite(diagonal).all() and np.isfinite(self._scale).all()):
            raise BreakdownError("The Newton system overflowed.")
        self._allowed = np.zeros(scale.size)
        if accuracy:
            least = np.r_[accuracy.columns, merged.spread(accuracy.rows / np.abs(factors))]
            self._allowed = np.sqrt(accuracy.barrier / 4 * np.abs(diagonal) + least**2)
        self._choose()

    def _choose(self) -> None:
        self.way = self.merged.cheapest(self.wanted, self.cg_steps)[0]
        self._shifts, self._spent = list(getattr(self.way, "shifts", Factor.shifts)), 0
        self._prepare()

    def _prepare(self) -> None:
        way = self.way
        self._shift = self._shifts[0] * self.merged.matrix.signs / self._scale**2
        diagonal = self._diagonal + self._shift
        if isinstance(way, Factor):
            self.name = "cholesky" if self.wanted == "cholesky" else way.name
            self._rough = way.solver(diagonal, self._scale)
        else:
            self._rough = way.solver(diagonal, lambda system: self._iterative(way, system))

    def _iterative(self, side: Elimination, system: System) -> Solve:
        """Each solve starts from the one before, since a corrector differs little."""
        self.name = "jacobi" if self.wanted in ("auto", "cholesky") else self.wanted
        precondition, u = BUILDERS[self.name](system), np.zeros(system.size)
        allowed, scale = side.own(self._allowed), side.own(self._scale)

        def solve(right: Array) -> Array:
            nonlocal u
            target = np.maximum(allowed, _RANK * np.abs(right * scale).max() / scale)
            right, most = right - system.apply(u), int(4 * self.cg_steps) - self._spent
            found = conjugate_gradients(
                system, precondition, right, most, target=target, with_image=False
            )
            u, self._spent = u + found.u, self._spent + found.steps
            return u

        return solve

    def solve(self, g: Array, b: Array) -> tuple[Array, Array]:
        merged, weights = self.merged, self._single_weights
        means = np.bincount(merged.group, self._shares * b)
        on_singles, on_kept = np.split(means, [weights.size])
        solution = self._solved(np.r_[(weights * on_singles) @ merged.singles - g, on_kept])
        w = solution[: g.size]
        totals = np.r_[weights * (merged.singles @ w - on_singles), solution[g.size :]]
        apart = self._weights * (merged.factors * means[merged.group] - b)
        return w, self._shares * totals[merged.group] + apart

    def _solved(self, right: Array) -> Array:
        while not isinstance(self.way, Factor):
            solution = self._rough(right)
            if self._spent < int(4 * self.cg_steps):
                self.cg_steps = max(self.cg_steps, self._spent)
                return solution
            self.cg_steps *= 4
            if self.cg_steps > _MOST_CG_STEPS:
                raise BreakdownError("Conjugate gradients did not solve the Newton system.")
            if isinstance(self.merged.cheapest(self.wanted, self.cg_steps)[0], Factor):
                self._choose()
        return self._refined(right)

    def _image(self, v: Array) -> Array:
        image: Array = self._scale * self.merged.matrix.times(self._diagonal, v)
        return image

    def _first(self, right: Array) -> tuple[Array, Array]:
        """The factor's solution, and its scaled residual. An unstable one gets a larger shift."""
        scaled = self._scale * right
        while True:
            solution = self._rough(right)
            residual = scaled - self._image(solution)
            error = np.linalg.norm(residual - self._scale * self._shift * solution)
            if error <= _STABLE * np.linalg.norm(scaled) or len(self._shifts) == 1:
                return solution, residual
            spend()
            del self._shifts[0]
            self._prepare()

    def _refined(self, right: Array) -> Array:
        """Generalised conjugate residuals, which undo the shifts where the matrix is regular."""
        (solution, residual), scale = self._first(right), self._scale
        right, allowed = scale * right, scale * self._allowed * (0.0 if self.exact else _FINER)
        length, wanted = np.linalg.norm(residual), _ACCURACY * np.linalg.norm(right)
        basis: list[tuple[Array, Array]] = []
        while len(basis) < _REFINEMENTS and length > wanted and (np.abs(residual) > allowed).any():
            step = self._rough(residual / scale)
            image = self._image(step)
            for earlier, earlier_image in basis:
                share = image @ earlier_image
                step, image = step - share * earlier, image - share * earlier_image
            if not (size := np.linalg.norm(image)) > 0:
                break
            basis.append((step / size, image / size))
            trial = solution + (residual @ image) / size**2 * step
            left = right - self._image(trial)
            if not np.linalg.norm(left) < _PROGRESS * length:
                break
            solution, residual, length = trial, left, np.linalg.norm(left)
        return solution


def least_norm(matrix: Any, right: Array, most: float = math.inf) -> Array | None:
    """The shortest u with matrix u = right, for sparse rows of about unit length.

    Rows may depend on each other. None if a factor would cost more than `most`.
    """
    u, matrix = np.zeros(matrix.shape[1]), sp.csr_array(matrix)
    matrix.eliminate_zeros()
    rows, columns = np.flatnonzero(np.diff(matrix.indptr)), np.unique(matrix.indices)
    matrix, right = matrix[rows][:, columns], right[rows]
    if not (np.isfinite(matrix.data).all() and np.isfinite(right).all()):
        raise BreakdownError("A least-squares system overflowed.")
    m, n = matrix.shape
    if m * n * min(m, n) > 2 * cost.MOMENT:
        merged = Merged(matrix, np.ones(m, np.bool_), identity(n), identity(n))
        if not merged.matrix.cheapest_factor(most):
            return None
        system = Augmented(merged, np.full(m, np.inf), np.ones(m), np.ones(n), wanted="cholesky")
        u[columns] = system.solve(np.zeros(n), right)[0]
    elif m:
        u[columns] = lstsq(matrix.toarray(), right, _RANK, lapack_driver="gelsy")[0]
    return u
