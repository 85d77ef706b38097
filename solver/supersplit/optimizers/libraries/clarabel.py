"""The method `clarabel`: that library's interior-point method, for cone programs."""

import numpy as np
import scipy.sparse as sp

from supersplit.core.fields import IndexArray
from supersplit.linalg.cost import MOMENT
from supersplit.methods.base import OPTIMIZERS
from supersplit.optimizers.libraries import _clarabel_call as call
from supersplit.optimizers.libraries.base import Answer, Library, Poll, median_size, solve_cost

_LONG = 2000 * MOMENT  # of a solve, each of whose factors then takes about a second


class Clarabel(Library):
    name = "clarabel"

    def _solve(self, rows: IndexArray, poll: Poll, weight: float = 1.0) -> Answer | None:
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
        inequalities = int(np.diff(rows.searchsorted(ends))[0])
        cones = [("ZeroConeT", count + program.equations.stop), ("NonnegativeConeT", inequalities)]
        for first, last, width in program.blocks:
            cones += [("SecondOrderConeT", width)] * ((last - first) // width)
        data = sp.csc_array(weight / worth * P), weight / worth * cost, G, limits / size, cones
        is_long = solve_cost(self.model, explicit, _LONG) > _LONG
        if not (found := (call.apart if is_long else call.here)(data, poll)):
            return None
        w, status = np.array(found[0])[: units.size] * units, found[2]
        z = np.zeros(program.h.size)
        z[rows] = np.array(found[1])[count:] * scale * worth
        if not (np.isfinite(w).all() and np.isfinite(z).all()):
            return None
        if "PrimalInfeasible" in status:
            return Answer(0 * w, z, "infeasible")
        return Answer(w, z, "unbounded" if "DualInfeasible" in status else "optimal")


OPTIMIZERS.add("clarabel", Clarabel)
