"""The method `superiorized`: the paper's Algorithm 5, with restarts that set themselves."""

import math
from dataclasses import dataclass, field, replace

from supersplit.core.fields import Array
from supersplit.core.state import State
from supersplit.methods.base import Algorithm, Iterate
from supersplit.methods.extrapolated import Extrapolated, ExtrapolatedState
from supersplit.superiorization.first_point import start_in_domain
from supersplit.superiorization.targets import targets

_WINDOW = 80  # perturbed iterations after each restart: four times what the inertia remembers
_KERNEL = 0.98  # the sizes fall to a fifth in a window, which leaves little to be put right
_FIRST_SHARE = 0.3  # of an objective's natural step, in the first window
_SHRINK = (0.9, 0.5)  # of that share at a restart, and if the window's steps were too long:
_LOST = 0.1  # that is, if the way back to the constraints cost this much of what the window gained
_MOST_RESTARTS = 30  # five times as many as are usual
_INERTIA = 0.95  # the largest share of one iteration's move that the next one repeats
_GAPS = 10  # nothing is proved here, so a window is worth its cost only if it gains so many gaps


@dataclass
class RestartsState(State):
    """`age` and `restarts` are the paper's w and r. `scales` holds its c for each target,
    which is `share` times that target's natural step.

    `falling` counts the iterations that build up the inertia. Of the totals, `first` and `best`
    are those of feasible points, `latest` is the iterate's, and `perturbed` is that at the end of
    the last window. `memories` are those of the proximal steps.
    """

    basic: ExtrapolatedState
    age: int = _WINDOW
    restarts: int = 0
    share: float = _FIRST_SHARE
    scales: list[float] = field(default_factory=list)
    falling: int = 0
    first: float = math.inf
    best: float = math.inf
    latest: float = math.inf
    perturbed: float = math.inf
    memories: dict[str, Array | None] = field(default_factory=dict)
    finished: bool = False


class Restarts(Algorithm[RestartsState]):
    """Windows of perturbed iterations, each followed by the basic algorithm until it is feasible.

    Windows have one length and are limited in number, so the perturbations are summable.
    """

    def __init__(self, basic: Extrapolated) -> None:
        super().__init__(basic.model, basic.options)
        self.basic, self.targets = basic, targets(basic)
        self.floor = sum(target.floor for target in self.targets)

    @property
    def stops_itself(self) -> bool:
        return True

    def start(self, x: Array) -> RestartsState:
        return RestartsState(start_in_domain(self.basic, x))

    def step(self, state: RestartsState) -> None:
        basic = self.basic
        if state.age < _WINDOW:
            # Nesterov's inertia carries on the earlier perturbations, at no product with A.
            basic.carry_on(state.basic, min(state.falling / (state.falling + 3), _INERTIA))
            # Each subvector takes its own step, along which its objective does not ascend.
            x, y = basic.point(state.basic)
            for target, scale in zip(self.targets, state.scales, strict=True):
                x, y = target.lowered(x, y, scale * _KERNEL**state.age, state.memories)
            basic.move(state.basic, x, y)
        basic.step(state.basic)
        state.age += 1

        iterate = basic.report(state.basic)
        total = self.model.total(iterate.objectives)
        state.falling = state.falling + 1 if total <= state.latest else (state.falling + 1) // 2
        state.latest = total
        if state.age == _WINDOW or (state.age < _WINDOW and self._is_at_floor(state, total)):
            state.age, state.perturbed = _WINDOW, total
        if state.age >= _WINDOW and not iterate.partial and iterate.proximity <= basic.tolerance:
            state.finished = self._has_ended(state, total)
            self._restart(state, total)

    def _restart(self, state: RestartsState, total: float) -> None:
        """The sizes go back up, to a smaller share than last time of what suits this point."""
        x, y = self.basic.point(state.basic)
        if state.restarts:
            too_long = total - state.perturbed >= _LOST * (state.best - total)
            state.share *= _SHRINK[too_long]
        state.scales = [state.share * target.natural_step(x, y) for target in self.targets]
        state.first = state.first if math.isfinite(state.first) else total
        state.best = min(state.best, total)
        state.restarts, state.age, state.falling = state.restarts + 1, 0, 0

    def _has_ended(self, state: RestartsState, total: float) -> bool:
        """The last window changed little, and the way back to the constraints cost little."""
        if state.restarts >= _MOST_RESTARTS or self._is_at_floor(state, total):
            return True
        change = max(abs(state.best - total), total - state.perturbed)
        return math.isfinite(change) and change <= _GAPS * self.options.gap * abs(total)

    def _is_at_floor(self, state: RestartsState, total: float) -> bool:
        room = state.first - self.floor
        return total <= self.floor + (self.options.gap * room if math.isfinite(room) else 0.0)

    def report(self, state: RestartsState) -> Iterate:
        iterate = self.basic.report(state.basic)
        return replace(iterate, finished=state.finished or iterate.finished)

    def choices(self, state: RestartsState) -> dict[str, str]:
        return self.basic.choices(state.basic) | {"restarts": str(max(state.restarts - 1, 0))}
