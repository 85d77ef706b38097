"""The method `newton`: the method of multipliers, with projected Newton steps on working columns.

A step minimises the merit's quadratic model over the box on x, and searches along the result. The
model is an explicit Gram matrix, so finding the active bounds takes no product with A.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import BreakdownError, InputError
from supersplit.core.fields import Array, IndexArray
from supersplit.core.state import State
from supersplit.linalg import cost, entries
from supersplit.linalg.gram import Gram
from supersplit.methods.base import OPTIMIZERS, Iterate
from supersplit.model.model import Model, Space
from supersplit.model.options import Options
from supersplit.optimizers.multipliers import pivoting
from supersplit.optimizers.multipliers.hessian import Hessian
from supersplit.optimizers.multipliers.merit import Merit, is_kink_on_x
from supersplit.optimizers.multipliers.method import MethodOfMultipliers, Multipliers
from supersplit.optimizers.multipliers.newton_settings import SETTINGS as SETTINGS
from supersplit.presolve.workspace import Workspace


@dataclass
class Trust(State):
    """What one Newton step leaves for the next. `norms` are those of the columns."""

    norms: Array
    probe: float = SETTINGS.first_probe
    damping: float = SETTINGS.first_damping
    gram: Gram = field(default_factory=Gram)


def is_within_reach(model: Model) -> bool:
    """Columns that have a bound or a kink to rest at need not all be in the factor."""
    free = np.isinf(model.x.lower) & np.isinf(model.x.upper)
    for placed in (p for p in model.objectives if p.term.weight and is_kink_on_x(p)):
        free[placed.region.index] = False
    room = cost.fits(3 * 4 * min(free.size, SETTINGS.most_columns) ** 2)
    return room and free.sum() <= SETTINGS.most_columns and entries.count(model.operator) < np.inf


def solve_cost(model: Model) -> float:
    """Ten steps, each with a few factors in single precision, and three Gram matrices in all."""
    m, n = model.operator.shape
    thins = model.x.one_sided.any() and entries.overlap(model.operator)
    columns = min(n, SETTINGS.sample if thins else SETTINGS.most_columns)
    gram = cost.FLOP / 2 * min(m, 5 * columns) * columns**2
    return 3 * gram + 10 * (
        2 * cost.cholesky(columns) + 4 * cost.product(model.operator) + 100 * cost.CALL
    )


def _sample(effects: Array, count: int) -> tuple[NDArray[np.bool_], Array]:
    """About `count` entries, evenly spread, and each one's chance, which follows its effect.

    Neighbouring columns are alike, so the largest effects alone would all lie in a few places.
    """
    chances = np.sign(effects)
    if np.count_nonzero(effects) > count:
        chances = effects
        for _ in range(6):  # what is cut off at 1 goes to the others
            chances = np.minimum(chances * count / chances.sum(), 1.0)
    return np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0, chances


class Newton(MethodOfMultipliers):
    window, softness = 1, SETTINGS.softness
    stiffening, solved = SETTINGS.stiffening, SETTINGS.solved

    def __init__(self, model: Model, options: Options) -> None:
        if not is_within_reach(model):
            raise InputError("method: 'newton' needs the entries of A, and a factor of them")
        self.own_entries = model.operator.stored
        super().__init__(replace(model, operator=entries.stored(model.operator)), options)

    def first_rows(self, y: Array) -> IndexArray | None:
        """All: a pass costs little beside a factor, and rows with no curvature cost nothing."""
        return None

    def merit(self, work: Workspace, state: Multipliers) -> Merit:
        return Merit(work, state.penalty)

    def descend(self, work: Workspace, state: Multipliers) -> float:
        merit, operator = self.merit(work, state), work.model.operator
        if state.memory is None:
            rows = np.abs(np.sign(merit.slopes(state.x, state.y)[1]))
            norms = np.sqrt(operator.column_squares(rows if rows.any() else 1.0))
            state.memory = Trust(np.where(norms > 0, norms, norms.max() or 1.0))
            self._thin(state, merit)
        x, y, trust = state.x, state.y, state.memory
        gradient, hessian = merit.gradient(x, y), Hessian(merit, x, y, trust.probe)
        space, kinks = merit.orthant(x, gradient)
        gradient += kinks
        feasible = work.model.proximity(x, y) <= self.tolerance
        share = SETTINGS.outside if feasible else SETTINGS.outside_before
        columns = self._columns(trust, space, x, gradient, share)
        cheap = np.count_nonzero(hessian.on_y) * columns.size**2 <= SETTINGS.cheap
        precision = np.float64 if cheap else np.float32
        trust.gram.follow(operator, columns, hessian.on_y, precision, SETTINGS.changed)
        direction = self._direction(trust, space, x, gradient, hessian)
        slope, length = float(gradient @ direction), 0.0
        if slope < 0:
            image = operator.matvec(direction)
            of_kinks = float(np.sum(kinks * direction))
            length = merit.line_search((x, y), (direction, image), slope, 1.0, of_kinks)
            state.x, state.y = space.clip(x + length * direction), y + length * image
            felt = hessian.on_y > 0
            moved = np.linalg.norm(length * image[felt]) / (np.linalg.norm(y[felt]) or 1.0)
            trust.probe = min(max(moved / 4, SETTINGS.least_probe), SETTINGS.first_probe)
        if not 0.25 < length < 0.75:
            trust.damping *= SETTINGS.damping_factor ** (1 if length < 0.5 else -1)
        return -slope * length / 2

    def _thin(self, state: Multipliers, merit: Merit) -> None:
        """If too many columns are off their bounds, let a sample of them do the work of all."""
        space, x = self.model.x, state.x
        bound = np.where(
            space.one_sided,
            np.where(np.abs(space.lower) < np.abs(space.upper), space.lower, space.upper),
            x,
        )
        others = np.count_nonzero(~space.one_sided & (space.lower < x) & (x < space.upper))
        if np.count_nonzero(x != bound) + others <= SETTINGS.crowded:
            return
        count = max(SETTINGS.sample - int(others), SETTINGS.entering)
        kept, chances = _sample(np.abs(x - bound) * state.memory.norms, count)
        x = bound + np.divide(x - bound, chances, out=np.zeros(x.size), where=kept)
        y = self.model.operator.matvec(x)
        alike = np.linalg.norm(y - state.y) <= SETTINGS.distortion * np.linalg.norm(state.y)
        if alike and merit.is_defined(x, y):
            state.x, state.y = x, y

    def _columns(
        self, trust: Trust, space: Space, x: Array, gradient: Array, share: float
    ) -> IndexArray:
        """Those that are off their bounds or should be. New ones join at this `share`."""
        inside = (space.lower < x) & (x < space.upper)
        if (room := SETTINGS.most_columns - (count := int(inside.sum()))) < 0:
            raise BreakdownError("Too many unknowns are off their bounds for a dense factor.")
        movable = ~inside & (space.lower < space.upper)
        gains = np.where(x <= space.lower, -gradient, gradient) / trust.norms
        wishes = np.where(movable & (gains > 0), gains**2, 0.0)
        known = np.isin(np.arange(x.size), trust.gram.columns)
        felt = gains[inside] @ gains[inside] + wishes[known].sum()
        if known[inside].all() and wishes[~known].sum() <= share * felt:
            movable &= known
        entering = max(SETTINGS.entering - count, int(SETTINGS.growth * count))
        chosen = inside | _sample(wishes * movable, min(entering, room))[0]
        next_best = np.flatnonzero(movable & (wishes == 0))
        spare = int(SETTINGS.spare * chosen.sum())
        chosen[next_best[np.argsort(-gains[next_best], kind="stable")[:spare]]] = True
        few_idle = np.count_nonzero(known > chosen) <= 2 * spare
        return np.flatnonzero(chosen | known if few_idle else chosen)

    def _direction(
        self, trust: Trust, space: Space, x: Array, gradient: Array, hessian: Hessian
    ) -> Array:
        gram, direction = trust.gram, np.zeros(x.size)
        if not (at := gram.columns).size:
            return direction
        upper = hessian.added_to(gram, self.model.operator)
        own = hessian.on_x[at] / gram.unit
        diagonal = (upper.diagonal() + own) / trust.norms[at] ** 2
        # Where the model is flat, the damping alone sets the step.
        usual = np.median(diagonal[diagonal > 0]) if (diagonal > 0).any() else 1.0
        diagonal = np.maximum(diagonal, usual * SETTINGS.flat) * trust.norms[at] ** 2
        trust.damping = max(
            trust.damping, SETTINGS.least_damping * float(np.finfo(upper.dtype).eps)
        )
        box = (space.lower - x)[at], (space.upper - x)[at]
        while trust.damping < 1 / SETTINGS.least_probe:
            step = pivoting.least(
                upper, own + trust.damping * diagonal, gradient[at] / gram.unit, *box
            )
            if step is not None and (step.any() or trust.damping > 1):
                direction[at] = step
                break
            trust.damping *= SETTINGS.damping_factor**2
        return direction

    def report(self, state: Multipliers) -> Iterate:
        iterate = replace(super().report(state), partial=False)
        return iterate if self.own_entries else replace(iterate, image=None)

    def choices(self, state: Multipliers) -> dict[str, str]:
        gram = state.memory and state.memory.gram
        return {"columns": f"{gram.columns.size} of {state.x.size}"} if gram else {}


OPTIMIZERS.add("newton", Newton)
