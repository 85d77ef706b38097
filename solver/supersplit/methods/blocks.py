"""Block-iterative projections. With one block they are simultaneous: Cimmino, SART, DROP."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from supersplit.fields import Array, IndexArray, Values
from supersplit.kernels import kernel
from supersplit.methods import weightings
from supersplit.methods.base import METHODS, Method
from supersplit.methods.primal import Displacement, Primal, PrimalState, quotient
from supersplit.methods.rows import bounded_rows
from supersplit.methods.spectrum import squared_norm
from supersplit.model import Model
from supersplit.operators.base import Operator
from supersplit.operators.matrix import Matrix
from supersplit.options import Options


@dataclass(frozen=True, eq=False)
class _Rows:
    """One block: the rows `index` of A, their bounds, and the diagonals of W and S."""

    operator: Operator
    index: IndexArray | slice
    lower: Array
    upper: Array
    row_weights: Array
    column_weights: Values


class BlockIterative(Primal):
    """For each block of rows in turn, x <- x + relaxation * step * S A' W r, with r = P(Ax) - Ax.

    The `weighting` gives W and S. With d = A' W r, the step is 1 if `length` is "unit",
    <r, W r> / |d|^2 if "extrapolated", and |d|^2 / <A d, W A d> if "steepest".
    For `hard`, see `Primal.visit_sets`.
    """

    def __init__(
        self,
        model: Model,
        options: Options,
        weighting: weightings.Weighting = weightings.cimmino,
        length: Literal["unit", "extrapolated", "steepest"] = "unit",
        hard: bool = True,
    ) -> None:
        super().__init__(model, options)
        self.weighting, self.length, self.hard = weighting, length, hard
        rows, squares = bounded_rows(model.y), np.zeros(model.y.size)
        if rows.size:
            squares[rows] = model.operator.row_squares()[rows]
        if not isinstance(model.operator, Matrix):  # an FFT leaves rounding in an empty row
            squares[squares < (100 * model.operator.precision) ** 2 * squares.max()] = 0.0
        groups = self.split(np.flatnonzero(squares))
        if len(groups) == 1:  # rows of weight 0 cost little, and A is not copied
            self.blocks = [self._block(model.operator, slice(None), squares)]
        else:
            self.blocks = [self._block(model.operator.rows(g), g, squares[g]) for g in groups]

    def _block(self, operator: Operator, index: IndexArray | slice, squares: Array) -> _Rows:
        rows, columns = self.weighting(operator, squares)
        if self.length == "unit" and not isinstance(operator, Matrix):
            # Exact weights keep this norm at most 1. These may be estimates.
            rows = rows / max(1.0, squared_norm(operator, rows, columns))
        bounds = self.model.y.lower[index], self.model.y.upper[index]
        return _Rows(operator, index, *bounds, rows, columns)

    def advance(self, state: PrimalState) -> Array:
        x = state.x
        for number in self.ordered(np.arange(len(self.blocks)), state):
            block = self.blocks[number]
            y = state.y[block.index] if x is state.x else block.operator.matvec(x)
            weighted, squares = _weighted_residual(y, block.lower, block.upper, block.row_weights)
            direction = block.column_weights * block.operator.rmatvec(weighted)
            x = x + self.relaxation * self._step(block, direction, squares) * direction
        return self.visit_sets(x, partial(self._over_sets, state), self.hard)

    def _step(self, block: _Rows, direction: Array, squares: float) -> float:
        if self.length == "extrapolated":
            return quotient(squares, direction @ direction)
        if self.length == "steepest":
            image = block.operator.matvec(direction)
            return quotient(direction @ direction, image @ (block.row_weights * image))
        return 1.0

    def _over_sets(self, state: PrimalState, x: Array, sets: Sequence[Displacement]) -> Array:
        blocks = self.split(np.arange(len(sets)))
        for number in self.ordered(np.arange(len(blocks)), state):
            block = blocks[number]
            x = x + self.relaxation / block.size * sum(sets[i](x) for i in block)
        return x


@kernel
def _weighted_residual(y: Array, lower: Array, upper: Array, weights: Array) -> tuple[Array, float]:
    """W r and <r, W r>."""
    weighted, squares = np.empty(y.size), 0.0
    for i in range(y.size):
        residual = min(max(y[i], lower[i]), upper[i]) - y[i]
        weighted[i] = weights[i] * residual
        squares += weighted[i] * residual
    return weighted, squares


_TUNING = {"relaxation": 1.0, "order": "cyclic", "groups": 1}
_ALL_SETS_ALIKE = partial(BlockIterative, hard=False)

METHODS.add("simultaneous", Method(_ALL_SETS_ALIKE, {"relaxation": 1.0}))
METHODS.add("block-iterative", Method(_ALL_SETS_ALIKE, _TUNING | {"groups": 4}))

for _name, _build in {
    "cimmino": partial(BlockIterative, weighting=weightings.cimmino),
    "sart": partial(BlockIterative, weighting=weightings.sart),
    "drop": partial(BlockIterative, weighting=weightings.drop),
    "extrapolated-landweber": partial(BlockIterative, length="extrapolated"),
    "adaptive-landweber": partial(BlockIterative, weighting=weightings.uniform, length="steepest"),
}.items():
    METHODS.add(_name, Method(_build, _TUNING))
