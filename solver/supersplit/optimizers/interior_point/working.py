"""Steps on working sets of rows and columns, by the normal equations.

Most rows of a dose matrix are far from their bounds, and most columns end at theirs. One pass over
A after each step finds the rows that draw near, and prices the columns that were left out.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array, IndexArray
from supersplit.linalg import cost, entries
from supersplit.linalg.normal import STRAINED, Normal
from supersplit.model.model import Model
from supersplit.optimizers.interior_point.cones import Equations
from supersplit.optimizers.interior_point.path import Newton, Path, Step, stationarity
from supersplit.optimizers.interior_point.settings import SETTINGS
from supersplit.optimizers.interior_point.start import FirstIterate
from supersplit.presolve.program import Program


def step_cost(model: Model) -> float:
    """Infinite, if there is no room for the factor. Columns that can rest need not be in it."""
    (m, n), free = model.operator.shape, np.isinf(model.x.lower) & np.isinf(model.x.upper)
    columns = min(n, SETTINGS.most_columns)
    if np.count_nonzero(free) > SETTINGS.most_columns or not cost.fits(2 * 4 * columns**2):
        return math.inf
    alike = entries.overlap(model.operator)
    if n > columns and not alike:  # few columns cannot stand for all
        return math.inf
    gram = cost.FLOP * min(m, 3 * columns) * columns**2  # a few rows are near for each active one
    gram /= SETTINGS.thinning if alike and not free.all() else 1
    passes = SETTINGS.calls * cost.CALL + 10 * cost.product(model.operator)
    return (gram + cost.cholesky(columns)) / 2 + passes


class WorkingSteps(FirstIterate):
    def __init__(self, model: Model, program: Program, gap: float) -> None:
        super().__init__(model, program)
        self.gap = gap

    def size(self, path: Path) -> float:
        return float(np.abs(path.v[self.program.y]).max())

    def residuals(self, newton: Newton, path: Path) -> tuple[Array, Array]:
        return newton.primal[path.rows], newton.dual[: self.program.n][path.columns]

    def step(self, newton: Newton, path: Path) -> None:
        program, equations = self.program, newton.equations
        assert isinstance(equations, Equations)
        barrier = newton.gap / (newton.degree or 1)
        stiff = np.max(path.z**2, initial=0) / barrier if barrier else 1.0
        equations.weight = SETTINGS.equation_weight * stiff
        system = Normal(
            self.model.operator,
            newton.rows,
            newton.weights,
            program.P,
            np.flatnonzero(path.columns),
            path.precise,
            path.gram,
        )
        wanted_gap = self.gap * abs(program.value(path.v))
        step = newton.step(system.solve, SETTINGS.enough * wanted_gap)
        if not path.steps and min(step.primal, step.dual) < SETTINGS.jammed:
            self._centre(path, SETTINGS.unjamming * barrier)
            return
        held_up = step.primal == step.dual == 1 and path.idle >= SETTINGS.idle_steps
        path.precise, path.solver = path.precise or system.steps >= STRAINED or held_up, "cholesky"
        curvature = np.zeros(program.n)
        curvature[path.columns] = system.curvature
        del system
        dx, dt = np.split(step.w, [program.n])
        motion = program.G @ np.r_[dx, self.model.operator.matvec(dx), dt]
        wanted, tight, loose = step.primal, *self._settled(newton, step)
        newton.take(self._shortened(newton, step, path, motion), path)
        barrier = float(path.s @ path.z) / (newton.degree or 1)
        ending = barrier * newton.degree < SETTINGS.ending * wanted_gap
        if path.length < SETTINGS.telling_step or ending:
            tight[:] = loose[:] = False
        columns = int(path.columns.sum())
        self._review_columns(path, tight, barrier, curvature)
        if path.columns.sum() > (1 + SETTINGS.growth / 2) * columns:
            path.idle = 0  # nothing can fall while the program is still growing
        path.v[program.y] = self.model.operator.matvec(path.v[: program.n])
        self._review_rows(path, loose, barrier, wanted * motion)

    def _shortened(self, newton: Newton, step: Step, path: Path, motion: Array) -> Step:
        """The step stops short of the rows that were left out, unless their own t can give way.

        It may miss them by as much as it still misses the others.
        """
        out = self.hard & ~path.rows
        slack = (self.program.h - self.program.G @ path.v)[out]
        give = np.abs(newton.primal[path.rows]).max(initial=0)
        reach = float((motion[out] / (np.maximum(slack, 0) + give)).max(initial=0))
        if step.primal * reach <= SETTINGS.short:
            return step
        primal = SETTINGS.short / reach
        return replace(step, primal=primal, dual=step.dual if self.program.is_linear else primal)

    def _settled(self, newton: Newton, step: Step) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Tapia's indicators: the rows whose slack tends to 0, and those whose multiplier does."""
        cone, (ds, dz) = newton.inequalities, step.changes[1]
        ds, dz = ds / cone.s, dz / cone.z
        tight, loose = np.zeros((2, self.program.h.size), np.bool_)
        tight[cone.at] = (dz > -SETTINGS.idle) & (ds < -2 * SETTINGS.idle)
        loose[cone.at] = (ds > -SETTINGS.idle) & (dz < -2 * SETTINGS.idle)
        return tight, loose

    def _review_columns(
        self, path: Path, tight: NDArray[np.bool_], barrier: float, curvature: Array
    ) -> None:
        program, bounds, x = self.program, self.bounds, path.v[: self.program.n]
        if program.n <= SETTINGS.few_columns:
            return
        z = path.z.copy()
        z[bounds] = 0.0
        prices = -self.side * stationarity(program, path, z)[self.column]
        live = path.columns[self.column]
        leaving = live & tight[bounds] & (prices > path.z[bounds] / 2)
        leaving &= path.s[bounds] ** 2 * curvature[self.column] < SETTINGS.slight * barrier
        resting = ~live & (program.h[bounds] == self.side * x[self.column])
        usual = math.sqrt(barrier * np.median(curvature[path.columns]) / SETTINGS.slight)
        entering = np.flatnonzero(resting & (prices < SETTINGS.margin * usual))
        capacity = SETTINGS.most_columns - int(path.columns.sum() - leaving.sum())
        count = min(int(SETTINGS.growth * max(path.columns.sum(), SETTINGS.few_columns)), capacity)
        entering = entering[np.argsort(prices[entering])[: max(count, 0)]]

        x[self.column[leaving]] = self.side[leaving] * program.h[bounds[leaving]]
        width = (self.model.x.upper - self.model.x.lower)[self.column[entering]]
        slack = np.minimum(barrier / np.maximum(-prices[entering], usual), width / 2)
        x[self.column[entering]] -= self.side[entering] * slack
        path.columns[self.column[leaving]], path.columns[self.column[entering]] = False, True
        path.rows[bounds] = path.columns[self.column]
        self._admit(path, bounds[path.rows[bounds] & ~live], None, barrier)
        path.z[~path.rows] = 0.0

    def _review_rows(
        self, path: Path, loose: NDArray[np.bool_], barrier: float, motion: Array
    ) -> None:
        slack = self.program.h - self.program.G @ path.v
        watched = motion[self.hard & path.rows]
        usual = SETTINGS.spread * float(np.linalg.norm(watched)) / (watched.size or 1) ** 0.5
        sizes = np.abs(self.program.h) * self.hard
        reach = np.maximum(
            np.abs(motion), np.clip(usual, SETTINGS.keep * sizes, SETTINGS.far * sizes)
        )
        near = slack < np.where(self.hard, reach, motion / 2)
        entering = np.flatnonzero(self.optional & ~path.rows & near)
        reach[~self.hard] = np.maximum(reach, usual)[~self.hard]
        # The barrier makes a row's own t give way too far, so slack that t gives does not count.
        t = np.r_[np.zeros(self.program.y.stop), path.v[self.program.y.stop :]]
        leaving = self.optional & loose
        leaving &= slack + self.program.G @ t > SETTINGS.hysteresis * reach
        path.rows[leaving], path.z[leaving] = False, 0.0
        self._admit(
            path,
            entering,
            np.where(slack[entering] > 0, 0.0, np.abs(motion[entering]) / 4),
            barrier,
        )

    def _admit(self, path: Path, rows: IndexArray, least: Array | None, barrier: float) -> None:
        slack = self.program.h[rows] - self.program.G[rows] @ path.v
        path.s[rows] = slack if least is None else np.maximum(np.abs(slack), least)
        path.rows[rows], path.z[rows] = True, barrier / path.s[rows]

    def ray(self, path: Path) -> Array:
        assert path.direction is not None
        return path.direction[: self.program.n]
