"""A convex quadratic over a box, by block principal pivoting (Judice and Pires, 1994)."""

import numpy as np
from scipy.linalg import get_blas_funcs

from supersplit.core.fields import Array
from supersplit.linalg.dense import Dense, cholesky, principal
from supersplit.optimizers.multipliers.newton_settings import SETTINGS


def least(upper: Dense, shift: Array, slope: Array, low: Array, high: Array) -> Array | None:
    """Nearly the d in [low, high] of least d'Hd / 2 + slope.d, where H = upper + diag(shift).

    Each round solves for the free entries. Then it holds those that left the box, and frees those
    that gain by leaving their bound. That need not descend, so the best clipped solution is kept.
    None if H is not positive definite.
    """
    (symv,) = get_blas_funcs(["symv"], [upper])

    def times(d: Array) -> Array:
        size = np.abs(d).max() or 1.0
        product: Array = size * symv(1.0, upper, (d / size).astype(upper.dtype)) + shift * d
        return product

    at_low, at_high = (low == 0) & (slope >= 0), (high == 0) & (slope <= 0)
    best, lowest = np.zeros(slope.size), 0.0
    diagonal = upper.diagonal() + shift
    room = np.empty(upper.size, upper.dtype)
    for _ in range(SETTINGS.exchanges):
        free = np.flatnonzero(~(at_low | at_high))
        d = np.where(at_low, low, np.where(at_high, high, 0.0))
        right = -(slope + times(d) if d.any() else slope)[free]
        if right.any():
            block = principal(upper, free, room)
            np.einsum("ii->i", block)[:] += shift[free]
            if (solve := cholesky(block)) is None:
                return None
            d[free] = solve(right)
        clipped = np.clip(d, low, high)
        if (value := clipped @ (slope + times(clipped) / 2)) < lowest:
            best, lowest = clipped, value
        prices, held = slope + times(d), (at_low, at_high)
        pulled = (at_low & (prices < 0)) | (at_high & (prices > 0))
        hoped = d @ (slope + prices) / 2 - np.sum(prices[pulled] ** 2 / diagonal[pulled]) / 2
        if lowest - hoped <= SETTINGS.nearly * -lowest:
            break
        at_low, at_high = (
            (d < low) | (at_low & (prices >= 0)),
            (d > high) | (at_high & (prices <= 0)),
        )
        if np.array_equal(held, (at_low, at_high)):
            break
    return best
