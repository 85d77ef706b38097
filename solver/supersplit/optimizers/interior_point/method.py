"""The method `interior-point`: which Newton system it uses, and when it has something to show."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from supersplit.core.errors import BreakdownError, InputError
from supersplit.core.fields import Array
from supersplit.linalg import cost, entries
from supersplit.methods.base import OPTIMIZERS, Claim, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.interior_point import full, working
from supersplit.optimizers.interior_point.full import FullSteps
from supersplit.optimizers.interior_point.path import Newton, Path
from supersplit.optimizers.interior_point.settings import SETTINGS
from supersplit.optimizers.interior_point.working import WorkingSteps
from supersplit.presolve.program import Program, require_conic


class InteriorPoint(Optimizer[Path]):
    """Without objectives it minimises the squared distance to those sets that have a conic form."""

    def __init__(self, model: Model, options: Options, all_rows: bool = False) -> None:
        """It takes working sets if they are foretold to be far cheaper, unless `all_rows`."""
        super().__init__(model, options)
        least, on_working_sets = least_step_costs(model, options)
        if min(least, on_working_sets) == math.inf:
            raise InputError(
                "method: 'interior-point' needs the entries of A, and room for a factor of them"
            )
        if self.optimizes:
            require_conic(model, "interior-point")
        self.own_entries = model.operator.stored
        self.model = model = replace(model, operator=entries.stored(model.operator))
        self.program = Program(model, elastic=not self.optimizes)
        self.steps: FullSteps | WorkingSteps
        most = math.inf if all_rows else most_on_all_rows(on_working_sets)
        if self.full_cost(most) < math.inf:
            self.steps, self.step_cost = self.full, self.full.cost
        else:
            self.steps, self.step_cost = (
                WorkingSteps(model, self.program, options.gap),
                on_working_sets,
            )
            vars(self).pop("full", None)

    @cached_property
    def full(self) -> FullSteps:
        return FullSteps(self.model, self.program, self.options)

    def full_cost(self, most: float) -> float:
        """Of a step on all rows; infinite if that is more than `most`."""
        least = full.least_step_cost(self.model)
        return self.full.cost if least < math.inf and least <= most >= self.full.cost else math.inf

    def warm(self, x: Array, duals: Duals | None) -> Path:
        path = self.steps.start(x, duals)
        if path.columns.sum() > SETTINGS.most_columns and isinstance(self.steps, WorkingSteps):
            raise BreakdownError("Too many unknowns are off their bounds for a dense factor.")
        return path

    def step(self, path: Path) -> None:
        newton = Newton(self.program, path)
        primal, dual = (float(np.linalg.norm(r)) for r in self.steps.residuals(newton, path))
        path.idle += 1
        for i, figure in enumerate((newton.gap, primal, dual)):
            if figure < path.lows[i] / 2:
                path.lows[i], path.idle = figure, 0
        try:
            self.steps.step(newton, path)
        except (BreakdownError, np.linalg.LinAlgError):  # it has gone as far as rounding lets it
            path.finished = True
        path.steps += 1
        path.finished |= path.idle >= SETTINGS.patience or path.steps >= SETTINGS.most_steps

    def report(self, path: Path) -> Iterate:
        x, y = path.v[: self.program.n].copy(), path.v[self.program.y].copy()
        figures = self.model.proximity(x, y), self.model.values(x, y)
        return Iterate(
            x,
            *figures,
            finished=path.finished,
            claim=self._claim(path, figures[0]),
            image=y if self.own_entries else None,
        )

    def _claim(self, path: Path, proximity: float) -> Claim | None:
        gap, value = float(path.s @ path.z), self.program.value(path.v)
        if not self.optimizes:
            return "infeasible" if path.steps and (gap < value / 10 or path.finished) else None
        if not path.steps:
            return None
        wanted = self.options.gap * abs(value)
        if isinstance(self.steps, WorkingSteps):
            if self.steps.size(path) > SETTINGS.runaway * path.reach and (
                self.ray(path).any() if self._is_copyable else not gap <= wanted
            ):
                return "unbounded"
            return "optimal" if gap <= wanted else None
        if path.finished and self.steps.ray(path).any():
            return "unbounded"
        if path.finished and proximity > self.tolerance:
            return "infeasible"
        long = path.length > 0.5
        wanted *= SETTINGS.sharper if long and self.steps.is_quick else 1.0
        near_zero = long and abs(value) <= 10 * gap  # an optimum of 0 has no share to come within
        return "optimal" if gap <= wanted or near_zero else None

    def duals(self, path: Path) -> Duals:
        return self.program.duals(path.v, path.z, path.misses)

    def ray(self, path: Path) -> Array:
        if isinstance(self.steps, WorkingSteps) and self._is_copyable:
            return self.full.steepest_ray
        return self.steps.ray(path)

    @property
    def _is_copyable(self) -> bool:
        return full.least_step_cost(self.model) <= 10 * cost.MOMENT + self.step_cost

    def choices(self, path: Path) -> dict[str, str]:
        choices = {"newton": "augmented system", "preconditioner": path.solver}
        if isinstance(self.steps, WorkingSteps):
            columns = f"{path.columns.sum()} of {path.columns.size}"
            choices |= {"newton": "normal equations", "columns": columns}
        return {key: choice for key, choice in choices.items() if choice}


def least_step_costs(model: Model, options: Options) -> tuple[float, float]:
    """On all rows, without the solves; and on working sets. Neither builds the program."""
    if entries.count(model.operator) == math.inf:
        return math.inf, math.inf
    factors = options.preconditioner in ("auto", "cholesky")
    return full.least_step_cost(model), working.step_cost(model) if factors else math.inf


def most_on_all_rows(on_working_sets: float) -> float:
    """What a step on all rows may cost and still be preferred, since fewer of them are needed."""
    return 2 * on_working_sets + cost.MOMENT


OPTIMIZERS.add("interior-point", InteriorPoint)
