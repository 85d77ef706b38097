"""A vector laid out on its grid, with the blocks that lie on it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array
from supersplit_client.report.anatomy import Anatomy, Plane
from supersplit_client.report.bounds import entry_bounds
from supersplit_client.report.study import Part, Subject

Mask = NDArray[np.bool_]

_MARGIN = 2


@dataclass(frozen=True, eq=False)
class Grid:
    """Values on a grid with no axis of length 1. `axes` numbers its axes as the user does.

    `masks` come largest first, so that where outlines coincide the smaller block's is on top.
    `beyond` marks the cells that break a bound of their own by more than the tolerance.
    """

    values: Array
    axes: tuple[int, ...]
    masks: dict[str, Mask]
    beyond: Mask
    anatomy: Anatomy | None

    @classmethod
    def of(cls, subject: Subject, part: Part, outlined: Iterable[str]) -> "Grid":
        full = part.shape or (part.values.size,)
        axes = tuple(axis for axis, length in enumerate(full) if length > 1)
        masks = {}
        for name in outlined:
            block = subject.parts.get(name)
            if block and block.space == part.space and block is not part:
                mask = np.zeros(part.whole.size, bool)
                mask[block.index] = True
                if (mask := part.on_grid(mask[part.index])).any():
                    masks[name] = mask
        masks = dict(sorted(masks.items(), key=lambda item: -np.count_nonzero(item[1])))
        lower, upper = entry_bounds(subject, part)
        values = part.values
        beyond = (values < lower - subject.tolerance) | (values > upper + subject.tolerance)
        return cls(
            part.on_grid(values), axes, masks, part.on_grid(beyond), Anatomy.of(subject, part)
        )

    def planes(self) -> list[Plane]:
        """The slices to show, the main one first. Further axes before the last three stay fixed."""
        if self.anatomy:
            return self.anatomy.planes()
        last = len(self.axes) - 1
        if last == 1:
            return [Plane(None, 0, 1)]
        three = range(last - 2, last + 1)
        return [Plane(a, b, c) for a, b, c in permutations(three) if b < c]

    def ct(self, spans: Sequence[range]) -> tuple[NDArray[np.uint8], list[int]] | None:
        """The CT over these cells, and its own cells to each along each axis."""
        if self.anatomy is None or (ct := self.anatomy.ct) is None:
            return None
        splits = [fine // length for fine, length in zip(ct.shape, self.values.shape, strict=True)]
        picked = [
            np.add.outer(split * np.array(span), range(split) if span.step == 1 else [split // 2])
            for span, split in zip(spans, splits, strict=True)
        ]
        return ct[np.ix_(*(at.ravel() for at in picked))], [at.shape[1] for at in picked]

    def focus(self) -> tuple[int, ...]:
        """The cell to look at first: in the midst of the block with the highest mean."""
        if not self.masks:
            return tuple(length // 2 for length in self.values.shape)
        hottest = max(self.masks.values(), key=lambda mask: float(self.values[mask].mean()))
        return tuple(int(np.sort(along)[along.size // 2]) for along in np.nonzero(hottest))


def occupied(grids: Sequence[Grid]) -> tuple[range, ...]:
    """Along each axis, the cells around all blocks and nonzero values: the rest is air."""
    used = np.zeros(grids[0].values.shape, bool)
    for grid in grids:
        for mask in (grid.values != 0, grid.beyond, *grid.masks.values()):
            used |= mask
    spans = []
    for axis in range(used.ndim):
        length = np.size(used, axis)
        at = np.flatnonzero(used.any(axis=tuple(a for a in range(used.ndim) if a != axis)))
        first, last = (at[0], at[-1]) if at.size else (0, length)
        spans.append(range(max(first - _MARGIN, 0), min(last + _MARGIN + 1, length)))
    return tuple(spans)


def cut(array: NDArray[Any], spans: Sequence[range]) -> NDArray[Any]:
    return array[tuple(slice(span.start, span.stop, span.step) for span in spans)]


def extent(arrays: Iterable[Array], from_zero: bool = False) -> tuple[float, float]:
    """The ends of a colour scale for these values. They are finite, and differ."""
    finite = [kept for array in arrays if (kept := array[np.isfinite(array)]).size]
    low = min((float(array.min()) for array in finite), default=0.0)
    high = max((float(array.max()) for array in finite), default=0.0)
    low = min(low, 0.0) if from_zero else low
    return (low, high) if low < high else (low, low + (abs(low) or 1.0))
