"""The method of multipliers on working rows. A subclass gives the steps that lower its merit."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array, IndexArray
from supersplit.core.state import State
from supersplit.methods.base import Claim, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.multipliers import scaling
from supersplit.optimizers.multipliers.merit import Merit, Penalty, is_kink_on_x
from supersplit.optimizers.multipliers.settings import SETTINGS
from supersplit.presolve.domain import into_domain
from supersplit.presolve.reduction import widened
from supersplit.presolve.working_rows import WorkingRows
from supersplit.presolve.workspace import Workspace


@dataclass
class Multipliers(State):
    """`x` lies in the box, and `y` is its image on the working `rows`.

    `trail` has the squared distance, or with a `penalty` the total, at the end of each window.
    `gains` are the merit's, since the multipliers were last updated and in the last window.
    `updated` says that no step has followed that. `memory` is what the steps keep.
    `values` are the objectives' at the last pass over all rows.
    `unbalanced` is about what the gradient would leave between the total and a bound.
    The multipliers give one once the errors are under the share `aim` of the gap, at the step
    `bounded_at`. `record` has their least sum, and the step at which it last halved.
    """

    rows: IndexArray | None
    x: Array
    y: Array
    origin: Array
    penalty: Penalty | None = None
    memory: Any = None
    updated: bool = False
    values: dict[str, float] = field(default_factory=dict)
    inset: float = np.inf
    steps: int = 0
    pass_at: int = SETTINGS.first_pass
    trail: list[float] = field(default_factory=list)
    gains: list[float] = field(default_factory=lambda: [0.0, 0.0])
    unbalanced: float = np.inf
    claimed_at: int = 0
    aim: float = 0.5
    bounded_at: int = 0
    record: list[float] = field(default_factory=lambda: [np.inf, 0])
    violation: float = np.inf
    claim: Claim | None = None
    finished: bool = False
    image: Array | None = field(default=None, init=False)
    """A x on all rows, if it has just been computed."""


class MethodOfMultipliers(Optimizer[Multipliers]):
    window, softness = SETTINGS.window, SETTINGS.softness
    stiffening, solved = SETTINGS.stiffening, SETTINGS.solved

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        # A search for feasibility needs no rows for the objectives' sake.
        own = tuple(p for p in model.objectives if self.optimizes or p.region.space == "x")
        self.working = WorkingRows(replace(model, objectives=own))

    def warm(self, x: Array, duals: Duals | None) -> Multipliers:
        x = self.model.x.clip(x)
        y = self.model.operator.matvec(x) if x.any() else np.zeros(self.model.y.size)
        if self.optimizes:
            x, y = into_domain(self.model, x, y)
        rows = self.first_rows(y)
        state = Multipliers(rows, x, y if rows is None else y[rows], x)
        state.image, state.values = y, self.model.values(x, y)
        if self.optimizes:
            state.penalty = scaling.first_penalty(
                self.working.space(rows), x, state.y, duals, self.softness
            )
        return state

    def on(self, rows: IndexArray | None, x: Array) -> Multipliers:
        """A search for feasibility that begins on the working rows of another method."""
        x = self.model.x.clip(x)
        return Multipliers(rows, x, self.working.space(rows).model.operator.matvec(x), x)

    def first_rows(self, y: Array) -> IndexArray | None:
        return self.working.first(y)

    def step(self, state: Multipliers) -> None:
        work = self.working.space(state.rows)
        state.image = state.claim = None
        gain = self.descend(work, state)
        state.gains = [known + gain for known in state.gains]
        state.steps, state.updated = state.steps + 1, False
        due = state.steps % SETTINGS.glance == 0
        if due and state.penalty and work.has_only_a_box:
            self._claim_early(work, state)

        if not gain or state.steps % self.window == 0:
            (self._review_total if state.penalty else self._review_distance)(work, state)
        close = not state.penalty and work.model.proximity(state.x, state.y) <= self.tolerance
        if close or state.claim or state.finished or state.steps >= state.pass_at:
            self._pass(state, close)

    @abstractmethod
    def descend(self, work: Workspace, state: Multipliers) -> float:
        """One step on the merit. Returns about what it gains."""

    def _claim_early(self, work: Workspace, state: Multipliers) -> None:
        """With no multiplier to find, the gradient says when a bound is near."""
        total = work.model.total(work.model.values(state.x, state.y))
        due = state.steps > SETTINGS.claim_spacing * state.claimed_at
        if due and state.unbalanced <= self.options.gap * abs(total):
            state.claim, state.claimed_at = "optimal", state.steps

    def _review_distance(self, work: Workspace, state: Multipliers) -> None:
        state.trail.append(Merit(work).squared_distance(state.x, state.y))
        if len(state.trail) > 1 and state.trail[-1] >= (1 - SETTINGS.settled) * state.trail[-2]:
            state.finished, state.claim = True, "infeasible"

    def _review_total(self, work: Workspace, state: Multipliers) -> None:
        """Say how far the run is, and update the multipliers if the merit is near its least."""
        model, penalty, trail = work.model, state.penalty, state.trail
        assert penalty
        trail.append(total := model.total(model.values(state.x, state.y)))
        violation = model.proximity(state.x, state.y)
        wanted = self.options.gap * abs(total)

        def moved(share: float) -> float:
            return float(np.ptp(trail[int(share * len(trail)) - 1 :])) if len(trail) > 2 else np.inf

        if 0 < state.bounded_at < state.claimed_at:  # the run goes on, so that bound fell short
            state.aim, state.record, state.bounded_at = state.aim / 4, [np.inf, state.steps], 0
        if violation <= self.tolerance:
            if moved(0.8) <= wanted or not state.gains[1]:
                state.claim, state.claimed_at = "optimal", state.steps
            state.finished = moved(0.5) <= wanted * (SETTINGS.rest if self.model.is_convex else 1)
        state.finished |= penalty.stiffness > SETTINGS.stiffest
        if np.abs(state.x).max() > SETTINGS.runaway * (
            np.abs(state.origin).max() or SETTINGS.runaway
        ):
            state.finished, state.claim = True, "unbounded"
        if not state.origin.any():
            state.origin = state.x

        # Far from the optimum the objectives are far steeper than they will be there.
        rho = scaling.first_penalty(work, state.x, state.y, None, self.softness).rho
        if rho < penalty.rho / SETTINGS.overrated and penalty.stiffness == 1:
            penalty.rho, state.updated, state.gains = rho, True, [0.0, 0.0]
            return
        duals = Merit(work, penalty).duals(state.x, state.y)
        binding = duals.sets or penalty.rhos or duals.box.any() or penalty.duals.box.any()
        # Once feasible, what is wanted is a bound, and that needs the merit's very minimum.
        solved = self.solved if violation > self.tolerance else self.solved**3
        errors = self._errors(work, state, duals, wanted)
        if binding and state.gains[1] <= solved * state.gains[0]:
            lags = violation > max(self.tolerance, state.violation / SETTINGS.stiffening)
            if errors and errors[1] > SETTINGS.uneven * errors[0]:
                penalty.stiffness /= self.stiffening
            elif lags and not (errors and errors[1] > errors[0]):
                penalty.stiffness *= self.stiffening
            penalty.duals, state.violation, state.gains[0] = duals, violation, 0.0
            state.updated = True
        state.gains[1] = 0.0

    def _errors(
        self, work: Workspace, state: Multipliers, duals: Duals, wanted: float
    ) -> tuple[float, float] | None:
        """What the violation is worth, and what the gradient leaves, while they are to be balanced.

        A stiff penalty makes the steps short and the multipliers noisy, so a bound comes first.
        After it, the steps aim a little inside the bounds, to meet them sooner.
        """
        prices, penalty = np.abs(duals.box), state.penalty
        assert penalty
        suits = self.model.is_convex and prices.any() and not (duals.sets or penalty.rhos)
        if state.bounded_at or state.steps <= SETTINGS.settling or not suits:
            return None
        owed = float(prices @ np.abs(state.y - work.model.y.clip(state.y)))
        if (error := owed + state.unbalanced) < state.record[0] / 2:
            state.record = [error, state.steps]
        if error <= state.aim * wanted or state.steps > SETTINGS.bound_patience * state.record[1]:
            state.claim, state.bounded_at = "bound", state.steps
            penalty.inset = SETTINGS.margin * wanted / np.sum(prices / work.weights["y"] ** 0.5)
        return None if state.bounded_at else (owed, state.unbalanced)

    def _pass(self, state: Multipliers, close: bool) -> None:
        """Look at all rows, and take in those that are violated."""
        state.pass_at = 3 * max(state.steps, 2)
        if state.penalty:
            state.pass_at = min(state.pass_at, state.steps + SETTINGS.window)
        if state.rows is None and not (close or state.claim or state.finished):
            return
        y = state.image = self.model.operator.matvec(state.x)
        state.values = self.model.values(state.x, y)
        earlier, rows = state.rows, self.working.grown(state.rows, y)
        state.rows, state.y = rows, y if rows is None else y[rows]
        if rows is earlier:
            return
        state.claim, state.finished, state.trail = None, False, state.trail[:0]
        self.rows_changed(state)
        if state.penalty:
            box = widened(state.penalty.duals.box, earlier, y.size)
            state.penalty.duals.box = box if rows is None else box[rows]

    def rows_changed(self, state: Multipliers) -> None:
        """Let the steps' `memory` follow."""

    def report(self, state: Multipliers) -> Iterate:
        whole = state.image is not None
        model = self.model if whole else self.working.space(state.rows).model
        y = state.y if state.image is None else state.image
        figures = model.proximity(state.x, y), state.values | model.values(state.x, y)
        if not np.isfinite(figures[0]):
            raise BreakdownError("The iterates overflowed.")
        return Iterate(state.x, *figures, not whole, state.finished, state.claim, state.image)

    def duals(self, state: Multipliers) -> Duals:
        merit = Merit(self.working.space(state.rows), state.penalty)
        duals = merit.duals(state.x, state.y)
        if state.penalty and state.updated:
            duals = replace(state.penalty.duals, objectives=dict(state.penalty.duals.objectives))
        if merit.kinks is not None:
            signs = -merit.gradient(state.x, state.y) / np.where(merit.kinks, merit.kinks, np.inf)
            for placed in filter(is_kink_on_x, self.model.objectives):
                duals.objectives[placed.name] = signs[placed.region.index].clip(-1, 1)
        return replace(duals, box=widened(duals.box, state.rows, self.model.y.size), earlier=False)

    def ray(self, state: Multipliers) -> Array:
        return state.x - state.origin

    def choices(self, state: Multipliers) -> dict[str, str]:
        count = self.model.y.size if state.rows is None else state.rows.size
        return {"rows": str(count)}
