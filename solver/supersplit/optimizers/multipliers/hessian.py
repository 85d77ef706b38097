"""The merit's Hessian on the working columns: A' diag(curvature) A, and what is not diagonal."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.cones import identity
from supersplit.core.curvature import Curvature
from supersplit.core.fields import Array
from supersplit.linalg.dense import add_couplings
from supersplit.linalg.gram import Gram
from supersplit.operators.base import Operator
from supersplit.optimizers.multipliers.merit import Merit, Part
from supersplit.optimizers.multipliers.newton_settings import SETTINGS


def _probed(part: Part, z: Array, probe: float) -> Curvature:
    """From differences of a term's slope, so that a term need give no more than that.

    A difference along random signs gives the diagonal. A term that bends far more along its own
    slope, as a bound on a mean does, gets the rest as a term of rank one.
    """
    reach = probe * (float(np.linalg.norm(z)) / (np.count_nonzero(z) or 1) ** 0.5 or 1.0)
    step = reach * np.random.default_rng(0).choice([-1.0, 1.0], z.size)
    if not (part.is_defined(z + step) and part.is_defined(z - step)):
        step *= np.minimum(probe * np.abs(z) / reach, 1.0)
    change = part.slope(z + step) - part.slope(z - step)
    diagonal = np.divide(change, 2 * step, out=np.zeros(z.size), where=step != 0).clip(min=0)
    unit = part.slope(z)
    if length := np.linalg.norm(unit):
        ahead, behind = (z + sign * reach / length * unit for sign in (1, -1))
        if part.is_defined(ahead) and part.is_defined(behind):
            bend = unit @ (part.slope(ahead) - part.slope(behind)) / (2 * reach * length)
            if (rest := bend - 2 * diagonal.max()) > 0:
                return Curvature(diagonal, outer=((rest, unit / length),))
    return Curvature(diagonal)


class Hessian:
    """A' (diag(`on_y`) + `coupling`) A + diag(`on_x`) + `sparse` + the `outer` products, on x."""

    def __init__(self, merit: Merit, x: Array, y: Array, probe: float) -> None:
        self.on_x, self.on_y = np.zeros(x.size), np.zeros(y.size)
        self.outer: list[tuple[float, Array]] = []
        sparse: dict[str, Any] = {}
        for part in merit.parts():
            space, at = part.region.space, part.region.index
            point, diagonal = (x, self.on_x) if space == "x" else (y, self.on_y)
            own = part.curvature(point[at]) or _probed(part, point[at], probe)
            diagonal[at] += own.diagonal
            if own.sparse is not None:
                spread = identity(point.size)[at]
                sparse[space] = sp.csr_array(spread.T @ own.sparse @ spread + sparse.get(space, 0))
            for weight, entries in own.outer:
                vector = np.zeros(point.size)
                vector[at] = entries
                # The Gram matrix may lag behind the diagonal that a negative term is taken from.
                weight *= 1 if weight > 0 else 1 - SETTINGS.changed
                self.outer.append(
                    (weight, vector if space == "x" else merit.model.operator.rmatvec(vector))
                )
        self.sparse, self.coupling = sparse.get("x"), sparse.get("y")

    def added_to(self, gram: Gram, operator: Operator) -> NDArray[Any]:
        """The Gram matrix with all else but `on_x`, in its unit."""
        if not self.outer and self.sparse is None and self.coupling is None:
            return gram.upper
        at, upper = gram.columns, gram.upper.copy(order="F")
        sparse = None if self.sparse is None else self.sparse[at][:, at]
        on_x = Curvature(0.0, sparse, tuple((weight, v[at]) for weight, v in self.outer))
        on_y = None if self.coupling is None else self.coupling / gram.unit
        add_couplings(upper, operator, at, on_y, 1 / gram.unit * on_x)
        return upper
