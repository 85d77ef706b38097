"""The method `interior-point`: which Newton system it uses, and when it has something to show."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from supersplit.core.errors import BreakdownError, InputError
from supersplit.core.fields import Array
from supersplit.linalg import entries
from supersplit.linalg.kkt import DENSE_SIDE
from supersplit.methods.base import OPTIMIZERS, Claim, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.interior_point.path import Newton, Path
from supersplit.optimizers.interior_point.settings import SETTINGS
from supersplit.optimizers.interior_point.whole import Whole
from supersplit.optimizers.interior_point.working import Working
from supersplit.presolve.program import Program, require_conic

_WIDE_ROWS = 1000  # full rows, each of which costs a solve with the sparse factor
_COPIED_ENTRIES = 4e6  # of the augmented system, which copies them several times in each step
_FULL = 0.3  # the least share of nonzeros of a matrix whose rows count as full


def is_sparse(model: Model) -> bool:
    """Whether the augmented system can be factorised in good time, as it can if A is wide."""
    (m, n), count = model.operator.shape, entries.count(model.operator)
    tiny = m + n <= DENSE_SIDE and count < math.inf
    wide = (
        m <= min(_WIDE_ROWS, n / 3) and n > DENSE_SIDE and _FULL * m * n <= count <= _COPIED_ENTRIES
    )
    return tiny or wide or entries.are_few(model.operator)


def can_factorise(model: Model) -> bool:
    """Columns that have a bound to rest at need not all be in the factor."""
    space = model.x
    free = np.count_nonzero(np.isinf(space.lower) & np.isinf(space.upper))
    stored = entries.count(model.operator) < math.inf
    return is_sparse(model) or (stored and int(free) <= SETTINGS.most_columns)


class InteriorPoint(Optimizer[Path]):
    """Without objectives it minimises the squared distance to those sets that have a conic form."""

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        if not can_factorise(model):
            raise InputError(
                "method: 'interior-point' needs the entries of A, and a factor of them"
            )
        if self.optimizes:
            require_conic(model, "interior-point")
        sparse, self.own_entries = is_sparse(model), model.operator.stored
        self.model = model = replace(model, operator=entries.stored(model.operator))
        self.program = Program(model, elastic=not self.optimizes)
        self.steps = (
            Whole(model, self.program) if sparse else Working(model, self.program, options.gap)
        )

    def warm(self, x: Array, duals: Duals | None) -> Path:
        path = self.steps.start(x, duals)
        if path.columns.sum() > SETTINGS.most_columns and isinstance(self.steps, Working):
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
        if isinstance(self.steps, Whole) and path.length > 0.5:
            wanted *= SETTINGS.sharper
        if isinstance(self.steps, Whole):
            if path.finished and self.steps.ray(path).any():
                return "unbounded"
            if path.finished and proximity > self.tolerance:
                return "infeasible"
        elif self.steps.size(path) > SETTINGS.runaway * path.reach and (
            self.ray(path).any() if self._is_copyable else not gap <= wanted
        ):
            return "unbounded"
        # An optimum of 0 has no share to come within.
        near_zero = isinstance(self.steps, Whole) and abs(value) <= 10 * gap and path.length > 0.5
        return "optimal" if gap <= wanted or near_zero else None

    def duals(self, path: Path) -> Duals:
        return self.program.duals(path.v, path.z, path.misses)

    def ray(self, path: Path) -> Array:
        if isinstance(self.steps, Working) and self._is_copyable:
            return self._whole.steepest_ray
        return self.steps.ray(path)

    @property
    def _is_copyable(self) -> bool:
        return entries.count(self.model.operator) <= _COPIED_ENTRIES

    @cached_property
    def _whole(self) -> Whole:
        return Whole(self.model, self.program)

    def choices(self, path: Path) -> dict[str, str]:
        choices = {"newton": self.steps.name}
        if isinstance(self.steps, Working):
            choices["columns"] = f"{path.columns.sum()} of {path.columns.size}"
        return choices


OPTIMIZERS.add("interior-point", InteriorPoint)
