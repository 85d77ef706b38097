"""The method `pdhg`, for the least f(x) + g(y) with A x = y.

docs/explanation/optimizers.md has its formulas.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import daxpy

from supersplit.core.fields import Array
from supersplit.core.kernels import kernel
from supersplit.core.meter import spend
from supersplit.core.state import State
from supersplit.methods.base import OPTIMIZERS, Claim, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.pdhg import balance, steps
from supersplit.optimizers.pdhg.metric import Measured, Metric
from supersplit.optimizers.pdhg.segments import Variable
from supersplit.optimizers.pdhg.settings import SETTINGS


@dataclass
class PrimalDual(State):
    """`image` is A times the proposal for x, and `excess` is A x - y at the variables' points.

    `norm` is the largest eigenvalue of A T A' + S that has been seen in the metric. `records` are
    the least residual and proximity, each with the step at which it was last halved. `size` is |x|
    at the start, or when a ray was last offered. `epoch_total` is the total an epoch ago.
    `claimed_residual` is the least with which optimality has been claimed.
    """

    x: Variable
    y: Variable
    image: Array
    excess: Array
    grams: list[Measured]
    isometry: int | None
    cold: bool
    proximity: float = math.inf
    values: dict[str, float] = field(default_factory=dict)
    norm: float = 0.0
    steps: int = 0
    epoch_ends: int = 2
    epoch_total: float = math.inf
    samples: list[list[Array]] = field(default_factory=list)
    size: float = 0.0
    records: list[list[float]] = field(default_factory=lambda: [[math.inf, 0], [math.inf, 0]])
    claimed_at: int = 0
    claimed_residual: float = math.inf
    claim: Claim | None = None
    finished: bool = False


@kernel
def _relax(point: Array, proposal: Array, relaxation: float) -> None:
    for i in range(point.size):
        point[i] += relaxation * (proposal[i] - point[i])


@kernel
def _extrapolate(y: Array, image: Array, excess: Array, relaxation: float) -> None:
    """Relax `excess`, and overwrite the proposal y with A x - y at the extrapolated point."""
    for i in range(y.size):
        change = image[i] - y[i] - excess[i]
        y[i] = excess[i] + 2 * change
        excess[i] += relaxation * change


def _length(z: Array) -> float:
    return float(np.linalg.norm(z))


class Pdhg(Optimizer[PrimalDual]):
    """A step takes two products. It makes two long vectors: the x that it reports, and A x."""

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        placed = model.terms if self.optimizes else [*model.x.others, *model.y.others]
        self.metric = Metric(model, placed, options.preconditioner)
        self.on_x, self.on_y = self.metric.on_x, self.metric.on_y

    def warm(self, x: Array, duals: Duals | None) -> PrimalDual:
        model, operator = self.model, self.model.operator
        grams = self.metric.measure([1.0] * len(self.on_x.terms))
        isometry = balance.find_isometry(self.metric)
        x = model.x.clip(x)
        image = operator.matvec(x) if x.any() else np.zeros(model.y.size)
        w = np.concatenate([terms.gather(duals) for terms in self.on_y.terms])
        on_x = self.on_x.variable(x, -operator.rmatvec(w) if duals else np.zeros(x.size), duals)
        on_y = self.on_y.variable(image.copy(), w, duals)
        state = PrimalDual(on_x, on_y, image, np.zeros(w.size), grams, isometry, duals is None)
        state.proximity, state.values = model.proximity(x, image), model.values(x, image)
        return state

    def step(self, state: PrimalDual) -> None:
        x, y = state.x, state.y
        if state.steps >= state.epoch_ends:
            self._end_epoch(state)
        new_x, new_image = np.empty(x.point.size), np.empty(y.point.size)
        (self._ascend if state.steps else self._begin)(state, new_image, new_x)
        x.proposal, allowance = new_x, self._allowance(state)
        self.on_x.propose(x, allowance)
        self.on_y.propose(y, allowance)
        spend(products=1)
        self.model.operator.forward_into(new_x, new_image)
        state.image, state.steps = new_image, state.steps + 1
        state.proximity = self.model.proximity(new_x, new_image)
        state.values = self.model.values(new_x, new_image)
        self._review(state)

    def _direction(self, state: PrimalDual, residual: Array, d: Array, back: Array) -> None:
        """Filter the residual into d, with A'd in `back`. Raise `norm` to d's Rayleigh quotient."""
        x, y, unit = state.x, state.y, state.x.segments[0].step
        self.metric.solve(state.grams, [own.step / unit for own in y.segments], residual, d)
        d /= unit
        spend(products=1)
        self.model.operator.adjoint_into(d, back)
        squares, length = self.on_x.squares(x, back) + self.on_y.squares(y, d), float(d @ residual)
        state.norm = max(state.norm, squares / length if length > 0 else 1.0)

    def _ascend(self, state: PrimalDual, d: Array, back: Array) -> None:
        """The step of the multiplier, and the relaxation of all variables."""
        x, y = state.x, state.y
        relaxation = SETTINGS.relaxation if self.model.operator.exact_adjoint else 1.0
        _relax(x.point, x.proposal, relaxation)
        _relax(y.point, y.proposal, relaxation)
        _extrapolate(y.proposal, state.image, state.excess, relaxation)
        self._direction(state, y.proposal, d, back)
        daxpy(d, y.multiplier, a=relaxation / state.norm)
        daxpy(back, x.multiplier, a=-relaxation / state.norm)

    def _begin(self, state: PrimalDual, d: Array, back: Array) -> None:
        """Go to the filtered back-projection of what the data ask for, and size the steps there.

        Terms on y that are content at the start, as priors are at 0, follow x there.
        """
        x, y, operator, image = state.x, state.y, self.model.operator, state.image
        for own, scale in zip(y.segments, self.metric.scales(state.grams), strict=True):
            own.step = SETTINGS.first_shift * float(scale)
        if cold := not y.multiplier.any():
            for terms in self.on_y.terms:
                terms.aim(y.point[terms.span])
            self._direction(state, np.subtract(y.point, image, out=y.proposal), d, back)
            daxpy(back, x.point, a=1 / state.norm)
            image = operator.matvec(x.point)
            for _, own, at in self.on_y.of(y):
                moved = y.point[at] - own.step / state.norm * d[at]
                y.point[at] = moved if d[at].any() else image[at]
            np.subtract(image, y.point, out=state.excess)
        slopes = self.on_y.gradient(image if y.segments[1:] else (y.point + state.image) / 2)
        if not (slope := _length(self.on_x.gradient(x.point))) and slopes.any():
            slope = _length(operator.rmatvec(slopes))
        state.size = _length(x.point)
        share = SETTINGS.first_step if cold else SETTINGS.usual_step
        for own in (*x.segments, *y.segments):
            own.step *= share * (state.size or 1.0) / (slope or 1.0)
        for _, own, at in self.on_y.of(y):
            if cold and not d[at].any() and slopes[at].any() and image[at].any():
                own.step = _length(image[at]) / _length(slopes[at])

    def _end_epoch(self, state: PrimalDual) -> None:
        x, y, samples = state.x, state.y, steps.sample(self.metric, state.x, state.y)
        if self._lacks_only_balance(state):  # the dual residual falls faster with long steps
            for own in (*x.segments, *y.segments):
                own.step *= 2
        elif state.samples and self.optimizes:  # else the duals tend to 0, and have no secant
            least = 0.0 if self.model.operator.exact_adjoint else SETTINGS.first_shift
            shifts = np.maximum([1 / SETTINGS.shift_range, SETTINGS.shift_range], least)
            on_y = np.divide([own.step for own in y.segments], self.metric.scales(state.grams))
            limits = np.array([on_y.min() / shifts[1], on_y.max() / shifts[0]])
            steps.adapt_x(self.on_x, x, samples[0], state.samples[0], limits)
            if x.segments[1:]:
                state.grams = self.metric.measure([own.step for own in x.segments])
            scales = x.segments[0].step * self.metric.scales(state.grams)
            steps.adapt_y(y, samples[1], state.samples[1], np.outer(scales, shifts))
        state.samples, state.epoch_ends = [*samples], steps.next_epoch(state.steps)
        state.epoch_total = self._total(state)
        state.norm *= SETTINGS.forgetting
        for own in (*x.segments, *y.segments):
            own.prices *= SETTINGS.forgetting

    def _lacks_only_balance(self, state: PrimalDual) -> bool:
        """Whether the total has settled, and the duals would prove it if they balanced.

        Their bound would then fall short by the height of the terms on y, at A x, above their
        tangents at the proposal for y. Long steps lower that height only slowly.
        """
        model, y, total = self.model, state.y, self._total(state)
        allowed = self.options.gap * total
        if state.proximity > self.tolerance or abs(total - state.epoch_total) >= allowed:
            return False
        if self.on_x.residual(state.x) < SETTINGS.balanced * allowed:
            return False
        rise = model.total(state.values) - model.total(model.values(state.x.proposal, y.proposal))
        height = rise - float(self.on_y.subgradient(y) @ (state.image - y.proposal))
        return height < (1 - SETTINGS.margin) * allowed

    def _total(self, state: PrimalDual) -> float:
        """Its size; 0 outside the objectives' domain, or if they are left out."""
        total = abs(self.model.total(state.values))
        return total if self.optimizes and math.isfinite(total) else 0.0

    def _allowance(self, state: PrimalDual) -> float:
        """What aiming inside the sets may add to the total."""
        early = state.cold * SETTINGS.first_margin * 0.5 ** (state.steps / SETTINGS.epoch)
        return self._total(state) * max(early, SETTINGS.margin * self.options.gap)

    def _review(self, state: PrimalDual) -> None:
        """Decide whether the judge should look at the duals, and whether to go on."""
        x, at, total = state.x, state.steps, self._total(state)
        residual, allowed = self.on_x.residual(x), self.options.gap * total
        for record, figure in zip(state.records, (residual, state.proximity), strict=True):
            if at > 1 and figure < record[0] / 2:  # no multiplier has yet moved x at first
                record[:] = figure, at
        (_, residual_at), (nearest, nearest_at) = state.records
        feasible = state.proximity <= self.tolerance
        latest = max(residual_at, nearest_at if nearest > self.tolerance else 0)
        state.finished = at > max(latest + SETTINGS.patience, 3 * latest)
        state.claim = None
        near = residual <= allowed
        if state.isometry is not None and at == state.epoch_ends:  # errors count by their squares
            near |= (total - state.epoch_total) ** 2 <= allowed * total
        better = residual < SETTINGS.claim_gain * state.claimed_residual
        pause = SETTINGS.claim_share if better else SETTINGS.idle_claim_share
        if feasible and near and at > (1 + pause) * state.claimed_at:
            state.claim, state.claimed_at = "optimal", at
            state.claimed_residual = min(state.claimed_residual, residual or math.inf)
            state.finished |= 0 < residual + self.on_y.residual(state.y) <= SETTINGS.rest * allowed
        elif at == state.epoch_ends or state.finished:
            if self.optimizes and (size := _length(x.proposal)) > SETTINGS.growth * state.size:
                state.claim, state.size = "unbounded", size
            elif nearest > 2 * self.tolerance and at > 2 * nearest_at + SETTINGS.epoch:
                state.claim = "infeasible"

    def report(self, state: PrimalDual) -> Iterate:
        return Iterate(
            state.x.proposal,
            state.proximity,
            state.values,
            finished=state.finished,
            claim=state.claim,
            image=state.image,
        )

    def duals(self, state: PrimalDual) -> Duals:
        x, y, duals = state.x, state.y, Duals(np.zeros(self.model.y.size))
        multipliers = x.multiplier, y.multiplier
        if state.isometry is not None:
            multipliers = balance.balanced(self.metric, state.isometry, x, y)
        for layout, v, multiplier in zip((self.on_x, self.on_y), (x, y), multipliers, strict=True):
            for terms, own, at in layout.of(v):
                terms.export(own, multiplier[at], duals)
        return duals

    def ray(self, state: PrimalDual) -> Array:
        return state.x.proposal - state.x.point

    def choices(self, state: PrimalDual) -> dict[str, str]:
        on_x, on_y = (" ".join(f"{own.step:.3g}" for own in v.segments) for v in (state.x, state.y))
        return {"preconditioner": self.metric.kind, "steps": f"{on_x} on x, {on_y} on y"}


OPTIMIZERS.add("pdhg", Pdhg)
