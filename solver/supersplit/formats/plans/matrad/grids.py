"""matRad's voxel grids, and the way from the CT grid to the dose grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, IndexArray, Tree, numeric
from supersplit.formats.arrays.matlab import number, struct
from supersplit.formats.disk import limits

_UNEVEN = 1e-3
"""Of the spacing: how far a voxel may lie from its place on an even axis."""
_SKEW = 1e-3  # DICOM's direction cosines are often written with only four or five digits


@dataclass(frozen=True, eq=False)
class VoxelGrid:
    """MATLAB's (y, x, z) in Fortran order, held as (z, x, y) in C order: the same numbering.

    `resolution` is the spacing that the source states. `direction` is set if the axes are not the
    patient's: its columns say which way z, x and y run from the first voxel. pyRadPlan's `axes`
    rise from that voxel whichever way they run.
    """

    shape: tuple[int, ...]
    axes: tuple[Array, ...] | None
    resolution: tuple[float, ...] = (math.nan,) * 3
    direction: Array | None = None

    @classmethod
    def of(cls, given: Any) -> "VoxelGrid | None":
        """The grid that a struct describes by `x`, `y` and `z`, or by its dimensions alone."""
        if not isinstance(given, dict):
            return None
        stated = given.get("dimensions", given.get("cubeDim"))
        shape = None
        if stated is not None:
            lengths = numeric(stated, "three dimensions").astype(float).ravel()
            if lengths.size != 3 or not all(n >= 1 and n.is_integer() for n in lengths.tolist()):
                raise InputError(f"expected three dimensions, got {lengths[:5].tolist()}")
            shape = tuple(int(length) for length in lengths[::-1])
        axes = None
        if all(name in given for name in "zxy"):
            axes = tuple(numeric(given[n], "an axis").astype(float).ravel() for n in "zxy")
            if not all(axis.size and np.isfinite(axis).all() for axis in axes):
                raise InputError("an axis is empty or not finite")
            found = tuple(axis.size for axis in axes)
            if shape not in (None, found, (found[0], found[2], found[1])):  # pyRadPlan: [nx ny nz]
                raise InputError("its dimensions, [ny nx nz], do not match its axes x, y and z")
            shape = found
        if shape is None:
            return None
        limits.check_shape(shape)
        resolution = tuple(number(struct(given.get("resolution")).get(name)) for name in "zxy")
        return cls(shape, axes, resolution, _direction(given.get("direction", np.eye(3))))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return " x ".join(str(length) for length in self.shape[::-1])

    @property
    def steps(self) -> list[float]:
        """The mean spacing along each axis; that of a single plane is 1 unless it is stated."""
        return [
            float(axis[-1] - axis[0]) / (axis.size - 1) if axis.size > 1 else max(0, stated) or 1.0
            for axis, stated in zip(self.axes or (), self.resolution, strict=False)
        ]

    def coordinates(self) -> Tree:
        """The keys of a `Plan` that place this grid in the patient, if it is even."""
        if self.axes is None or self.direction is not None:
            return {}
        for axis, step in zip(self.axes, self.steps, strict=True):
            if not np.abs(axis - axis[0] - step * np.arange(axis.size)).max() < _UNEVEN * abs(step):
                return {}
        (z, x, y), (dz, dx, dy) = self.axes, self.steps
        return {"axes": "zxy", "spacing": [dx, dy, dz], "origin": [x[0], y[0], z[0]]}

    def refined(self, other: "VoxelGrid", most: int) -> "VoxelGrid":
        """This grid with its voxels split to about those of `other`, into `most` at most."""
        assert self.axes
        splits = [max(1, round(abs(a / b))) for a, b in zip(self.steps, other.steps, strict=True)]
        while max(splits) > 1 and self.size * math.prod(splits) > most:
            splits[splits.index(max(splits))] -= 1
        axes = tuple(
            np.add.outer(axis, step * ((np.arange(count) + 0.5) / count - 0.5)).ravel()
            for axis, step, count in zip(self.axes, self.steps, splits, strict=True)
        )
        return VoxelGrid(tuple(axis.size for axis in axes), axes)

    def nearest(self, other: "VoxelGrid", to_edges: bool) -> IndexArray | None:
        """For each voxel, the nearest one of `other`, or -1 outside it. None if the grids agree.

        `other` ends at its outermost centres, as for MATLAB's `interp3`; or it reaches `to_edges`
        of those voxels, as for ITK.
        """
        if self.axes is None or other.axes is None:
            if self.shape != other.shape:
                raise InputError("the CT grid and the dose grid differ, but lack axes x, y and z")
            return None
        own, others = (np.eye(3) if g.direction is None else g.direction for g in (self, other))
        if all(map(np.array_equal, (*self.axes, own), (*other.axes, others))):
            return None
        rims = [abs(step) / 2 * to_edges for step in other.steps]
        centres = _seen_from(self.axes, own, other.axes, others)
        z, x, y = map(_nearest, centres, other.axes, rims)
        flat = (z * other.shape[1] + x) * other.shape[2] + y
        return np.where((z < 0) | (x < 0) | (y < 0), -1, flat).ravel()


def _direction(given: Any) -> Array | None:
    """ITK's matrix over (x, y, z), as one over (z, x, y). None for the patient's own axes."""
    matrix = numeric(given, "a direction matrix").astype(float)
    if matrix.size != 9:
        raise InputError(f"its direction has {matrix.size} numbers, not 3 x 3")
    matrix = matrix.reshape(3, 3)[np.ix_((2, 0, 1), (2, 0, 1))]
    if not np.abs(matrix.T @ matrix - np.eye(3)).max() < _SKEW:
        raise InputError("its direction does not give three unit axes at right angles")
    return None if np.array_equal(matrix, np.eye(3)) else matrix


def _seen_from(
    axes: tuple[Array, ...], direction: Array, frame: tuple[Array, ...], frame_direction: Array
) -> list[Array]:
    """A grid's centres along each axis of another grid. The three arrays broadcast to the grid."""
    first, frame_first = (np.array([axis[0] for axis in grid]) for grid in (axes, frame))
    start = frame_first + np.linalg.solve(frame_direction, first - frame_first)
    alike = np.array_equal(direction, frame_direction)
    turn = np.eye(3) if alike else np.linalg.solve(frame_direction, direction)
    offsets = np.ix_(*(axis - axis[0] for axis in axes))
    return [
        begin + sum(share * offset for share, offset in zip(row, offsets, strict=True) if share)
        for begin, row in zip(start, turn, strict=True)
    ]


def _nearest(points: Array, axis: Array, rim: float) -> IndexArray:
    """Ties go to the upper index, also at the `rim` beyond the outermost centres."""
    if axis[0] > axis[-1]:
        points, axis = -points, -axis
    if (np.diff(axis) <= 0).any():
        raise InputError("an axis of the CT grid is not in order")
    slack = 1e-9 * max(1.0, float(np.abs(axis).max()))
    found = np.searchsorted((axis[1:] + axis[:-1]) / 2 - slack, points)
    end = axis[-1] + (rim - slack if rim else slack)
    return np.where((points < axis[0] - rim - slack) | (points > end), -1, found)
