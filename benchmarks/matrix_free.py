"""Time and memory from 1 to 10 million unknowns: python benchmarks/matrix_free.py [CASE...]

Each run has a process of its own. Its memory is the peak resident size, with the problem's data,
less that after a tiny solve, which has loaded the libraries. A vector is 8 bytes an unknown.
"""

import math
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

import supersplit as ss
from supersplit import gallery
from supersplit.gallery.imaging import head

SIZES = (10**6, 10**7)
GROWTH, VECTORS = 12, 40


def smoothing(size):
    """Bounds on x and on a moving average of it, which SciPy's LinearOperator computes."""

    def average(x):
        return np.convolve(x, [0.25, 0.5, 0.25], "same")

    data = average(np.random.default_rng(0).random(size))
    A = LinearOperator((size, size), average, average, dtype=np.float64)
    return ss.Problem(A, [ss.Box(0, 1, on="x"), ss.Box(data - 0.05, data + 0.05, on="y")])


def deblurring(size):
    """From a feasible start, so that at every size all iterations go to lowering the TV."""
    side = round(math.sqrt(size))
    return replace(gallery.build("deblurring", side), options={"start": head(side)})


CASES = {
    "smoothing": (smoothing, {"tolerance": 0.01}),
    "deblurring": (deblurring, {"max_iterations": 3}),
}


def peak_bytes():
    scale = 1 if sys.platform == "darwin" else 1024
    return scale * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(case, size):
    make, options = CASES[case]
    ss.solve(make(10**4), **options)
    before = peak_bytes()
    result = ss.solve(make(size), **options)
    return result.runs[0], peak_bytes() - before


def main():
    spawn = multiprocessing.get_context("spawn")
    for case in sys.argv[1:] or CASES:
        print(f"{case}, with {CASES[case][1]}")
        figures = []
        for size in SIZES:
            with ProcessPoolExecutor(1, spawn) as pool:
                run, memory = pool.submit(measure, case, size).result()
            figures.append((run.seconds / run.iterations, memory))
            print(
                f"  {size:10,} unknowns: {run.status} after {run.iterations} iterations and "
                f"{run.products} products, {1e3 * figures[-1][0]:.0f} ms an iteration, "
                f"{memory / 1e6:.0f} MB = {memory / 8 / size:.0f} vectors (target {VECTORS})"
            )
        slower, larger = np.divide(*figures[::-1])
        print(f"  time grows {slower:.1f}-fold and memory {larger:.1f}-fold (target {GROWTH})")


if __name__ == "__main__":
    main()
