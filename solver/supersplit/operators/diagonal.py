"""Diagonal operators."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Integer, Vector
from supersplit.operators.base import OPERATORS
from supersplit.operators.named import Formula


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Identity(Formula):
    """The identity, y = x.

    Parameters
    ----------
    size : int
        The number of unknowns, at least 1.

    Examples
    --------
    >>> ss.operators.Identity(3) @ [1, 2, 3]
    array([1., 2., 3.])
    """

    kind = "identity"
    size: Annotated[int, Integer(least=1)]

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def forward(self, x: Array, square: bool = False) -> Array:
        return x.copy()

    def adjoint(self, y: Array, square: bool = False) -> Array:
        return y.copy()

    @property
    def entry_count(self) -> float:
        return self.size

    def assemble(self) -> Any:
        return sp.eye_array(self.size, format="csr")


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class Diagonal(Formula):
    """A diagonal matrix, yᵢ = valuesᵢ · xᵢ.

    Parameters
    ----------
    values : array_like
        One finite number for each unknown. An array of several axes is read in C order.

    Examples
    --------
    >>> ss.operators.Diagonal([1, 0, -2]) @ [5, 5, 5]
    array([  5.,   0., -10.])
    """

    kind = "diagonal"
    values: Annotated[Array, Vector()]

    def validate(self) -> None:
        if not (np.ndim(self.values) and self.values.size):
            raise InputError("values: expected one for each unknown; for one factor, use 'scaled'")

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.size, self.values.size

    def forward(self, x: Array, square: bool = False) -> Array:
        values = self.values.reshape(-1)
        return x * (values**2 if square else values)

    def adjoint(self, y: Array, square: bool = False) -> Array:
        return self.forward(y, square)

    @property
    def entry_count(self) -> float:
        return self.values.size

    def assemble(self) -> Any:
        return sp.diags_array(self.values.flatten(), format="csr")
