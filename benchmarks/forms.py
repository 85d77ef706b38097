"""The same problem written in several ways. Target: the slowest takes at most twice the quickest.

A plan is given as one matrix, as a stack of its halves or of its beams, and with 1e20 for "no
bound". A scan is given with a named projector, and with that projector's stored entries.
"""

import argparse
import itertools
from dataclasses import replace

import numpy as np

import supersplit as ss
from cases import case
from ladders import quickest
from measuring import mark, warm_up
from supersplit import gallery
from supersplit.operators import Stack

PLANS = [
    *(f"tg119-photon/{name}" for name in ("feasible", "mean", "tv")),
    *(f"neck-photon/{name}" for name in ("feasible", "penalty", "constrained", "mean")),
]
BEAMS = 9
MOST_RATIO = 2


def spans(size, count):
    return [slice(*ends) for ends in itertools.pairwise(np.linspace(0, size, count + 1, dtype=int))]


def with_large_bounds(term):
    if not isinstance(term, ss.Box):
        return term
    return replace(term, lower=np.maximum(term.lower, -1e20), upper=np.minimum(term.upper, 1e20))


def plan_forms(problem):
    A, (m, n) = problem.operator.matrix, problem.shape
    yield "one matrix", problem
    yield "vertical", replace(problem, A=Stack([A[rows] for rows in spans(m, 2)]))
    yield "horizontal", replace(problem, A=Stack([A[:, c] for c in spans(n, BEAMS)], "horizontal"))
    yield "1e20", replace(problem, constraints=list(map(with_large_bounds, problem.constraints)))


def scan_forms(problem):
    A = problem.operator
    yield "named", problem
    yield "stored", replace(problem, A=A.entries().matrix, x_shape=A.x_shape, y_shape=A.y_shape)


def compare(name, forms, limit):
    print(name, flush=True)
    times, reasons = [], set()
    for form, problem in forms:
        result, seconds = quickest(problem, time_limit=limit)
        times.append(seconds)
        reasons.add(result.reason)
        print(
            f"  {form:12}{result.reason:12}total {result.total:<12.6g}{seconds:8.2f} s",
            f"{result.products:7} products  {result.choices.get('methods', '')}",
            flush=True,
        )
    ratio = max(times) / min(times)
    passed = ratio <= MOST_RATIO and reasons == {"converged"}
    print(f"  the slowest takes {ratio:.2f} times the quickest: {mark(passed)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plans", nargs="*", default=PLANS, help="each as CASE/PROBLEM")
    parser.add_argument(
        "--scans", nargs="*", type=int, default=[64, 128, 256], help="pixels across"
    )
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each solve")
    flags = parser.parse_args()
    warm_up()
    for plan in flags.plans:
        folder, _, name = plan.rpartition("/")
        compare(plan, plan_forms(ss.load(case(folder) / f"{name}.toml")), flags.time_limit)
    for size in flags.scans:
        compare(f"ct, {size} x {size}", scan_forms(gallery.build("ct", size)), flags.time_limit)


if __name__ == "__main__":
    main()
