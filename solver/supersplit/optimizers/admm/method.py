"""The method `admm`: windows of Douglas-Rachford steps, each made feasible by a search."""

from dataclasses import dataclass, field, replace

import numpy as np

from supersplit.core.fields import Array
from supersplit.core.state import State
from supersplit.linalg.preconditioners import choose
from supersplit.methods.base import OPTIMIZERS, Claim, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.admm import row_weights
from supersplit.optimizers.admm.settings import SETTINGS
from supersplit.optimizers.admm.splitting import Split, Splitter
from supersplit.optimizers.multipliers.lbfgs import Lbfgs
from supersplit.optimizers.multipliers.method import Multipliers
from supersplit.presolve.domain import into_domain
from supersplit.presolve.reduction import widened
from supersplit.presolve.working_rows import WorkingRows
from supersplit.verdict.bound import floor


@dataclass
class Restarts(State):
    """`split` steps until `restart_at`. Then `search` does, from its point, and leaves it alone.

    `trail` has a row for each window: its steps, its iterate's total, and the search's total or,
    if that failed, infinity. Without objectives the last is the search's proximity.
    """

    split: Split
    restart_at: int
    first_size: float
    search: Multipliers | None = None
    duals: Duals | None = None
    trail: list[list[float]] = field(default_factory=list)
    searched: bool = False
    claim: Claim | None = None
    finished: bool = False
    splitter: Splitter | None = field(default=None, init=False)


class Admm(Optimizer[Restarts]):
    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        self.feasibility = Lbfgs(model, replace(options, steps="none"))  # type: ignore[arg-type]
        self.working = self.feasibility.working = WorkingRows(model)

    def _splitter(self, state: Restarts) -> Splitter:
        if state.splitter is None:
            work, weights = self.working.space(state.split.rows), state.split.weights
            state.splitter = Splitter(work, self.optimizes, weights, self.options.preconditioner)
        return state.splitter

    def warm(self, x: Array, duals: Duals | None) -> Restarts:
        x = self.model.x.clip(x)
        y = self.model.operator.matvec(x)
        x, y = into_domain(self.model, x, y) if self.optimizes else (x, y)
        work = self.working.space(rows := self.working.first(y))
        y, wanted = y if rows is None else y[rows], self.options.preconditioner
        least = row_weights.limits(choose(work.model.operator, 1.0, 1.0, wanted)[1])[0]
        weights = row_weights.at_first(work, x, y, least)
        splitter = Splitter(work, self.optimizes, weights, wanted)
        state = Restarts(splitter.start(x, y, weights), 0, float(np.abs(x).max()))
        state.splitter = splitter
        self._open_window(state)
        return state

    def _open_window(self, state: Restarts) -> None:
        steps, factored = (
            state.split.steps,
            self._splitter(state).choices["preconditioner"] == "cholesky",
        )
        shortest = SETTINGS.factor_window if factored else SETTINGS.cg_window
        window = min(max(steps // 2, shortest), SETTINGS.usual_window)
        window = max(window, min(int(SETTINGS.share * steps), SETTINGS.longest_window))
        state.restart_at = steps + (window if self.optimizes else self._budget(state) // 4)

    def _budget(self, state: Restarts) -> int:
        if self.optimizes:
            return max(SETTINGS.search, state.split.steps // 2)
        return SETTINGS.first_search << len(state.trail)

    def step(self, state: Restarts) -> None:
        split = state.split
        if state.searched and state.search:
            self._resume(state, state.search)
        if search := state.search:
            self.feasibility.step(search)
            reached = (
                search.image is not None
                and self.feasibility.report(search).proximity <= self.tolerance
            )
            if reached or search.finished or search.steps >= self._budget(state):
                self._review(state, search, reached)
            return
        self._splitter(state).step(split)
        model = self.working.space(split.rows).model
        close = not self.optimizes and model.proximity(split.x, split.y) <= self.tolerance
        if close or split.steps >= state.restart_at:
            self._restart(state, model.total(model.values(split.x, split.y)))

    def _restart(self, state: Restarts, total: float) -> None:
        """End a window: choose the next size and weights, and search from where it has got to."""
        split, splitter, lowest = state.split, self._splitter(state), floor(self.model)
        if (
            not self.model.is_convex
            and self.optimizes
            and split.steps > 2 * self._gained_at(state) + SETTINGS.usual_window
        ):
            split.ceiling = split.size / 2  # long steps can cycle for ever on a nonconvex objective
        # Weights under which the total is falling fast are kept, and their factor with them.
        fallen = SETTINGS.falling * (total - lowest)
        keep = bool(state.trail) and fallen < state.trail[-1][1] - lowest
        duals = splitter.restart(split, reweigh=not keep)
        state.duals = replace(duals, box=widened(duals.box, split.rows, self.model.y.size))
        state.splitter = splitter if keep else None
        state.trail.append([split.steps, total, np.inf])
        rows = split.rows
        if rows is not None:
            rows = self.working.grown(rows, self.model.operator.matvec(split.x))
        state.search = self.feasibility.on(rows, split.x)

    def _gained_at(self, state: Restarts) -> int:
        """The step at which the feasible points last gained as much as the gap."""
        mark, at = np.inf, 0
        for steps, _, total in state.trail:
            if total + self.options.gap * abs(total) < mark:
                mark, at = total, int(steps)
        return at

    def _review(self, state: Restarts, search: Multipliers, reached: bool) -> None:
        iterate, trail, steps = self.feasibility.report(search), state.trail, state.split.steps
        state.searched = True
        if not self.optimizes:
            trail[-1][2], state.claim = iterate.proximity, search.claim
            before = min((row[2] for row in trail[: -SETTINGS.failures]), default=np.inf)
            lately = min(row[2] for row in trail[-SETTINGS.failures :])
            state.finished = lately > SETTINGS.nearer * before
            return
        trail[-1][2] = self.model.total(iterate.objectives) if reached else np.inf
        total, found = trail[-1][1], min(row[2] for row in trail)
        earlier = [row[1] for row in trail if row[0] <= SETTINGS.earlier * steps]
        moved = abs(total - earlier[-1]) if len(earlier) > 1 else np.inf
        # Slow but steady progress is not rest: the steps may only be short as yet.
        slow = max(SETTINGS.slow[0] * (trail[0][1] - total), SETTINGS.slow[1] * abs(total))
        gap = min(self.options.gap * abs(total), slow)
        near = found - total <= self.options.gap * abs(total)
        state.claim = "optimal" if reached and near and moved <= 2 * gap else None
        rest = gap * (SETTINGS.rest if self.model.is_convex else 2)
        state.finished = near and moved <= rest
        state.finished |= steps > max(SETTINGS.patience, 3 * self._gained_at(state))
        size = float(np.abs(state.split.x).max())
        if size > SETTINGS.runaway * (state.first_size or np.inf):
            state.claim, state.finished = "unbounded", True
        state.first_size = state.first_size or size

    def _resume(self, state: Restarts, search: Multipliers) -> None:
        """Carry the multipliers over to the new weights, and to the rows added since."""
        split, rows = state.split, search.rows
        if split.rows is not None and (rows is None or rows.size > split.rows.size):
            split.widen(
                split.rows if rows is None else rows.searchsorted(split.rows), search.y.size
            )
            state.splitter = None
        split.rows, state.search, state.searched, state.claim = rows, None, False, None
        self._splitter(state).resume(split)
        self._open_window(state)

    def report(self, state: Restarts) -> Iterate:
        if state.search:
            iterate = self.feasibility.report(state.search)
            return replace(iterate, finished=state.finished, claim=state.claim)
        split, model = state.split, self.working.space(state.split.rows).model
        figures = model.proximity(split.x, split.y), model.values(split.x, split.y)
        return Iterate(split.x, *figures, partial=True)

    def duals(self, state: Restarts) -> Duals:
        if state.search and not self.optimizes:
            return self.feasibility.duals(state.search)
        return state.duals or Duals(np.zeros(self.model.y.size))

    def ray(self, state: Restarts) -> Array:
        return state.split.x - state.split.origin[0]

    def choices(self, state: Restarts) -> dict[str, str]:
        steps = f"{len(state.trail)} restarts, last size {state.split.size:.3g}"
        return state.split.choices | ({"steps": steps} if self.optimizes else {})


OPTIMIZERS.add("admm", Admm)
