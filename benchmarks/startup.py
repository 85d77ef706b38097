"""How long `supersplit --help` and `supersplit status` take, against importing grpc and numpy.

    python benchmarks/startup.py

`status` asks a real server on loopback about a finished job.
"""

import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

from supersplit import gallery
from supersplit_client import Client

COMMANDS = Path(sysconfig.get_path("scripts"))
TARGET = 2.0
ROUNDS = 11


def seconds(command):
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def compare(address):
    with Client(address) as client:
        job = client.submit(gallery.build("paper-balls"))
        job.result()
    commands = {
        "import grpc, numpy": [sys.executable, "-c", "import grpc, numpy"],
        "supersplit --help": [COMMANDS / "supersplit", "--help"],
        "supersplit status": [COMMANDS / "supersplit", "status", job.id, "--server", address],
    }
    # In turns, so that a slow spell of the machine hits all alike.
    rounds = [[seconds(command) for command in commands.values()] for _ in range(ROUNDS)]
    peer, *ours = map(statistics.median, zip(*rounds, strict=True))
    first, *names = commands
    print(f"{first:20} {peer:.3f} s  (medians of {ROUNDS})")
    for name, median in zip(names, ours, strict=True):
        verdict = "met" if median <= TARGET * peer else "MISSED"
        print(f"{name:20} {median:.3f} s  ratio {median / peer:.2f}, target {TARGET}: {verdict}")


def main():
    with tempfile.TemporaryDirectory() as state:
        command = [COMMANDS / "supersplit-server", "--listen", "127.0.0.1:0", "--state", state]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        with subprocess.Popen([*command, "--workers", "1"], **streams) as server:
            try:
                compare(server.stdout.readline().split()[-1])
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
