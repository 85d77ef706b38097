"""Table 1: how often each algorithm finds the point of lower norm in two random half-planes.

It takes over a million runs of thousands of iterations on two numbers each, which is too many for
one `solve` a run. So the runs go through a compiled transcription of Algorithm 3, and a sample of
the same runs goes through `solve` as well, and must end at the same points.
"""

import itertools
import math
from pathlib import Path

import numba
import numpy as np

import supersplit as ss

WINDOW = 20
ITERATIONS = 3_000
MARGIN = 1e-3
COLUMNS = ("AP>Sup", "Sup>AP", "AP>Res", "Res>AP", "Sup>Res", "Res>Sup")
PRINTED = {
    0.5: (1.29, 56.17, 0.08, 57.2, 0.01, 16.9),
    0.6: (0.73, 56.63, 0.02, 57.26, 0.001, 10.78),
    0.7: (0.32, 56.96, 0.002, 57.28, 0, 6.1),
    0.8: (0.10, 57.17, 0, 57.29, 0, 2.86),
    0.9: (0.01, 57.27, 0, 57.3, 0, 0.68),
}


def draw(count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit normals and offsets of pairs of half-planes, and a start that is not in both."""
    normals = generator.standard_normal((count, 2, 2))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    offsets = generator.uniform(-1, 0, (count, 2))
    starts, again = np.empty((count, 2)), np.ones(count, bool)
    while again.any():
        starts[again] = generator.uniform(-1, 1, (again.sum(), 2))
        again = (np.einsum("dij,dj->di", normals, starts) <= offsets).all(axis=1)
    return normals, offsets, starts


@numba.njit(parallel=True)
def transcribed(normals, offsets, starts, kernel, window, iterations):
    """Algorithm 3 with N = c = 1. A `window` of 0 never restarts, a `kernel` of 0 is basic."""
    ends = np.empty_like(starts)
    for d in numba.prange(len(starts)):
        x, y = starts[d]
        size = first_size = 1.0 if kernel else 0.0
        for k in range(1, iterations + 1):
            before = x, y
            if size > 1e-17:
                norm = math.sqrt(x * x + y * y)
                while size > 2 * norm:  # a longer step through the origin would raise the norm
                    size *= kernel
                x, y = x - size * x / norm, y - size * y / norm
                size *= kernel
            if window and k % window == 0:
                first_size *= kernel
                size = first_size * kernel
            for i in range(2):
                excess = max(normals[d, i, 0] * x + normals[d, i, 1] * y - offsets[d, i], 0.0)
                x, y = x - excess * normals[d, i, 0], y - excess * normals[d, i, 1]
            if (first_size if window else size) <= 1e-17 and (x, y) == before:
                break  # nothing will move it again
        ends[d, 0], ends[d, 1] = x, y
    return ends


def solved(normals, offsets, start, kernel, window, iterations) -> np.ndarray:
    """One run of `transcribed`, through the public API."""
    sets = [ss.HalfSpace(*pair, on="x") for pair in zip(normals, offsets, strict=True)]
    steps = {"kind": "geometric", "kernel": kernel} if kernel else {"kind": "none"}
    if window:
        steps |= {"kind": "restarted", "window": window}
    problem = ss.Problem(np.eye(2), sets, [ss.SquaredNorm(on="x")])
    limits = {"min_iterations": iterations, "max_iterations": iterations}
    return ss.solve(problem, method="sequential", steps=steps, start=start, **limits).x


def compare(out: Path, quick: bool) -> None:
    count, checks, checked_iterations = (2_000, 1, 100) if quick else (100_000, 4, ITERATIONS)
    generator = np.random.default_rng(0)
    draws = draw(count, generator)
    gaps = []

    def ends(kernel: float, window: int) -> np.ndarray:
        chosen = generator.integers(count, size=checks)
        sample, run = [part[chosen] for part in draws], (kernel, window, checked_iterations)
        for end, *one in zip(transcribed(*sample, *run), *sample, strict=True):
            gaps.append(np.abs(solved(*one, *run) - end).max())
        return transcribed(*draws, kernel, window, ITERATIONS)

    print(f"Per cent of {count:,} draws in which the first is better; the paper's in brackets")
    print("kernel" + "".join(f"{name:>16}" for name in COLUMNS))
    basic, differences = ends(0.0, 0), []
    settled = (np.einsum("dij,dj->di", draws[0], basic) <= draws[1] + 1e-9).all(axis=1)
    for kernel, printed in PRINTED.items():
        norms = np.linalg.norm([basic, ends(kernel, 0), ends(kernel, WINDOW)], axis=2)
        pairs = itertools.combinations(norms, 2)
        wins = 100 * np.array([a < b - MARGIN for pair in pairs for a, b in (pair, pair[::-1])])
        cells = (f"{a:.2f} ({b:g})" for a, b in zip(wins.mean(axis=1), printed, strict=True))
        print(f"{kernel:6}" + "".join(f"{cell:>16}" for cell in cells), flush=True)
        differences.append([part.mean(axis=1) - printed for part in (wins, wins[:, settled])])
    worst, worst_settled = np.abs(differences).max(axis=(0, 2))
    print(f"The largest difference from the paper is {worst:.2f} points.")
    print(
        f"On the {settled.mean():.1%} of draws where AP has converged, it is {worst_settled:.2f}."
    )
    print(f"{len(gaps)} of the runs, repeated with solve(), end within {max(gaps):.0e}.")
    if not max(gaps) < 1e-8:
        raise SystemExit("The transcription and solve() disagree.")
