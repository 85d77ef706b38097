"""What each method is foretold to cost on one problem, in the units of `linalg.cost`.

Counts of rows, columns and entries come first. A cone program is only built, and its sparse factor
only planned, once the answer may matter.
"""

import math
from functools import cached_property

from supersplit.linalg import cost, entries
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.interior_point.full import FullSteps
from supersplit.optimizers.interior_point.method import (
    InteriorPoint,
    least_step_costs,
    most_on_all_rows,
)
from supersplit.optimizers.interior_point.settings import SETTINGS as INTERIOR_POINT
from supersplit.optimizers.libraries import base as libraries
from supersplit.optimizers.multipliers import newton
from supersplit.presolve.program import not_conic

_PASSES = 40  # over x and over y, in a first-order step
_SETUP = 0.5  # of an interior-point solve's least cost: that of building its program
_PATIENCE = 4  # times that setup is spent on cheap steps, before it is done just for a forecast


class Forecast:
    """A cost is that of a whole solve. It is infinite if the method cannot run, or does not fit."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options, operator = model, options, model.operator
        self.step = 2 * cost.product(operator) + _PASSES * sum(operator.shape) + 10 * cost.CALL
        """Of a first-order method."""
        self._reading = entries.reading_cost(operator)
        self._full, self._working = least_step_costs(model, options)
        self.can_factorise = bool(min(self._full, self._working) < math.inf)
        self.newton = math.inf
        if options.preconditioner in ("auto", "cholesky") and newton.is_within_reach(model):
            self.newton = float(self._reading + newton.solve_cost(model))

    @cached_property
    def is_conic(self) -> bool:
        """And `interior-point` can run. A large problem's cones take much memory to write down."""
        return self.can_factorise and not not_conic(self.model)

    @cached_property
    def interior_point(self) -> InteriorPoint:
        return InteriorPoint(self.model, self.options)

    @property
    def on_working_sets(self) -> bool:
        """Whether `interior-point` would take them."""
        if not self.is_conic or self._working == math.inf:
            return False
        far_cheaper = self._full > most_on_all_rows(self._working)
        return far_cheaper or not isinstance(self.interior_point.steps, FullSteps)

    @property
    def _least_exact(self) -> float:
        return self._reading + INTERIOR_POINT.usual_steps * min(self._full, self._working)

    @cached_property
    def exact(self) -> float:
        """Of `interior-point`."""
        if not self.is_conic:
            return math.inf
        step = self._working if self.on_working_sets else self.interior_point.step_cost
        return self._reading + INTERIOR_POINT.usual_steps * step

    def library(self, most: float) -> float:
        """Of HiGHS or Clarabel, if they are allowed and cost no more than `most`."""
        allowed = self.options.libraries and self.options.preconditioner == "auto"
        if not (allowed and libraries.least_cost(self.model) <= most and self.is_conic):
            return math.inf
        foretold = libraries.solve_cost(self.model, self.interior_point.full.explicit, most)
        return foretold if foretold <= most else math.inf

    @cached_property
    def is_quick(self) -> bool:
        """Whether it is a cone program so small that cheap steps have nothing to save."""
        return libraries.least_cost(self.model) <= cost.MOMENT and self.is_conic

    def exact_within(self, most: float) -> bool:
        return most >= _PATIENCE * _SETUP * self._least_exact and self.exact <= most

    @cached_property
    def prefers_newton(self) -> bool:
        """To `interior-point`, whose working sets would need it for their start."""
        if self.newton == math.inf:
            return False
        return self.newton <= self._least_exact or self.on_working_sets or self.newton <= self.exact
