"""Orthogonal wavelet transforms, by PyWavelets."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Integer, Several, Text
from supersplit.operators.base import OPERATORS
from supersplit.operators.named import Formula, OnGrid, checked_axes

_FAMILIES = ("haar", "db", "sym", "coif")  # the others are not orthogonal, or only nearly
_MODE = "periodization"

Corner = tuple[slice, ...]


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Wavelet(OnGrid, Formula):
    """The orthogonal wavelet transform of an array that is continued periodically, by PyWavelets.

    y has the grid's shape, with the coarsest averages in its first corner and the details around
    them, as `pywt.coeffs_to_array` lays them out. Where a length is odd, its last cell joins the
    averages unchanged. So on a grid of any size::

        WᵀW = WWᵀ = I

    Parameters
    ----------
    grid : tuple of int
        The shape of x.
    wavelet : str, default "db4"
        PyWavelets' name for it: "haar", or one of the families "db", "sym" and "coif".
    levels : int, optional
        How often the averages are split, from 1 to 64. By default at least once, and then for as
        long as the averages of the longest axis are as long as the filter.
    axes : tuple of int, optional
        The axes to transform along, counted from 0. By default, all.

    References
    ----------
    S. Mallat, "A theory for multiresolution signal decomposition: the wavelet representation",
    IEEE Transactions on Pattern Analysis and Machine Intelligence 11 (1989), 674-693.

    Examples
    --------
    >>> W = ss.operators.Wavelet((4,), "haar", levels=2)
    >>> (W @ [3, 3, 1, 1]).round(6)
    array([4., 2., 0., 0.])
    >>> (W.T @ [4, 2, 0, 0]).round(6)
    array([3., 3., 1., 1.])
    """

    kind = "wavelet"
    wavelet: Annotated[str, Text()] = "db4"
    levels: Annotated[int | None, Integer(least=1, most=64)] = None
    axes: Annotated[tuple[int, ...] | None, Several(Integer())] = None

    def validate(self) -> None:
        import pywt

        checked_axes(self.axes, self.grid)
        if not any(self.wavelet in pywt.wavelist(family) for family in _FAMILIES):
            raise InputError(
                f"wavelet: {self.wavelet!r} is not an orthogonal wavelet; use haar, or one such "
                "as db2, sym4 or coif1"
            )

    @cached_property
    def _filters(self) -> list[list[float]]:
        return list(self._bank(square=False).filter_bank[:2])

    @cached_property
    def _splits(self) -> list[tuple[Corner, int]]:
        """In order, each corner that is split into averages and details, and along which axis."""
        axes, lengths = checked_axes(self.axes, self.grid), list(self.grid)
        longest = max(lengths[axis] for axis in axes)
        splits = []
        for _ in range(self.levels or max((longest // len(self._filters[0])).bit_length() - 1, 1)):
            corner = tuple(map(slice, lengths))
            splits += [(corner, axis) for axis in axes if lengths[axis] > 1]
            lengths = [(n + 1) // 2 if axis in axes else n for axis, n in enumerate(lengths)]
        return splits

    def _bank(self, square: bool) -> Any:
        """Squaring each filter estimates the squares of the whole: their sums are right."""
        import pywt

        bank = pywt.Wavelet(self.wavelet)
        return pywt.Wavelet(filter_bank=np.square(bank.filter_bank)) if square else bank

    def forward(self, x: Array, square: bool = False) -> Array:
        import pywt

        y, bank = x.reshape(self.grid).copy(), self._bank(square)
        for corner, axis in self._splits:
            lines = np.moveaxis(y[corner], axis, -1)
            half, odd = divmod(lines.shape[-1], 2)
            averages, details = pywt.dwt(lines[..., : 2 * half], bank, _MODE)
            lines[..., half : half + odd] = lines[..., 2 * half :]
            lines[..., :half], lines[..., half + odd :] = averages, details
        return y.reshape(-1)

    def adjoint(self, y: Array, square: bool = False) -> Array:
        import pywt

        x, bank = y.reshape(self.grid).copy(), self._bank(square)
        for corner, axis in reversed(self._splits):
            lines = np.moveaxis(x[corner], axis, -1)
            half, odd = divmod(lines.shape[-1], 2)
            joined = pywt.idwt(lines[..., :half], lines[..., half + odd :], bank, _MODE)
            lines[..., 2 * half :] = lines[..., half : half + odd]
            lines[..., : 2 * half] = joined
        return x.reshape(-1)

    @property
    def entry_count(self) -> float:
        """At each level, a cell lies under about a filter's length of functions along each axis."""
        axes = {axis for _, axis in self._splits}
        width = math.prod(min(2 * len(self._filters[0]), self.grid[axis]) for axis in axes)
        return self.shape[0] * min(width * max(len(self._splits), 1), self.shape[0])

    def assemble(self) -> Any:
        size = self.shape[0]
        cells, matrix = np.arange(size).reshape(self.grid), sp.eye_array(size, format="csr")
        for corner, axis in self._splits:
            at = np.moveaxis(cells[corner], axis, -1)
            pick = sp.eye_array(size, format="csr")[at.reshape(-1)]
            split = sp.kron(sp.eye_array(at.size // at.shape[-1]), self._split(at.shape[-1]))
            matrix = (sp.eye_array(size) - pick.T @ pick + pick.T @ split @ pick) @ matrix
        return matrix

    def _split(self, length: int) -> Any:
        """One level on one line, as a matrix."""
        half, width = length // 2, len(self._filters[0])
        rows, taps = np.indices((half, width)).reshape(2, -1)
        at = rows, (2 * rows + width // 2 - taps) % (2 * half)
        low, high = (sp.coo_array((np.take(f, taps), at), (half, length)) for f in self._filters)
        return sp.vstack([low, sp.eye_array(length % 2, length, k=length - 1), high])
