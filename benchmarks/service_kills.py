"""Fifty clients submit a thousand jobs while the server and its workers are killed twenty times.

python benchmarks/service_kills.py
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from service.chaos import run_chaos
from service.helpers import Server


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("clients", 50), ("jobs", 1000), ("kills", 20), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    flags, began = parser.parse_args(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        with Server(folder, "--checkpoint-interval", 0.02) as server:
            tally = run_chaos(server, **vars(flags))
        errors = [event for event in server.events() if event["level"] == "error"]
    print(f"{flags.clients} clients, {flags.jobs} jobs, {time.perf_counter() - began:.0f} s")
    print(
        f"SIGKILL: the server with its workers {tally.kills.count('server')} times, the workers "
        f"alone {tally.kills.count('workers')} times"
    )
    print(f"jobs recovered {tally.jobs_recovered}, starts run again {tally.starts_lost}")
    print(f"lost {tally.lost}, doubled {tally.doubled}, wrong {tally.wrong} (target: 0 each)")
    print(f"errors in the server's log: {len(errors)}", *errors[:3], sep="\n")
    sys.exit(bool(tally.lost or tally.doubled or tally.wrong or len(tally.kills) < flags.kills))


if __name__ == "__main__":
    main()
