"""Preconditioned conjugate gradients: the one inner solve.

SciPy's `cg` will not do: it does not give B u, which saves a product each time, and it cannot stop
in the preconditioner's norm.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy  # in place: a new long vector costs more than its arithmetic

from supersplit.core.fields import Array, Values
from supersplit.core.meter import spend
from supersplit.linalg.system import Preconditioner, System


class Solution(NamedTuple):
    """`image` is B u, if it was asked for. `left` is the length of the running residual."""

    u: Array
    image: Array
    steps: int
    left: float
    converged: bool


def conjugate_gradients(
    system: System,
    precondition: Preconditioner,
    right: Array,
    most: int,
    *,
    target: Values = 0.0,
    reduction: float = 0.0,
    with_image: bool = True,
) -> Solution:
    """Solve M u = right from u = 0, in at most `most` steps.

    It has converged once the residual is no longer than `target`, or each of its entries is, if
    that is a vector; or once its length in the preconditioner's norm is down to `reduction`.
    """
    u, residual = np.zeros_like(right), right.copy()
    search, direction, product = (np.empty_like(u) for _ in range(3))
    image = np.zeros(system.rows * with_image)
    search_image, spare = np.empty_like(image), np.empty_like(image)
    fit = enough = 0.0
    for steps in range(most + 1):
        left = float(np.linalg.norm(residual))
        if np.all((np.abs(residual) if np.ndim(target) else left) <= target):
            return Solution(u, image, steps, left, True)
        precondition(residual, search)
        previous, fit = fit, float(residual @ search)
        enough = enough if steps else reduction**2 * fit
        if not fit > enough or steps == most:
            break
        spend(cg_iterations=1)
        if steps:
            daxpy(direction, search, a=fit / previous)
        system.apply_into(search, search_image, spare, product)
        if not 0 < (curvature := float(search @ product)) < np.inf:
            break
        daxpy(search, u, a=fit / curvature)
        search_image *= fit / curvature
        image += search_image
        daxpy(product, residual, a=-fit / curvature)
        direction, search = search, direction
    return Solution(u, image, steps, left, 0 <= fit <= enough)
