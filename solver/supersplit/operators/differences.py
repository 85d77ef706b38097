"""Forward differences on a grid."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Integer, Number, Several
from supersplit.core.kernels import kernel
from supersplit.operators.base import OPERATORS, Inverse
from supersplit.operators.filters import Filter
from supersplit.operators.named import Formula, Grid, checked_axes

# The kernels see an array as runs of `span` values, within which the next cell along the axis is
# `stride` values on. The weights of a cell and of its successor are sign * scale and scale.


@kernel
def _forward(x: Array, out: Array, span: int, stride: int, scale: float, sign: float) -> None:
    for first in range(0, x.size, span):
        cells, after, run = x[first:], x[first + stride :], out[first : first + span]
        for i in range(span - stride):
            run[i] = scale * (after[i] + sign * cells[i])
        run[span - stride :] = 0.0


@kernel
def _add_adjoint(y: Array, out: Array, span: int, stride: int, scale: float, sign: float) -> None:
    for first in range(0, y.size, span):
        run, cells, after = y[first:], out[first:], out[first + stride :]
        for i in range(span - stride):
            cells[i] += sign * scale * run[i]
        for i in range(span - stride):
            after[i] += scale * run[i]


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class FiniteDifferences(Formula):
    """The gradient on a grid, by forward differences.

    y holds one array of the grid's shape for each of `axes`. Along that axis::

        yᵢ = (xᵢ₊₁ - xᵢ) / spacing,  and 0 at the last cell

    Parameters
    ----------
    grid : tuple of int
        The shape of x.
    axes : tuple of int, optional
        The axes to take differences along, counted from 0. By default, all.
    spacing : float or tuple of float, default 1
        The distance between cells, above 0: one number, or one for each of `axes`.

    Examples
    --------
    >>> D = ss.operators.FiniteDifferences((2, 3))
    >>> down, across = (D @ [[0, 1, 4], [2, 2, 2]]).reshape(D.y_shape)
    >>> across
    array([[1., 3., 0.],
           [0., 0., 0.]])
    """

    kind = "finite-differences"
    grid: Annotated[tuple[int, ...], Grid()]
    axes: Annotated[tuple[int, ...] | None, Several(Integer())] = None
    spacing: Annotated[tuple[float, ...] | float, Several(Number(least=1e-100))] = 1.0

    def validate(self) -> None:
        if np.size(self.spacing) not in (1, len(self._axes)):
            raise InputError(
                f"spacing: has {np.size(self.spacing)} values for {len(self._axes)} axes"
            )

    @property
    def _axes(self) -> tuple[int, ...]:
        return checked_axes(self.axes, self.grid)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.y_shape), math.prod(self.grid)

    @property
    def x_shape(self) -> tuple[int, ...]:
        return self.grid

    @property
    def y_shape(self) -> tuple[int, ...]:
        return len(self._axes), *self.grid

    def _stencils(self, square: bool) -> list[tuple[int, int, float, float]]:
        """The kernels' (span, stride, scale, sign) for each axis."""
        spacings = np.broadcast_to(self.spacing, len(self._axes)).tolist()
        power, sign = (-2, 1.0) if square else (-1, -1.0)
        return [
            (math.prod(self.grid[axis:]), math.prod(self.grid[axis + 1 :]), spacing**power, sign)
            for axis, spacing in zip(self._axes, spacings, strict=True)
        ]

    def forward(self, x: Array, square: bool = False) -> Array:
        out = np.empty((len(self._axes), x.size))
        for part, stencil in zip(out, self._stencils(square), strict=True):
            _forward(x, part, *stencil)
        return out.reshape(-1)

    def adjoint(self, y: Array, square: bool = False) -> Array:
        out = np.zeros(self.shape[1])
        for part, stencil in zip(y.reshape(-1, out.size), self._stencils(square), strict=True):
            _add_adjoint(part, out, *stencil)
        return out

    @cached_property
    def y_inverse(self) -> Inverse:
        """By Woodbury's identity, from the inverse of the Laplacian D'D in the cosine basis."""
        laplacian = Filter(self.grid, len(self.grid), "cosine", self._laplacian)

        def inverse(v: Array, shift: float, out: Array) -> None:
            divergence = self.adjoint(v)
            laplacian(divergence, shift, divergence)
            np.subtract(v, self.forward(divergence), out=out)
            out /= shift

        return inverse

    def _laplacian(self, frequencies: list[Array]) -> Array:
        cycles, eigenvalues = np.ix_(*frequencies), np.zeros(self.grid)
        for axis, (*_, scale, _) in zip(self._axes, self._stencils(square=True), strict=True):
            eigenvalues += 4 * scale * np.sin(np.pi * cycles[axis]) ** 2
        return eigenvalues

    @property
    def entry_count(self) -> float:
        return 2 * self.shape[0]

    def assemble(self) -> Any:
        size, parts = self.shape[1], []
        for span, stride, scale, _ in self._stencils(square=False):
            weights = scale * (np.arange(size) % span < span - stride)
            diagonals = [-weights, weights[: size - stride]]
            parts.append(
                sp.diags_array(diagonals, offsets=[0, stride], shape=(size, size), format="csr")
            )
        return sp.vstack(parts, format="csr")
