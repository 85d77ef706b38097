"""How a term describes itself to interior-point methods and to libraries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.fields import NO_BOUND, Array, Values

ZERO, ORTHANT = 0, 1


@dataclass(frozen=True, eq=False)
class Rows:
    """limit - matrix u lies in a cone.

    That is {0} if `width` is ZERO, and the nonnegative orthant if it is ORTHANT. Otherwise each run
    of `width` rows lies in a second-order cone: its first is at least the 2-norm of the others.
    """

    width: int
    matrix: Any
    limit: Array


@dataclass(frozen=True, eq=False)
class Form:
    """A term, over u = (z, t): its own entries z, and `extra` variables t of its own.

    Its value is the least, over the t that the `rows` allow, of

        cost.u + constant + |F u - f|^2 + z'Pz / 2,    where (F, f) = `squares`, P = `quadratic`.

    A set has rows alone. `lift` gives the best t for a z. `dual` makes the term's dual from the
    multipliers of its rows, unless that is simply a subgradient.
    """

    rows: tuple[Rows, ...] = ()
    extra: int = 0
    cost: Array | None = None
    constant: float = 0.0
    squares: tuple[Any, Array] | None = None
    quadratic: Any = None
    lift: Callable[[Array], Array] | None = None
    dual: Callable[[Array], Array] | None = None

    @property
    def has_many_cones(self) -> bool:
        """As a total variation has. Its dual is then a field, which no repair moves."""
        return any(ORTHANT < rows.width < rows.limit.size for rows in self.rows)

    @property
    def is_linear(self) -> bool:
        flat = self.squares is None and self.quadratic is None
        return flat and all(rows.width <= ORTHANT for rows in self.rows)


def between(matrix: Any, lower: Values, upper: Values) -> Form:
    """lower <= matrix z <= upper."""
    matrix = sp.csr_array(matrix)
    low, high = (np.broadcast_to(bound, matrix.shape[0]) for bound in (lower, upper))
    equal = low == high
    chosen = (ZERO, equal, 1, high), (ORTHANT, ~equal, 1, high), (ORTHANT, ~equal, -1, low)
    rows = []
    for width, wanted, sign, bound in chosen:
        if (at := np.flatnonzero(wanted & (sign * bound < NO_BOUND))).size:
            rows.append(Rows(width, sign * matrix[at], sign * bound[at]))
    return Form(tuple(rows))


def ball(matrix: Any, center: Array, radius: float) -> Rows:
    """|matrix u - center| <= radius."""
    if not radius:
        return Rows(ZERO, matrix, center)
    stacked = sp.vstack([sp.csr_array((1, matrix.shape[1])), matrix], format="csr")
    return Rows(center.size + 1, stacked, np.append(radius, center))


def sum_of_sizes(matrix: Any, center: Array) -> Form:
    """The 1-norm of matrix z - center."""
    count, size = matrix.shape
    own = -identity(count)
    rows = Rows(ORTHANT, sp.block_array([[matrix, own], [-matrix, own]]), np.r_[center, -center])
    cost = np.repeat([0.0, 1.0], [size, count])
    return Form((rows,), count, cost, lift=lambda z: np.abs(matrix @ z - center))


def identity(size: int) -> Any:
    return sp.eye_array(size, format="csr")
