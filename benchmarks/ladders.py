"""Time along ladders of sizes, each 1.5 times the last, with default options.

Targets: no step takes over 3 times the one before, or under half. With --methods, `auto` takes at
most twice the time of the quickest method by name that converges.
"""

import argparse
import math
from functools import cache

import supersplit as ss
from cases.families import FAMILIES, draw
from measuring import mark, timed
from supersplit import gallery
from supersplit.methods.base import OPTIMIZERS

STEP = 1.5
LEAST_RATIO, MOST_RATIO = 0.5, 3
MOST_BEHIND = 2  # times the quickest method by name
REPEATS, REPEAT_SECONDS = 3, 2  # a quick solve is repeated, and the least time counts
LADDERS = [*(name for name in FAMILIES if name != "minimax"), "deblurring"]  # its x is fixed
USUAL = ["transport", "flow", "lasso", "nonnegative", "obstacle", "control", "deblurring"]


@cache
def full_size(family):
    """Its unknowns at scale 1."""
    return draw(family, 0).A.shape[1]


def build(family, unknowns, seed):
    if family == "deblurring":
        return gallery.build(family, round(math.sqrt(unknowns)))
    return draw(family, seed, unknowns / full_size(family)).problem()


def quickest(problem, **options):
    """The result, and the least seconds. The first solve may compile, so it never stands alone."""
    result, first = timed(problem, **options)
    times = []
    while result.reason != "time-limit" and len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        result, seconds = timed(problem, **options)
        times.append(seconds)
    return result, min([first, *times])


def against(problem, seconds, methods):
    """A method is given the time that `auto` took, since only a quicker one matters."""
    times = {}
    for method in methods:
        try:
            timed(problem, method=method, time_limit=seconds)  # may be spent on compiling
            result, own = quickest(problem, method=method, time_limit=seconds)
        except ss.InputError:  # it does not take such a problem
            continue
        if result.reason == "converged":
            times[method] = own
    if not times:
        return "no method by name is quicker: pass"
    best = min(times, key=times.get)
    return f"{seconds / times[best]:.1f} times {best}: {mark(seconds <= MOST_BEHIND * times[best])}"


def climb(family, flags):
    print(family, flush=True)
    before = None
    for rung in range(1 + int(math.log(flags.most / flags.least, STEP)))[::-1]:
        problem = build(family, flags.most / STEP**rung, flags.seed)
        result, seconds = quickest(problem, time_limit=flags.time_limit)
        said = [f"{problem.shape[1]:9,} {result.reason:12}{seconds:8.3f} s"]
        if before:
            ratio = seconds / before
            said.append(f"x {ratio:.2f}: {mark(LEAST_RATIO <= ratio <= MOST_RATIO)}")
        if flags.methods is not None:
            said.append(against(problem, seconds, flags.methods or OPTIMIZERS.entries()))
        print(*said, result.choices.get("methods", ""), sep="  ", flush=True)
        if result.reason == "time-limit":
            break
        before = seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=LADDERS, default=USUAL)
    parser.add_argument("--least", type=int, default=300, help="unknowns")
    parser.add_argument("--most", type=int, default=100_000, help="unknowns")
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each solve")
    parser.add_argument("--methods", nargs="*", help="to compare with; alone, every optimizer")
    flags = parser.parse_args()
    for family in flags.families:
        climb(family, flags)


if __name__ == "__main__":
    main()
