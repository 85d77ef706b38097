"""Made this folder. With the release and surface.py on PYTHONPATH: record.py CHECKOUT FOLDER"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from surface import documented

import supersplit as ss
from supersplit.core import state
from supersplit.formats.problem_file import save
from supersplit.model.options import Options
from supersplit.operators import ParallelBeam
from supersplit.run.driver import Hooks
from supersplit.studies.study import solver_for
from supersplit_proto.v1 import solver_pb2

OPTIMIZERS = ("lbfgs", "newton", "continuation", "interior-point", "admm", "pdhg")


def problems():
    random = np.random.default_rng(0)
    A = sp.csr_array(random.random((40, 16)) ** 4)
    target, organ = ss.Block("target", "y", range(10)), ss.Block("organ", "y", range(10, 25))
    bounds = [ss.Box(lower=0, on="x"), ss.Box(45, 65, on=target)]
    aims = [ss.Mean(on=organ, name="spare"), ss.SquaredDeviation(55, on=target, name="even")]
    plan = ss.Problem(A, bounds, aims)
    scanner = ParallelBeam((12, 12), 6)
    data = scanner @ np.pad(np.ones((6, 6)), 3) + random.normal(0, 0.1, scanner.shape[0])
    return {
        "plan": plan,
        "wishes": replace(plan, objectives=[aims[0], replace(aims[1], priority=2)]),
        "strict": replace(plan, constraints=[*bounds, ss.Box(upper=5, on=organ)]),
        "scan": ss.Problem(
            scanner,
            [ss.Box(0, 1, on="x"), ss.Ball(data, radius=1.2, on="y")],
            [ss.TotalVariation(on="x")],
        ),
    }


def record(checkout, folder):
    posed, index, arrays = problems(), {}, {}
    runs = [("plan", {"method": name}) for name in OPTIMIZERS]
    runs += [("plan", {"libraries": False}), ("scan", {"method": "pdhg"}), ("scan", {})]
    runs += [("wishes", {"libraries": False}), ("strict", {"loosen": ["box:organ"]})]
    runs += [("plan", {"method": m, "steps": "none"}) for m in ("alternating", "douglas-rachford")]
    for name, problem in posed.items():
        save(problem, folder / name)
    for name, options in runs:
        solver, saved = solver_for(posed[name], Options.merged({}, options)), []
        outcome = solver.run(hooks=Hooks(checkpoint=saved.append, interval=0))
        title = f"{name}, {options}"
        arrays[title] = np.frombuffer(saved[len(saved) * 3 // 4], np.uint8)
        arrays[f"{title} outcome"] = np.frombuffer(state.dumps(outcome), np.uint8)
        ledger = state.loads(saved[len(saved) * 3 // 4])
        best = ledger.findings.best_total if hasattr(ledger, "findings") else np.inf
        index[title] = {
            "problem": name,
            "options": options,
            "best": best if best < np.inf else None,
            "status": outcome.run.status,
            "reason": outcome.run.reason,
            "iterations": outcome.run.iterations,
            "total": outcome.run.total,
        }
    for name in ("plan", "wishes", "strict"):
        ss.solve(posed[name]).save(folder / f"{name}-result")
    saving = {"checkpoint": folder / "cut", "resume": True}
    ss.solve(posed["plan"], libraries=False, max_iterations=8, **saving)
    np.savez_compressed(folder / "checkpoints.npz", **arrays)
    (folder / "checkpoints.json").write_text(json.dumps(index, indent=1) + "\n")
    (folder / "surface.json").write_text(json.dumps(documented(checkout), sort_keys=True) + "\n")
    (folder / "solver.binpb").write_bytes(solver_pb2.DESCRIPTOR.serialized_pb)


if __name__ == "__main__":
    record(*map(Path, sys.argv[1:]))
