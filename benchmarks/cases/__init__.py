"""The cases of the benchmarks. `python -m benchmarks.cases --help` says how to make them.

The peers' Python imports this package too, so it needs no supersplit until a case is made.
"""

import os
import sys
from pathlib import Path

GENERATED = Path(os.environ.get("SUPERSPLIT_CASES") or "~/.cache/supersplit-cases").expanduser()


def case(name):
    """The folder of a case that has been made. The path of any other folder stands for itself."""
    for folder in (GENERATED / name, Path(name)):
        if folder.is_dir():
            return folder.resolve()
    sys.exit(f"there is no case {name} in {GENERATED}; benchmarks/README.md says how to make it")
