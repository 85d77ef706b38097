"""Twelve large problems of usual kinds, with default options, each beside its best peer.

Targets: each ends `converged` with a proved gap of 0.1%. The geometric mean of the times is at
most the peers', and none is over 4 times its peer's. Memory is within 5 times the data, or the
peer's. With several scales, time grows no faster than the peer's.

`total` and `distance` are worked out by cases/families.py, for us and for the peer alike.
OR-Tools clashes with highspy, so the peers have a Python of their own:

    python -m venv ../peers && ../peers/bin/pip install ortools piqp scikit-learn scipy spgl1
    python benchmarks/large.py --python ../peers/bin/python
"""

import argparse
import itertools
import json
import math
import subprocess
import sys
from statistics import geometric_mean

import large_runs
from measuring import mark

PEERS = {
    "transport": "HiGHS simplex",
    "flow": "HiGHS simplex",
    "cover": "PDLP",
    "lasso": "scikit-learn",
    "dense_lasso": "scikit-learn",
    "nonnegative": "L-BFGS-B",
    "obstacle": "PIQP",
    "margin": "PDLP",
    "portfolio": "PDLP",
    "control": "PIQP",
    "minimax": "HiGHS interior",
    "pursuit": "SPGL1",
}
GAP = 1e-3
MOST_TIME = 4  # times the peer's
MOST_MEMORY = 5  # times the data


def run(python, solver, family, scale, flags):
    """Prints a solver's line and returns its figures; none if it failed."""
    call = [solver, family, flags.seed, scale, flags.time_limit]
    patience = 2 * (flags.time_limit + large_runs.WARM_UP_SECONDS)  # some peers take no limit
    try:
        command = [python, large_runs.__file__, json.dumps(call)]
        printed = subprocess.check_output(command, timeout=patience)
    except subprocess.SubprocessError as error:
        cause = f"exit code {error.returncode}" if hasattr(error, "returncode") else "no end"
        print(f"  {solver:15}failed: {cause}", flush=True)
        return None
    got = json.loads(printed.splitlines()[-1])
    gap = "" if "gap" not in got else "no proof" if got["gap"] is None else f"gap {got['gap']:.3%}"
    print(
        f"  {solver:15}{got['reason']:12}{gap:12}total {got.get('total', math.nan):<13.7g}"
        f"distance {got.get('distance', math.nan):<8.1e}{got['seconds']:8.2f} s"
        f"{got['peak']:7.0f} MB, {got['peak'] / got['data']:.1f} x data  {got.get('methods', '')}",
        flush=True,
    )
    return got


def compare(family, scale, flags):
    """Whether we proved it, and our time over the peer's if both ran."""
    print(f"{family}, scale {scale:g}", flush=True)
    ours = None if flags.only_peers else run(sys.executable, "supersplit", family, scale, flags)
    theirs = None if flags.no_peers else run(flags.python, PEERS[family], family, scale, flags)
    if not ours:
        return False, None
    proved = ours["reason"] == "converged" and ours["gap"] is not None and ours["gap"] <= GAP
    room = max(MOST_MEMORY * ours["data"], theirs["peak"] if theirs else 0)
    said = [f"proof: {mark(proved)}", f"memory: {mark(ours['peak'] <= room)}"]
    if ratio := theirs and ours["seconds"] / theirs["seconds"]:
        said.append(f"{ratio:.2f} times the peer's time: {mark(ratio <= MOST_TIME)}")
    print(f"  {ours['shape'][0]:,} x {ours['shape'][1]:,};", "; ".join(said), flush=True)
    return proved, ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--families", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--scale", nargs="+", type=float, default=[1.0], help="of the size")
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each solve")
    parser.add_argument("--python", default=sys.executable, help="the one that has the peers")
    sides = parser.add_mutually_exclusive_group()
    sides.add_argument("--no-peers", action="store_true")
    sides.add_argument("--only-peers", action="store_true")
    flags = parser.parse_args()
    ratios = {}
    for scale in sorted(flags.scale):
        found = {family: compare(family, scale, flags) for family in flags.families}
        ratios[scale] = {family: ratio for family, (_, ratio) in found.items() if ratio}
        if not flags.only_peers:
            print(f"scale {scale:g}: {sum(p for p, _ in found.values())} of {len(found)} proved")
        if ratios[scale]:
            mean = geometric_mean(ratios[scale].values())
            print(f"  geometric mean of {len(ratios[scale])} ratios {mean:.2f}: {mark(mean <= 1)}")
    for (small, before), (large, after) in itertools.pairwise(ratios.items()):
        for family in (family for family in before if family in after):
            growth = after[family] / before[family]
            print(
                f"{family}, scale {small:g} to {large:g}: time grows {growth:.2f} times as much",
                f"as the peer's: {mark(growth <= 1)}",
            )


if __name__ == "__main__":
    main()
