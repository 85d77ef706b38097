"""One solver on one large problem, in a process of its own. large.py starts it.

It runs in the peers' Python too, so each solver imports what it needs only when it is called.
A peer's time includes putting the data into its form. Its tolerances are meant to give about
the accuracy of our default, a gap of 0.1%; large.py prints what each has reached.
"""

import json
import os
import sys
import time
from functools import partial

import numpy as np
import scipy.sparse as sp

from cases.families import draw
from peak import reset_peak, resident

ACCURACY = 1e-4
WARM_UP_SCALE = 0.05
WARM_UP_SECONDS = 60  # enough to compile every kernel
REPEATS, REPEAT_SECONDS = 3, 2  # a quick solve is repeated, and the least time counts


def supersplit(case, limit):
    import supersplit as ss

    result = ss.solve(case.problem(), time_limit=limit)
    methods = result.choices.get("methods")
    return result.x, {"reason": result.reason, "gap": result.gap, "methods": methods}


def bounds(case):
    """Lower and upper on x, then on y, in full."""
    m, n = case.A.shape
    boxes = (case.x_box, n), (case.y_box, m)
    return [np.full(size, side, float) for box, size in boxes for side in box]


def highs(case, limit, method):
    from scipy.optimize import linprog

    A, (x_lower, x_upper, lower, upper) = sp.csr_array(case.A), bounds(case)
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    rows = sp.vstack([A[above], -A[below]]), np.r_[upper[above], -lower[below]]
    box, options = np.c_[x_lower, x_upper], {"time_limit": limit}
    found = linprog(case.c, *rows, A[equal], upper[equal], box, method, options=options)
    return found.x, {"reason": "optimal" if found.success else "unfinished"}


def pdlp(case, limit):
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    program = pdlp.QuadraticProgram()
    program.objective_vector, program.constraint_matrix = case.c, sp.csc_matrix(case.A)
    program.variable_lower_bounds, program.variable_upper_bounds = bounds(case)[:2]
    program.constraint_lower_bounds, program.constraint_upper_bounds = bounds(case)[2:]
    if case.P is not None:
        program.set_objective_matrix_diagonal(case.P.diagonal())
    settings = solvers_pb2.PrimalDualHybridGradientParams(num_threads=len(os.sched_getaffinity(0)))
    settings.termination_criteria.time_sec_limit = limit
    wanted = settings.termination_criteria.simple_optimality_criteria
    wanted.eps_optimal_relative = wanted.eps_optimal_absolute = ACCURACY
    found = pdlp.primal_dual_hybrid_gradient(program, settings)
    solved = found.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
    return found.primal_solution, {"reason": "optimal" if solved else "unfinished"}


def piqp(case, limit):
    """For equalities, or for a fit with no bounds on y."""
    import piqp

    A, (x_lower, x_upper, lower, upper) = sp.csr_array(case.A), bounds(case)
    P, c = (case.P, case.c) if case.target is None else (2 * A.T @ A, -2 * A.T @ case.target)
    equal, fixed = lower == upper, x_lower == x_upper  # an interior point needs room in a box
    rows = sp.vstack([A[equal], sp.eye_array(fixed.size, format="csr")[fixed]])
    sides = np.r_[upper[equal], x_upper[fixed]]
    x_lower[fixed], x_upper[fixed] = -np.inf, np.inf
    solver = piqp.SparseSolver()
    solver.settings.eps_duality_gap_rel = ACCURACY
    P, rows = (sp.csc_matrix(matrix).sorted_indices() for matrix in (P, rows))
    solver.setup(P, c, rows, sides, x_l=x_lower, x_u=x_upper)
    solved = solver.solve() == piqp.PIQP_SOLVED
    return solver.result.x, {"reason": "optimal" if solved else "unfinished"}


def scikit_learn(case, limit):
    from sklearn.linear_model import Lasso

    model = Lasso(case.l1 / 2 / len(case.target), fit_intercept=False, tol=ACCURACY)
    model.fit(case.A, case.target)
    return model.coef_, {"reason": "optimal" if model.n_iter_ < model.max_iter else "unfinished"}


def lbfgsb(case, limit):
    from scipy.optimize import Bounds, minimize

    def fit(x):
        residual = case.A @ x - case.target
        return residual @ residual, 2 * (residual @ case.A)

    box, start = Bounds(*bounds(case)[:2]), np.zeros(case.A.shape[1])
    found = minimize(fit, start, jac=True, method="L-BFGS-B", bounds=box, tol=ACCURACY / 10)
    return found.x, {"reason": "optimal" if found.success else "unfinished"}


def spgl1(case, limit):
    from spgl1 import spg_bpdn

    x, _, _, info = spg_bpdn(case.A, *case.ball, opt_tol=ACCURACY)
    return x, {"reason": "optimal" if info["stat"] <= 4 else "unfinished"}


SOLVERS = {
    "supersplit": supersplit,
    "HiGHS simplex": partial(highs, method="highs-ds"),
    "HiGHS interior": partial(highs, method="highs-ipm"),
    "PDLP": pdlp,
    "PIQP": piqp,
    "scikit-learn": scikit_learn,
    "L-BFGS-B": lbfgsb,
    "SPGL1": spgl1,
}


def megabytes(item):
    """Of the arrays in a problem. A matrix-free A counts as one x and one y."""
    if isinstance(item, list | tuple):
        return sum(map(megabytes, item))
    if sp.issparse(item):
        return megabytes([item.data, item.indices, item.indptr])
    if hasattr(item, "matvec"):
        return 8 * sum(item.shape) / 2**20
    return getattr(item, "nbytes", 0) / 2**20


def measured(solver, family, seed, scale, limit):
    """The figures of a solve. Its peak is in MB, and includes the data."""
    solve = SOLVERS[solver]
    solve(draw(family, seed, min(scale, WARM_UP_SCALE)), WARM_UP_SECONDS)
    case, times = draw(family, seed, scale), []
    data, before = megabytes(list(vars(case).values())), reset_peak()
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        began = time.perf_counter()
        x, figures = solve(case, limit)
        times.append(time.perf_counter() - began)
        if len(times) == 1:
            peak = resident("VmHWM") - before + data
    if x is not None:
        figures |= case.judge(x)
    return figures | {"seconds": min(times), "peak": peak, "data": data, "shape": case.A.shape}


if __name__ == "__main__":
    print("\n" + json.dumps(measured(*json.loads(sys.argv[1]))))
