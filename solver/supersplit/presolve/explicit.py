"""A cone program with A written into its rows, for sparse factors and for libraries."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.fields import Array
from supersplit.core.terms import Region
from supersplit.linalg import entries
from supersplit.linalg.kkt import Merged, least_norm
from supersplit.model.model import Model, Placed, Space
from supersplit.objectives.base import Objective
from supersplit.objectives.linear import Linear
from supersplit.operators.matrix import Matrix
from supersplit.presolve.program import Program
from supersplit.presolve.scale import STAND_IN, equilibrate

_APART = 1e3  # times the usual limit, both scaled: a large one that is nearer is meant as written
_ON_THE_FACE = 1e-8  # of a scaled ray: a row that it leaves more slowly is one that it runs along
_NOISE = 1e-10  # likewise: a smaller entry is 0
_PROJECTIONS = 3  # each may bring more entries to 0, which the next must make up for


class Explicit:
    """G, F and P over w = (x, t), where v = substitution w.

    `row_scale` times G times `column_scale` has entries near 1, and so has `square_scale` with F.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.substitution = L = program.substitution(entries.sparse(program.operator))
        self.P, self.cost = sp.csr_array(L.T @ program.P @ L), L.T @ program.cost

        rows = sp.csr_array(program.rows @ L)
        ties = rows[np.diff(rows.indptr) > 1]
        columns, alone = equilibrate(ties)[1], np.bincount(ties.indices, minlength=L.shape[1]) == 0
        # A column that no row ties to the others has only its cost to go by.
        costs, bends = np.abs(self.cost), self.P.diagonal()
        for sizes, power in ((costs, 1), (bends, 2)):
            if (known := (sizes * columns**power)[~alone & (sizes > 0)]).size:
                at = alone & (sizes > 0)
                columns[at] = (np.median(known) / sizes[at]) ** (1 / power)
        lengths = np.sqrt(rows.power(2) @ columns**2)
        for first, last, width in program.blocks:
            cones = lengths[first:last].reshape(-1, width)
            cones[:] = cones.max(axis=1, keepdims=True)
        scale = 1 / np.where(lengths > 0, lengths, 1.0)
        self.column_scale = columns
        self.row_scale, self.square_scale = np.split(scale, [program.h.size])

    @cached_property
    def G(self) -> Any:
        return sp.csr_array(self.program.G @ self.substitution)

    @cached_property
    def F(self) -> Any:
        return sp.csr_array(self.program.F @ self.substitution)

    def merged(self, rows: Any) -> Merged:
        """The Newton system's rows. The program's equations come first among them."""
        equations = np.arange(rows.shape[0]) < self.program.equations.stop
        return Merged(rows, equations, self.substitution, self.P)

    @cached_property
    def merged_rows(self) -> Merged:
        """Those of every step, unless there are second-order cones; and else much like them."""
        return self.merged(self.program.rows)

    @cached_property
    def stand_ins(self) -> NDArray[np.bool_]:
        """The inequalities whose limits may have been written for "no bound"."""
        program, large = self.program, np.zeros(self.program.h.size, np.bool_)
        large[program.inequalities] = program.h[program.inequalities] >= STAND_IN
        sizes = np.abs(program.h * self.row_scale)
        others = sizes[~large & (sizes > 0)]
        return large & (sizes > (_APART * np.median(others) if others.size else 0))

    @cached_property
    def recession(self) -> Model:
        """The linear program for the steepest ray, in scaled (x, t) of size at most 1.

        Along a ray no square changes. Nor does any second-order cone's row: that is exact for a
        ball, and leaves some rays out otherwise.
        """
        program, columns = self.program, sp.diags_array(self.column_scale)
        rows = sp.csr_array(sp.vstack([self.G, self.F, self.P]) @ columns)
        rows.eliminate_zeros()
        one_way = np.zeros(rows.shape[0], np.bool_)
        one_way[program.inequalities] = True
        counts = np.diff(rows.indptr)
        single, several = counts == 1, counts > 1
        lower, upper = np.full((2, rows.shape[1]), [[-1.0], [1.0]])
        column, rising = rows[single].indices, rows[single].data > 0
        upper[column[rising | ~one_way[single]]] = lower[column[~rising | ~one_way[single]]] = 0.0
        # An empty row is added, as an operator cannot do without rows.
        rows = sp.vstack([_unit_rows(rows[several]), sp.csr_array((1, lower.size))], format="csr")
        least = np.append(np.where(one_way[several], -np.inf, 0.0), -np.inf)
        y = Space((), least, np.append(np.zeros(least.size - 1), np.inf))
        cost = np.where(lower < upper, self.cost * self.column_scale, 0.0)
        slope = Linear(cost / (np.abs(cost).max() or 1.0), on="x")
        objective = Placed[Objective]("slope", slope, Region("x", "x", slice(None), lower.size))
        return Model(Matrix(rows), Space((), lower, upper), y, (objective,))

    def sharpened(self, d: Array) -> Array:
        """The x of a ray, from a point of `recession` that all but lies on its rows; or zeros."""
        model = self.recession
        rows, slope = entries.sparse(model.operator), model.objectives[0].term
        d = model.x.clip(d / (np.abs(d).max() or 1.0))
        along = (rows @ d > -_ON_THE_FACE) | (model.y.lower == 0)
        for _ in range(_PROJECTIONS):
            d[np.abs(d) < _NOISE] = 0.0
            face = _unit_rows(rows[along][:, d != 0])
            if (change := least_norm(face, face @ d[d != 0])) is not None:
                d[d != 0] -= change
        d[np.abs(d) < _NOISE] = 0.0
        return (d * self.column_scale)[: self.program.n] * (slope.value(d) < 0)


def _unit_rows(rows: Any) -> Any:
    lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
    return sp.csr_array(sp.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ rows)
