"""The method `lbfgs`: the method of multipliers, with projected L-BFGS steps on working rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array, IndexArray
from supersplit.core.state import State
from supersplit.methods.base import OPTIMIZERS, Claim, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.lbfgs import quasi_newton, scaling
from supersplit.optimizers.lbfgs.merit import Merit, Penalty
from supersplit.optimizers.lbfgs.quasi_newton import Pairs
from supersplit.optimizers.lbfgs.settings import SETTINGS
from supersplit.presolve.domain import into_domain
from supersplit.presolve.reduction import widened
from supersplit.presolve.working_rows import WorkingRows
from supersplit.presolve.workspace import Workspace


@dataclass
class Descent(State):
    """`x` lies in the box, and `y` is its image on the working `rows`.

    `trail` has the squared distance, or with a `penalty` the total, at the end of each window.
    `gains` are the merit's, since the multipliers were last updated and in the last window.
    `updated` says that no step has followed that. `memory` is what the steps keep.
    `values` are the objectives' at the last pass over all rows.
    """

    rows: IndexArray | None
    x: Array
    y: Array
    origin: Array
    penalty: Penalty | None = None
    scale: Array | None = None
    memory: Any = None
    updated: bool = False
    values: dict[str, float] = field(default_factory=dict)
    inset: float = np.inf
    steps: int = 0
    pass_at: int = SETTINGS.first_pass
    trail: list[float] = field(default_factory=list)
    gains: list[float] = field(default_factory=lambda: [0.0, 0.0])
    violation: float = np.inf
    claim: Claim | None = None
    finished: bool = False
    image: Array | None = field(default=None, init=False)
    """A x on all rows, if it has just been computed."""


class Lbfgs(Optimizer[Descent]):
    window, softness = SETTINGS.window, SETTINGS.softness
    stiffening, solved = SETTINGS.stiffening, SETTINGS.solved

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        # A search for feasibility needs no rows for the objectives' sake.
        own = tuple(p for p in model.objectives if self.optimizes or p.region.space == "x")
        self.working = WorkingRows(replace(model, objectives=own))

    def warm(self, x: Array, duals: Duals | None) -> Descent:
        x = self.model.x.clip(x)
        y = self.model.operator.matvec(x) if x.any() else np.zeros(self.model.y.size)
        if self.optimizes:
            x, y = into_domain(self.model, x, y)
        rows = self.first_rows(y)
        state = Descent(rows, x, y if rows is None else y[rows], x)
        state.image, state.values = y, self.model.values(x, y)
        if self.optimizes:
            state.penalty = scaling.first_penalty(
                self.working.space(rows), x, state.y, duals, self.softness
            )
        return state

    def on(self, rows: IndexArray | None, x: Array) -> Descent:
        """A search for feasibility that begins on the working rows of another method."""
        x = self.model.x.clip(x)
        return Descent(rows, x, self.working.space(rows).model.operator.matvec(x), x)

    def first_rows(self, y: Array) -> IndexArray | None:
        return self.working.first(y)

    def step(self, state: Descent) -> None:
        work = self.working.space(state.rows)
        state.image = state.claim = None
        gain = self.descend(work, state)
        state.gains = [known + gain for known in state.gains]
        state.steps, state.updated = state.steps + 1, False

        if not gain or state.steps % self.window == 0:
            (self._review_total if state.penalty else self._review_distance)(work, state)
        close = not state.penalty and work.model.proximity(state.x, state.y) <= self.tolerance
        if close or state.claim or state.finished or state.steps >= state.pass_at:
            self._pass(state, close)

    def descend(self, work: Workspace, state: Descent) -> float:
        """One step on the merit. Returns about what it gains."""
        merit = Merit(work, state.penalty, 0.0 if state.penalty else self._inset(work, state))
        # The curvature changes most at first, so it is measured after 0, 1, 4, 16... windows.
        windows = state.steps / self.window
        if state.scale is None or (state.penalty and windows >= 1 and np.log2(windows) % 2 == 0):
            state.scale = scaling.columns(work, merit, state.x, state.y)
            state.memory = Pairs.empty(state.x.size)
        if state.updated:  # a change of the merit is no change of its gradient along a step
            state.memory.gradient = None
        state.x, state.y, gain = quasi_newton.step(
            merit, state.x, state.y, state.scale, state.memory
        )
        return gain

    def _inset(self, work: Workspace, state: Descent) -> float:
        """Aim inside the bounds by about the usual excess: that ends the long approach to them."""
        excess = (state.y - work.model.y.clip(state.y)) * work.weights["y"] ** 0.5
        usual = float(np.linalg.norm(excess)) / np.sqrt(np.count_nonzero(excess) + 1)
        first = state.inset == np.inf
        state.inset = (
            SETTINGS.first_inset * usual if first else min(SETTINGS.fading * state.inset, usual)
        )
        return state.inset

    def _review_distance(self, work: Workspace, state: Descent) -> None:
        state.trail.append(Merit(work).squared_distance(state.x, state.y))
        if len(state.trail) > 1 and state.trail[-1] >= (1 - SETTINGS.settled) * state.trail[-2]:
            state.finished, state.claim = True, "infeasible"

    def _review_total(self, work: Workspace, state: Descent) -> None:
        """Say how far the run is, and update the multipliers if the merit is near its least."""
        model, penalty, trail = work.model, state.penalty, state.trail
        assert penalty
        trail.append(total := model.total(model.values(state.x, state.y)))
        violation = model.proximity(state.x, state.y)
        wanted = self.options.gap * abs(total)

        def moved(share: float) -> float:
            return float(np.ptp(trail[int(share * len(trail)) - 1 :])) if len(trail) > 2 else np.inf

        if violation <= self.tolerance:
            state.claim = "optimal" if moved(0.8) <= wanted or not state.gains[1] else None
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
        if binding and state.gains[1] <= solved * state.gains[0]:
            if violation > max(self.tolerance, state.violation / SETTINGS.stiffening):
                penalty.stiffness *= self.stiffening
            penalty.duals, state.violation, state.gains[0] = duals, violation, 0.0
            state.updated = True
        state.gains[1] = 0.0

    def _pass(self, state: Descent, close: bool) -> None:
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
        if state.memory:
            state.memory.gradient = None
        if state.penalty:
            box = widened(state.penalty.duals.box, earlier, y.size)
            state.penalty.duals.box = box if rows is None else box[rows]
        else:
            state.scale = scaling.columns(
                work := self.working.space(rows), Merit(work), state.x, state.y
            )

    def report(self, state: Descent) -> Iterate:
        whole = state.image is not None
        model = self.model if whole else self.working.space(state.rows).model
        y = state.y if state.image is None else state.image
        figures = model.proximity(state.x, y), state.values | model.values(state.x, y)
        if not np.isfinite(figures[0]):
            raise BreakdownError("The iterates overflowed.")
        return Iterate(state.x, *figures, not whole, state.finished, state.claim, state.image)

    def duals(self, state: Descent) -> Duals:
        duals = Merit(self.working.space(state.rows), state.penalty).duals(state.x, state.y)
        if state.penalty and state.updated:
            duals = state.penalty.duals
        return Duals(
            widened(duals.box, state.rows, self.model.y.size), duals.sets, duals.objectives
        )

    def ray(self, state: Descent) -> Array:
        return state.x - state.origin

    def choices(self, state: Descent) -> dict[str, str]:
        count = self.model.y.size if state.rows is None else state.rows.size
        return {"rows": str(count)}


OPTIMIZERS.add("lbfgs", Lbfgs)
