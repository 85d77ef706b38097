"""An objective that has no value, and only says which way is better."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Self

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Function, IndexArray
from supersplit.core.terms import Region
from supersplit.objectives.base import Objective


@dataclass(frozen=True, eq=False)
class Denoiser(Objective):
    """Steers a basic algorithm by steps from z toward `function(z)`, of summable lengths.

    This is plug-and-play superiorization: `function` may be a filter, a network or any other rule
    that improves a picture. It has no value, and counts as 0 in a result.

    Args:
        function: takes z in the shape of its grid, and returns as many values. If the block is
            only a part of the grid, each cell outside it holds the value of the nearest one inside.
        weight: the largest share of the way that one step goes, from 0 to 1.

    Example:
        Denoiser(lambda image: scipy.ndimage.median_filter(image, 3), on="x")
    """

    kind = "denoiser"
    function: Annotated[Callable[[Array], Array], Function()]
    _grid: tuple[int, ...] = field(init=False, repr=False)
    _cells: IndexArray | None = field(init=False, repr=False)
    _nearest: IndexArray | None = field(init=False, repr=False)

    def validate(self) -> None:
        if self.weight > 1:
            raise InputError(f"weight: is a share of the way, so at most 1, got {self.weight:g}")
        if self.priority != 1 or self.goal is not None:
            raise InputError("a denoiser has no value, so takes neither a priority nor a goal")

    def bound(self, region: Region) -> Self:
        term = super().bound(region)
        grid, cells = region.grid or (region.size,), region.cells if region.grid else None
        object.__setattr__(term, "_grid", grid)
        object.__setattr__(term, "_cells", cells)
        object.__setattr__(term, "_nearest", None if cells is None else _nearest(grid, cells))
        return term

    def value(self, z: Array) -> float:
        return 0.0

    def gradient(self, z: Array) -> Array:
        """z - function(z), which takes the place of a gradient."""
        picture = z.copy() if self._nearest is None else z[self._nearest]
        returned = np.asarray(self.function(picture.reshape(self._grid)))
        fits = returned.shape == self._grid or returned.size == picture.size == max(
            returned.shape, default=1
        )
        if not (fits and returned.dtype.kind in "biuf" and np.isfinite(returned).all()):
            raise InputError(
                f"{self.label}: the function must return finite numbers of shape {self._grid}"
            )
        denoised = returned.reshape(-1)
        difference: Array = z - (denoised if self._cells is None else denoised[self._cells])
        return difference


def _nearest(grid: tuple[int, ...], cells: IndexArray) -> IndexArray:
    """For each cell of the grid, the entry that lies nearest to it."""
    from scipy.ndimage import distance_transform_edt

    entries = np.full(grid, -1)
    entries.flat[cells] = np.arange(cells.size)
    at = distance_transform_edt(entries < 0, return_distances=False, return_indices=True)
    nearest: IndexArray = entries[tuple(at)].reshape(-1)
    return nearest
