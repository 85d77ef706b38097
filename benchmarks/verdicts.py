"""Verdicts on random problems whose truth is planted. Target: none is false, and 95% get one.

Prints a line for each contradiction and each missing verdict; `random_problems.draw(seed)` gives
that problem. A lax verdict is true only by the default tolerance, which lets x gain over 1%.
"""

import argparse
import dataclasses
import sys
import time
from collections import Counter

import numpy as np

import exact
import supersplit as ss
from random_problems import FAMILIES, contradictions, draw, has_verdict, is_lax, proximity

LEAST_SHARE = 0.95


def solved(seed, manner, options):
    """The outcome for one seed, and what there is to say of it."""
    drawn = draw(seed, **manner)
    try:
        result = ss.solve(drawn.problem, **options)
    except Exception as error:
        return "FALSE", f"{drawn}: raised {error!r}"
    if found := contradictions(drawn, result):
        return "FALSE", f"{drawn}: {'; '.join(found)}"
    said = (
        f"{drawn}: {result.status}, {result.reason} after {result.iterations} iterations, "
        f"proximity {result.proximity:.2g} of {result.options['tolerance']:.2g}, "
        f"total {result.total:.6g} against {drawn.least:.6g}"
    )
    return "none" if not has_verdict(result) else "lax" if is_lax(drawn, result) else "right", said


def confirmed(seed):
    """Whether an exact solver finds the truth in the well-scaled problem, and scaling keeps it."""
    drawn, scaled = draw(seed, scaled=False), draw(seed, plain=True)
    problem = drawn.problem
    if drawn.truth == "infeasible":  # it may have a ray too, which a library would report instead
        problem = dataclasses.replace(problem, objectives=[])
    least, _ = (exact.highs if drawn.family == "linear" else exact.clarabel)(problem, drawn.A)
    agrees = np.isclose(least, drawn.least, rtol=1e-5, atol=1e-5)
    if drawn.truth == "capped":
        agrees |= -np.inf < least < drawn.least
    else:
        agrees &= np.isclose(scaled.least / scaled.unit, drawn.least)
    agrees &= (proximity(scaled, scaled.x) > 0) == (drawn.truth == "infeasible")
    outcome = "right" if agrees else "none" if np.isnan(least) else "FALSE"
    return outcome, f"{drawn}: {least:.9g} against the planted {drawn.least:.9g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="how many problems")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--own", action="store_true", help="without HiGHS and Clarabel")
    parser.add_argument("--wild", action="store_true", help="see random_problems.py")
    parser.add_argument("--plain", action="store_true", help="likewise")
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each problem")
    parser.add_argument("--lax", action="store_true", help="list the lax verdicts too")
    parser.add_argument("--generator", action="store_true", help="check the generator instead")
    flags = parser.parse_args()
    options = {"time_limit": flags.time_limit} | ({"libraries": False} if flags.own else {})
    manner = {"wild": flags.wild, "plain": flags.plain}
    seeds = range(flags.first, flags.first + flags.count * len(FAMILIES))
    seeds = [seed for seed in seeds if FAMILIES[seed % len(FAMILIES)] in flags.families]
    tallies, began = {family: Counter() for family in flags.families}, time.perf_counter()
    for seed in seeds[: flags.count]:
        outcome, said = confirmed(seed) if flags.generator else solved(seed, manner, options)
        tallies[FAMILIES[seed % len(FAMILIES)]][outcome] += 1
        if outcome in ("FALSE", "none") or (outcome == "lax" and flags.lax):
            print(f"{outcome:6}seed {seed}, {said}", flush=True)
    whole = sum(tallies.values(), Counter())
    for name, tally in (tallies | {"all": whole}).items():
        print(f"{name:14}", *(f"{tally[k]:5} {k}" for k in ("right", "lax", "none", "FALSE")))
    share = (whole["right"] + whole["lax"]) / whole.total()
    print(f"{share:.1%} got a true verdict, in {time.perf_counter() - began:.0f} s")
    return bool(whole["FALSE"]) or share < LEAST_SHARE


if __name__ == "__main__":
    sys.exit(main())
