"""The linear system behind the weighted projection onto V, on either side."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from supersplit.core.curvature import Curvature
from supersplit.core.fields import Array, Values
from supersplit.core.kernels import kernel
from supersplit.core.meter import spend
from supersplit.linalg import cost
from supersplit.linalg.norm import squared_norm
from supersplit.operators.base import Inverse, Operator, Part

Side = Literal["x", "y"]

Solve = Callable[[Array], Array]

Preconditioner = Callable[[Array, Array], object]
"""Writes nearly the inverse of M times its first argument to its second."""

_VECTORS = 8  # passes over the unknowns in a step of CG


@kernel
def add_product(total: Array, left: Array, right: Array) -> None:
    for i in range(total.size):
        total[i] += left[i] * right[i]


@dataclass(frozen=True, eq=False)
class System:
    """M = B' (diag(inner) + coupling) B + diag(shift) + rest, which is positive definite.

    With weights E on x and D on y, the x side has B = A, inner = D and shift = E. The y side has
    B = A', inner = 1/E and shift = 1/D, which with unit weights is A A' + I. The sparse `coupling`
    and the `rest` come from terms whose curvature is not diagonal.
    """

    operator: Operator
    side: Side
    inner: Values
    shift: Values
    coupling: Any = None
    rest: Curvature | None = None

    @classmethod
    def on(cls, side: Side, operator: Operator, x_weights: Values, y_weights: Values) -> "System":
        if side == "x":
            return cls(operator, side, y_weights, x_weights)
        return cls(operator, side, 1 / x_weights, 1 / y_weights)

    @property
    def size(self) -> int:
        return self.operator.shape[1 if self.side == "x" else 0]

    @property
    def rows(self) -> int:
        """Those of B."""
        return sum(self.operator.shape) - self.size

    @property
    def inverse(self) -> Inverse | None:
        """The operator's approximate inverse of B'B."""
        return self.operator.x_inverse if self.side == "x" else self.operator.y_inverse

    @property
    def step_cost(self) -> float:
        """Of a step of CG, without its preconditioner."""
        return 2 * cost.product(self.operator) + _VECTORS * self.size + cost.CALL

    def entries(self) -> Any:
        """B, dense or sparse, or None if the operator has no entries."""
        entries = self.operator.entries()
        return entries and (entries.matrix if self.side == "x" else entries.matrix.T)

    def image(self, u: Array) -> Array:
        """B u."""
        return self.operator.matvec(u) if self.side == "x" else self.operator.rmatvec(u)

    def back(self, v: Array) -> Array:
        """B' v."""
        return self.operator.rmatvec(v) if self.side == "x" else self.operator.matvec(v)

    def apply(self, u: Array) -> Array:
        """M u."""
        product, (image, spare) = np.empty(self.size), np.empty((2, self.rows))
        self.apply_into(np.ascontiguousarray(u), image, spare, product)
        return product

    def apply_into(self, u: Array, image: Array, spare: Array, product: Array) -> None:
        """Write M u to `product`, and B u to `image` unless that is empty. So is `spare` then."""
        operator = self.operator
        if not image.size and isinstance(operator, Part) and self.coupling is None:
            product[:] = operator.normal(u, np.asarray(self.inner))
        else:
            image, spare = (image, spare) if image.size else np.empty((2, self.rows))
            products = [operator.forward_into, operator.adjoint_into]
            there, back = products if self.side == "x" else reversed(products)
            spend(products=1)
            there(u, image)
            np.multiply(self.inner, image, out=spare)
            if self.coupling is not None:
                spare += self.coupling @ image
            spend(products=1)
            back(spare, product)
        add_product(product, np.broadcast_to(self.shift, u.shape), u)
        if self.rest:
            product += self.rest @ u

    def diagonal(self) -> Array:
        """That of M without its couplings; an estimate, if the operator has no entries."""
        squares = self.operator.column_squares if self.side == "x" else self.operator.row_squares
        return squares(self.inner) + self.shift

    def norm(self) -> float:
        """An estimate of the largest eigenvalue."""
        weights = (self.inner, 1.0) if self.side == "x" else (1.0, self.inner)
        return squared_norm(self.operator, *weights) + float(np.max(self.shift))
