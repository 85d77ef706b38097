"""Fan-beam and cone-beam projection, from a source on a circle to a flat detector.

In the plane of the circle it is Joseph's method: a ray crosses each row of the image, or each
column, and takes the value interpolated between the two nearest pixels. Along the axis it is
distance-driven (De Man and Basu, Physics in Medicine and Biology 49, 2004).
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, IndexArray, Integer, Number, Several
from supersplit.core.kernels import in_parallel
from supersplit.operators import _cone_kernels as kernels
from supersplit.operators.base import OPERATORS, Inverse
from supersplit.operators.filters import Filter
from supersplit.operators.tomography import Scanner

_LINES = 64  # of a picture in a band: enough to pay for finding where a ray enters it
_PLANES = 8  # of a volume in a band: a cache line of each row, when they are columns
_WORK_PER_PART = 500_000  # crossings of a ray and a line
_BORDER = 3  # zeros around a line: one at either end, and one more for rounding


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class ConeBeam(Scanner):
    """The line integrals from a point source to a flat detector: a fan beam or a cone beam.

    With a 2-D grid it is a fan beam, and y has the shape (angles, detectors). With a 3-D grid, the
    axis runs along the grid's first, and y has the shape (angles, rows, columns). Lengths are in
    voxel widths. With (k, i, j) a point's slice, row and column, counted from the grid's middle::

        y[θ, r, c] = the integral of x along the line from s to p
        s = source · e,             e = (0, cos θ, sin θ)
        p = (source - distance) · e + spacing · ((r - r₀) (1, 0, 0) + (c - c₀) (0, -sin θ, cos θ))

    Here (r₀, c₀) is `center`. So at 0 degrees the source lies beyond the last row of each slice, as
    in the ASTRA Toolbox. From far away, the views are those of `ParallelBeam`. The integrals are
    taken by Joseph's method within a slice, and are distance-driven along the axis.

    Parameters
    ----------
    grid : tuple of int
        (rows, columns), or (slices, rows, columns).
    angles : array_like or int
        A list, in degrees; or a count, spread evenly over [0, 180). A full turn needs a list.
    detectors : int or tuple of int, optional
        Their number for a fan beam, and (rows, columns) for a cone beam. By default, enough for
        the whole grid at any angle.
    center : float or tuple of float, optional
        The column of the detector, counted from 0, on which the axis falls; or the (row, column)
        that lies opposite the source. It may be a fraction. By default it is the middle.
    spacing : float, default 1
        The distance between the detector's pixels, measured on the detector. At the axis the rays
        lie spacing · source / distance apart, which must be from 0.01 to 100.
    source : float
        The distance from the source to the axis. The source must stay clear of the grid's corners.
    distance : float
        The distance from the source to the detector, above 0.

    References
    ----------
    P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE
    Transactions on Medical Imaging 1 (1982), 192-196.

    B. De Man and S. Basu, "Distance-driven projection and backprojection in three dimensions",
    Physics in Medicine and Biology 49 (2004), 2463-2475.

    Examples
    --------
    The central ray goes straight through a block that is 8 thick, and the others at a slant:

    >>> A = ss.operators.ConeBeam((12, 8, 8), [0], (3, 3), spacing=4, source=10, distance=20)
    >>> (A @ np.ones(A.grid)).reshape(A.y_shape).round(2)
    array([[[8.31, 8.16, 8.31],
            [8.16, 8.  , 8.16],
            [8.31, 8.16, 8.31]]])
    """

    kind = "cone-beam"
    detectors: Annotated[Any, Several(Integer(least=1, most=2**30))] = None
    center: Annotated[Any, Several(Number(least=-(2**30), most=2**30))] = None
    spacing: Annotated[float, Number(above=0)] = 1.0
    source: Annotated[float, Number(above=0, most=1e12)] = field(kw_only=True)
    distance: Annotated[float, Number(above=0, most=1e12)] = field(kw_only=True)

    def validate(self) -> None:
        super().validate()
        wanted = "(rows, columns)" if self._is_volume else "one number"
        if self.detectors and len(self.detectors) != len(self.grid) - 1:
            raise InputError(f"detectors: the grid {self.grid} needs {wanted}")
        if self.center and len(self.center) >= len(self.grid):
            raise InputError(f"center: has too many values for the grid {self.grid}")
        if self.source <= self._radius:
            raise InputError(
                f"source: at {self.source:g} it would pass through the grid, which reaches "
                f"{self._radius:.4g} from the axis; lengths are in voxel widths"
            )
        if not 0.01 <= self._pitch <= 100:
            raise InputError(
                f"spacing: at the axis the rays would lie {self._pitch:.3g} voxels apart; spacing, "
                "source and distance are all in voxel widths"
            )

    @property
    def _is_volume(self) -> bool:
        return len(self.grid) == 3

    @property
    def _radius(self) -> float:
        """Of all that interpolation reaches."""
        return math.hypot(self.grid[-2] + 1, self.grid[-1] + 1) / 2

    @property
    def _pitch(self) -> float:
        return self.spacing * self.source / self.distance

    @cached_property
    def y_shape(self) -> tuple[int, ...]:
        near = 1 - self._radius / self.source
        widths = self.grid[0] / near, 2 * self._radius / math.sqrt(near * (2 - near))
        enough = [math.ceil(width / self._pitch) for width in widths[not self._is_volume :]]
        return self._count, *(self.detectors or enough)

    @property
    def angle_axis(self) -> int:
        return 0

    @cached_property
    def _offsets(self) -> list[Array]:
        """For each axis of the detector, how far its pixels lie from the central ray."""
        given, lengths = self.center or (), self.y_shape[1:]
        middles = [(n - 1) / 2 for n in lengths[: len(lengths) - len(given)]] + [*given]
        return [(np.arange(n) - at) * self.spacing for n, at in zip(lengths, middles, strict=True)]

    @cached_property
    def _rays(self) -> list[tuple[IndexArray, Array]]:
        """Those that cross rows, and then columns: their (view, column) as a flat index, and their
        table for the kernels."""
        sine, cosine = (f(np.deg2rad(self.degrees)).round(15)[:, None] for f in (np.sin, np.cos))
        across = self._offsets[-1]
        ways = np.reshape(
            [-self.distance * cosine - across * sine, across * cosine - self.distance * sine],
            (2, -1),
        )
        middle = (np.array(self.grid[-2:])[:, None] - 1) / 2
        sources = np.repeat(self.source * np.c_[cosine, sine].T + middle, across.size, axis=1)
        rays = []
        for turned in range(2):
            chosen = np.flatnonzero((np.abs(ways[1]) > np.abs(ways[0])) == turned)
            along, slope = ways[turned, chosen], ways[1 - turned, chosen] / ways[turned, chosen]
            start = sources[1 - turned, chosen] - sources[turned, chosen] * slope + 1
            pace = self.spacing / along
            table = start, slope, np.hypot(1, slope), -sources[turned, chosen] * pace, pace
            rays.append((chosen, np.column_stack(table)))
        return rays

    def _lengths(self, chosen: IndexArray, table: Array) -> Array:
        """How far each ray travels from line to line; in a volume, for each row of the detector."""
        if not self._is_volume:
            return table[:, 2]
        up, across = self._offsets
        lengths: Array = np.hypot(1, up / np.hypot(self.distance, across)[:, None])
        lengths = lengths[chosen % across.size]
        lengths *= table[:, 2:3]
        return lengths

    @property
    def _lowest(self) -> float:
        return float(self._offsets[0][0]) / self.spacing - 0.5

    def _bands(self, x: Array, turned: int) -> list[tuple[int, Array]]:
        """Views of x, each after the number of its first line."""
        lines = x.reshape(self.grid).swapaxes(-1, -2) if turned else x.reshape(self.grid)
        count = _PLANES if self._is_volume else _LINES
        return [(k, lines[..., k : k + count, :]) for k in range(0, lines.shape[-2], count)]

    def _bordered(self, lines: Array) -> Array:
        *slices, count, width = lines.shape
        return np.zeros((count, width + _BORDER, *(n + 1 for n in slices)))

    def _by_rays(self, y: Array, chosen: IndexArray) -> tuple[Array, tuple[IndexArray, IndexArray]]:
        """A view of y with the detector's rows last, and where these rays lie in it."""
        return np.moveaxis(y.reshape(self.y_shape), -1, 1), np.divmod(chosen, self.y_shape[-1])

    def forward_into(self, x: Array, out: Array, square: bool = False) -> None:
        for turned, (chosen, table) in enumerate(self._rays):
            sums = np.zeros((chosen.size, *(n + 1 for n in self.y_shape[1:-1])))
            for first, lines in self._bands(x, turned) if chosen.size else ():
                self._project(lines, first, table, sums, square)
            sums = np.diff(sums) if self._is_volume else sums
            sums *= self._lengths(chosen, table) ** (1 + square)
            columns, at = self._by_rays(out, chosen)
            columns[at] = np.maximum(sums, 0.0) if square else sums

    def _project(self, lines: Array, first: int, table: Array, sums: Array, square: bool) -> None:
        band, size = (
            self._bordered(lines),
            math.ceil(_WORK_PER_PART * len(sums) / (sums.size * lines.shape[-2])),
        )
        if self._is_volume:
            kernels.accumulate(lines, band)
        else:
            band[:, 1 : 1 - _BORDER] = lines

        def part(number: int) -> None:
            at = slice(number * size, (number + 1) * size)
            if self._is_volume:
                kernels.project_cone(band, first, table[at], sums[at], square, self._lowest)
            else:
                kernels.project_fan(band, first, table[at], sums[at], square)

        in_parallel(part, math.ceil(len(table) / size))

    def adjoint_into(self, y: Array, out: Array, square: bool = False) -> None:
        out.fill(0.0)
        for turned, (chosen, table) in enumerate(self._rays):
            columns, at = self._by_rays(y, chosen)
            values = columns[at] * self._lengths(chosen, table) ** (1 + square)
            if self._is_volume:
                values = np.cumulative_sum(values, axis=1, include_initial=True)
            bands = self._bands(out, turned)
            work = partial(self._back_project, bands, table, np.ascontiguousarray(values), square)
            in_parallel(work, len(bands) if chosen.size else 0)
        if square:
            np.maximum(out, 0.0, out=out)

    def _back_project(
        self, bands: list[tuple[int, Array]], table: Array, values: Array, square: bool, number: int
    ) -> None:
        first, lines = bands[number]
        band = self._bordered(lines)
        if self._is_volume:
            kernels.back_project_cone(band, first, table, values, square, self._lowest)
            kernels.add_differences(lines, band)
        else:
            kernels.back_project_fan(band, first, table, values, square)
            lines += band[:, 1 : 1 - _BORDER]

    @property
    def precision(self) -> float:
        """Differences of running sums lose a factor of their length."""
        return super().precision * (max(self.grid[0], self.y_shape[1]) if self._is_volume else 1)

    @cached_property
    def y_inverse(self) -> Inverse:
        """The ramp filter along the detector's rows, as Feldkamp, Davis and Kress have it."""

        def symbol(frequencies: list[Array]) -> Array:
            ramp = self._ramp(frequencies)
            if not self._is_volume:
                return ramp
            return np.broadcast_to(ramp[:, None] / self._pitch, self.y_shape)

        return Filter(self.y_shape, 1, "sine", symbol)

    @property
    def entry_count(self) -> float:
        tallest = self._pitch * (1 + self._radius / self.source)
        return (
            2
            * self.shape[0]
            * max(self.grid[-2:])
            * (math.ceil(tallest) + 1 if self._is_volume else 1)
        )

    def assemble(self) -> Any:
        (rows, columns), parts = self.grid[-2:], []
        for turned, (chosen, table) in enumerate(self._rays):
            count, width = (columns, rows) if turned else (rows, columns)
            positions = table[:, :1] - 1 + table[:, 1:2] * np.arange(count)
            across = np.floor(positions)[..., None] + [0, 1]
            shares = 1 - np.abs(across - positions[..., None])
            ray, line, side = np.nonzero((across >= 0) & (across < width) & (shares > 1e-12))
            at, share = across[ray, line, side].astype(np.intp), shares[ray, line, side]
            pixel, lengths = (
                at * columns + line if turned else line * columns + at,
                self._lengths(chosen, table),
            )
            if not self._is_volume:
                parts.append((share * lengths[ray], chosen[ray], pixel))
                continue
            height, (view, column) = (
                table[ray, 3] + line * table[ray, 4],
                np.divmod(chosen[ray], self.y_shape[-1]),
            )
            for row in range(self.y_shape[1]):
                low = self.grid[0] / 2 + (self._lowest + row) * height
                for step in range(math.ceil(height.max(initial=0.0)) + 1):
                    z = np.floor(low).astype(np.intp) + step
                    overlap = (np.minimum(z + 1, low + height) - np.maximum(z, low)) / height
                    kept = (z >= 0) & (z < self.grid[0]) & (overlap > 1e-12)
                    detector = (view * self.y_shape[1] + row) * self.y_shape[2] + column
                    entries = (
                        overlap * share * lengths[ray, row],
                        detector,
                        z * rows * columns + pixel,
                    )
                    parts.append(tuple(part[kept] for part in entries))
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((values, places), shape=self.shape)
