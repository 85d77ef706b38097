"""Small problems for the tests of the commands and of several starts."""

import sysconfig
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import supersplit as ss

COMMANDS = Path(sysconfig.get_path("scripts"))
ENDLESS = {
    "method": "cq",
    "steps": "none",
    "min_iterations": 10**9,
    "max_iterations": 10**9,
}
ENDLESS_FLAGS = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in ENDLESS.items())

# With A = [[1, 1], [1, -1]], the least norm is at x = (1, 1). Names look like markup on purpose.
PROBLEM = """
operator.file = "A.npy"
blocks.sum = { space = "y", indices = [0] }
constraint = [
    { kind = "box", on = "x", lower = 0, upper = 3, name = "[bold]range[/]" },
    { kind = "box", on = "sum", lower = 2 },
]
objective = [{ kind = "squared-norm", on = "x", name = "=size" }]
solve = { tolerance = 1e-4, max_iterations = 5000 }
"""


def matrix():
    return sp.random_array((30, 20), density=0.4, rng=np.random.default_rng(0), format="csr")


def planted(A=None):
    """Has a solution. `A` may be another form of `matrix()`."""
    y = matrix() @ np.linspace(0.2, 0.8, 20)
    return ss.Problem(
        matrix() if A is None else A,
        [ss.Box(lower=0, upper=1, on="x"), ss.Box(lower=y - 0.1, upper=y + 0.1, on="y")],
        [ss.SquaredNorm(on="x")],
    )
