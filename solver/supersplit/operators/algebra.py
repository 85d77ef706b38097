"""Operators made of others: multiples, stacks and products. Any part may be a stored matrix."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Annotated, Any

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Choice, IndexArray, Number, Several, Values
from supersplit.operators.base import OPERATORS, Derived, Inverse, Operator, Part
from supersplit.operators.diagonal import Diagonal, Identity
from supersplit.operators.filters import in_blocks, rescaled
from supersplit.operators.foreign import Operand
from supersplit.operators.joined import Joined, Weighted
from supersplit.operators.matrix import Matrix
from supersplit.operators.named import Named, assembled, entry_count


def _first(grids: Iterable[tuple[int, ...] | None]) -> tuple[int, ...] | None:
    return next(filter(None, grids), None)


@dataclass(frozen=True, eq=False)
class _Combination(Named, Derived):
    """An operator that counts as stored if its parts do, and then does all that a `Matrix` does."""

    @property
    @abstractmethod
    def _as_stored(self) -> Operator:
        """The same map on the entries of the parts, which are not copied."""

    def gathered(self) -> Matrix | None:
        return self._as_stored.gathered() if self.stored else super().gathered()

    def rows(self, index: IndexArray) -> Operator:
        return self._as_stored.rows(index) if self.stored else super().rows(index)

    def columns(self, index: IndexArray) -> Operator:
        return self._as_stored.columns(index) if self.stored else super().columns(index)

    def row_lengths(self) -> IndexArray | None:
        return self._as_stored.row_lengths() if self.stored else None

    def part(self, rows: IndexArray, columns: IndexArray) -> Part:
        return self._as_stored.part(rows, columns) if self.stored else super().part(rows, columns)


def _is_diagonal(operator: Operator) -> bool:
    if isinstance(operator, Scaled):
        return _is_diagonal(operator.operator)
    return isinstance(operator, Diagonal | Identity)


def _diagonal(operator: Operator) -> Values:
    if isinstance(operator, Scaled):
        return operator.factor * _diagonal(operator.operator)
    return operator.values.reshape(-1) if isinstance(operator, Diagonal) else 1.0


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Scaled(_Combination):
    """A multiple of an operator, y = factor · A x, as `factor * A` gives it.

    For a factor on each row or column, compose with a `Diagonal`.

    Parameters
    ----------
    operator : Operator or matrix
        A. If it is stored, the multiple is solved as a stored matrix, with no copy.
    factor : float
        At most 1e150 in magnitude.

    Examples
    --------
    >>> ss.operators.Scaled(np.array([[1, 2], [0, 1]]), factor=3) @ [1, 1]
    array([9., 3.])
    """

    kind = "scaled"
    operator: Annotated[Operator, Operand()]
    factor: Annotated[float, Number(least=-1e150, most=1e150)]

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def stored(self) -> bool:  # type: ignore[override]
        return self.operator.stored

    @property
    def _as_stored(self) -> Operator:
        return Weighted(self.operator, 1.0, self.factor)

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        return self.operator.x_shape

    @property
    def y_shape(self) -> tuple[int, ...] | None:
        return self.operator.y_shape

    @property
    def x_inverse(self) -> Inverse | None:
        return rescaled(self.operator.x_inverse, self.factor)

    @property
    def y_inverse(self) -> Inverse | None:
        return rescaled(self.operator.y_inverse, self.factor)

    def forward_into(self, x: Array, out: Array) -> None:
        self.operator.forward_into(x, out)
        out *= self.factor

    def adjoint_into(self, y: Array, out: Array) -> None:
        self.operator.adjoint_into(y, out)
        out *= self.factor

    def forward(self, x: Array) -> Array:
        y = self.operator.forward(x)
        y *= self.factor
        return y

    def adjoint(self, y: Array) -> Array:
        x = self.operator.adjoint(y)
        x *= self.factor
        return x

    def row_squares(self, weights: Values = 1.0) -> Array:
        return self.factor**2 * self.operator.row_squares(weights)

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self.factor**2 * self.operator.column_squares(weights)

    @property
    def entry_count(self) -> float:
        return entry_count(self.operator)

    def assemble(self) -> Any:
        return self.factor * assembled(self.operator)


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Stack(_Combination):
    """Operators one above the other, or side by side.

    In a vertical stack they all act on x, and blocks of y can pick out each result. In a
    horizontal stack each acts on its own stretch of x::

        vertical:    y = (A₁ x, A₂ x, ...)
        horizontal:  y = A₁ x₁ + A₂ x₂ + ...

    A stack of stored matrices, with or without diagonal parts, is solved as one matrix would be.
    Its parts are not merged into a second copy.

    Parameters
    ----------
    operators : sequence of Operator or matrix
        They need the same number of columns if vertical, and of rows if horizontal.
    direction : {"vertical", "horizontal"}, default "vertical"
        How they are put together.

    Examples
    --------
    >>> parts = [ss.operators.Identity(2), np.array([[1, 1], [1, -1]])]
    >>> ss.operators.Stack(parts) @ [3, 1]
    array([3., 1., 4., 2.])
    >>> ss.operators.Stack(parts, "horizontal") @ [10, 20, 3, 1]
    array([14., 22.])
    """

    kind = "stack"
    operators: Annotated[Sequence[Operator], Several(Operand())]
    direction: Annotated[str, Choice("vertical", "horizontal")] = "vertical"

    def validate(self) -> None:
        axis, noun = (1, "columns") if self._vertical else (0, "rows")
        needed = self.operators[0].shape[axis]
        for number, part in enumerate(self.operators, start=1):
            if part.shape[axis] != needed:
                raise InputError(
                    f"operators: item {number} has {part.shape[axis]} {noun}, but item 1 has "
                    f"{needed}; in a {self.direction} stack they must agree"
                )

    @property
    def _vertical(self) -> bool:
        return self.direction == "vertical"

    @cached_property
    def _joined(self) -> Joined:
        return Joined(self.operators, 0 if self._vertical else 1)

    @property
    def shape(self) -> tuple[int, int]:
        return self._joined.shape

    @cached_property
    def stored(self) -> bool:  # type: ignore[override]
        """Diagonal parts, as for slack variables, are small enough to be stored with the rest."""
        others = [part for part in self.operators if not _is_diagonal(part)]
        return bool(others) and all(part.stored for part in others)

    @cached_property
    def _as_stored(self) -> Operator:
        parts = [part if part.stored else Matrix(assembled(part)) for part in self.operators]
        return Joined(parts, self._joined.axis)

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        return _first(part.x_shape for part in self.operators) if self._vertical else None

    @property
    def y_shape(self) -> tuple[int, ...] | None:
        return None if self._vertical else _first(part.y_shape for part in self.operators)

    @property
    def x_inverse(self) -> Inverse | None:
        pairs = [] if self._vertical else zip(self._joined.spans, self.operators, strict=True)
        return in_blocks([(span, part.x_inverse, part.column_squares) for span, part in pairs])

    @property
    def y_inverse(self) -> Inverse | None:
        pairs = zip(self._joined.spans, self.operators, strict=True) if self._vertical else []
        return in_blocks([(span, part.y_inverse, part.row_squares) for span, part in pairs])

    def forward(self, x: Array) -> Array:
        return self._joined.forward(x)

    def adjoint(self, y: Array) -> Array:
        return self._joined.adjoint(y)

    def row_squares(self, weights: Values = 1.0) -> Array:
        return self._joined.row_squares(weights)

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self._joined.column_squares(weights)

    @property
    def entry_count(self) -> float:
        return self._joined.entry_count

    def assemble(self) -> Any:
        return self._joined.assemble()


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Composition(_Combination):
    """A product of operators, y = A₁ A₂ ... x, as `A @ B` gives it. The last one acts first.

    `A @ array` is always the product with a vector or a picture, so a dense matrix on the right
    needs this class. A stored matrix composed with diagonals is solved as a stored matrix.

    Parameters
    ----------
    operators : sequence of Operator or matrix
        Each needs as many columns as the next has rows.

    Examples
    --------
    >>> weights = ss.operators.Diagonal([1, 10])
    >>> ss.operators.Composition([weights, np.array([[1, 1], [1, -1]])]) @ [3, 1]
    array([ 4., 20.])
    """

    kind = "composition"
    operators: Annotated[Sequence[Operator], Several(Operand())]

    def validate(self) -> None:
        for number, (left, right) in enumerate(itertools.pairwise(self.operators), start=1):
            if left.shape[1] != right.shape[0]:
                raise InputError(
                    f"operators: item {number} has {left.shape[1]} columns, but item {number + 1}, "
                    f"which acts before it, has {right.shape[0]} rows"
                )

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.operators[0].shape[0], self.operators[-1].shape[1]

    @cached_property
    def _mixing(self) -> list[Operator]:
        """The factors that do more than scale each entry."""
        return [part for part in self.operators if not _is_diagonal(part)]

    @property
    def stored(self) -> bool:  # type: ignore[override]
        return len(self._mixing) == 1 and self._mixing[0].stored

    @cached_property
    def _as_stored(self) -> Operator:
        return Weighted(self._mixing[0], *self._scales())

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        return _first(part.x_shape for part in self._mixing[-1:])

    @property
    def y_shape(self) -> tuple[int, ...] | None:
        return _first(part.y_shape for part in self._mixing[:1])

    @property
    def precision(self) -> float:
        return sum(part.precision for part in self.operators)

    def _scales(self) -> tuple[Values, Values]:
        """What multiplies the rows, and the columns, of the one mixing factor."""
        at = self.operators.index(self._mixing[0])
        rows, columns = (
            math.prod(map(_diagonal, side), start=1.0)
            for side in (self.operators[:at], self.operators[at + 1 :])
        )
        return rows, columns

    @property
    def x_inverse(self) -> Inverse | None:
        if len(self._mixing) != 1:
            return None
        return rescaled(self._mixing[0].x_inverse, *reversed(self._scales()))

    @property
    def y_inverse(self) -> Inverse | None:
        if len(self._mixing) != 1:
            return None
        return rescaled(self._mixing[0].y_inverse, *self._scales())

    def forward(self, x: Array) -> Array:
        for part in reversed(self.operators):
            x = part.forward(x)
        return x

    def adjoint(self, y: Array) -> Array:
        for part in self.operators:
            y = part.adjoint(y)
        return y

    # The squares of a product are the product of the squares only if no entry is a sum.

    def row_squares(self, weights: Values = 1.0) -> Array:
        if len(self._mixing) > 1:
            return super().row_squares(weights)
        for part in reversed(self.operators):
            weights = part.row_squares(weights)
        return np.asarray(weights)

    def column_squares(self, weights: Values = 1.0) -> Array:
        if len(self._mixing) > 1:
            return super().column_squares(weights)
        for part in self.operators:
            weights = part.column_squares(weights)
        return np.asarray(weights)

    @property
    def entry_count(self) -> float:
        """That of the largest factor or partial product, taking each factor's rows as alike."""
        counts = [entry_count(part) for part in self.operators]
        if math.inf in counts:
            return math.inf
        count, largest = counts[0], max(counts)
        for part, entries in zip(self.operators[1:], counts[1:], strict=True):
            count = min(count * entries / part.shape[0], self.shape[0] * part.shape[1])
            largest = max(largest, count)
        return largest

    def assemble(self) -> Any:
        return reduce(lambda left, right: left @ right, map(assembled, self.operators))
