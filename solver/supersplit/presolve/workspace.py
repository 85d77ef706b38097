"""The problem on a working set of rows, with weights that make it blind to units."""

from functools import cached_property

import numpy as np

from supersplit.core.fields import Array, IndexArray, Values
from supersplit.core.terms import Region
from supersplit.model.model import Model
from supersplit.presolve.reduction import on_rows

EVEN = 10.0
"""Squared norms within this factor of the median are left as they are: that is the data's own
geometry, and on dose matrices it serves better than equal norms do."""

_PROBE_NOISE = 0.5  # estimated norms whose logarithms spread less than this are taken as equal


def bounds_rows(model: Model) -> bool:
    return bool(model.y.lower.max() > -np.inf or model.y.upper.min() < np.inf)


def has_only_a_box(model: Model) -> bool:
    """On x, and no other constraint."""
    return not (bounds_rows(model) or model.x.others or model.y.others)


class Workspace:
    """`model` is the whole model on the sorted `rows`, or on all rows if that is None."""

    def __init__(self, whole: Model, rows: IndexArray | None) -> None:
        self.rows, self.model = rows, on_rows(whole, rows)

    @cached_property
    def weights(self) -> dict[str, Values]:
        """Weights on "x" and "y" which cancel the units of the rows, and of the columns."""
        operator = self.model.operator
        squares = self._tamed(operator.row_squares())
        ratio = squares / np.median(squares)
        rows = np.clip(ratio, 1 / EVEN, EVEN) / ratio
        return {"x": self._tamed(operator.column_squares(rows)), "y": rows}

    @cached_property
    def kinks(self) -> Array:
        """For each entry of x, the weight that the 1-norms give to its size."""
        kinks = np.zeros(self.model.x.size)
        for placed in self.model.objectives:
            if placed.region.space == "x" and placed.term.is_one_norm:
                kinks[placed.region.index] += placed.term.weight
        return kinks

    @cached_property
    def has_only_a_box(self) -> bool:
        return has_only_a_box(self.model)

    def _tamed(self, squares: Array) -> Values:
        """Squared norms, with the usual one in place of those that are zero or all but."""
        positive = squares[squares > 1e-24 * squares.max()]
        if not positive.size:
            return 1.0
        usual = float(np.median(positive))
        if not self.model.operator.stored and np.log(positive).std() < _PROBE_NOISE:
            return usual
        return np.where(squares < positive.min(), usual, np.maximum(squares, 1e-8 * usual))

    def weight(self, region: Region) -> float:
        """One weight for a whole region, as a set's own projection needs."""
        weights = self.weights[region.space]
        return float(
            np.median(weights[region.index] if isinstance(weights, np.ndarray) else weights)
        )
