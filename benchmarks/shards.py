"""One solve on shards, against the same solve in one process.

    python benchmarks/shards.py [memory] [speed] [large] [--case NAME|DIR] [--problems NAME ...]

Each solve runs in a new process, which loads the problem file and starts its own workers. Its
"whole" time includes both, and its "solving" time neither. Memory is the highest resident size
that any one process reached. This needs Linux. For the network, see shards_network.py.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import supersplit as ss
from cases import case
from measuring import mark

GAP = 1e-3
LIMIT_BYTES = 1_500_000_000


def peak_bytes(process):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), 0)


def child(path, options, limit, kill_at):
    """`limit` holds for this process and for each worker, which inherits it."""
    if limit:
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))

    def kill(progress):
        if progress.iteration == kill_at:
            max(psutil.Process().children(), key=peak_bytes).kill()

    began = time.perf_counter()
    try:
        result = ss.solve(ss.load(path), callback=kill if kill_at else None, **options)
    except ss.InputError as error:
        return {"refusal": str(error)}
    names = ("status", "reason", "total", "gap", "iterations", "products", "seconds", "notes")
    figures = {name: getattr(result, name) for name in names}
    return figures | {"whole": time.perf_counter() - began, "driver": peak_bytes(psutil.Process())}


def solve(path, limit=None, kill_at=None, threads=None, **options):
    arguments = json.dumps([str(path), options, limit, kill_at])
    environment = os.environ | ({"SUPERSPLIT_THREADS": str(threads)} if threads else {})
    command, worker = [sys.executable, __file__, "--child", arguments], 0
    with psutil.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            with suppress(OSError, psutil.Error):
                worker = max([worker, *map(peak_bytes, process.children())])
            time.sleep(0.2)
        return json.loads(process.stdout.read()) | {"worker": worker}


def show(label, run):
    gap = "no bound" if run["gap"] is None else f"gap {run['gap']:.1e}"
    print(
        f"  {label}: {run['status']}, {run['reason']}, total {run['total']:.7g}, {gap},",
        f"{run['iterations']} iterations, {run['products']} products;",
        f"whole {run['whole']:.1f} s, solving {run['seconds']:.1f} s;",
        f"driver {run['driver'] / 1e6:.0f} MB, largest worker {run['worker'] / 1e6:.0f} MB",
        flush=True,
    )


def largest(run):
    return max(run["driver"], run["worker"])


def agree(one, other):
    proved = all(run["gap"] is not None and run["gap"] <= GAP for run in (one, other))
    near = abs(one["total"] - other["total"]) <= GAP * abs(one["total"])
    return proved and near and (one["status"], one["reason"]) == (other["status"], other["reason"])


def memory(paths):
    for path in paths:
        show(f"{path.stem}, one process", whole := solve(path))
        show(f"{path.stem}, four shards", split := solve(path, shards=4))
        share, slower = largest(split) / largest(whole), split["whole"] / whole["whole"]
        print(
            f"    same proved gap: {mark(agree(whole, split))};",
            f"memory {share:.0%}: {mark(share <= 0.55)};",
            f"whole time x {slower:.2f}: {mark(slower <= 2.5)}",
        )


def speed(paths):
    for path in paths:
        show(f"{path.stem}, one thread", whole := solve(path, threads=1))
        show(f"{path.stem}, two one-thread shards", split := solve(path, threads=1, shards=2))
        for name, key in (("solving", "seconds"), ("whole", "whole")):
            ratio = whole[key] / split[key]
            print(f"    {name} {ratio:.2f} times as fast: {mark(ratio >= 1.5)}")


def write_large(folder, rows=1_000_000, columns=2_000, width=500):
    """Like a treatment plan: each row is a bell over some columns, and every 50th is a target."""
    generator, step = np.random.default_rng(0), 10_000
    firsts = np.linspace(0, columns - width, rows).round().astype(np.int32)
    middles, spreads = width * generator.random(rows), width / generator.uniform(20, 60, rows)
    places = np.arange(width, dtype=np.int32)

    def indices(at):
        return firsts[at, None] + places

    def data(at):
        distance = ((places - middles[at, None]) / spreads[at, None]).astype(np.float32)
        return 1 / (1 + distance * distance)

    with zipfile.ZipFile(folder / "A.npz", "w") as archive:
        small = {"format": "csr", "shape": (rows, columns), "indptr": np.arange(rows + 1) * width}
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, value)
        for array, dtype in ((indices, "<i4"), (data, "<f4")):
            with archive.open(f"{array.__name__}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype, "fortran_order": False, "shape": (rows * width,)}
                np.lib.format.write_array_header_1_0(member, header)
                for first in range(0, rows, step):
                    member.write(array(slice(first, first + step)).tobytes())
    np.save(folder / "target.npy", np.arange(0, rows, 50))
    (folder / "problem.toml").write_text(
        'operator = { file = "A.npz" }\n'
        'blocks.target = { space = "y", indices = "target.npy" }\n'
        'constraint = [{ kind = "box", on = "x", lower = 0 },'
        ' { kind = "box", on = "y", upper = 100 }]\n'
        'objective = [{ kind = "squared-deviation", on = "target", reference = 60 }]\n'
    )


def large(_):
    with tempfile.TemporaryDirectory() as name:
        write_large(folder := Path(name))
        size = (folder / "A.npz").stat().st_size
        print(f"  A takes {size / 1e9:.2f} GB, and each process is held to {LIMIT_BYTES / 1e9} GB")
        print("  one process:", solve(folder, LIMIT_BYTES)["refusal"].replace(name, "."))
        show("six shards", unbroken := solve(folder, LIMIT_BYTES, shards=6))
        half = max(1, unbroken["iterations"] // 2)
        show(f"one killed at {half}", broken := solve(folder, LIMIT_BYTES, half, shards=6))
    lost = any("lost its worker" in note for note in broken["notes"])
    print(f"    same verdict and total after the loss: {mark(lost and agree(unbroken, broken))}")


def main():
    sections = {section.__name__: section for section in (memory, speed, large)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=" ".join(sections))
    parser.add_argument("--case", default="neck-photon")
    parser.add_argument("--problems", nargs="+", default=["penalty", "mean"])
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(child(*given.child)))
        return
    folder = case(given.case)
    for name in given.sections or sections:
        print(name, flush=True)
        sections[name]([folder / f"{problem}.toml" for problem in given.problems])


if __name__ == "__main__":
    main()
