"""Small problems for the tests of the commands and of several starts."""

import numpy as np
import scipy.sparse as sp

import supersplit as ss

ENDLESS = {"method": "alternating", "steps": "none", "min_iterations": 10**9}
ENDLESS["max_iterations"] = 10**9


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
