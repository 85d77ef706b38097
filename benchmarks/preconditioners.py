"""One projection onto V for the gradient on a 512 x 512 grid: python benchmarks/preconditioners.py

Each run is one iteration of `alternating` through `solve`, so its time includes choosing the
preconditioner and setting it up.
"""

import sys
import time

import numpy as np

import supersplit as ss
from supersplit.operators import FiniteDifferences

SIDE, TARGET = 512, 20


def run(A, preconditioner):
    field = np.random.default_rng(0).standard_normal(A.shape[0])
    problem = ss.Problem(A, [ss.Box(field, field, on="y")])
    began = time.perf_counter()
    result = ss.solve(
        problem, method="alternating", max_iterations=1, preconditioner=preconditioner
    )
    return time.perf_counter() - began, result


def main():
    for small in (FiniteDifferences((9, 9)), FiniteDifferences((9, 9)).entries().matrix):
        run(small, "amg")  # loads the libraries
    named = FiniteDifferences((SIDE, SIDE), spacing=1 / SIDE)
    met = True
    for form, A in {"named": named, "stored": named.entries().matrix}.items():
        (slow, plain), (quick, auto) = run(A, "none"), run(A, "auto")
        fewer = plain.cg_iterations / auto.cg_iterations
        apart = np.linalg.norm(auto.x - plain.x) / np.linalg.norm(plain.x)
        print(f"{form} operator; auto chose {auto.choices}; the points differ by {apart:.0e}")
        print(f"  none: {plain.cg_iterations:5} CG iterations, {slow:.2f} s")
        print(f"  auto: {auto.cg_iterations:5} CG iterations, {quick:.2f} s")
        print(f"  {fewer:.0f} times fewer (target {TARGET}), {slow / quick:.1f} times as fast (1)")
        met &= fewer >= TARGET and quick < slow
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
