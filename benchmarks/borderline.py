"""Seeded random problems that are barely feasible, or barely not, with HiGHS as their judge."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import supersplit as ss

TOLERANCE = 1e-6


def least_widening(A, x_bounds, lower, upper):
    """The least t, by HiGHS, for which some x has lower - t <= Ax <= upper + t."""
    above, below = np.isfinite(upper), np.isfinite(lower)
    rows = sp.vstack([A[above], -A[below]])
    solution = linprog(
        np.append(np.zeros(A.shape[1]), 1.0),
        sp.hstack([rows, -np.ones((rows.shape[0], 1))]),
        np.concatenate([upper[above], -lower[below]]),
        bounds=[*zip(*x_bounds, strict=True), (-1.0, None)],
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    assert solution.status == 0, solution.message
    return solution.fun


def borderline(seed):
    """A problem, and its least widening: at most 0 if it is feasible.

    The bounds on y are moved to the edge of feasibility, then 1e-5 to 1e-1 past it or short of it.
    Matrices are signed or not, sparse or dense, and every third has badly scaled rows and columns.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 80))
    m = int(n * rng.uniform(1.5, 5))
    entries = rng.standard_normal((m, n)) if seed % 2 else rng.random((m, n))
    entries *= rng.random((m, n)) < rng.choice([0.15, 0.5, 1.0])
    entries[np.arange(m), rng.integers(n, size=m)] = 1.0
    if seed % 3 == 0:
        entries *= 10 ** rng.uniform(-1, 1, (m, 1)) * 10 ** rng.uniform(-1.5, 1.5, n)
    A = sp.csr_array(entries)
    x_lower = np.where(rng.random(n) < rng.choice([0.0, 0.6, 1.0]), 0.0, -np.inf)
    x_upper = np.where(rng.random(n) < rng.choice([0.0, 0.5]), 2.0, np.inf)
    middle = A @ rng.random(n) + rng.standard_normal(m)
    lower = np.where(rng.random(m) < 0.8, middle - 0.1 * rng.random(m), -np.inf)
    upper = np.where(rng.random(m) < 0.8, middle + 0.1 * rng.random(m), np.inf)
    edge = least_widening(A, (x_lower, x_upper), lower, upper)
    widening = max(edge + rng.choice([-1, 1]) * 10 ** rng.uniform(-5, -1), 0.0)
    lower, upper = lower - widening, upper + widening
    boxes = [ss.Box(x_lower, x_upper, on="x"), ss.Box(lower, upper, on="y")]
    problem = ss.Problem(A, boxes, options={"tolerance": TOLERANCE})
    return problem, least_widening(A, (x_lower, x_upper), lower, upper)
