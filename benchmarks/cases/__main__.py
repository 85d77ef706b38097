"""Make the benchmarks' cases: python -m benchmarks.cases NAME ... [--data FOLDER]

Nothing is downloaded. benchmarks/README.md says where the public files are to be had.
"""

import argparse
import math
import sys
import tempfile
from functools import partial
from pathlib import Path

from . import GENERATED, neck, public, tg119

# Each fills an empty folder. It is also given the flags that are named beside it.
CASES = {
    "tg119-small": (tg119.small, "beamlet"),
    "tg119-photon": (partial(tg119.full, "photons", 7), "beamlet"),
    "tg119-proton": (partial(tg119.full, "protons", 3), "beamlet"),
    "tg119-robust": (tg119.robust, "beamlet"),
    "neck-photon": (partial(neck.make, "photons"), "beamlet", "data"),
    "neck-proton": (partial(neck.make, "protons"), "beamlet", "data"),
    "tooth": (public.tooth, "data"),
    "fan": (public.fan, "data"),
    "cone": (public.cone, "data"),
    "netlib": (public.netlib, "data"),
    "maros-meszaros": (public.maros_meszaros, "data"),
}


def make(name, flags):
    """A folder gets its name only once it is whole, so an interrupted run leaves no case."""
    fill, *taken = CASES[name]
    given = {flag: value for flag in taken if (value := getattr(flags, flag)) is not None}
    folder = GENERATED / (f"{name}-{flags.beamlet:g}mm" if "beamlet" in given else name)
    if folder.exists():
        return f"{folder} exists; remove it to make it again"
    if "data" in taken and not flags.data:
        raise FileNotFoundError("it is made from public files, so give their folder as --data")
    GENERATED.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".making-", dir=GENERATED) as scratch:
        (staged := Path(scratch, name)).mkdir()
        fill(staged, **given)
        staged.rename(folder)
    return f"made {folder}"


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.cases", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument(
        "names", nargs="+", choices=["all", *CASES], metavar="NAME", help="of %(choices)s"
    )
    parser.add_argument("--data", type=Path, help="a folder with the public files, at any depth")
    parser.add_argument("--beamlet", type=float, help="another width of beamlets or spots, in mm")
    flags = parser.parse_args()
    if flags.data and not flags.data.is_dir():
        parser.error(f"--data: {flags.data} is not a folder")
    if flags.beamlet is not None and not 0 < flags.beamlet < math.inf:
        parser.error("--beamlet: a width must be positive and finite")
    failed = False
    for name in CASES if "all" in flags.names else flags.names:
        try:
            print(f"{name}: {make(name, flags)}", flush=True)
        except (OSError, ImportError, ValueError) as error:
            print(f"{name}: not made: {error}", file=sys.stderr)
            failed = True
    return failed


if __name__ == "__main__":
    sys.exit(main())
