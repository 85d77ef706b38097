"""Linear objectives."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from supersplit.core.fields import Array, Flag, Number, Values, Vector
from supersplit.objectives.base import OBJECTIVES, Objective


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class Linear(Objective):
    """A linear function::

        coefficients · z + constant

    Its kind is `linear`. `Objective` describes the shared arguments.

    Parameters
    ----------
    coefficients : float or array
        The cost of one unit of each entry.
    constant : float, default 0
        Is added to the value.
    maximize : bool, default False
        If True, the function is raised. It is reported as it is, and counts negative in the total.

    Examples
    --------
    >>> bounds = [ss.Box(1, 3, on="x"), ss.Box(upper=5, on="y")]
    >>> result = ss.solve(ss.Problem([[1, 1]], bounds, [ss.Linear([1, 2], maximize=True, on="x")]))
    >>> result.x.round(2), round(result.total, 2)
    (array([2., 3.]), -8.0)
    """

    kind = "linear"
    defined_everywhere = True
    coefficients: Annotated[Values, Vector()]
    constant: Annotated[float, Number()] = 0.0
    maximize: Annotated[bool, Flag()] = False

    @property
    def factor(self) -> float:
        return -self.weight if self.maximize else self.weight

    @property
    def is_linear(self) -> bool:
        return True

    def value(self, z: Array) -> float:
        return float(np.sum(self.coefficients * z)) + self.constant

    def gradient(self, z: Array) -> Array:
        return np.full(z.size, self.coefficients)


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class Mean(Objective):
    """The mean of the entries, such as an organ's mean dose::

        Σ z / n

    Its kind is `mean`. `Objective` describes its arguments.

    Examples
    --------
    >>> ss.Mean(on="y").value(np.array([10.0, 30.0]))
    20.0
    """

    kind = "mean"

    @property
    def is_linear(self) -> bool:
        return True

    def value(self, z: Array) -> float:
        return float(z.mean())

    def gradient(self, z: Array) -> Array:
        return np.full(z.size, 1 / z.size)
