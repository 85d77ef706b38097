"""What the named operators share: entries on request, and sums of squares by formula."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.core.fields import SHAPE, Array, Field
from supersplit.operators.base import Operator, Squarable
from supersplit.operators.matrix import Matrix

MOST_ENTRIES = 50_000_000  # 600 MB as a CSR matrix
_MOST_AXES = 16


class Grid(Field):
    """The shape of the array that an operator acts on."""

    def check(self, value: Any) -> tuple[int, ...]:
        shape = SHAPE.check(value)
        if len(shape) > _MOST_AXES:
            raise InputError(f"has {len(shape)} axes; the most is {_MOST_AXES}")
        return shape


def checked_axes(axes: tuple[int, ...] | None, grid: tuple[int, ...]) -> tuple[int, ...]:
    """Those given, if they are distinct axes of the grid; by default all."""
    axes = axes or tuple(range(len(grid)))
    if max(axes) >= len(grid):
        raise InputError(
            f"axes: {max(axes)} is out of range: the grid has {len(grid)} axes, counted from 0"
        )
    if len(set(axes)) < len(axes):
        raise InputError("axes: an axis is listed more than once")
    return axes


@dataclass(frozen=True, eq=False)
class Named(Operator):
    """An operator that stores no entries, but can write them out for methods that need them.

    Making one and asking for its shape allocates nothing, so a server can check its size first.
    """

    @property
    @abstractmethod
    def entry_count(self) -> float:
        """An estimate of the number of entries, made without forming them."""

    @abstractmethod
    def assemble(self) -> Any:
        """The entries, as a SciPy sparse array."""

    def entries(self) -> Matrix | None:
        if self.entry_count > MOST_ENTRIES:
            return None
        matrix = sp.csr_array(self.assemble(), dtype=np.float64)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Matrix.unchecked(matrix)


@dataclass(frozen=True, eq=False)
class Formula(Named, Squarable):
    """A named operator whose products can be taken with each entry squared."""


@dataclass(frozen=True, eq=False)
class InPlace(Formula):
    """A formula whose products need no long vector but the one that they are written to."""

    @abstractmethod
    def forward_into(self, x: Array, out: Array, square: bool = False) -> None: ...

    @abstractmethod
    def adjoint_into(self, y: Array, out: Array, square: bool = False) -> None: ...

    def forward(self, x: Array, square: bool = False) -> Array:
        out = np.empty(self.shape[0])
        self.forward_into(x, out, square)
        return out

    def adjoint(self, y: Array, square: bool = False) -> Array:
        out = np.empty(self.shape[1])
        self.adjoint_into(y, out, square)
        return out


@dataclass(frozen=True, eq=False)
class OnGrid(Operator):
    """An operator whose x and y both have the shape `grid`."""

    grid: Annotated[tuple[int, ...], Grid()]

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.grid)

    @property
    def x_shape(self) -> tuple[int, ...]:
        return self.grid

    @property
    def y_shape(self) -> tuple[int, ...]:
        return self.grid


def entry_count(operator: Operator) -> float:
    """About how many entries any operator has to give; infinity if it has none."""
    if isinstance(operator, Named):
        return operator.entry_count
    entries = operator.entries()
    return math.inf if entries is None else entries.size


def assembled(operator: Operator) -> Any:
    """The entries of an operator with a finite `entry_count`, as a sparse array."""
    if isinstance(operator, Named):
        return operator.assemble()
    entries = operator.entries()
    assert entries is not None
    return sp.csr_array(entries.matrix, dtype=np.float64)


def from_table(columns: NDArray[np.int32], values: Array, width: int) -> Any:
    """The sparse array whose row i has values[i] at columns[i]. Zero values are left out."""
    kept = values != 0
    starts = np.r_[0, np.cumsum(kept.sum(axis=1))].astype(np.int32)
    return sp.csr_array((values[kept], columns[kept], starts), shape=(len(values), width))
