"""The method `highs`: the dual simplex method of HiGHS, for linear programs."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, IndexArray
from supersplit.methods.base import OPTIMIZERS
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.libraries.base import Answer, Library, Poll, median_size, powers_of_two

_TOLERANCE = 1e-9  # a hundredth of its default, as our judge works on the unscaled problem
_OWN_SCALING = 1e3  # a row's or column's factor up to which its tolerances keep their meaning
_LEAST_ENTRY = 1e-12  # it drops smaller ones, and takes no lower setting


class Highs(Library):
    name = "highs"

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        if self.program.blocks or not self.program.is_linear:
            raise InputError("method: 'highs' takes linear programs only; try 'clarabel'")

    def step(self, answer: Answer) -> None:
        import highspy

        try:
            super().step(answer)
        finally:  # HiGHS keeps the threads of its first run, and would refuse the caller's own
            highspy.Highs.resetGlobalScheduler(True)

    def _solve(self, rows: IndexArray, poll: Poll, weight: float = 1.0) -> Answer | None:
        import highspy

        program, explicit = self.program, self.explicit
        # The box on x becomes bounds of the columns, and the judge works its multipliers out.
        boxed = np.isin(rows, program.pieces[0].own)
        (lowest, highest), rows = self._column_bounds(rows[boxed]), rows[~boxed]
        scale, units = _excess(explicit.row_scale[rows]), _excess(explicit.column_scale)
        G = sp.csr_array(sp.diags_array(scale) @ explicit.G[rows] @ sp.diags_array(units))
        upper, cost = scale * program.h[rows], explicit.cost * units
        size, worth = _usual(upper), _usual(cost)
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = G.shape
        lp.col_cost_ = weight * cost / worth
        lp.col_lower_, lp.col_upper_ = lowest / (units * size), highest / (units * size)
        lp.row_lower_ = np.where(rows < program.equations.stop, upper, -np.inf) / size
        lp.row_upper_ = upper / size
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = G.indptr, G.indices, G.data

        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.silent()
        highs.setOptionValue("primal_feasibility_tolerance", _TOLERANCE)
        highs.setOptionValue("dual_feasibility_tolerance", _TOLERANCE)
        highs.setOptionValue("small_matrix_value", _LEAST_ENTRY)
        highs.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(poll()))
        highs.passModel(lp)
        highs.run()
        status, kinds = highs.getModelStatus(), highspy.HighsModelStatus
        z = np.zeros(program.h.size)
        if status == kinds.kOptimal:
            solution = highs.getSolution()
            z[rows] = -np.array(solution.row_dual) * scale * worth
            return Answer(np.array(solution.col_value) * units * size, z, "optimal")
        if status == kinds.kInfeasible and (duals := _least_violation(highs, scale)) is not None:
            z[rows] = -duals * scale
            return Answer(0 * units, z, "infeasible")
        if status == kinds.kUnbounded:
            # HiGHS gives no ray along a column that is in no row.
            idle = np.bincount(G.indices, minlength=cost.size) == 0
            ray = -np.sign(cost) * idle * np.isinf(np.where(cost < 0, highest, lowest))
            if ray.any():
                return Answer(ray * units, z, "unbounded")
            if (found := highs.getPrimalRay())[1]:
                return Answer(np.array(found[2]) * units, z, "unbounded")
        return None

    def _column_bounds(self, rows: IndexArray) -> tuple[Array, Array]:
        """What these rows of the box on x say. Each has one entry, of size 1."""
        G, h = self.explicit.G[rows], self.program.h[rows]
        lower, upper = np.full((2, G.shape[1]), [[-np.inf], [np.inf]])
        fixed = rows < self.program.equations.stop
        for bounds, at in ((upper, G.data > 0), (lower, (G.data < 0) | fixed)):
            bounds[G.indices[at]] = (h * G.data)[at]
        return lower, upper


def _least_violation(highs: Any, scale: Array) -> Array | None:
    """The duals of the least sum of the unscaled rows' violations.

    They make a certificate of wide margin. HiGHS's own ray may prove less than the tolerance.
    """
    n, count = highs.getNumCol(), 2 * scale.size
    highs.changeColsCost(n, np.arange(n, dtype=np.int32), np.zeros(n))
    costs, own = np.tile(median_size(scale) / scale, 2), np.arange(count, dtype=np.int32)
    bounds, signs = (np.zeros(count), np.full(count, np.inf)), np.repeat([-1.0, 1.0], scale.size)
    highs.addCols(count, costs, *bounds, count, own, own % scale.size, signs)
    highs.clearSolver()
    highs.run()
    solution = highs.getSolution()
    return np.array(solution.row_dual) if solution.dual_valid else None


def _excess(scale: Array) -> Array:
    """What HiGHS should not be left to scale. Its own factors suit its pivoting better."""
    return powers_of_two(scale / scale.clip(1 / _OWN_SCALING, _OWN_SCALING))


def _usual(values: Array) -> float:
    """HiGHS's tolerances are absolute, so the data should be near 1, or above."""
    return min(1.0, median_size(values))


OPTIMIZERS.add("highs", Highs)
