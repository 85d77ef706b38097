"""What the benchmarks share: where the cases are, clocks, peak memory and fresh processes.

Memory is the peak beyond what was resident before, and needs Linux with glibc.
"""

import dataclasses
import json
import os
import subprocess
import sys
import time
import timeit
from functools import cache

import numpy as np
import scipy.sparse as sp

import supersplit as ss
from cases import GENERATED as GENERATED
from peak import reset_peak, resident
from supersplit import gallery


def warm_up():
    """Compiles, or loads, the kernels."""
    ss.solve(gallery.build("planning"))
    ss.solve(gallery.build("paper-imrt", 8))
    ss.Problem(sp.csr_array(np.ones((1000, 2001), np.float32))).operator @ np.ones(2001)


def timed(problem, **options):
    """The result, and the seconds from the problem as just loaded, with nothing cached."""
    problem = dataclasses.replace(problem, A=problem.A)
    began = time.perf_counter()
    result = ss.solve(problem, **options)
    return result, time.perf_counter() - began


@cache
def pair(folder):
    """The seconds of one A x and one A' y by SciPy, in float64 on the body's rows."""
    A = ss.load(folder / "feasible.toml").A[np.load(folder / "body.npy")].astype(np.float64)
    x, y = np.ones(A.shape[1]), np.ones(A.shape[0])
    return np.median(timeit.repeat(lambda: (A @ x, A.T @ y), number=1, repeat=7))


def mark(passed):
    return "pass" if passed else "MISS"


def stacked(problem, copies):
    """Copies of the rows, slightly scaled so that none repeats another, built in place."""
    A, (m, n), steps = problem.A, problem.shape, np.arange(copies)[:, None]
    data = (A.data * (1 + 1e-4 * steps).astype(A.dtype)).ravel()
    starts = np.append(0, A.indptr[1:] + A.nnz * steps)
    starts = starts.astype(A.indptr.dtype if data.size < 2**31 else np.int64)
    A = sp.csr_array((data, np.tile(A.indices, copies), starts), shape=(copies * m, n))
    blocks = [ss.Block(b.name, "y", (b.indices + m * steps).ravel()) for b in problem.blocks]
    return dataclasses.replace(problem, A=A, blocks=blocks, y_shape=None)


def footprint(path, copies, options):
    """Seconds of a solve, its peak MB with the matrix, the matrix's MB, and why it stopped."""
    warm_up()
    before = reset_peak()
    problem = ss.load(path)
    if copies > 1:
        problem = stacked(problem, copies)
        reset_peak()
    result, seconds = timed(problem, **options)
    peak = resident("VmHWM") - before
    if seconds < 1:
        seconds = min(seconds, timed(problem, **options)[1])
    return seconds, peak, (problem.A.data.nbytes + problem.A.indices.nbytes) / 2**20, result.reason


def least_seconds(path, options):
    """Of up to five solves, the first of which may compile."""
    problem, times = ss.load(path), []
    while len(times) < 2 or (len(times) < 5 and sum(times) < 6):
        times.append(timed(problem, **options)[1])
    return min(times)


def first_seconds(path, options):
    return timed(ss.load(path), **options)[1]


def in_new_process(function, *arguments, **environment):
    """Call a function of this module."""
    call = [function.__name__, json.dumps(arguments, default=str)]
    printed = subprocess.check_output(
        [sys.executable, __file__, *call], env=os.environ | environment
    )
    return json.loads(printed)


def memory(paths, copies=10, **options):
    """Print each problem's peak, and the growth of the first when its rows are stacked."""
    figures = [in_new_process(footprint, path, 1, options) for path in paths]
    for path, (seconds, peak, matrix, reason) in zip(paths, figures, strict=True):
        print(
            f"  {path.parent.name} {path.stem}: {reason} in {seconds:.3f} s, {peak:.0f} MB,",
            f"{peak / matrix:.2f} times the matrix: {mark(peak <= 2.5 * matrix)}",
            flush=True,
        )
    if copies > 1:
        seconds, peak, _, reason = in_new_process(footprint, paths[0], copies, options)
        growth = seconds / figures[0][0], peak / figures[0][1]
        print(
            f"  {paths[0].stem} stacked {copies} times: {reason}, time x {growth[0]:.1f},",
            f"memory x {growth[1]:.1f}:",
            mark(max(growth) <= 1.2 * copies and reason == "converged"),
        )


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
