"""Transposes and sums of operators: what `A.T` and `A + B` give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Several, Values
from supersplit.operators.base import OPERATORS, Derived, Inverse, Operator
from supersplit.operators.foreign import Operand
from supersplit.operators.named import Named, assembled, entry_count


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Transposed(Named, Derived):
    """The transpose of an operator, y = Aᵀ x, as `A.T` gives it.

    The two products, the grids and the filters of A change places.

    Parameters
    ----------
    operator : Operator or matrix
        A.

    Examples
    --------
    >>> back = ss.operators.Transposed(ss.operators.ParallelBeam((8, 8), angles=3))
    >>> back.x_shape, back.y_shape
    ((3, 12), (8, 8))
    """

    kind = "transposed"
    operator: Annotated[Operator, Operand()]

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[1], self.operator.shape[0]

    @property
    def T(self) -> Operator:
        return self.operator

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        return self.operator.y_shape

    @property
    def y_shape(self) -> tuple[int, ...] | None:
        return self.operator.x_shape

    @property
    def x_inverse(self) -> Inverse | None:
        return self.operator.y_inverse

    @property
    def y_inverse(self) -> Inverse | None:
        return self.operator.x_inverse

    def forward(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.forward(y)

    def row_squares(self, weights: Values = 1.0) -> Array:
        return self.operator.column_squares(weights)

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self.operator.row_squares(weights)

    @property
    def entry_count(self) -> float:
        return entry_count(self.operator)

    def assemble(self) -> Any:
        return assembled(self.operator).T


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Sum(Named, Derived):
    """A sum of operators, y = A₁ x + A₂ x + ..., as `A + B` gives it.

    Parameters
    ----------
    operators : sequence of Operator or matrix
        They all need the same shape.

    Examples
    --------
    >>> ss.operators.Sum([ss.operators.Identity(2), np.ones((2, 2))]) @ [3, 1]
    array([7., 5.])
    """

    kind = "sum"
    operators: Annotated[Sequence[Operator], Several(Operand())]

    def validate(self) -> None:
        for number, part in enumerate(self.operators, start=1):
            if part.shape != self.shape:
                raise InputError(
                    f"operators: item {number} has shape {part.shape}, but item 1 has "
                    f"{self.shape}; in a sum they must agree"
                )

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.operators[0].shape

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        return next(filter(None, (part.x_shape for part in self.operators)), None)

    @property
    def y_shape(self) -> tuple[int, ...] | None:
        return next(filter(None, (part.y_shape for part in self.operators)), None)

    def forward(self, x: Array) -> Array:
        total = self.operators[0].forward(x)
        for part in self.operators[1:]:
            total += part.forward(x)
        return total

    def adjoint(self, y: Array) -> Array:
        total = self.operators[0].adjoint(y)
        for part in self.operators[1:]:
            total += part.adjoint(y)
        return total

    @property
    def entry_count(self) -> float:
        return sum(map(entry_count, self.operators))

    def assemble(self) -> Any:
        return sum(map(assembled, self.operators[1:]), assembled(self.operators[0]))
