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
    """Plug-and-play superiorization: a rule that improves z, but has no value.

    Between the steps of a basic algorithm, z moves toward what the function makes of it::

        z ← z + t · (function(z) - z),    0 ≤ t ≤ weight

    The lengths of these moves are summable, so the basic algorithm still converges. With
    `method="auto"` a denoiser selects `superiorized`, or `cq` if the adjoint is inexact. The
    optimizers refuse it. It counts as 0 in a result, and cannot be saved or sent to a server.
    `Objective` describes the shared arguments, of which it does not take `priority`, `goal` or
    `robust`.

    Parameters
    ----------
    function : callable
        A filter, a network or any other rule. It takes z in the shape of its grid, and returns as
        many values. If the block is only a part of the grid, each cell outside it holds the value
        of the nearest one inside.
    weight : float, default 1
        The largest share of the way that one move goes, in [0, 1].

    Examples
    --------
    Only the first and the last pixel are measured, and the denoiser fills in the others:

    >>> from scipy.ndimage import uniform_filter
    >>> smooth = ss.Denoiser(lambda image: uniform_filter(image, 3), on="x")
    >>> problem = ss.Problem(np.eye(4)[[0, 3]], [ss.Box([1, 4], [1, 4], on="y")], [smooth])
    >>> ss.solve(problem).x.round()
    array([1., 2., 3., 4.])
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
