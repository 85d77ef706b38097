"""Blocks, and what constraints and objectives have in common: each is on a part of x or y."""

import copy
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError, within
from supersplit.core.fields import (
    SHAPE,
    Array,
    Choice,
    Field,
    IndexArray,
    Indices,
    Text,
    Tree,
    Vector,
    expected,
    flattened,
)
from supersplit.core.spec import Spec, parameters

if TYPE_CHECKING:
    from supersplit.core.cones import Form

_SPARSEST = 10_000  # cells of a block's own grid for each entry; reports draw the whole grid


@dataclass(frozen=True, eq=False)
class Region:
    """A block, or a whole space, placed in its problem.

    `grid` is the shape that the entries lie on, if they have one. They fill it in C order when
    `cells` is None; otherwise entry i lies at the flat position `cells[i]`.
    """

    name: str
    space: str
    index: IndexArray | slice
    size: int
    grid: tuple[int, ...] | None = None
    cells: IndexArray | None = None

    def positions(self) -> IndexArray:
        return np.arange(self.size) if isinstance(self.index, slice) else self.index


@dataclass(frozen=True, eq=False)
class Block(Spec):
    """A named subvector of x or y, by 0-based indices or a boolean mask.

    `shape` gives the block a grid of its own, such as one beam's fluence map, which its entries
    fill in the order listed. Without it the block lies on the grid of its space. If the entries
    do not fill their grid, `cells` gives the flat position of each on it, in C order.
    """

    name: Annotated[str, Text()]
    space: Annotated[str, Choice("x", "y")]
    indices: Annotated[NDArray[Any], Indices()]
    shape: Annotated[tuple[int, ...] | None, SHAPE] = None
    cells: Annotated[NDArray[Any] | None, Indices()] = None

    def validate(self) -> None:
        if self.cells is not None and self.shape is None:
            raise InputError("cells: needs the shape of the grid that they lie on")
        if self.name in ("x", "y"):
            raise InputError(f"a block cannot be named {self.name!r}: that is a whole space")

    def region(self, space: Region) -> Region:
        at = self.indices
        with within("indices"):
            if at.dtype == bool:
                at = np.flatnonzero(flattened(at, space.size, space.grid))
            if at.max() >= space.size:
                raise InputError(
                    f"index {at.max()} is out of range: {self.space} has {space.size} entries, "
                    "counted from 0"
                )
        if self.shape is None:
            return Region(self.name, self.space, at, at.size, space.grid, at)
        if self.cells is not None:
            with within("cells"):
                return Region(self.name, self.space, at, at.size, self.shape, self._cells(at.size))
        if math.prod(self.shape) != at.size:
            raise InputError(f"shape {self.shape} does not match its {at.size} indices")
        return Region(self.name, self.space, at, at.size, self.shape)

    def _cells(self, count: int) -> IndexArray:
        assert self.cells is not None and self.shape
        cells, size = self.cells, math.prod(self.shape)
        if size > _SPARSEST * count:
            raise InputError(f"a grid of {size} cells is too large for {count} entries")
        cells = np.flatnonzero(flattened(cells, size, self.shape)) if cells.dtype == bool else cells
        if cells.size != count or cells.max() >= size:
            raise InputError(f"expected {count} positions from 0 to {size - 1}, one for each index")
        return cells


_ROBUST = Choice("nominal", "expected", "worst", "composite", "voxelwise")


class _Target(Field):
    def check(self, value: Any) -> Any:
        if not isinstance(value, str | Block):
            raise expected('"x", "y" or a block', value)
        return value


@dataclass(frozen=True, eq=False)
class Term(Spec):
    """A constraint or an objective, `on` "x", "y", a Block or the name of one.

    `robust` says how a term on y counts in the problem's scenarios.
    """

    on: Annotated[str | Block, _Target()] = field(kw_only=True)
    name: Annotated[str | None, Text()] = field(default=None, kw_only=True)
    robust: Annotated[str, _ROBUST] = field(default="nominal", kw_only=True)

    @property
    def target(self) -> str:
        return self.on.name if isinstance(self.on, Block) else self.on

    @property
    def label(self) -> str:
        return self.name or f"{self.kind}:{self.target}"

    def to_tree(self) -> Tree:
        tree = super().to_tree() | {"on": self.target}
        if self.robust == "nominal":  # so that an earlier release reads the tree too
            del tree["robust"]
        return tree

    def conic(self, size: int) -> "Form | None":
        """The term as a cone program on `size` entries, if it is one."""
        return None

    def bound(self, region: Region) -> Self:
        """A copy fit for the entries of `region`, with its vectors checked and flat.

        Override this to prepare whatever depends on the size or the grid.
        """
        term = copy.copy(self)
        for name, (kind, _) in parameters(type(self)).items():
            values: Array = getattr(self, name)
            if isinstance(kind, Vector) and isinstance(values, np.ndarray):
                with within(name):
                    grid = region.grid if region.cells is None else None
                    object.__setattr__(term, name, flattened(values, region.size, grid))
        return term
