"""The products of `ConeBeam` with one band of lines of pixels, or of planes of voxels.

A row of `rays` is (start, slope, length, near, pace). The ray crosses line k at the position
start + k slope, counted from the band's border of zeros, and travels `length` from line to line.
There a row of the detector covers a height of near + k pace voxels.

In a volume, all rays to one column of the detector share that path as seen along the axis. Their
heights fan out evenly, so each row of the detector takes the mean over a stretch of heights. With
running sums along the axis, such a mean is a difference of two interpolated values. The running
sums and the differences are taken outside these kernels, once, and both products only gather.
"""

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array
from supersplit.core.kernels import kernel


@kernel
def _crossed(ray: Array, first: int, count: int, width: int) -> tuple[int, int]:
    """The range of the band's lines at which the ray lies within the border."""
    start, slope = ray[0] + first * ray[1], ray[1]
    if not slope:
        return 0, count if 0 < start < width - 2 else 0
    one, other = -start / slope, (width - 2 - start) / slope
    low, high = np.floor(min(one, other)) + 1, np.ceil(max(one, other))
    return int(min(max(low, 0.0), count)), int(min(max(high, 0.0), count))


@kernel
def project_fan(band: Array, first: int, rays: Array, sums: Array, square: bool) -> None:
    (count, width), flat = band.shape, band.reshape(-1)
    after = flat[1:]
    for ray in range(len(rays)):
        low, high = _crossed(rays[ray], first, count, width)
        slope, total = rays[ray, 1], 0.0
        start = rays[ray, 0] + first * slope
        for line in range(low, high):
            position = max(start + line * slope, 0.0)
            left = np.floor(position)
            far, at = position - left, np.uint32(left + line * width)
            if square:
                total += (1 - far) ** 2 * flat[at] + far**2 * after[at]
            else:
                total += (1 - far) * flat[at] + far * after[at]
        sums[ray] += total


@kernel
def back_project_fan(band: Array, first: int, rays: Array, values: Array, square: bool) -> None:
    (count, width), flat = band.shape, band.reshape(-1)
    after = flat[1:]
    places, nears, fars = np.empty(count, np.uint32), np.empty(count), np.empty(count)
    for ray in range(len(rays)):
        low, high = _crossed(rays[ray], first, count, width)
        slope, value = rays[ray, 1], values[ray]
        start = rays[ray, 0] + first * slope
        for i in range(high - low):
            position = max(start + (low + i) * slope, 0.0)
            left = np.floor(position)
            far, places[i] = position - left, left + (low + i) * width
            nears[i] = value * ((1 - far) ** 2 if square else 1 - far)
            fars[i] = value * (far**2 if square else far)
        for i in range(high - low):
            flat[places[i]] += nears[i]
            after[places[i]] += fars[i]


@kernel
def _shares(position: float, height: float, square: bool) -> tuple[int, float, float]:
    """The nearer of two columns of voxels, and the weights of both.

    For squares, the weights along the axis count by the mean of their squares over all offsets.
    """
    left = int(position)
    far = position - left
    if not square:
        return left, 1 - far, far
    mean = 1 - height / 3 if height < 1 else (1 - 1 / (3 * height)) / height
    return left, mean * (1 - far) ** 2, mean * far**2


@kernel
def _locate(
    start: float, step: float, top: float, places: NDArray[np.uint32], shares: Array
) -> None:
    """The whole and fractional parts of even positions. Apart from the gathers, this vectorises."""
    for i in range(places.size):
        position = min(max(start + i * step, 0.0), top)
        below = np.floor(position)
        places[i], shares[i] = below, position - below


@kernel
def project_cone(
    band: Array, first: int, rays: Array, sums: Array, square: bool, lowest: float
) -> None:
    """`band` has running sums along its last axis, and `sums` gets those of the detector's rows.

    The lowest edge of the detector lies `lowest` rows above the source.
    """
    count, width, edges = band.shape
    top, mixed = edges - 1.0, np.zeros(edges + 1)
    after, places, shares = mixed[1:], np.empty(sums.shape[1], np.uint32), np.empty(sums.shape[1])
    for ray in range(len(rays)):
        low, high = _crossed(rays[ray], first, count, width)
        start, slope, _, near, pace = rays[ray]
        out = sums[ray]
        for line in range(low, high):
            height = near + (first + line) * pace
            left, one, other = _shares(max(start + (first + line) * slope, 0.0), height, square)
            these, those = band[line, left], band[line, left + 1]
            one, other, offset = one / height, other / height, top / 2 + lowest * height
            for z in range(edges):
                mixed[z] = one * these[z] + other * those[z]
            _locate(offset, height, top, places, shares)
            for edge in range(out.size):
                at = places[edge]
                out[edge] += mixed[at] + shares[edge] * (after[at] - mixed[at])


@kernel
def back_project_cone(
    band: Array, first: int, rays: Array, values: Array, square: bool, lowest: float
) -> None:
    """`values` has running sums over the detector's rows, and `band` gets those along the axis."""
    count, width, edges = band.shape
    top, mixed = values.shape[1] - 1.0, np.empty(edges)
    given = np.zeros(values.shape[1] + 1)
    after, places, shares = given[1:], np.empty(edges, np.uint32), np.empty(edges)
    for ray in range(len(rays)):
        low, high = _crossed(rays[ray], first, count, width)
        start, slope, _, near, pace = rays[ray]
        for edge in range(values.shape[1] if high > low else 0):
            given[edge] = values[ray, edge]
        for line in range(low, high):
            height = near + (first + line) * pace
            left, one, other = _shares(max(start + (first + line) * slope, 0.0), height, square)
            rate = 1 / height
            _locate(-(edges - 1) / 2 * rate - lowest, rate, top, places, shares)
            for z in range(edges):
                at = places[z]
                mixed[z] = given[at] + shares[z] * (after[at] - given[at])
            these, those = band[line, left], band[line, left + 1]
            for z in range(edges):
                these[z] += one * mixed[z]
            for z in range(edges):
                those[z] += other * mixed[z]


@kernel
def accumulate(planes: Array, band: Array) -> None:
    """Fill the inside of a band with the running sums of (slices, count, width) `planes`."""
    slices, count, width = planes.shape
    for z in range(slices):
        for at in range(width):
            for line in range(count):
                band[line, at + 1, z + 1] = band[line, at + 1, z] + planes[z, line, at]


@kernel
def add_differences(planes: Array, band: Array) -> None:
    slices, count, width = planes.shape
    for z in range(slices):
        for at in range(width):
            for line in range(count):
                planes[z, line, at] += band[line, at + 1, z + 1] - band[line, at + 1, z]
