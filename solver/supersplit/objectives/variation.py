"""Total variation on a grid of any dimension, or on any subset of its cells."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core import cones
from supersplit.core.fields import Array
from supersplit.core.kernels import kernel
from supersplit.core.terms import Region
from supersplit.objectives import _sweeps
from supersplit.objectives.base import OBJECTIVES, Objective

Neighbours = NDArray[Any]
"""[i, axis] is the entry after entry i along that axis, or i itself where there is none."""

_DUAL_WORK = 20_000  # cell updates in a proximal step, unless that is too few sweeps or too many
_GRID_SWEEPS = 10  # even, as each sweep overshoots; with fewer, `pdhg` takes more products
_LONG_ROW = 16  # cells, from which vector instructions pay


def _neighbours(region: Region) -> Neighbours:
    grid, cells = region.grid or (region.size,), region.cells if region.grid else None
    axes = [axis for axis, length in enumerate(grid) if length > 1] or [0]
    own: Neighbours = np.arange(region.size, dtype=np.uint32 if region.size < 2**32 else np.uint64)
    table = np.repeat(own[:, None], len(axes), axis=1)
    order = own if cells is None else np.argsort(cells)
    for column, axis in enumerate(axes):
        stride = math.prod(grid[axis + 1 :])
        if cells is None:
            table.reshape(-1, grid[axis], stride, len(axes))[:, :-1, :, column] += stride
            continue
        found = order[np.minimum(cells[order].searchsorted(cells + stride), region.size - 1)]
        inside = (cells[found] == cells + stride) & (cells // stride % grid[axis] < grid[axis] - 1)
        table[inside, column] = found[inside]
    return table


@kernel
def _length(z: Array, after: Neighbours, i: int) -> float:
    squares = 0.0
    for axis in range(after.shape[1]):
        squares += (z[i] - z[after[i, axis]]) ** 2
    return math.sqrt(squares)


@kernel
def _value(z: Array, after: Neighbours) -> float:
    total = 0.0
    for i in range(z.size):
        total += _length(z, after, i)
    return total


@kernel
def _gradient(z: Array, after: Neighbours) -> Array:
    gradient = np.zeros(z.size)
    kinked = np.zeros(z.size, np.bool_)
    for i in range(z.size):
        length = _length(z, after, i)
        for axis in range(after.shape[1]):
            j = after[i, axis]
            if length > 0:
                share = (z[i] - z[j]) / length
                gradient[i] += share
                gradient[j] -= share
            elif j != i:
                kinked[i] = kinked[j] = True
    for i in range(z.size):
        if kinked[i]:
            gradient[i] = 0.0
    return gradient


@kernel
def _prox(z: Array, after: Neighbours, step: float, dual: Array, sweeps: int) -> Array:
    """Block coordinate ascent on the dual, which has one vector of the unit ball for each cell."""
    axes = after.shape[1]
    point = z.copy()
    for i in range(z.size):
        for axis in range(axes):
            point[i] -= step * dual[i, axis]
            point[after[i, axis]] += step * dual[i, axis]
    rate = 1.5 / (step * (axes + 1))  # the differences of one cell have squared norm axes + 1
    trial = np.empty(axes)
    # Even cells, then odd ones: a cell need not wait for the one before it.
    for half in range(2 * sweeps):
        for i in range(half % 2, z.size, 2):
            squares = 0.0
            for axis in range(axes):
                trial[axis] = dual[i, axis] + rate * (point[i] - point[after[i, axis]])
                squares += trial[axis] ** 2
            shrink = 1 / math.sqrt(squares) if squares > 1 else 1.0
            for axis in range(axes):
                change = step * (shrink * trial[axis] - dual[i, axis])
                dual[i, axis] = shrink * trial[axis]
                point[i] -= change
                point[after[i, axis]] += change
    return point


@kernel
def _ascend(z: Array, after: Neighbours, dual: Array, rho: float) -> Array:
    """dual + rho D z, brought back to the unit ball in each cell."""
    field = np.empty_like(dual)
    for i in range(z.size):
        squares = 0.0
        for axis in range(after.shape[1]):
            field[i, axis] = dual[i, axis] + rho * (z[i] - z[after[i, axis]])
            squares += field[i, axis] ** 2
        shrink = 1 / math.sqrt(squares) if squares > 1 else 1.0
        for axis in range(after.shape[1]):
            field[i, axis] *= shrink
    return field


@kernel
def _slope(after: Neighbours, dual: Array) -> Array:
    """D'p, where p is the dual, brought back to the unit ball in each cell."""
    slope = np.zeros(len(after))
    for i in range(slope.size):
        squares = 0.0
        for axis in range(after.shape[1]):
            squares += dual[i, axis] ** 2
        shrink = 1 / math.sqrt(squares) if squares > 1 else 1.0
        for axis in range(after.shape[1]):
            if after[i, axis] != i:
                slope[i] += shrink * dual[i, axis]
                slope[after[i, axis]] -= shrink * dual[i, axis]
    return slope


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class TotalVariation(Objective):
    """The isotropic total variation, on a grid of any dimension::

        Σᵢ √( Σₖ (z[i + eₖ] - z[i])² ),    over the cells i and the axes k

    A difference is 0 where the neighbour lies outside the block. The grid is the block's own, or
    else that of its space. With neither, the entries form a line in the order listed, and the
    result's notes say so.

    In `Result.subgradients` its dual is a field p, with a vector of the unit ball for each cell,
    such that TV(z) ≥ p · Dz for the differences D. Its kind is `tv`. `Objective` describes its
    arguments.

    References
    ----------
    L. I. Rudin, S. Osher and E. Fatemi, "Nonlinear total variation based noise removal
    algorithms", Physica D 60, 1992.

    Examples
    --------
    >>> problem = ss.Problem(np.eye(4), objectives=[ss.TotalVariation(on="x")], x_shape=(2, 2))
    >>> ss.evaluate(problem, [[0, 3], [4, 3]]).objectives
    {'tv:x': 6.0}
    """

    kind = "tv"
    floor = 0.0
    _after: Neighbours = field(init=False, repr=False)
    _grid: tuple[int, ...] | None = field(init=False, repr=False)
    """Its axes of more than one cell, if the entries fill it and its rows are long."""

    _has_grid: bool = field(init=False, repr=False)

    def bound(self, region: Region) -> Self:
        term = super().bound(region)
        object.__setattr__(term, "_after", _neighbours(region))
        object.__setattr__(term, "_has_grid", bool(region.grid))
        grid = tuple(length for length in region.grid or (region.size,) if length > 1)
        whole = region.cells is None or not region.grid
        object.__setattr__(
            term, "_grid", grid if whole and grid and grid[-1] >= _LONG_ROW else None
        )
        return term

    @property
    def caveat(self) -> str | None:
        if self._has_grid:
            return None
        return (
            "has no grid, so it is one-dimensional: it takes differences between entries in the "
            "order listed. For a picture, state the shape of its space or block."
        )

    @property
    def smooth(self) -> bool:
        return False

    def value(self, z: Array) -> float:
        return _value(z, self._after)

    def gradient(self, z: Array) -> Array:
        return _gradient(z, self._after)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        dual = np.zeros(self._after.shape) if memory is None else memory
        return _prox(z, self._after, step, dual, min(max(_DUAL_WORK // z.size, 6), 60)), dual

    def prox_into(self, z: Array, step: float, memory: Array | None) -> Array | None:
        if self._grid is None:
            return super().prox_into(z, step, memory)
        dual = (
            np.zeros(self._after.shape, order="F") if memory is None else np.asfortranarray(memory)
        )
        _sweeps.prox(z, dual.T, self._grid, step, _GRID_SWEEPS)
        return dual

    def envelope(self, z: Array, dual: Array | None, rho: float) -> tuple[Array, Array]:
        field = _ascend(z, self._after, self._field(dual), rho)
        return _slope(self._after, field), field

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        return _slope(self._after, self._field(dual)), 0.0

    def _field(self, dual: Array | None) -> Array:
        fits = dual is not None and dual.shape == self._after.shape
        return dual if dual is not None and fits else np.zeros(self._after.shape)

    def multiplier(self, w: Array, level: float) -> float:
        return float(np.linalg.norm(w, axis=1).max()) if w.ndim == 2 else 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, self.value(d)

    def conic(self, size: int) -> cones.Form:
        """For each cell, a cone of its own t and its differences."""
        width = self._after.shape[1] + 1
        cells, count = np.arange(size)[:, None], size * width

        def picking(columns: NDArray[Any]) -> Any:
            at = np.broadcast_to(columns, (size, width)).reshape(-1).astype(np.intp)
            return sp.csr_array((np.ones(count), at, np.arange(count + 1)), (count, 2 * size))

        others = sp.diags_array(np.sign(np.arange(count) % width), dtype=float)
        matrix = others @ picking(np.c_[cells, self._after])
        matrix -= picking(np.c_[cells + size, np.repeat(cells, width - 1, axis=1)])
        return cones.Form(
            (cones.Rows(width, matrix, np.zeros(count)),),
            size,
            np.repeat([0.0, 1.0], size),
            lift=lambda z: np.linalg.norm(z[:, None] - z[self._after], axis=1),
            dual=lambda multipliers: -multipliers[:count].reshape(size, width)[:, 1:],
        )
