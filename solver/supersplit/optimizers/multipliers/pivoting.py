"""A convex quadratic over a box, by block principal pivoting (Judice and Pires, 1994)."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs, solve_triangular

from supersplit.core.fields import Array, IndexArray
from supersplit.linalg.dense import Dense, cholesky, principal
from supersplit.optimizers.multipliers.newton_settings import SETTINGS


class _Faces:
    """Solves H[free, free] u = right, for sets of free entries that differ little.

    One factor serves them all. It is bordered by the entries that it lacks, and by equations that
    hold its surplus ones at 0 (the Schur complement method of Gill, Murray, Saunders and Wright).
    """

    def __init__(self, upper: Dense, shift: Array) -> None:
        self._upper, self._shift, self._room = upper, shift, np.empty(upper.size, upper.dtype)
        self._base, self._factor = np.zeros(0, np.intp), upper[:0, :0]

    def solve(self, free: NDArray[np.bool_], right: Array) -> Array | None:
        """`right` and the result have all entries. None if H is not positive definite."""
        upper, base = self._upper, self._base
        added, surplus = np.setdiff1d(np.flatnonzero(free), base), np.flatnonzero(~free[base])
        if added.size + surplus.size > SETTINGS.bordered * base.size:
            self._base = base = np.flatnonzero(free)
            self._factor, added, surplus = principal(upper, base, self._room), base[:0], base[:0]
            np.einsum("ii->i", self._factor)[:] += self._shift[base]
            if cholesky(self._factor) is None:
                return None
        unit, count = np.abs(right[free]).max(), added.size + surplus.size
        right, divide = np.where(free, right / unit, 0.0), partial(_divide, self._factor)
        sides = np.zeros((base.size, count + 1), upper.dtype, order="F")
        sides[:, : added.size], sides[:, -1] = _block(upper, base, added), right[base]
        sides[surplus, np.arange(added.size, count)] = self._factor[surplus, surplus]
        sides = divide(sides, trans=1).astype(np.float64)
        border, half = sides[:, :-1], sides[:, -1]
        schur = -border.T @ border
        schur[: added.size, : added.size] += _block(upper, added, added) + np.diag(
            self._shift[added]
        )
        try:
            np.linalg.cholesky(schur[: added.size, : added.size])
            own = np.linalg.solve(schur, np.r_[right[added], 0 * surplus] - half @ border)
        except np.linalg.LinAlgError:
            return None
        u = np.zeros(free.size)
        u[base], u[added] = divide((half - border @ own).astype(upper.dtype)), own[: added.size]
        return float(unit) * u


def _block(upper: Dense, rows: IndexArray, columns: IndexArray) -> Dense:
    rows = rows[:, None]
    block: Dense = upper[np.minimum(rows, columns), np.maximum(rows, columns)]
    return block


def _divide(factor: Dense, sides: Dense, trans: int = 0) -> Dense:
    divided: Dense = solve_triangular(factor, sides, trans, check_finite=False)
    return divided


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
    faces = _Faces(upper, shift)
    for _ in range(SETTINGS.exchanges):
        free = ~(at_low | at_high)
        d = np.where(at_low, low, np.where(at_high, high, 0.0))
        right = -(slope + times(d) if d.any() else slope)
        if right[free].any():
            if (solved := faces.solve(free, right)) is None:
                return None
            d[free] = solved[free]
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
