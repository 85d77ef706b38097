"""Approximate inverses of Gram matrices in a Fourier basis, and their combinations."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from supersplit.core.fields import Array, Values
from supersplit.core.kernels import kernel, threads
from supersplit.operators.base import Inverse

_TILE = 2**18  # values that stay in the cache from the transform to its inverse
_LEAST_TILE = 8  # in overlaps, lest most of the work be done twice
_LEAST_SCALE = 0.3  # of the mean: in rows scaled down further, the shift outweighs the operator

Symbol = Callable[[list[Array]], Array]
"""The eigenvalues on a grid of frequencies, given for each axis in cycles per cell."""


@kernel
def _divide(coefficients: Array, eigenvalues: Array, shift: float) -> None:
    for i in range(coefficients.size):
        coefficients[i] /= eigenvalues[i] + shift


@dataclass(frozen=True, eq=False)
class Filter:
    """An `Inverse` that divides by `symbol` + shift in the cosine, sine or Fourier basis.

    It acts on each run of values that fills `grid`, along its last `axes` axes. If the filter dies
    away within `reach` cells, a large grid is cut into overlapping tiles, under windows whose
    squares add up to 1. That keeps the filter symmetric and positive, and its cost linear.
    """

    grid: tuple[int, ...]
    axes: int
    basis: str
    symbol: Symbol
    reach: int | None = None

    @cached_property
    def _cuts(self) -> list[list[tuple[slice, Array]]]:
        side = round(_TILE ** (1 / self.axes))
        return [_tiles(length, side, self.reach) for length in self.grid]

    @cached_property
    def _eigenvalues(self) -> Array:
        lengths = [cuts[0][1].size for cuts in self._cuts][-self.axes :]
        if self.basis == "fourier":
            lengths, last = lengths[:-1], lengths[-1]
            return self.symbol(
                [*(np.arange(n) / n for n in lengths), np.arange(last // 2 + 1) / last]
            )
        first = int(self.basis == "sine")
        return np.ravel(self.symbol([(first + np.arange(n)) / (2 * n) for n in lengths]))

    def __call__(self, v: Array, shift: float, out: Array) -> None:
        runs = zip(v.reshape(-1, *self.grid), out.reshape(-1, *self.grid), strict=True)
        for given, filtered in runs:
            if all(len(cuts) == 1 for cuts in self._cuts):
                filtered[:] = given
                self._solve(filtered, shift)
                continue
            filtered.fill(0.0)
            for cuts in itertools.product(*self._cuts):
                at, windows = zip(*cuts, strict=True)
                window = math.prod(np.ix_(*windows))
                tile = given[at] * window
                self._solve(tile, shift)
                tile *= window
                filtered[at] += tile

    def _solve(self, tile: Array, shift: float) -> None:
        from scipy import fft

        axes = range(-self.axes, 0)
        with fft.set_workers(threads() if tile.size > _TILE // 4 else 1):
            if self.basis == "fourier":
                spectrum = fft.rfftn(tile, axes=axes) / (self._eigenvalues + shift)
                tile[:] = fft.irfftn(spectrum, tile.shape[-self.axes :], axes)
                return
            there, back = (fft.dstn, fft.idstn) if self.basis == "sine" else (fft.dctn, fft.idctn)
            coefficients = there(tile, axes=axes, overwrite_x=True)
            _divide(coefficients.reshape(-1), self._eigenvalues, shift)
            solution = back(coefficients, axes=axes, overwrite_x=True)
        if not np.may_share_memory(solution, tile):
            tile[:] = solution


def _tiles(length: int, side: int, overlap: int | None) -> list[tuple[slice, Array]]:
    """Equal stretches of an axis, of a length that transforms quickly, each with its window."""
    from scipy.fft import next_fast_len

    count = math.ceil(length / max(side, _LEAST_TILE * overlap)) if overlap else 1
    if not overlap or count == 1:
        return [(slice(None), np.ones(length))]
    size = next_fast_len(math.ceil((length + (count - 1) * overlap) / count), real=True)
    starts = np.linspace(0, length - size, count).round().astype(int)
    windows = np.ones((count, size))
    for tile, shared in enumerate(size - np.diff(starts)):
        angles = np.pi / 2 * np.sin(np.pi / 2 * (np.arange(shared) + 0.5) / shared) ** 2
        windows[tile, -shared:] *= np.cos(angles)
        windows[tile + 1, :shared] *= np.sin(angles)
    return [(slice(at, at + size), window) for at, window in zip(starts, windows, strict=True)]


def power_spectrum(taps: Array, frequencies: Sequence[Array], mirrored: bool) -> Array:
    """The squared size of a kernel's transform. If `mirrored`, its mean over each axis's sign."""
    doubled = [2 * width - 1 for width in taps.shape]
    axes = range(taps.ndim)
    spectrum = np.fft.ifftn(np.abs(np.fft.fftn(taps, doubled, axes)) ** 2).real  # autocorrelation
    for width, cycles in zip(doubled, frequencies, strict=True):
        phases = 2 * np.pi * np.outer(np.fft.fftfreq(width, 1 / width), cycles)
        spectrum = np.tensordot(
            spectrum, np.cos(phases) if mirrored else np.exp(1j * phases), (0, 0)
        )
    power: Array = np.maximum(spectrum.real, 0.0)
    return power


def rescaled(inverse: Inverse | None, outer: Values, inner: Values = 1.0) -> Inverse | None:
    """From that for B B', the inverse for diag(outer) B diag(inner) times its transpose."""
    size = float(np.mean(np.square(outer)))
    factor = size * float(np.mean(np.square(inner)))
    if inverse is None or not 0 < factor < math.inf:
        return None
    relative = np.maximum(np.abs(outer) / math.sqrt(size), _LEAST_SCALE)

    def scaled(v: Array, shift: float, out: Array) -> None:
        inverse(v / relative if np.ndim(outer) else v, shift / factor, out)
        out /= relative
        out /= factor

    return scaled


Block = tuple[slice, Inverse | None, Callable[[], Array]]
"""A span, its own inverse if it has one, and what gives its sums of squares."""


@dataclass(frozen=True, eq=False)
class Blockwise:
    """Each block's inverse on its own span. One that has none is divided by its sums of squares."""

    blocks: list[Block]

    def __call__(self, v: Array, shift: float, out: Array) -> None:
        for span, inverse, squares in self.blocks:
            if inverse:
                inverse(v[span], shift, out[span])
            else:
                np.divide(v[span], np.add(squares(), shift, out=out[span]), out=out[span])


def in_blocks(blocks: list[Block]) -> Inverse | None:
    if not any(inverse for _, inverse, _ in blocks):
        return None
    return Blockwise([(span, inverse, cache(squares)) for span, inverse, squares in blocks])


def blocks_of(inverse: Inverse | None, span: slice) -> Iterator[tuple[slice, Inverse | None]]:
    """The spans, within this one, on which an inverse acts separately."""
    if not isinstance(inverse, Blockwise):
        yield span, inverse
        return
    for inner, own, _ in inverse.blocks:
        yield from blocks_of(own, slice(span.start + inner.start, span.start + inner.stop))
