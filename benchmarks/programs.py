"""The Netlib and Maros-Meszaros models, beside HiGHS and Clarabel in the same run.

Target: each ends within 0.1% of its optimum, or is proved infeasible, within 3 s plus three times
the library's time. With --own: nothing false is said, and 85% of Netlib is solved in 10 s each.
"""

import argparse
import sys
from collections import Counter
from time import perf_counter

import numpy as np
import scipy.io

import exact
import supersplit as ss
from cases import case
from judging import proximity
from measuring import mark

SETS = {
    "feasible": ("netlib", "feasible/*.mps*"),
    "infeasible": ("netlib", "infeasible/*.mps*"),
    "maros-meszaros": ("maros-meszaros", "*.mat"),
}
GAP = 1e-3
ORACLE_ERROR = 1e-5, 1e-8  # a library's optimum may itself be off by this share, and this amount
OWN_SECONDS, OWN_SHARE = 10.0, 0.85


def models(*sets):
    """Name -> file, for these sets or for all."""
    places = (SETS[name] for name in sets or SETS)
    paths = (path for name, pattern in places for path in sorted(case(name).glob(pattern)))
    return {path.name.split(".")[0]: path for path in paths}


def load(name):
    path = models()[name]
    if path.suffix != ".mat":
        return ss.load(path)
    model = scipy.io.loadmat(path)
    q, r, lower, upper = (model[key].astype(float).ravel() for key in "qrlu")
    m = lower.size - q.size  # the last rows are the identity, and hold the bounds on x
    return ss.Problem(
        model["A"].tocsr()[:m],
        [ss.Box(lower[m:], upper[m:], on="x"), ss.Box(lower[:m], upper[:m], on="y")],
        [ss.Linear(q, constant=r[0], on="x"), ss.Quadratic(model["P"], on="x")],
    )


def judged(problem, result, least):
    """FALSE, solved or unsolved. A model that is infeasible by less than the tolerance is solved
    by either verdict."""
    size = abs(least) if np.isfinite(least) else 0.0
    error = ORACLE_ERROR[0] * size + ORACLE_ERROR[1]
    # The sums of a row round differently in SciPy's product.
    rounding = 8 * np.finfo(float).eps * np.linalg.norm(abs(problem.A) @ np.abs(result.x))
    near = proximity(problem, result.x) <= result.options["tolerance"] + rounding
    above = result.total - least > GAP * abs(result.total) + error
    if (
        (result.status == "feasible" and not near)
        or (result.status == "infeasible" and least < np.inf)
        or (result.reason == "unbounded" and np.isfinite(least))
        or (result.reason == "converged" and above)
        or (result.bound is not None and result.bound > least + error)
    ):
        return "FALSE"
    if least == np.inf:
        return "unsolved" if result.status == "unfinished" else "solved"
    close = result.reason == "converged" and abs(result.total - least) <= GAP * size
    return "solved" if close else "unsolved"


def race(name, own):
    problem = load(name)
    quadratic = any(term.kind == "quadratic" for term in problem.objectives)
    least, peer = (exact.clarabel if quadratic else exact.highs)(problem, problem.A)
    limit = OWN_SECONDS if own else 3 + 3 * peer
    began = perf_counter()
    result = ss.solve(problem, time_limit=limit, **({"libraries": False} if own else {}))
    seconds = perf_counter() - began
    outcome = judged(problem, result, least)
    outcome = "late" if outcome == "solved" and seconds > limit else outcome
    off = f"{(result.total - least) / abs(least):+.4%}" if np.isfinite(least) and least else ""
    print(
        f"{name:10}{outcome:9}{result.status:11}{result.reason:16}{least:14.7g}{off:>12}",
        f"proximity {result.proximity:7.1g} {seconds:6.2f} s of {limit:5.1f},",
        f"{'Clarabel' if quadratic else 'HiGHS'} {peer:.3f} s",
        flush=True,
    )
    return outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"models, or sets: {', '.join(SETS)}")
    parser.add_argument("--own", action="store_true", help="without HiGHS and Clarabel")
    flags = parser.parse_args()
    if unknown := set(flags.names) - {*SETS, *models()}:
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    names = [m for name in flags.names or SETS for m in (models(name) if name in SETS else [name])]
    warm = ss.Problem(np.ones((1, 2)), [ss.Box(1, 2, on="y")], [ss.SquaredNorm(on="x")])
    ss.solve(warm)  # loads the kernels
    outcomes = {name: race(name, flags.own) for name in names}
    tally = Counter(outcomes.values())
    passed = tally["solved"] == len(outcomes)
    if flags.own:
        netlib = [outcomes[name] for name in models("feasible", "infeasible") if name in outcomes]
        print(f"Netlib: {netlib.count('solved')} of {len(netlib)} solved")
        passed = not tally["FALSE"] and netlib.count("solved") >= OWN_SHARE * len(netlib)
    print(f"{dict(tally)}: {mark(passed)}")
    return not passed


if __name__ == "__main__":
    sys.exit(main())
