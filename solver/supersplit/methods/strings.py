"""String-averaged projections. With one string they are sequential: Kaczmarz, AMS, ARM, ART3+."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from supersplit.core.fields import Array
from supersplit.core.kernels import in_parallel
from supersplit.core.meter import spend
from supersplit.methods.base import METHODS, Method
from supersplit.methods.primal import Displacement, Primal, PrimalState
from supersplit.methods.row_kernels import ARM, ART3, PROJECTION
from supersplit.methods.rows import Rows, entries_for
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.operators.matrix import Matrix

_LANES = 8  # strings are summed in this many parts, so the sum does not depend on the threads


class StringAveraged(Primal):
    """x <- the mean, over the strings, of where projecting along each string leads from x.

    `rule` says how far a violated row moves x. For `hard`, see `Primal.visit_sets`.
    """

    def __init__(
        self, model: Model, options: Options, rule: int = PROJECTION, hard: bool = True
    ) -> None:
        super().__init__(model, options)
        self.rule, self.hard = rule, hard
        nonempty = self.bounded[self.rows.squares[self.bounded] > 0] if self.rows else self.bounded
        self.strings = self.split(nonempty)

    def entries(self) -> Matrix:
        return entries_for(self.options.method, self.model.operator)

    def advance(self, state: PrimalState) -> Array:
        x = state.x
        if self.rows and self.strings:
            spend(products=4 if self.options.order == "symmetric" else 2)
            x = self._over_rows(state, self.rows)
        return self.visit_sets(x, partial(self._over_sets, state), self.hard)

    def _over_rows(self, state: PrimalState, rows: Rows) -> Array:
        sums = np.zeros((min(len(self.strings), _LANES), state.x.size))

        def run(lane: int) -> None:
            for number in range(lane, len(self.strings), _LANES):
                string = self.ordered(self.strings[number], state, number)
                sums[lane] += rows.sweep(string, state.iterate, self.rule, self.relaxation)[0]

        in_parallel(run, len(sums))
        mean: Array = sums.sum(axis=0) / len(self.strings)
        return mean

    def _over_sets(self, state: PrimalState, x: Array, sets: Sequence[Displacement]) -> Array:
        strings = self.split(np.arange(len(sets)))
        total = np.zeros_like(x)
        for number, string in enumerate(strings):
            end = x
            for i in self.ordered(string, state, number):
                end = end + self.relaxation * sets[i](end)
            total += end
        return total / len(strings)


class Art3Plus(StringAveraged):
    """ART3 on a list of rows. A row that is met leaves the list, which is refilled once empty.

    Herman and Chen (2008). An iteration is one pass over the list.
    """

    def _over_rows(self, state: PrimalState, rows: Rows) -> Array:
        if state.pending is None or not state.pending.size:
            state.pending = self.ordered(self.strings[0], state)
        x, state.pending = rows.sweep(state.pending, state.iterate, self.rule, self.relaxation)
        return x


_TUNING = {"relaxation": 1.0, "order": "cyclic"}
_ALL_SETS_ALIKE = partial(StringAveraged, hard=False)

METHODS.add("sequential", Method(_ALL_SETS_ALIKE, _TUNING))
METHODS.add("string-averaged", Method(_ALL_SETS_ALIKE, _TUNING | {"groups": 4}))
# Kaczmarz wrote for equations, and Agmon, Motzkin and Schoenberg for inequalities. Here the
# bounds of each row say which it is. In tomography the method is called ART.
for _name in ("kaczmarz", "art", "ams"):
    METHODS.add(_name, Method(StringAveraged, _TUNING | {"groups": 1}))
METHODS.add("arm", Method(partial(StringAveraged, rule=ARM), _TUNING | {"groups": 1}))
METHODS.add("art3+", Method(partial(Art3Plus, rule=ART3), {"order": "cyclic"}))
