"""Treatment plans for a real patient, with default options, beside SciPy's L-BFGS-B.

Times run from the loaded problem to the solver's checked answer, which judging.py then checks
again. A pair is the time of one A x and one A' y by SciPy, in float64 on the body's rows.
For TG-119 against the first release, see the section `release` of defaults.py.
"""

import argparse
import bisect
import copy
import dataclasses
import subprocess
import sys
import time

import numpy as np

import measuring
import peers
import supersplit as ss
from cases import GENERATED, case
from judging import judge
from measuring import mark, pair

# The least totals known. For any other case, a solve to a tenth of the gap stands in.
OPTIMA = {
    "neck-photon": {"penalty": 10680.1, "constrained": 10967.3, "mean": 31.2586},
    "neck-proton": {"penalty": 11102.6},
}
CEILINGS = {"neck-photon": {"tv": 321.0, "goals": 33.0}}
DOSE_VOLUME_TOTAL = 218  # by L-BFGS-B, in 700 iterations from even weights
GAP = 1e-3
EDGE_STEP = 0.05  # Gy: how near the edge of feasibility is found, and how far from it we solve
THINNING = 1.02  # an iterate is kept once this multiple of the last one's time has passed


class Plan:
    """One problem file of a case, and the checks of what a solver says of it."""

    def __init__(self, folder, name, limit):
        self.folder, self.name, self.limit = folder, name, limit
        self.problem = ss.load(folder / f"{name}.toml")
        self.tolerance = self.problem.options["tolerance"]

    def __str__(self):
        return f"  {self.folder.name} {self.name}"

    def solve(self, **options):
        return measuring.timed(self.problem, **{"time_limit": self.limit} | options)

    def total(self, x):
        """By judging.py; inf unless x is feasible."""
        judged = judge(self.problem, x)
        return judged.total if judged.proximity <= self.tolerance and not judged.missed else np.inf

    def least(self, reached):
        known = OPTIMA.get(self.folder.name, {}).get(self.name)
        return min(reached, known or self.total(self.solve(gap=GAP / 10)[0].x))

    def tightened(self, gray):
        """With every bound on the dose moved inward by this much."""

        def moved(term):
            sides = {"lower": gray, "upper": -gray} if term.target != "x" else {}
            bounds = {k: getattr(term, k) for k in sides if getattr(term, k) is not None}
            return dataclasses.replace(term, **{k: v + sides[k] for k, v in bounds.items()})

        plan = copy.copy(self)
        constraints = [moved(term) for term in self.problem.constraints]
        plan.problem = dataclasses.replace(self.problem, constraints=constraints)
        plan.name = f"{self.name}, {gray:.3f} Gy tighter"
        return plan

    def is_refuted(self, result):
        """Farkas' lemma for x >= 0, worked out anew from the certificate's multipliers on y."""
        if result.status != "infeasible":
            return False
        w, support = np.zeros(self.problem.shape[0]), 0.0
        for term, named in zip(self.problem.constraints, result.outline["constraint"], strict=True):
            own = result.certificate.multipliers.get(named["name"])
            if own is not None and term.target != "x":
                own = np.full(own.size, max(own.mean(), 0)) if term.kind == "mean" else own
                w[self.problem.regions[term.target].index] += own
                support += np.sum(own[own > 0] * term.upper)
                support += np.sum(own[own < 0] * term.lower) if (own < 0).any() else 0.0
        A = self.problem.A
        return support < 0 and (A.T @ w >= -1e-9 * (A.T @ np.abs(w))).all()


def said(result, total):
    gap = "no proved gap" if result.gap is None else f"proved gap {result.gap:.3%}"
    return f"{result.status}, {result.reason}, total {total:.6g}, {gap}"


def is_proved(result, total, least):
    """Converged, with a bound that is true and near enough. `least` is known to six digits."""
    if result.reason != "converged" or result.bound is None or total == np.inf:
        return False
    return total - GAP * total <= result.bound <= least * (1 + 1e-5)


def traced(plan):
    """The result, its seconds, and (seconds, x) along the way."""
    trace, problem = [], dataclasses.replace(plan.problem, A=plan.problem.A)

    def keep(progress):
        now = time.perf_counter()
        if not trace or now - began >= THINNING * trace[-1][0]:
            trace.append((now - began, progress.x.copy()))

    began = time.perf_counter()
    result = ss.solve(problem, callback=keep, time_limit=plan.limit)
    seconds = time.perf_counter() - began
    return result, seconds, [*trace, (seconds, result.x)]


def penalty(folder, flags):
    """Photons: within 0.1% 10 times sooner than L-BFGS-B, and proved 4 times sooner. Protons:
    within 1% 10 times sooner, and 0.1% proved in half of that time."""
    plan = Plan(folder, "penalty", flags.limit)
    near, sooner = (0.01, 2) if "proton" in plan.folder.name else (GAP, 4)
    result, seconds, trace = traced(plan)
    total = plan.total(result.x)
    level = (1 + near) * (least := plan.least(total))
    # Bisection ends on an iterate that is within the level. An earlier one may be, too.
    first = bisect.bisect_left(trace, True, key=lambda kept: plan.total(kept[1]) <= level)
    own = trace[first][0] if first < len(trace) else np.inf
    print(f"{plan}: {said(result, total)}, {seconds:.2f} s; within {near:.1%} at {own:.2f} s")
    if flags.no_peer:
        return
    x, curve = peers.lbfgsb_penalty(plan.problem, level, plan.limit)
    peer, reached = curve[-1][0], plan.total(x) <= level * (1 + 1e-12)
    print(
        f"    L-BFGS-B: {'' if reached else 'NOT '}within {near:.1%} of {least:.6g}",
        f"after {peer:.1f} s and {len(curve)} evaluations",
        f"\n    {peer / own:.1f} times sooner: {mark(peer >= 10 * own)};",
        f"ended {peer / seconds:.1f} times sooner:",
        mark(peer >= sooner * seconds and is_proved(result, total, least)),
    )


def _optimum(plan, least, most=100):
    result, seconds = plan.solve()
    total, pairs = plan.total(result.x), seconds / pair(plan.folder)
    passed = pairs <= most and is_proved(result, total, least(total))
    print(f"{plan}: {said(result, total)}, {seconds:.2f} s, {pairs:.0f} pairs: {mark(passed)}")


def bounded(folder, flags):
    """`constrained` and `mean` end converged, within 0.1%, in 100 pairs."""
    for name in ("constrained", "mean"):
        plan = Plan(folder, name, flags.limit)
        _optimum(plan, plan.least)


def _edge(plan):
    """A tightening that can be met and one that cannot, by bisection on rechecked verdicts."""
    low, high = 0.0, 6.0  # at 6 Gy a target's lower bound meets the body's upper one
    while high - low > EDGE_STEP:
        trial = plan.tightened(middle := (low + high) / 2)
        result, _ = trial.solve(steps="none")
        if trial.total(result.x) < np.inf:
            low = middle
        elif trial.is_refuted(result):
            high = middle
        else:
            print(f"{trial}: no verdict, so the edge is taken to be here")
            return middle, middle
    print(f"{plan}: the edge is {low:.3f} to {high:.3f} Gy tighter")
    return low, high


def edge(folder, flags):
    """`constrained`, barely feasible and a little beyond that: each is settled in 200 pairs."""
    plan = Plan(folder, "constrained", flags.limit)
    low, high = _edge(plan) if flags.edge is None else (flags.edge, flags.edge)
    _optimum(plan.tightened(low - EDGE_STEP), lambda total: total, 200)
    beyond = plan.tightened(high + EDGE_STEP)
    result, seconds = beyond.solve()
    pairs = seconds / pair(plan.folder)
    passed = beyond.is_refuted(result) and pairs <= 200
    print(f"{beyond}: {result.status}, {seconds:.2f} s, {pairs:.0f} pairs: {mark(passed)}")


def goals(folder, flags):
    """`tv` and `goals` end by themselves, feasible, in 300 pairs, at a low total."""
    for name in ("tv", "goals"):
        plan = Plan(folder, name, flags.limit)
        result, seconds = plan.solve()
        total, pairs = plan.total(result.x), seconds / pair(plan.folder)
        ceiling = CEILINGS.get(plan.folder.name, {}).get(name, sys.float_info.max)
        passed = result.reason in ("converged", "stalled") and pairs <= 300 and total <= ceiling
        print(f"{plan}: {said(result, total)}, {seconds:.2f} s, {pairs:.0f} pairs: {mark(passed)}")


def dose_volume(folder, flags):
    """Dose-volume objectives on tg119-small reach what L-BFGS-B does, whatever the case."""
    aims = [
        ss.DoseVolumePenalty(50, on="target", at_least=0.95, weight=1000),
        ss.DoseVolumePenalty(53, on="target", at_most=0.1, weight=1000),
        ss.DoseVolumePenalty(25, on="core", at_most=0.1, weight=300),
        ss.SquaredOverdose(40, on="body", weight=100),
    ]
    small = ss.load(case("tg119-small") / "feasible.toml")
    problem = ss.Problem(small.A, [ss.Box(lower=0, on="x")], aims, blocks=small.blocks)
    total = ss.solve(problem, time_limit=20).total
    print(f"  total {total:.5g}: {mark(total <= DOSE_VOLUME_TOTAL)}")


def stopped(folder, flags):
    """Stopped at a tenth of its time or later, `penalty` is no worse than L-BFGS-B by then."""
    plan = Plan(folder, "penalty", flags.limit)
    _, whole = plan.solve()
    _, curve = peers.lbfgsb_penalty(plan.problem, 0.0, whole)
    for limit in whole * np.array([0.1, 0.2, 0.4, 0.7]):
        result, seconds = plan.solve(time_limit=limit)
        total = plan.total(result.x)
        peer = min((value for at, value in curve if at <= seconds), default=curve[0][1])
        print(
            f"{plan}: a limit of {limit:.2f} s ends at {seconds:.2f} s with {total:.6g};",
            f"L-BFGS-B {peer:.6g}: {mark(total <= peer)}",
        )


def memory(folder, flags):
    """The peak is 2.5 times the matrix; ten times the rows take 12 times the time and memory."""
    names = ("penalty", "constrained", "mean", "tv", "goals")
    paths = [folder / f"{name}.toml" for name in names]
    measuring.memory(paths, flags.copies, time_limit=flags.limit)


def busy(folder, flags):
    """While another program keeps one core busy, a solve takes at most about twice as long."""
    for name in ("penalty", "constrained"):
        plan = Plan(folder, name, flags.limit)
        _, alone = plan.solve()
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                result, beside = plan.solve()
            finally:
                other.kill()
        passed = beside <= 2.2 * alone and result.reason == "converged"
        print(f"{plan}: {alone:.2f} s alone, {beside / alone:.2f} times that: {mark(passed)}")


SECTIONS = [penalty, bounded, edge, goals, dose_volume, stopped, memory, busy]


def main():
    known = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(known)}; by default all")
    parser.add_argument(
        "--case", action="append", help=f"a folder, or the name of one in {GENERATED}"
    )
    parser.add_argument("--limit", type=float, default=300.0, help="the most seconds of a solve")
    parser.add_argument("--no-peer", action="store_true", help="leave L-BFGS-B out of `penalty`")
    parser.add_argument("--edge", type=float, help="the tightening in Gy at the edge, if known")
    parser.add_argument("--copies", type=int, default=10, help="how often `memory` stacks the rows")
    flags = parser.parse_args()
    if unknown := set(flags.sections) - set(known):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    sys.stdout.reconfigure(line_buffering=True)
    measuring.warm_up()
    for name in flags.sections or known:
        print(f"\n== {name}: {' '.join(known[name].__doc__.split())}")
        usual = (
            ["neck-photon", "neck-proton"] if name in ("penalty", "stopped") else ["neck-photon"]
        )
        for folder in map(case, flags.case or usual):
            known[name](folder, flags)


if __name__ == "__main__":
    main()
