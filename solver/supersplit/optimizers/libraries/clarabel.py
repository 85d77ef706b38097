"""The method `clarabel`: that library's interior-point method, for cone programs."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.fields import IndexArray
from supersplit.methods.base import OPTIMIZERS
from supersplit.optimizers.libraries.base import Answer, Library, Poll, median_size

_TOLERANCE = 1e-11  # it returns its last sound iterate if rounding stops it short


class Clarabel(Library):
    name = "clarabel"

    def _solve(self, rows: IndexArray, poll: Poll, weight: float = 1.0) -> Answer | None:
        import clarabel

        program, explicit = self.program, self.explicit
        scale, units = explicit.row_scale[rows], explicit.column_scale
        limits = np.r_[explicit.square_scale * program.f, scale * program.h[rows]]
        size = median_size(limits)
        units, scale, squares = units * size, scale / size, explicit.square_scale / size
        # Each square gets a variable of its own, which keeps P as sparse as F is.
        count, columns = program.f.size, sp.diags_array(units)
        P = sp.block_diag([sp.triu(columns @ explicit.P @ columns), sp.diags_array(2 / squares**2)])
        cost = np.r_[explicit.cost * units, np.zeros(count)]
        worth = median_size(np.r_[cost, P.diagonal()])
        lines = sp.diags_array(np.r_[squares, scale]) @ sp.vstack([explicit.F, explicit.G[rows]])
        G = sp.hstack([lines @ columns, -sp.eye_array(limits.size, count)], format="csc")
        ends = program.inequalities.start, program.inequalities.stop
        cones: list[Any] = [
            clarabel.ZeroConeT(count + program.equations.stop),
            clarabel.NonnegativeConeT(int(np.diff(rows.searchsorted(ends))[0])),
        ]
        for first, last, width in program.blocks:
            cones += [clarabel.SecondOrderConeT(width)] * ((last - first) // width)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        data = sp.csc_array(weight / worth * P), weight / worth * cost, G, limits / size
        solver = clarabel.DefaultSolver(*data, cones, settings)
        solver.set_termination_callback(poll)
        solution = solver.solve()
        w, status = np.array(solution.x)[: units.size] * units, str(solution.status)
        z = np.zeros(program.h.size)
        z[rows] = np.array(solution.z)[count:] * scale * worth
        if not (np.isfinite(w).all() and np.isfinite(z).all()):
            return None
        if "PrimalInfeasible" in status:
            return Answer(0 * w, z, "infeasible")
        return Answer(w, z, "unbounded" if "DualInfeasible" in status else "optimal")


OPTIMIZERS.add("clarabel", Clarabel)
