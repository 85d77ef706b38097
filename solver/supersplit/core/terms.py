"""Blocks, and what constraints and objectives have in common: each is on a part of x or y."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError, within
from supersplit.core.fields import (
    SHAPE,
    Array,
    Choice,
    Field,
    Files,
    IndexArray,
    Indices,
    Integer,
    Text,
    Tree,
    Vector,
    expected,
    flattened,
)
from supersplit.core.spec import Spec, parameters, table

if TYPE_CHECKING:
    from supersplit.core.cones import Form

_SPARSEST = 10_000  # cells of a block's own grid for each entry; reports draw the whole grid
_ENDS = ("start", "stop", "step")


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


class _Selection(Indices):
    """Also a slice, or one for each axis of the grid. In a tree, a slice is a table of its ends."""

    def check(self, value: Any) -> Any:
        slices = value if isinstance(value, tuple | list) else (value,)
        if not (slices and all(isinstance(one, slice) for one in slices)):
            return super().check(value)
        for one in slices:
            for end in (one.start, one.stop, one.step):
                if end is not None:
                    Integer(least=-(2**62)).check(end)
            if one.step == 0:
                raise InputError("the step of a slice cannot be 0")
        ends = ((one.start, one.stop, one.step) for one in slices)
        return tuple(slice(*(end if end is None else int(end) for end in three)) for three in ends)

    def read(self, value: Any, files: Files | None) -> Any:
        if isinstance(value, Mapping) and "file" not in value:
            return slice(*map(table(value, _ENDS).get, _ENDS))
        return super().read(value, files)


def _sliced(slices: tuple[slice, ...], space: Region) -> IndexArray:
    """One slice counts the flat entries, and several count along the axes of the grid."""
    grid = (space.size,) if len(slices) == 1 else space.grid or ()
    if len(slices) != len(grid):
        has = f"the grid {grid}" if grid else "no grid"
        raise InputError(f"there are slices for {len(slices)} axes, but {space.name} has {has}")
    for one, length in zip(slices, grid, strict=True):
        if (end := max(one.start or 0, one.stop or 0, key=abs)) not in range(-length, length + 1):
            raise InputError(f"the slice's end {end} is out of range for {length} entries")
    ranges = [np.arange(*one.indices(length)) for one, length in zip(slices, grid, strict=True)]
    if not all(map(len, ranges)):
        raise InputError("selects nothing")
    return np.ravel(np.ravel_multi_index(np.ix_(*ranges), grid))


@dataclass(frozen=True, eq=False)
class Block(Spec):
    """A named subvector of x or y, such as an organ or a beam, for terms to act `on`.

    Parameters
    ----------
    name : str
        Its name in terms, results and reports.
    space : {"x", "y"}
        The vector that it is a part of.
    indices : array_like, slice or tuple of slice
        Indices counted from 0, a boolean mask, or a slice of the flat vector. A slice for each axis
        of the space's grid, such as `np.s_[10:20, :]`, selects a window of it.
    shape : tuple of int, optional
        A grid of its own, such as one beam's fluence map, which its entries fill in the order
        listed. Without it the block lies on the grid of its space.
    cells : array_like, optional
        If the entries do not fill their own grid, the flat position of each on it, in C order.

    Examples
    --------
    >>> corner = ss.Block("corner", "y", np.s_[:2, :2])
    >>> problem = ss.Problem(np.eye(9), [ss.Box(upper=3, on=corner)], y_shape=(3, 3))
    >>> ss.evaluate(problem, np.arange(9)).violations
    {'box:corner': 1.0}
    """

    name: Annotated[str, Text()]
    space: Annotated[str, Choice("x", "y")]
    indices: Annotated[Any, _Selection()]
    shape: Annotated[tuple[int, ...] | None, SHAPE] = None
    cells: Annotated[NDArray[Any] | None, Indices()] = None

    def validate(self) -> None:
        if self.cells is not None and self.shape is None:
            raise InputError("cells: needs the shape of the grid that they lie on")
        if self.name in ("x", "y"):
            raise InputError(f"a block cannot be named {self.name!r}: that is a whole space")

    @staticmethod
    def sliced(ends: Mapping[str, Any], size: int) -> IndexArray:
        """The indices that a table of `start`, `stop` and `step` selects among so many."""
        selection = _Selection()
        whole = Region("it", "", slice(None), size)
        return _sliced(selection.check(selection.read(ends, None)), whole)

    def region(self, space: Region) -> Region:
        at = self.indices
        with within("indices"):
            if isinstance(at, tuple):
                at = _sliced(at, space)
            elif at.dtype == bool:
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


class _Map(Field):
    """An operator. Those are built on this layer, so their field is found by name."""

    @property
    def _field(self) -> Field:
        operand: Field = resolve_name("supersplit.operators.foreign:Operand")()
        return operand

    def check(self, value: Any) -> Any:
        return self._field.check(value)

    def read(self, value: Any, files: Files | None) -> Any:
        return self._field.read(value, files)


@dataclass(frozen=True, eq=False)
class Term(Spec):
    """A constraint or an objective, `on` "x", "y", a Block or the name of one.

    With `through`, a matrix or an operator L, it acts on L z in place of those entries z. Its
    vectors, its grid and its multipliers are then those of L z.

    `robust` says how a term on y counts in the problem's scenarios.
    """

    on: Annotated[str | Block, _Target()] = field(kw_only=True)
    name: Annotated[str | None, Text()] = field(default=None, kw_only=True)
    robust: Annotated[str, _ROBUST] = field(default="nominal", kw_only=True)
    through: Annotated[Any, _Map()] = field(default=None, kw_only=True)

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

    def outline(self) -> Tree:
        """What a result keeps of the tree: no function, and of `through` only its kind."""
        bare = copy.copy(self)
        object.__setattr__(bare, "through", None)
        tree = {key: value for key, value in bare.to_tree().items() if not callable(value)}
        return tree | ({} if self.through is None else {"through": self.through.kind or "custom"})

    @property
    def caveat(self) -> str | None:
        """What the user should know of the bound term, as the rest of a sentence on its name."""
        return None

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
