"""Each method against SupPy's on tg119-small: python benchmarks/suppy_methods.py [PROBLEM.toml]

Both take the same iterations from x = 0, each followed by clipping x to its bounds. Our time is
that of a whole `solve` on all rows, with its setup and the proximity of every iterate. SupPy's is
that of its iterations alone, on the rows that have entries and bounds.
"""

import sys
import time
import warnings

import numpy as np
import scipy.sparse as sp
import suppy.feasibility as peer
from suppy.projections import BoxProjection

import supersplit as ss
from cases import case

SWEEPS, ITERATIONS, GROUPS = 20, 100, 4
TARGETS = {SWEEPS: 20, ITERATIONS: 1}


def pairings(problem):
    """(our method, the problem, the iterations, a function that sets SupPy's step up)."""
    x, y = problem.model.x, problem.model.y
    bounded = np.isfinite(y.lower) | np.isfinite(y.upper)
    rows = np.flatnonzero(bounded & (abs(problem.A).sum(axis=1) > 0))
    A = sp.csr_array(problem.A[rows], dtype=np.float64)

    def with_bounds(lower, upper):
        block = ss.Block("rows", "y", rows)
        return ss.Problem(
            problem.A, [ss.Box(x.lower, x.upper, on="x"), ss.Box(lower, upper, on=block)]
        )

    slabs = A, y.lower[rows], y.upper[rows]
    # SupPy's ARM skips a row with one bound, and its Kaczmarz and DROP take only equations.
    floor = np.maximum(slabs[1], 0)
    dose = A @ np.random.default_rng(0).random(A.shape[1])
    two_sided, equations = with_bounds(floor, slabs[2]), with_bounds(dose, dose)
    parts = np.array_split(np.arange(rows.size), GROUPS)
    weights = [np.isin(np.arange(rows.size), part) / part.size for part in parts]

    def cq():
        step = 1 / np.linalg.eigvalsh((A.T @ A).toarray())[-1]
        sets = BoxProjection(x.lower, x.upper), BoxProjection(*slabs[1:])
        algorithm = peer.CQAlgorithm(A, *sets, algorithmic_relaxation=step)
        return lambda point: algorithm.project(point)[0]

    def art3():
        algorithm = peer.SequentialART3plus(*slabs)

        def step(point):
            if not len(algorithm.cs):  # as SupPy's own `solve` does
                algorithm.cs = algorithm.initial_cs.copy()
            return algorithm.project(point)

        return step

    def of(name, *arguments):
        return lambda: getattr(peer, name)(*arguments).project

    return [
        ("kaczmarz", equations, SWEEPS, of("KaczmarzMethod", A, dose)),
        ("ams", problem, SWEEPS, of("SequentialAMSHyperslab", *slabs)),
        ("sequential", problem, SWEEPS, of("SequentialAMSHyperslab", *slabs)),
        ("string-averaged", problem, SWEEPS, of("StringAveragedAMSHyperslab", *slabs, parts)),
        ("arm", two_sided, SWEEPS, of("SequentialARM", A, floor, slabs[2])),
        ("art3+", problem, SWEEPS, art3),
        ("cimmino", problem, ITERATIONS, of("SimultaneousAMSHyperslab", *slabs)),
        ("simultaneous", problem, ITERATIONS, of("SimultaneousAMSHyperslab", *slabs)),
        ("block-iterative", problem, ITERATIONS, of("BlockIterativeAMSHyperslab", *slabs, weights)),
        ("drop", equations, ITERATIONS, of("DROPHyperplane", sp.csr_matrix(A), dose)),
        (
            "extrapolated-landweber",
            problem,
            ITERATIONS,
            of("ExtrapolatedLandweberHyperslab", *slabs),
        ),
        ("adaptive-landweber", problem, ITERATIONS, of("AdaptiveStepLandweberHyperslab", *slabs)),
        ("cq", problem, ITERATIONS, cq),
    ]


def ours(method, problem, count):
    began = time.perf_counter()
    result = ss.solve(problem, method=method, tolerance=0, max_iterations=count)
    return time.perf_counter() - began, result.x


def theirs(step, problem, count):
    x, began = np.zeros(problem.shape[1]), time.perf_counter()
    for _ in range(count):
        x = problem.model.x.clip(step(x))
    return time.perf_counter() - began, x


def best_of(repeats, run):
    return min((run() for _ in range(repeats)), key=lambda timed: timed[0])


def compare(method, problem, count, set_up):
    """Prints one line, and says whether the target is met."""
    our_time, x = best_of(3, lambda: ours(method, problem, count))  # the first may compile
    their_time, expected = best_of(
        1 if count == SWEEPS else 2, lambda: theirs(set_up(), problem, count)
    )
    ratio, gap = their_time / our_time, np.linalg.norm(x - expected) / np.linalg.norm(expected)
    met = ratio >= TARGETS[count] and gap < 1e-5
    print(
        f"{method:23}{count:10}{1e3 * our_time / count:10.2f}{1e3 * their_time / count:10.2f}"
        f"{ratio:8.1f}{TARGETS[count]:8}{gap:12.0e}{'' if met else '  MISSED'}"
    )
    return met


def main():
    warnings.filterwarnings("ignore", module="suppy")
    problem = ss.load(sys.argv[1] if len(sys.argv) > 1 else case("tg119-small") / "feasible.toml")
    print("Milliseconds for each iteration; the difference is that of the last iterates, relative.")
    print(f"{'method':23}iterations      ours     SupPy   ratio  target  difference")
    met = [compare(*pairing) for pairing in pairings(problem)]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
