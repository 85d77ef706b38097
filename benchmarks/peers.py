"""The peers, each at its best ordinary use.

Unless they say otherwise, they take a problem whose constraints are boxes, and start from x = 0.
"""

import contextlib
import time

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

from judging import FLOORS, bounds, differences


def without_empty_rows(problem):
    lower, upper = bounds(problem, "y")
    kept = np.flatnonzero((np.diff(problem.A.indptr) > 0) & np.isfinite(np.minimum(-lower, upper)))
    return problem.A[kept].astype(np.float64), lower[kept], upper[kept]


class Done(Exception):
    pass


def lbfgsb(problem, tolerance):
    """SciPy's L-BFGS-B on half the squared distance. Returns x and the number of products."""
    A, lower, upper = without_empty_rows(problem)
    last, products = None, 0

    def merit(x):
        nonlocal last, products
        y = A @ x
        excess = y - np.clip(y, lower, upper)
        last, products = x.copy(), products + 2
        if excess @ excess <= tolerance**2:
            raise Done
        return excess @ excess / 2, A.T @ excess

    settings = {"jac": True, "method": "L-BFGS-B", "options": {"ftol": 0, "gtol": 0}}
    with contextlib.suppress(Done):
        minimize(merit, np.zeros(A.shape[1]), bounds=Bounds(*bounds(problem, "x")), **settings)
    return last, products


def lbfgsb_penalty(problem, level, patience):
    """L-BFGS-B on the squared over- and underdoses of a problem, with x >= 0.

    It starts from even weights that give the main target its dose, and stops at the total `level`
    or after `patience` seconds. Returns its best x, and (seconds, total) for each evaluation. Its
    clock starts once its matrix is ready.
    """
    terms = problem.objectives
    voxels = {term.target: problem.regions[term.target].index for term in terms}
    rows = np.unique(np.concatenate(list(voxels.values())))
    A = problem.A[rows].astype(np.float64)
    places = {name: rows.searchsorted(own) for name, own in voxels.items()}
    targets = (term for term in terms if term.kind == "squared-deviation")
    main = max(targets, key=lambda term: term.reference)
    best = np.ones(A.shape[1])
    best *= main.reference / (A @ best)[places[main.target]].mean()
    curve, least, began = [], np.inf, time.perf_counter()

    def merit(x):
        nonlocal best, least
        y, total, slope = A @ x, 0.0, np.zeros(rows.size)
        for term in terms:
            at = places[term.target]
            excess = np.maximum(y[at] - term.reference, FLOORS[term.kind])
            weight = term.weight / at.size
            total += weight * excess @ excess
            slope[at] += 2 * weight * excess
        if total < least:
            best, least = x.copy(), total
        curve.append((time.perf_counter() - began, total))
        if total <= level or curve[-1][0] > patience:
            raise Done
        return total, A.T @ slope

    limits = {"ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    with contextlib.suppress(Done):
        minimize(merit, best, jac=True, method="L-BFGS-B", bounds=Bounds(0), options=limits)
    return best, curve


def suppy(problem, tolerance, patience):
    """SupPy's extrapolated Landweber, then the box; the proximity is checked every tenth step."""
    from suppy.feasibility import ExtrapolatedLandweberHyperslab

    deadline = time.perf_counter() + patience
    A, lower, upper = without_empty_rows(problem)
    method = ExtrapolatedLandweberHyperslab(A, lower, upper)
    box, x, products = bounds(problem, "x"), np.zeros(A.shape[1]), 0
    while time.perf_counter() < deadline:
        for _ in range(10):
            x = np.clip(method.project(x), *box)
        y, products = A @ x, products + 21
        if np.linalg.norm(y - np.clip(y, lower, upper)) <= tolerance:
            break
    return x, products


def clarabel(problem, tolerance):
    """The optimum of one objective. The largest block's rows come in rounds, once violated."""
    import clarabel

    (objective,) = problem.objectives
    A, cells = problem.A, problem.regions[objective.target].index
    (lower, upper), n = bounds(problem, "y"), A.shape[1]
    block = A[cells].astype(np.float64)
    if objective.kind == "tv":  # one variable t for each cell, above the norm of its differences
        extra, cost = cells.size, np.r_[np.zeros(n), np.ones(cells.size)]
        sides = [sp.hstack([sp.csr_array((extra, n)), sp.eye_array(extra)])]
        for D in differences(problem.y_shape, cells):
            sides.append(sp.hstack([D @ block, sp.csr_array((extra, extra))]))
        order = np.arange(len(sides) * extra).reshape(len(sides), extra).T.ravel()
        conic = -sp.vstack(sides, format="csr")[order]
        cones = [clarabel.SecondOrderConeT(len(sides))] * extra
    else:
        extra, cost, conic, cones = 0, block.mean(axis=0), sp.csr_array((0, n)), []
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    blocks = sorted((problem.regions[b.name].index for b in problem.blocks), key=len)
    rows = np.unique(np.concatenate(blocks[:-1]))
    while True:
        above, below = rows[np.isfinite(upper[rows])], rows[np.isfinite(lower[rows])]
        linear = sp.vstack([A[above], -A[below], -sp.eye_array(n)])
        linear = sp.hstack([linear, sp.csr_array((linear.shape[0], extra))])
        limits = np.r_[
            upper[above], -lower[below], -bounds(problem, "x")[0], np.zeros(conic.shape[0])
        ]
        solver = clarabel.DefaultSolver(
            sp.csc_matrix((n + extra, n + extra)),
            cost,
            sp.csc_matrix(sp.vstack([linear, conic])),
            limits,
            [clarabel.NonnegativeConeT(linear.shape[0]), *cones],
            settings,
        )
        x = np.array(solver.solve().x[:n])
        y = A @ x
        excess = y - np.clip(y, lower, upper)
        if np.linalg.norm(excess) <= tolerance:
            return x, None
        rows = np.union1d(rows, np.flatnonzero(excess))


def paper_transcription(problem, tolerance):
    """Section 4.3's restarted run in plain NumPy, with the projector onto V formed beforehand."""
    A, x_box, y_box = problem.A, bounds(problem, "x"), bounds(problem, "y")
    (m, n), alpha, c, count, window = A.shape, 0.99, 100.0, 5, 20
    Z = np.hstack([A, -np.eye(m)])
    projector = np.eye(n + m) - Z.T @ np.linalg.solve(Z @ Z.T, Z)
    tumours = [problem.regions[objective.target].index for objective in problem.objectives]
    operators = [np.array([D.toarray() for D in differences(problem.y_shape, t)]) for t in tumours]

    def values(y):
        pairs = zip(operators, tumours, strict=True)
        return np.array([np.linalg.norm(D @ y[t], axis=0).sum() for D, t in pairs])

    def descent(y):
        v = np.zeros(m)
        for D, t in zip(operators, tumours, strict=True):
            lengths = np.linalg.norm(change := D @ y[t], axis=0)
            gradient = (change / np.where(lengths > 0, lengths, 1)).ravel() @ D.reshape(-1, t.size)
            v[t] = -gradient / (np.linalg.norm(gradient) or 1)
        return v

    x = np.random.default_rng(0).uniform(*x_box)
    y, ell, iteration = A @ x, -1, 0
    while (
        np.linalg.norm(x - np.clip(x, *x_box)) + np.linalg.norm(y - np.clip(y, *y_box)) > tolerance
    ):
        ceiling = values(y)
        for _ in range(count):
            v, ell = descent(y), ell + 1
            while (values(y + c * alpha**ell * v) > ceiling).any():
                ell += 1
            y = y + c * alpha**ell * v
        iteration += 1
        if iteration % window == 0:
            ell = iteration // window
        x, y = np.split(projector @ np.r_[np.clip(x, *x_box), np.clip(y, *y_box)], [n])
    return x, None
