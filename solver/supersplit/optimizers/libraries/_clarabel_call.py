"""One call of Clarabel, here or in a process of its own.

It looks at limits only between factorisations, and aborts if one does not fit the memory. Only a
process of its own can be ended at any time, and can abort without harm.
"""

import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from supersplit.core.errors import BreakdownError

_TOLERANCE = 1e-11  # it returns its last sound iterate if rounding stops it short
_GLANCE = 0.1  # seconds between two looks at the limits

Program = tuple[Any, Any, Any, Any, list[tuple[str, int]]]
"""P, the cost, the rows, their limits, and the name and size of each cone."""

Solution = tuple[list[float], list[float], str]


def here(program: Program, stop: Callable[..., bool]) -> Solution:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
    cones = [getattr(clarabel, name)(size) for name, size in program[4]]
    solver = clarabel.DefaultSolver(*program[:4], cones, settings)
    solver.set_termination_callback(stop)
    solution = solver.solve()
    return solution.x, solution.z, str(solution.status)


def apart(program: Program, stop: Callable[..., bool]) -> Solution | None:
    """None, if it was told to stop."""
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-m", __name__], **pipes) as child:
        try:
            assert child.stdin
            with suppress(BrokenPipeError):
                pickle.dump(program, child.stdin)
            while not stop():
                with suppress(subprocess.TimeoutExpired):
                    output = child.communicate(timeout=_GLANCE)[0]
                    if child.returncode:
                        raise BreakdownError("Clarabel was ended, most likely for lack of memory.")
                    solution: Solution = pickle.loads(output)
                    return solution
        finally:
            child.kill()
    return None


if __name__ == "__main__":
    pickle.dump(here(pickle.load(sys.stdin.buffer), lambda _: False), sys.stdout.buffer)
