"""Operators that a site might register, each with a fault that the server must contain."""

import os
import signal
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import supersplit as ss
from supersplit.fields import Choice, Number


@dataclass(frozen=True, eq=False)
class Faulty(ss.Operator):
    """The 2 x 2 identity, except on a dask worker. `adjoint` and `slow` show everywhere."""

    kind = "faulty"
    fault: Annotated[str, Choice("none", "crash", "raise", "memory", "hang", "adjoint", "slow")]
    poison: Annotated[float | None, Number()] = None
    """Anywhere, a product fails if x begins with this."""

    def validate(self):
        time.sleep(120 if self.fault == "slow" else 0)

    @property
    def shape(self):
        return 2, 2

    def forward(self, x):
        if x[0] == self.poison:
            raise MemoryError("this start is too large")
        if _on_a_worker():
            if self.fault == "crash":
                os.kill(os.getpid(), signal.SIGKILL)
            if self.fault == "raise":
                raise RuntimeError("a private detail")
            if self.fault == "memory":
                raise MemoryError
            if self.fault == "hang":
                time.sleep(120)
        return x.copy()

    def adjoint(self, y):
        return -y if self.fault == "adjoint" else y.copy()


def _on_a_worker():
    return threading.current_thread().name.startswith("Dask")


def faulty_problem(fault):
    return ss.Problem(Faulty(fault), [ss.Box(lower=1, on="y")])


def problem_that_fails_in(start, seed=0):
    """With a named method, that start fails at its first point and the others do not."""
    sets = [ss.Box(0, 1, on="x"), ss.Box(lower=0.9, on="y")]
    sound = ss.Problem(Faulty("none"), sets)
    seen, options = [], {"method": "cq", "max_iterations": 0, "seed": seed, "starts": start + 1}
    ss.solve(sound, workers=1, callback=seen.append, **options)
    return ss.Problem(Faulty("none", seen[-1].x[0]), sets)


def installed(folder):
    """The environment in which `Faulty` is registered through the entry-point group."""
    info = Path(folder) / "site_operators-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: site-operators\nVersion: 1\n")
    (info / "entry_points.txt").write_text(f"[supersplit.operators]\nfaulty = {__name__}:Faulty\n")
    return {"PYTHONPATH": os.pathsep.join([str(folder), str(Path(__file__).parents[1]), *sys.path])}
