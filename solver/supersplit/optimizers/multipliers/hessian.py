"""The merit's Hessian on the working columns: A' diag(curvature) A, and a few terms of rank one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array, IndexArray
from supersplit.core.state import State
from supersplit.operators.base import Operator
from supersplit.optimizers.multipliers.merit import Merit
from supersplit.optimizers.multipliers.newton_settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Curvature:
    """Diagonals on x and on y, and the vectors u on x of the terms u u'."""

    on_x: Array
    on_y: Array
    outer: list[Array]

    @classmethod
    def of(cls, merit: Merit, x: Array, y: Array, probe: float) -> "Curvature":
        """From differences of each term's slope, so that a term need give no more than that.

        A difference along random signs gives the diagonal. A term that bends far more along its
        own slope, as a bound on a mean does, gets the rest as a term of rank one.
        """
        generator, own = np.random.default_rng(0), cls(np.zeros(x.size), np.zeros(y.size), [])
        for region, slope_at, is_defined in merit.parts():
            z = (x if region.space == "x" else y)[region.index]
            reach = probe * (float(np.linalg.norm(z)) / (np.count_nonzero(z) or 1) ** 0.5 or 1.0)
            step = reach * generator.choice([-1.0, 1.0], z.size)
            if not (is_defined(z + step) and is_defined(z - step)):
                step *= np.minimum(probe * np.abs(z) / reach, 1.0)
            change = slope_at(z + step) - slope_at(z - step)
            diagonal = np.divide(change, 2 * step, out=np.zeros(z.size), where=step != 0).clip(
                min=0
            )
            (own.on_x if region.space == "x" else own.on_y)[region.index] += diagonal
            slope = slope_at(z)
            if not (length := np.linalg.norm(slope)):
                continue
            unit = slope / length
            if not (is_defined(z + reach * unit) and is_defined(z - reach * unit)):
                continue
            bend = unit @ (slope_at(z + reach * unit) - slope_at(z - reach * unit)) / (2 * reach)
            if (rest := bend - 2 * diagonal.max()) > 0:
                vector = np.zeros(x.size if region.space == "x" else y.size)
                vector[region.index] = rest**0.5 * unit
                own.outer.append(
                    vector if region.space == "x" else merit.model.operator.rmatvec(vector)
                )
        return own


@dataclass
class Gram(State):
    """`upper` times `unit` is the upper triangle of A' diag(weights) A on these columns."""

    columns: IndexArray
    weights: Array
    upper: NDArray[Any]
    unit: float

    @classmethod
    def of(cls, operator: Operator, columns: IndexArray, weights: Array) -> "Gram":
        rows, unit = np.flatnonzero(weights), float(weights.max()) or 1.0
        precision = np.float64 if rows.size * columns.size**2 <= SETTINGS.cheap else np.float32
        upper = operator.part(rows, columns).gram(weights[rows] / unit, precision)
        return cls(columns, weights.copy(), upper, unit)

    def update(self, operator: Operator, weights: Array) -> bool:
        """Add the rows whose weights have changed. False, and nothing done, if they are many."""
        change = weights - self.weights
        rows = np.flatnonzero(np.abs(change) > SETTINGS.changed * np.maximum(weights, self.weights))
        if rows.size > SETTINGS.most_changed * np.count_nonzero(weights):
            return False
        upper = self.upper
        for sign in (1, -1):
            if (own := rows[sign * change[rows] > 0]).size:
                part = operator.part(own, self.columns)
                added = part.gram(sign * change[own] / self.unit, upper.dtype.type)
                upper = (np.add if sign > 0 else np.subtract)(upper, added, out=added)
        self.upper, self.weights[rows] = upper, weights[rows]
        return True
