"""The bytes and round trips of shards, counted on the link between two network namespaces.

    python benchmarks/shards_network.py [PROBLEM]

It needs root and iproute2, to make the namespaces and a veth pair; all are removed at the end. The
driver and the scheduler are at one end, and two workers at the other. "On paper" is the table of
docs/how-to/shards.md. The link's own counters include TCP's and dask's headers, and heartbeats.
"""

import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import supersplit as ss
from cases import case
from supersplit.parallel.shards.operator import Sharded, ShardedPart
from supersplit.parallel.shards.scope import sharded

SHARDS = 2
ENDS = {"driver": "10.213.0.1", "workers": "10.213.0.2"}
PORT = 8786
ITERATIONS = 60


def on_paper(name, operator, arguments):
    """The bytes of a call, there and back."""
    shards, n = len(operator.places), operator.shape[1]
    rows = sum(at.size for at in operator.places.values())
    if name == "gram":
        return 8 * rows + shards * np.dtype(arguments[1]).itemsize * n * (n + 1) // 2
    if name == "toarray":
        return 4 * rows * n
    return 8 * (2 * shards * n if name == "normal" else shards * n + rows)


def counted(tally):
    """Have the operator's methods add what they should cost to `tally`."""
    on_rows = ("forward", "adjoint", "row_squares", "column_squares")
    for owner, names in ((Sharded, on_rows), (ShardedPart, ("normal", "gram", "toarray"))):
        for name in names:

            def counting(operator, *arguments, name=name, method=vars(owner)[name]):  # noqa: B008
                tally.update({name: 1, "paper": on_paper(name, operator, arguments)})
                return method(operator, *arguments)

            setattr(owner, name, counting)


def link_bytes():
    lines = Path("/proc/net/dev").read_text().splitlines()
    figures = next(line.split(":")[1].split() for line in lines if "driver:" in line)
    return int(figures[0]) + int(figures[8])


def measure(problem):
    counted(tally := Counter())
    whole = problem.operator

    def reading():
        now = {"link": link_bytes(), "trips": whole.group.round_trips, "clock": time.time()}
        return Counter({**tally, **now})

    def show(label, used, times):
        calls = sorted(used.keys() - {"link", "trips", "clock", "paper"})
        print(
            f"  {label}: {used['trips'] / times:.1f} round trips",
            f"({', '.join(f'{used[name] / times:.1f} {name}' for name in calls)}),",
            f"{used['paper'] / times / 1e3:,.0f} kB on paper,",
            f"{used['link'] / times / 1e3:,.0f} kB on the link,",
            f"{1e3 * used['clock'] / times:.1f} ms",
            flush=True,
        )

    filled = np.flatnonzero(whole.row_lengths())
    part = whole.part(filled[::4], np.arange(0, problem.shape[1], 2))
    print(f"A has {filled.size:,} rows with entries and {problem.shape[1]:,} columns")
    print(f"the working set has {part.shape[0]:,} rows and {part.shape[1]:,} columns")
    y, x, weights = np.ones(whole.shape[0]), np.ones(whole.shape[1]), np.ones(part.shape[0])
    tiny = whole.part(filled[:: max(1, filled.size // 20)], np.arange(1))
    for label, times, call in (
        ("next to nothing", 100, lambda: tiny.forward(x[:1])),
        ("A x", 10, lambda: whole.forward(x)),
        ("A' y", 10, lambda: whole.adjoint(y)),
        ("normal product", 10, lambda: part.normal(x[::2], weights)),
        ("Gram matrix", 2, lambda: part.gram(weights, np.float32)),
    ):
        call()
        before = reading()
        for _ in range(times):
            call()
        show(label, reading() - before, times)
    for method in ("lbfgs", "interior-point"):
        marks = []
        note = lambda _, marks=marks: marks.append(reading())  # noqa: E731
        ss.solve(problem, method=method, max_iterations=ITERATIONS, callback=note)
        show(f"an iteration of {method}", marks[-1] - marks[1], len(marks) - 2)


def drive(path):
    host = ENDS["driver"]
    settings = {"host": host, "scheduler_port": PORT, "dashboard_address": f"{host}:0"}
    with LocalCluster(n_workers=0, **settings) as cluster, Client(cluster) as client:
        client.wait_for_workers(SHARDS, timeout=120)
        with sharded(ss.load(path), SHARDS, client) as problem:
            measure(problem)


def ip(*words):
    subprocess.run(["ip", *words], check=True)


def main(path):
    spaces = {end: f"supersplit-{end}-{os.getpid()}" for end in ENDS}

    def inside(end, *arguments):
        return ["ip", "netns", "exec", spaces[end], sys.executable, *arguments]

    with ExitStack() as stack:
        for space in spaces.values():
            ip("netns", "add", space)
            stack.callback(ip, "netns", "delete", space)
        far_end = ("peer", "name", "workers", "netns", spaces["workers"])
        ip("-n", spaces["driver"], "link", "add", "driver", "type", "veth", *far_end)
        for end, host in ENDS.items():
            ip("-n", spaces[end], "address", "add", f"{host}/30", "dev", end)
            ip("-n", spaces[end], "link", "set", end, "up")
            ip("-n", spaces[end], "link", "set", "lo", "up")
        flags = ("--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", ENDS["workers"])
        command = inside("workers", "-m", "dask", "worker", f"{ENDS['driver']}:{PORT}", *flags)
        for _ in range(SHARDS):
            worker = subprocess.Popen([*command, "--memory-limit", "0"], stderr=subprocess.DEVNULL)
            stack.enter_context(worker)
            stack.callback(worker.kill)
        subprocess.run(inside("driver", __file__, "--drive", path), check=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--drive"]:
        drive(sys.argv[2])
    else:
        main(sys.argv[1] if sys.argv[1:] else case("neck-photon") / "penalty.toml")
