"""Made this folder. With the release and surface.py on PYTHONPATH: record.py CHECKOUT FOLDER"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from surface import documented

import supersplit as ss
from supersplit import state
from supersplit.driver import Hooks
from supersplit.formats.problem_file import save
from supersplit.methods.base import METHODS
from supersplit.options import Options
from supersplit.solver import Solver
from supersplit_proto.v1 import solver_pb2

SCHEDULES = {
    "alternating": {"kind": "restarted", "kernel": 0.8, "window": 4},
    "auto": {"kind": "geometric", "kernel": 0.9},
    "cq": {"kind": "geometric", "kernel": 0.9, "count": 2},
    "douglas-rachford": {"kind": "adaptive-restarted", "kernel": 0.9},
    "kaczmarz": {"kind": "adaptive", "kernel": 0.9},
    "sart": {"kind": "auto"},
}


def problem(seed, rows, columns, slack, spread, empty=0):
    """Bounds that lie `slack` around a planted point; `spread` makes the columns alike."""
    random = np.random.default_rng(seed)
    A = random.random((rows, columns)) * (random.random((rows, columns)) < 0.5)
    A = A @ (np.eye(columns) + spread * np.ones((columns, columns)))
    y = A @ (random.random(columns) * (random.random(columns) < 0.7))
    target = ss.Block("target", "y", range(12), shape=(3, 4))
    body = ss.Block("body", "y", range(rows))
    constraints = [
        ss.Box(lower=0, on="x"),
        ss.Box(y[:12] - slack, y[:12] + slack, on=target),
        ss.Box(upper=y + slack * (1 + random.random(rows)), on=body),
    ]
    A = np.vstack([A, np.zeros((empty, columns))])  # with many rows, auto takes a working set
    return ss.Problem(sp.csr_array(A), constraints, [ss.TotalVariation(on=target)])


def run(problem, options):
    checkpoints, solver = [], Solver(problem, Options.merged({}, options))
    return solver.run(hooks=Hooks(checkpoint=checkpoints.append, interval=0)), checkpoints


def phase(auto):
    if auto.search is None:
        return "optimality" if auto.lowering else "fallback"
    if auto.split:
        return "feasibility after a restart"
    return "Newton" if auto.search.path else "quasi-Newton"


def record(checkout, folder):
    problems = {"easy": problem(0, 30, 12, 0.05, 0), "hard": problem(1, 150, 16, 1e-3, 3, 3000)}
    # A count that cannot be met, and of which no proof exists, sends auto to its fallback.
    easy = problems["easy"]
    count = ss.DoseVolumeBound(0.5, at_most=0.1, on="body")
    problems["counted"] = replace(easy, constraints=[*easy.constraints, count])
    index, arrays = {"named": {}, "auto": {}}, {}

    def keep(group, name, options, checkpoint, outcome, **facts):
        at = state.loads(checkpoint).iteration
        end = {"iterations": outcome.run.iterations, "reason": outcome.run.reason}
        index[group][name] = {"options": options, "at": at} | end | facts
        arrays[name], arrays[f"{name} x"] = np.frombuffer(checkpoint, np.uint8), outcome.x

    plain = [(method, {"kind": "none"}) for method in sorted(METHODS.entries())]
    for method, steps in [*plain, *SCHEDULES.items()]:
        options = {"method": method, "steps": steps, "tolerance": 1e-4, "seed": 3}
        options |= {"min_iterations": 16, "max_iterations": 16}
        if method == "string-averaged":
            options["order"] = "random"
        outcome, checkpoints = run(easy, options)
        keep("named", f"{method}, {steps['kind']}", options, checkpoints[6], outcome)
    for name, posed in problems.items():
        save(posed, folder / name)
        options = {"tolerance": 1e-5}
        outcome, checkpoints = run(posed, options)
        latest = {phase(state.loads(saved).state): saved for saved in checkpoints}
        for title, saved in latest.items():
            ledger = state.loads(saved)
            points = (ledger.last, ledger.nearest) if ledger.nearest is not None else (ledger.last,)
            facts = {
                "problem": name,
                "status": outcome.run.status,
                "best": None if ledger.best is None else ledger.best_total,
                "proximity": max(posed.model.proximity(x, posed.A @ x) for x in points),
                "total": sum(outcome.run.objectives.values()),
            }
            keep("auto", f"{name}, {title}", options, saved, outcome, **facts)
    refuted = replace(easy, constraints=[*easy.constraints, ss.MeanBound(upper=0.1, on="body")])
    save(refuted, folder / "refuted")
    for name, posed in (("easy", easy), ("refuted", refuted)):
        outcome, _ = run(posed, {"tolerance": 1e-5})
        arrays[f"outcome of {name}"] = np.frombuffer(state.dumps(outcome), np.uint8)
        Solver(posed, Options(tolerance=1e-5)).result([outcome]).save(folder / f"{name}-result")
    np.savez_compressed(folder / "checkpoints.npz", **arrays)
    (folder / "checkpoints.json").write_text(json.dumps(index, indent=1) + "\n")
    (folder / "surface.json").write_text(json.dumps(documented(checkout), sort_keys=True) + "\n")
    (folder / "solver.binpb").write_bytes(solver_pb2.DESCRIPTOR.serialized_pb)


if __name__ == "__main__":
    record(*map(Path, sys.argv[1:]))
