"""A Gram matrix that follows its weights and columns from one Newton step to the next."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from supersplit.core.fields import Array, IndexArray
from supersplit.core.state import State
from supersplit.linalg import dense
from supersplit.operators.base import Operator

_PASS = 200  # columns: reading the rows again costs as much as multiplying out so many more
_WORTH = 0.6  # of forming it anew: scattered rows make wider tiles, so they cost more each
_WORN = 4  # once the weights have fallen by this factor, the rounding of the old ones shows


@dataclass
class Gram(State):
    """`upper` times `unit` is the upper triangle of A' diag(weights) A on the sorted `columns`.

    `heaviest` is the largest sum of the weights since it was last formed anew.
    """

    columns: IndexArray = field(default_factory=lambda: np.zeros(0, np.intp))
    weights: Array = field(default_factory=lambda: np.zeros(0))
    upper: dense.Dense = field(default_factory=lambda: np.zeros((0, 0)))
    unit: float = 1.0
    heaviest: float = 0.0

    def follow(
        self,
        operator: Operator,
        columns: IndexArray,
        weights: Array,
        precision: type[np.floating[Any]],
        lag: float,
    ) -> None:
        """Take on these columns, and these weights to within the share `lag` of each."""
        new = np.flatnonzero(~np.isin(columns, self.columns))
        heaviest = max(self.heaviest, total := float(weights.sum()))
        if new.size < columns.size and self.upper.dtype == precision and heaviest <= _WORN * total:
            change = weights - self.weights
            rows = np.flatnonzero(np.abs(change) > lag * np.maximum(weights, self.weights))
            share = rows.size / (np.count_nonzero(weights) or 1)
            if share + (new.size and (2 * new.size + _PASS) / columns.size) <= _WORTH:
                self._move(operator, columns, new, rows, weights[rows])
                self.heaviest = heaviest
                return
        self.upper = np.zeros((0, 0))  # frees its memory first
        self.columns, self.weights, self.heaviest = columns, weights.copy(), total
        rows, self.unit = np.flatnonzero(weights), float(weights.max(initial=0)) or 1.0
        self.upper = operator.part(rows, columns).gram(weights[rows] / self.unit, precision)

    def _move(
        self, operator: Operator, columns: IndexArray, new: IndexArray, rows: IndexArray, to: Array
    ) -> None:
        """Give the `rows` the weights `to`, and add the columns at the places `new`."""
        if not np.array_equal(columns, self.columns):
            places = self.columns.searchsorted(columns).clip(max=self.columns.size - 1)
            self.upper, self.columns = dense.principal(self.upper, places), columns
        upper, change = self.upper, (to - self.weights[rows]) / self.unit
        for sign, combine in ((1, np.add), (-1, np.subtract)):
            if (own := sign * change > 0).any():
                part = operator.part(rows[own], columns)
                combine(upper, part.gram(sign * change[own], upper.dtype.type), out=upper)
        self.weights[rows] = to
        if new.size:
            rows = np.flatnonzero(self.weights)
            weights = (self.weights[rows] / self.unit).astype(upper.dtype)
            upper[:, new] = border = operator.part(rows, columns).border(weights, new)
            upper[new] = border.T
