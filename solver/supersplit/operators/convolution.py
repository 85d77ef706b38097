"""Convolution on a grid: compiled sums for small kernels, the FFT for large ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core import kernels
from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Choice, IndexArray, Vector
from supersplit.operators.base import OPERATORS, Inverse
from supersplit.operators.filters import Filter, power_spectrum
from supersplit.operators.named import InPlace, OnGrid, from_table

_PADDING: dict[str, Any] = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}
_MOST_DIRECT_TAPS = 200  # about where the FFT becomes the faster
_RUN = 1024  # outputs that stay in the first-level cache while every tap is added
_TAPS_PER_PASS = 16  # a pass through memory takes as long as this many taps
_SLAB = 2**16  # values filtered at a time, which stay in the second-level cache
_LEAST_SLAB = 4  # in kernel heights, lest most of the work be done twice
_REACH = 6  # kernel widths within which the inverse filter dies away


@kernels.kernel
def _correlate(source: Array, shifts: IndexArray, taps: Array) -> Array:
    """out[p] is the sum of taps[t] * source[p + shifts[t]], where that lies within the source."""
    out = np.zeros(source.size)
    for start in range(0, out.size, _RUN):
        for t in range(taps.size):
            low, high = max(start, -shifts[t]), min(start + _RUN, out.size, out.size - shifts[t])
            into, values, tap = out[low:], source[low + shifts[t] :], taps[t]
            for i in range(high - low):
                into[i] += tap * values[i]
    return out


def _separated(kernel: Array) -> list[Array]:
    """A kernel for each axis, if their product is this one and they are quicker; else this one."""
    peak = np.unravel_index(np.abs(kernel).argmax(), kernel.shape)
    if np.count_nonzero(kernel) <= sum(kernel.shape) + _TAPS_PER_PASS * (kernel.ndim - 1):
        return [kernel]
    point = [slice(at, at + 1) for at in peak]
    lines = [kernel[*point[:axis], :, *point[axis + 1 :]] for axis in range(kernel.ndim)]
    lines[1:] = [line / kernel[peak] for line in lines[1:]]
    error = np.abs(reduce(np.multiply, lines) - kernel).max()
    return lines if error <= 1e-15 * abs(kernel[peak]) else [kernel]


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Convolution(OnGrid, InPlace):
    """Convolution on a grid of any dimension, as by `scipy.ndimage.convolve`.

    y has the shape of x. With c = `kernel.shape // 2`, the middle of the kernel::

        y[i] = Σⱼ kernel[j] · x[i + c - j]

    A kernel with up to 200 nonzero values is summed directly, and so is a separable one, such as a
    Gaussian, axis by axis. Any other goes through the FFT.

    Parameters
    ----------
    grid : tuple of int
        The shape of x.
    kernel : array_like
        Finite numbers, with as many axes as the grid.
    boundary : {"zero", "periodic", "reflect"}, default "zero"
        What lies beyond the grid: zeros, the grid again, or its mirror image.

    Examples
    --------
    >>> blur = ss.operators.Convolution((5,), [0.25, 0.5, 0.25], boundary="periodic")
    >>> blur @ [4, 0, 0, 0, 0]
    array([2., 1., 0., 0., 1.])
    """

    kind = "convolution"
    kernel: Annotated[Array, Vector()]
    boundary: Annotated[str, Choice(*_PADDING)] = "zero"

    def validate(self) -> None:
        if np.ndim(self.kernel) != len(self.grid) or not self.kernel.size:
            raise InputError(
                f"kernel: has shape {np.shape(self.kernel)}, but needs {len(self.grid)} axes, like "
                "the grid, and at least one value"
            )
        # Otherwise a long kernel across a long grid would need far more memory than either holds.
        if math.prod(self._extended) > 3 ** len(self.grid) * max(self.shape[0], self.kernel.size):
            raise InputError(
                f"kernel: shape {self.kernel.shape} is far beyond the grid {self.grid}"
            )

    @cached_property
    def _margins(self) -> list[tuple[int, int]]:
        return [((width - 1) // 2, width // 2) for width in self.kernel.shape]

    @cached_property
    def _extended(self) -> tuple[int, ...]:
        return tuple(n + sum(ends) for n, ends in zip(self.grid, self._margins, strict=True))

    @cached_property
    def _valid(self) -> tuple[slice, ...]:
        """Where the filtered, extended array holds y."""
        return tuple(slice(width - 1, None) for width in self.kernel.shape)

    @cached_property
    def _height(self) -> int:
        """The products work on slabs of at most this many layers along the first axis."""
        wanted = max(_SLAB // math.prod(self._extended[1:]), _LEAST_SLAB * len(self.kernel))
        return math.ceil(self._extended[0] / math.ceil(self._extended[0] / wanted))

    def _in_slabs(self, work: Callable[[int, int], None], layers: int) -> None:
        step = self._height
        kernels.in_parallel(
            lambda p: work(p * step, min((p + 1) * step, layers)), math.ceil(layers / step)
        )

    def _copied(self, axis: int, cells: IndexArray) -> IndexArray:
        """The cells of an axis whose values these take, if the boundary is not "zero"."""
        length = self.grid[axis]
        if self.boundary == "periodic":
            return cells % length
        return np.minimum(cells % (2 * length), (-1 - cells) % (2 * length))

    def _extend(self, x: NDArray[Any], first: int, last: int) -> NDArray[Any]:
        """Layers `first` to `last` of x, with all that the kernel reaches from them."""
        before, after = self._margins[0]
        layers = np.arange(first - before, last + after)
        slab = x.reshape(self.grid)[self._copied(0, layers)]
        if self.boundary == "zero":
            slab[(layers < 0) | (layers >= self.grid[0])] = 0
        extended: NDArray[Any] = np.pad(slab, [(0, 0), *self._margins[1:]], _PADDING[self.boundary])
        return extended

    def _fold(self, axis: int, margins: Array, inside: Array) -> None:
        """The transpose of extending an axis: add each value beyond the grid to what it copied."""
        if self.boundary != "zero":
            (before, after), length = self._margins[axis], self.grid[axis]
            copied = self._copied(axis, np.r_[-before:0, length : length + after])
            np.add.at(np.moveaxis(inside, axis, 0), copied, np.moveaxis(margins, axis, 0))

    def forward_into(self, x: Array, out: Array, square: bool = False) -> None:
        def slab(first: int, last: int) -> None:
            filtered = self._filter(self._extend(x, first, last), square, transposed=False)
            out.reshape(self.grid)[first:last] = filtered[self._valid]

        self._in_slabs(slab, self.grid[0])

    def adjoint_into(self, y: Array, out: Array, square: bool = False) -> None:
        y, out, reach = y.reshape(self.grid), out.reshape(self.grid), len(self.kernel) - 1
        margins, before = np.empty((reach, *self.grid[1:])), self._margins[0][0]

        def slab(first: int, last: int) -> None:
            """These layers of the extended array."""
            layers = np.zeros((last - first + reach, *self._extended[1:]))
            given = y[max(first - reach, 0) : last]
            layers[max(reach - first, 0) :][: len(given), *self._valid[1:]] = given
            layers = self._filter(layers, square, transposed=True)[: last - first]
            for axis in range(1, len(self.grid)):
                ends = self._margins[axis][0] + np.array([0, self.grid[axis]])
                low, layers, high = np.split(layers, ends, axis)
                self._fold(axis, np.concatenate([low, high], axis), layers)
            low, inside, high = np.split(
                layers, np.maximum([before, before + len(y)], first) - first
            )
            margins[first:][: len(low)] = low
            out[max(first - before, 0) :][: len(inside)] = inside
            margins[max(first - len(y), before) :][: len(high)] = high

        self._in_slabs(slab, self._extended[0])
        self._fold(0, margins, out)

    @cached_property
    def y_inverse(self) -> Inverse:
        """Division by the kernel's power spectrum, in the basis that suits the boundary."""
        mirrored = self.boundary != "periodic"
        symbol = partial(power_spectrum, self.kernel, mirrored=mirrored)
        basis, reach = (
            ("cosine", _REACH * max(self.kernel.shape)) if mirrored else ("fourier", None)
        )
        return Filter(self.grid, len(self.grid), basis, symbol, reach)

    @property
    def x_inverse(self) -> Inverse:
        return self.y_inverse

    def _filter(self, extended: Array, square: bool, transposed: bool) -> Array:
        """The sum over j of kernel[j] * extended[p - j], or of that with p + j if transposed.

        It is wrong where p - j wraps around an edge, which `_valid` leaves out.
        """
        if sum(taps.size for _, taps in self._passes) > _MOST_DIRECT_TAPS:
            return self._filter_by_fft(extended, square, transposed)
        flat = extended.reshape(-1)
        for shifts, taps in self._passes:
            flat = _correlate(flat, shifts if transposed else -shifts, taps**2 if square else taps)
        return flat.reshape(extended.shape)

    def _taps(self, kernel: Array) -> tuple[IndexArray, Array]:
        """A kernel's nonzero values, after their flat positions in the extended array."""
        at = np.nonzero(kernel)
        return np.asarray(np.ravel_multi_index(at, self._extended)), kernel[at]

    @cached_property
    def _passes(self) -> list[tuple[IndexArray, Array]]:
        return [self._taps(factor) for factor in _separated(self.kernel)]

    def _filter_by_fft(self, extended: Array, square: bool, transposed: bool) -> Array:
        from scipy import fft

        lengths, spectrum = self._spectrum
        if square:
            spectrum = fft.rfftn(self.kernel**2, lengths)
        with fft.set_workers(kernels.threads() if self._height == self._extended[0] else 1):
            product = fft.rfftn(extended, lengths)
            product *= spectrum.conj() if transposed else spectrum
            whole = fft.irfftn(product, lengths, overwrite_x=True)
        out: Array = whole[tuple(slice(length) for length in extended.shape)]
        return np.maximum(out, 0.0) if square else out

    @cached_property
    def _spectrum(self) -> tuple[list[int], Any]:
        from scipy import fft

        slab = self._height + len(self.kernel) - 1, *self._extended[1:]
        lengths = [fft.next_fast_len(length, real=True) for length in slab]
        return lengths, fft.rfftn(self.kernel, lengths)

    @property
    def entry_count(self) -> float:
        return self.shape[0] * int(np.count_nonzero(self.kernel))

    def assemble(self) -> Any:
        size, (shifts, taps) = self.shape[0], self._taps(self.kernel)
        numbers = np.arange(1, size + 1, dtype=np.int32)  # 0 is no cell
        numbers = self._extend(numbers, 0, self.grid[0]).reshape(-1)
        outputs = np.arange(numbers.size).reshape(self._extended)[self._valid].reshape(-1)
        cells = np.empty((size, taps.size), np.int32)
        for tap, shift in enumerate(shifts):
            cells[:, tap] = numbers[outputs - shift]
        return from_table(np.maximum(cells - 1, 0), taps * (cells > 0), size)
