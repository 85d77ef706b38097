"""The first iterate on working sets: centred, and near a point with its duals."""

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.optimizers.interior_point.cones import lorentz
from supersplit.optimizers.interior_point.path import Path, stationarity
from supersplit.optimizers.interior_point.settings import SETTINGS
from supersplit.presolve.program import Program


def _centred(slack: Array, multiplier: Array, unit: Array, barrier: float) -> tuple[Array, Array]:
    """The slack and multiplier of product `barrier` that are nearest to these, in `unit`s."""
    middle = (slack / unit - multiplier * unit / barrier) / 2
    larger = np.abs(middle) + np.hypot(middle, 1)
    centred = unit * np.where(middle > 0, larger, 1 / larger)
    return centred, barrier / centred


class FirstIterate:
    """`bounds` are the rows of the box on x; `column` and `side` say what each of them bounds.

    `pins` fix a column. The `optional` rows may be left out, and the `hard` ones cannot give way.
    """

    def __init__(self, model: Model, program: Program) -> None:
        self.model, self.program = model, program
        G, own = program.G, program.pieces[0].own
        self.pins, self.bounds = (
            own[own < program.equations.stop],
            own[own >= program.equations.stop],
        )
        self.column, self.side = G.indices[G.indptr[self.bounds]], G.data[G.indptr[self.bounds]]
        pattern = abs(G).sign()
        priced = np.zeros(program.size)
        priced[program.y] = 1.0
        priced[program.y.stop :] = 2 * (program.cost[program.y.stop :] != 0)
        self.optional = pattern @ priced == 1  # one entry of y, and no t that needs the row
        self.optional[: program.inequalities.start] = False
        self.optional[program.inequalities.stop :] = False
        self.hard = self.optional & ((np.diff(G.indptr) == 1) | program.elastic)

    def start(self, x: Array, duals: Duals | None) -> Path:
        """Near x and its duals, which a first-order method or an earlier solve has found."""
        program, operator = self.program, self.model.operator
        x = self.model.x.clip(x)
        v = program.lifted(x, operator.matvec(x))
        slack = program.h - program.G @ v
        if program.elastic:
            duals = Duals(2 * (v[program.y] - self.model.y.clip(v[program.y])))
        z = program.multipliers(v, duals)
        path = Path(v, slack, z, program.F @ v - program.f, ~self.optional, x > -np.inf, 1.0)
        path.rows |= (
            slack < np.where(self.hard, SETTINGS.near, SETTINGS.keep) * np.abs(program.h)
        ) | (z > 0)
        path.rows[self.pins] = path.columns[program.G.indices[program.G.indptr[self.pins]]] = False

        met = (abs(program.G).T @ path.rows + abs(program.F).sum(axis=0))[program.y] > 0
        norms = self._column_norms(met)
        steps = np.ones(program.size)
        steps[: program.n] = 1 / norms
        unit = np.sqrt(program.G.multiply(program.G) @ steps**2)
        unit[unit == 0] = 1.0
        y = v[program.y][met]
        usual = float(np.linalg.norm(y)) / (y.size or 1) ** 0.5 or float(np.abs(slack).max()) or 1.0
        at = program.inequalities
        active = (z * unit)[at][z[at] > 0]
        missed = np.maximum(-(slack / unit)[at], 0)
        reach = (SETTINGS.warm_margin if duals else SETTINGS.cold_margin) * usual
        reach = max(reach, float(np.linalg.norm(missed)) / (1 + np.count_nonzero(missed)) ** 0.5)
        reduced, on_t = np.split(stationarity(program, path, z), [program.n])
        slope = float(np.mean(active)) if active.size else float(np.mean(np.abs(reduced) / norms))
        unbalanced = 0.0
        if duals and duals.earlier:
            unbalanced = float(np.abs(np.r_[reduced * x, on_t * v[program.y.stop :]]).sum())
            share = unbalanced / (abs(program.value(v)) or np.inf)
            reach = max(
                reach, min(SETTINGS.unbalanced_margin * share, SETTINGS.stale_margin) * usual
            )
            for first, last, width in program.blocks:  # a new objective's cones have no dual yet
                own = -(program.G[first:last:width] @ program.cost)
                if not z[first:last].any() and own.any():
                    z[first:last:width], slope = own, max(slope, float(own.mean()))
        least = SETTINGS.stale_gap * unbalanced / (np.count_nonzero(path.rows) or 1)
        barrier = max(reach * (slope or 1.0), least)
        path.reach = usual
        path.z[self.bounds] = np.maximum(-self.side * reduced[self.column], 0.0)
        if duals and program.n > SETTINGS.few_columns:
            self._first_columns(path, reduced / norms)
        path.margins = reach * unit
        self._centre(path, barrier)
        return path

    def _column_norms(self, rows: NDArray[np.bool_]) -> Array:
        operator = self.model.operator
        norms: Array = np.sqrt(operator.column_squares(rows.astype(np.float64)))
        if norms.any() and not rows.all():
            whole = np.sqrt(operator.column_squares())
            usual = np.median(norms[whole > 0] / whole[whole > 0])
            norms = np.maximum(norms, SETTINGS.unseen * usual * whole)
        norms[norms == 0] = norms.max() or 1.0
        return norms

    def _first_columns(self, path: Path, prices: Array) -> None:
        """Leave out the columns that are at a bound and gain nothing by leaving it."""
        resting = path.s[self.bounds] <= 0
        wish = np.where(resting, self.side * prices[self.column], -np.inf)
        inside = path.columns.sum() - resting.sum()
        count = max(int(SETTINGS.growth * inside), SETTINGS.few_columns - inside)
        wanted = np.argsort(-wish)[:count]
        resting[wanted[wish[wanted] > 0] if inside >= SETTINGS.few_columns else wanted] = False
        path.columns[self.column[resting]] = False
        path.rows[self.bounds] = path.columns[self.column]

    def _centre(self, path: Path, barrier: float) -> None:
        program, space, unit = self.program, self.model.x, path.margins
        x = path.v[: program.n].copy()
        live = path.rows[self.bounds]
        bounds, column = self.bounds[live], self.column[live]
        centred = _centred(path.s[bounds], path.z[bounds], unit[bounds], barrier)[0]
        centred = np.minimum(centred, (space.upper - space.lower)[column] / 2)
        np.add.at(x, column, -self.side[live] * np.maximum(centred - path.s[bounds], 0.0))
        y = path.v[program.y]
        path.v = program.lifted(x, y)
        slack = program.h - program.G @ path.v
        at = program.inequalities
        path.s[at], path.z[at] = _centred(slack[at], path.z[at], unit[at], barrier)
        path.s[bounds], path.z[bounds] = slack[bounds], barrier / slack[bounds]
        path.s[program.equations] = 0.0
        for first, last, width in program.blocks:
            s, z = (part[first:last].reshape(-1, width) for part in (path.s, path.z))
            s[:] = slack[first:last].reshape(-1, width)
            length, own = np.linalg.norm(s[:, 1:], axis=1), unit[first:last].reshape(-1, width)
            # z = barrier / s in the cone's algebra, with z0 as it was if that is known.
            half = np.where(z[:, 0] > 0, barrier / (2 * z[:, 0].clip(min=1e-300)), own.max(axis=1))
            s[:, 0] = np.maximum(s[:, 0], half + np.hypot(half, length))
            z[:] = np.c_[s[:, 0], -s[:, 1:]] * barrier / lorentz(s) ** 2
        path.z[~path.rows] = 0.0
        path.v[program.y] = self.model.operator.matvec(x)
