"""Rerun the experiments of the paper, print their figures and draw their pictures.

docs/explanation/paper.md compares the output with the paper's, and explains the differences.
"""

import argparse
from pathlib import Path

import imrt
import matplotlib
import plane
import table1

EXPERIMENTS = {
    "2.1": plane.half_spaces,
    "4.1": plane.balls,
    "table1": table1.compare,
    "4.2": plane.rotation,
    "4.3": imrt.plan,
    "instances": imrt.instances,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--out", type=Path, default=Path("paper-figures"), help="for the pictures")
    parser.add_argument("--quick", action="store_true", help="few draws and a small section 4.3")
    arguments = parser.parse_args()
    matplotlib.use("agg")
    matplotlib.rcParams.update({"figure.constrained_layout.use": True, "savefig.dpi": 80})
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        print(f"\n== {name} ==", flush=True)
        EXPERIMENTS[name](arguments.out, arguments.quick)
    print(f"\nThe pictures are in {arguments.out}")


if __name__ == "__main__":
    main()
