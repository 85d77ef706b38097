"""Parallel-beam projection, by Joseph's method.

A ray crosses each row of the image, or each column if it runs more along the rows, and takes the
value interpolated linearly between the two nearest pixels. Seen from a pixel, the same weights form
a triangle over the detectors. So both products only gather, and threads never share an output.
"""

import math
import numbers
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Integer, Number, Vector, expected
from supersplit.core.kernels import in_parallel, kernel
from supersplit.operators.base import OPERATORS, Inverse
from supersplit.operators.filters import Filter
from supersplit.operators.named import Grid, InPlace, from_table

_WORK_PER_PART = 500_000  # pairs of a pixel and an angle
_BAND = 8  # lines copied at a time: a cache line of each row, when they are columns
_LEAST_PART = 16  # views or rows that share one bordered copy of the other side
_SMOOTHING = 0.6  # the share of its power that interpolation takes from the highest frequency

# A view is (origin, down, across, length): the centre of pixel (i, j) falls on the detector
# coordinate origin + i * down + j * across, and a ray travels `length` from one line to the next.
# Each kernel first finds a line's indices and weights, and then gathers. Apart, the first loop is
# vectorised, which halves the time.


@kernel
def _project(image: Array, views: Array, out: Array, first: int, last: int, square: bool) -> None:
    lefts, shares = np.empty(out.shape[1], np.uint32), np.empty(out.shape[1])
    out[first:last] = 0.0
    steep = np.abs(views[first:last, 1]) > np.abs(views[first:last, 2])
    for turned in range(2):
        chosen = first + np.flatnonzero(steep == turned)
        count, width = image.shape[turned], image.shape[1 - turned]
        band = np.zeros((_BAND, width + 2))  # with a zero at either end
        for line in range(count if chosen.size else 0):
            pixels, after = band[line % _BAND], band[line % _BAND, 1:]
            if not turned:
                for at in range(width):
                    after[at] = image[line, at]
            elif line % _BAND == 0:
                for at in range(width):
                    for column in range(min(_BAND, count - line)):
                        band[column, at + 1] = image[at, line + column]
            for view in chosen:
                start = views[view, 0] + line * views[view, 1 + turned]
                pitch, rays = views[view, 2 - turned], out[view]
                one, other, rate = start - pitch, start + width * pitch, 1 / pitch
                low = int(min(max(min(one, other), 0.0), rays.size))
                high = int(min(max(max(one, other) + 1, 0.0), rays.size))
                hit, offset = rays[low:high], (low - start) * rate + 1
                for ray in range(hit.size):
                    position = min(max(offset + ray * rate, 0.0), width + 1.0)
                    left = min(np.floor(position), float(width))
                    lefts[ray], shares[ray] = left, position - left
                for ray in range(hit.size):
                    near, far = 1 - shares[ray], shares[ray]
                    if square:
                        near, far = near * near, far * far
                    hit[ray] += near * pixels[lefts[ray]] + far * after[lefts[ray]]
    for row in range(first, last):
        out[row] *= views[row, 3] ** 2 if square else views[row, 3]


@kernel
def _back_project(
    sinogram: Array, views: Array, out: Array, first: int, last: int, square: bool
) -> None:
    out[first:last] = 0.0
    rays = np.zeros(sinogram.shape[1] + 4)  # with two zeros at either end
    width, end = out.shape[1], rays.size - 2.0
    lefts, nears, fars = np.empty(width, np.uint32), np.empty(width), np.empty(width)
    for view in range(len(views)):
        origin, down, across, length = views[view]
        after, reach = rays[1:], max(abs(down), abs(across))
        for ray in range(sinogram.shape[1]):
            rays[ray + 2] = sinogram[view, ray]
        slope, pairs = length / reach, math.ceil(reach)  # one pair of detectors, unless narrow
        for row in range(first, last):
            pixels, start = out[row], origin + row * down + 2
            for shift in range(1 - pairs, pairs, 2):
                for column in range(width):
                    position = start + column * across
                    left = np.floor(position) + shift
                    near = max(length - slope * abs(position - left), 0.0)
                    far = max(length - slope * abs(position - left - 1), 0.0)
                    if square:
                        near, far = near * near, far * far
                    lefts[column], nears[column], fars[column] = min(max(left, 0.0), end), near, far
                for column in range(width):
                    at = lefts[column]
                    pixels[column] += nears[column] * rays[at] + fars[column] * after[at]


class _Angles(Vector):
    def check(self, value: Any) -> Any:
        if isinstance(value, numbers.Real):
            return Integer(least=1).check(value)
        angles = np.asarray(super().check(value))
        if not angles.size or angles.size != max(angles.shape, default=0):
            raise expected("a count, or a flat list of angles in degrees", value)
        return angles.reshape(-1)


@dataclass(frozen=True, eq=False)
class Scanner(InPlace):
    """What projectors share: a grid that turns about its middle, and is seen from `angles`."""

    grid: Annotated[tuple[int, ...], Grid()]
    angles: Annotated[Array | int, _Angles()]

    def validate(self) -> None:
        if len(self.grid) not in (2, 3):
            raise InputError(
                f"grid: expected (rows, columns) or (slices, rows, columns), got {self.grid}"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.y_shape), math.prod(self.grid)

    @property
    def x_shape(self) -> tuple[int, ...]:
        return self.grid

    @property
    @abstractmethod
    def y_shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def angle_axis(self) -> int:
        """The axis of y that counts the angles."""

    @property
    @abstractmethod
    def _pitch(self) -> float:
        """The distance between neighbouring rays, where they pass the axis."""

    @property
    def _count(self) -> int:
        return self.angles if isinstance(self.angles, int) else self.angles.size

    @property
    def degrees(self) -> Array:
        given = self.angles
        return np.arange(given) * 180 / given if isinstance(given, int) else given

    @property
    def _side(self) -> float:
        return math.sqrt(math.prod(self.grid[-2:]))

    def _ramp(self, frequencies: list[Array]) -> Array:
        """At f cycles a pixel, a view of n pixels meets those within 1 / (2 f n) radians of it."""
        side, cycles = self._side, frequencies[0] / self._pitch
        angles = np.deg2rad(self.degrees % 180)[:, None]
        length = 1 / np.maximum(np.abs(np.sin(angles)), np.abs(np.cos(angles)))
        around = np.sort(angles + np.pi * np.arange(-1, 2), axis=None)
        near = np.minimum(1 / (2 * cycles * side), np.pi / 2)
        first, last = (np.interp(angles + s * near, around, range(around.size)) for s in (-1, 1))
        eigenvalues: Array = side / self._pitch * np.hypot(last - first, length) * _passed(cycles)
        return eigenvalues


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class ParallelBeam(Scanner):
    """The line integrals of an image along parallel rays, by Joseph's method.

    y is the sinogram, of shape (angles, detectors), and lengths are in pixel widths. The image
    turns about its middle. With (i, j) a point's row and column, counted from that middle::

        y[θ, d] = the integral of x along  j cos θ - i sin θ = (d - center) · spacing

    So at 0 degrees the rays run along the columns. Angles count as in `skimage.transform.radon`,
    whose sinogram is the transpose of this one.

    Parameters
    ----------
    grid : tuple of int
        (rows, columns); or (slices, rows, columns), which gives a sinogram for each slice.
    angles : array_like or int
        A list, in degrees; or a count, spread evenly over [0, 180).
    detectors : int, optional
        Their number. By default, enough for the whole image at any angle.
    center : float, optional
        The detector, counted from 0, on which the rotation axis falls. It may be a fraction. By
        default it is the middle one.
    spacing : float, default 1
        The distance between detectors, from 0.01 to 100. Beyond 1, the rays skip pixels.

    References
    ----------
    P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE
    Transactions on Medical Imaging 1 (1982), 192-196.

    Examples
    --------
    >>> A = ss.operators.ParallelBeam((2, 2), angles=[0, 90], detectors=2)
    >>> (A @ [[1, 2], [3, 4]]).reshape(A.y_shape)
    array([[4., 6.],
           [7., 3.]])
    """

    kind = "parallel-beam"
    detectors: Annotated[int | None, Integer(least=1, most=2**30)] = None
    center: Annotated[float | None, Number(least=-(2**30), most=2**30)] = None
    spacing: Annotated[float, Number(least=0.01, most=100)] = 1.0

    @cached_property
    def y_shape(self) -> tuple[int, ...]:
        detectors = self.detectors or math.ceil(math.hypot(*self.grid[-2:]) / self.spacing)
        return *self.grid[:-2], self._count, detectors

    @property
    def angle_axis(self) -> int:
        return len(self.grid) - 2

    @property
    def _pitch(self) -> float:
        return self.spacing

    @cached_property
    def _views(self) -> Array:
        (rows, columns), detectors = self.grid[-2:], self.y_shape[-1]
        # Rounded, so that a ray along an axis meets one line of pixels and not a trace of the next.
        sine, cosine = (f(np.deg2rad(self.degrees)).round(15) for f in (np.sin, np.cos))
        down, across = -sine / self.spacing, cosine / self.spacing
        center = (detectors - 1) / 2 if self.center is None else self.center
        origin = center - down * (rows - 1) / 2 - across * (columns - 1) / 2
        return np.column_stack([origin, down, across, 1 / np.maximum(abs(sine), abs(cosine))])

    def _slices(self, x: Array, y: Array) -> Iterator[tuple[Array, Array]]:
        return zip(x.reshape(-1, *self.grid[-2:]), y.reshape(-1, *self.y_shape[-2:]), strict=True)

    def forward_into(self, x: Array, out: Array, square: bool = False) -> None:
        for image, sinogram in self._slices(x, out):
            _in_parts(_project, (image, self._views, sinogram), len(sinogram), image.size, square)

    def adjoint_into(self, y: Array, out: Array, square: bool = False) -> None:
        for image, sinogram in self._slices(out, y):
            work = len(sinogram) * self.grid[-1]
            _in_parts(_back_project, (sinogram, self._views, image), len(image), work, square)

    @cached_property
    def y_inverse(self) -> Inverse:
        """The ramp filter, which levels off where the views lie too far apart to overlap."""
        return Filter(self.y_shape[-2:], 1, "sine", self._ramp)

    @cached_property
    def x_inverse(self) -> Inverse:
        """The cone filter: projecting and back-projecting blurs a picture by 1 / distance."""
        return Filter(self.grid[-2:], 2, "sine", self._cone)

    def _cone(self, frequencies: list[Array]) -> Array:
        cycles = np.hypot(*np.ix_(*frequencies))
        crowded = self.y_shape[-2] / (np.pi * cycles)
        eigenvalues: Array = np.hypot(crowded, self._side) / self.spacing * _passed(cycles)
        return eigenvalues

    @property
    def entry_count(self) -> float:
        return self.shape[1] * self.y_shape[-2] * math.ceil(2 / self.spacing)

    def assemble(self) -> Any:
        rows, columns = np.indices(self.grid[-2:]).reshape(2, -1, 1)
        detectors, parts = self.y_shape[-1], []
        for origin, down, across, length in self._views:
            reach = max(abs(down), abs(across))
            position = origin + rows * down + columns * across
            rays = np.floor(position) + np.arange(1 - math.ceil(reach), 1 + math.ceil(reach))
            weights = length * np.maximum(1 - abs(rays - position) / reach, 0)
            weights[(rays < 0) | (rays >= detectors) | (weights < 1e-12)] = 0
            parts.append(from_table(rays.astype(np.int32), weights, detectors).T.tocsr())
        one = sp.vstack(parts, format="csr")
        return sp.block_diag([one] * self.grid[0], format="csr") if len(self.grid) == 3 else one


def _passed(cycles: Array) -> Array:
    share: Array = 1 - _SMOOTHING * np.sin(np.pi * np.minimum(cycles, 0.5)) ** 2
    return share


def _in_parts(
    product: Any, arguments: tuple[Array, ...], count: int, work: int, square: bool
) -> None:
    """Run a kernel over `count` outputs of `work` each."""
    step = math.ceil(count / math.ceil(count / max(_WORK_PER_PART / work, _LEAST_PART)))
    in_parallel(
        lambda part: product(*arguments, part * step, min((part + 1) * step, count), square),
        math.ceil(count / step),
    )
