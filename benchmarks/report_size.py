"""The size of the report of a real plan, and of a problem made to be hard to compress.

    python benchmarks/report_size.py [PROBLEM.toml]

The default problem is the TG-119 photon case. The exit status is 1 if a page misses the target.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import supersplit as ss
from cases import case
from supersplit_client.report import write_report

TARGET_MB = 10


def noise() -> ss.Result:
    """Random values on 8 million cells in each space, under 400 scattered blocks."""
    generator, shape, size = np.random.default_rng(0), (200, 200, 200), 200**3
    blocks = [
        ss.Block(f"block {i}", "xy"[i % 2], np.unique(generator.integers(size, size=20_000)))
        for i in range(400)
    ]
    bounds = [ss.Box(upper=0.9, on=block) for block in blocks]
    problem = ss.Problem(sp.eye_array(size, format="csr"), bounds, x_shape=shape, y_shape=shape)
    return ss.solve(problem, method="sart", start=generator.random(size), max_iterations=0)


def measure(name: str, result: ss.Result) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        megabytes = write_report(result, folder).stat().st_size / 1e6
        seconds = time.perf_counter() - started
    raw = (result.x.nbytes + result.y.nbytes) / 1e6
    print(
        f"{name}: {megabytes:.2f} MB (target: under {TARGET_MB}), "
        f"{megabytes / raw:.1%} of x and y themselves, written in {seconds:.1f} s"
    )
    return megabytes < TARGET_MB


def main() -> int:
    problem = Path(sys.argv[1]) if len(sys.argv) > 1 else case("tg119-photon") / "tv.toml"
    try:
        plan = ss.solve(ss.load(problem), time_limit=20)
    except ss.InputError as error:
        sys.exit(str(error))
    met = [measure(f"{problem.parent.name} ({plan.status})", plan), measure("noise", noise())]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
