"""The method `pdhg`, for the least f(x) + g(y) with A x = y. docs/auto.md has its formulas."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg.blas import daxpy

from supersplit.core.errors import InputError
from supersplit.core.fields import Array
from supersplit.core.kernels import kernel
from supersplit.core.meter import spend
from supersplit.core.state import State
from supersplit.methods.base import OPTIMIZERS, Claim, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.pdhg import steps
from supersplit.optimizers.pdhg.proximal import Terms, Variable
from supersplit.optimizers.pdhg.settings import SETTINGS


@dataclass
class Saddle(State):
    """`image` is A times the proposal for x, and `excess` is A x - y at the variables' points.

    `scale` is the mean eigenvalue of A A', and `norm` the largest of A A' + shift I that has been
    seen in the filter's metric. `records` are the least residual and proximity, each with the step
    at which it was last halved. `size` is |x| at the start, or when a ray was last offered.
    """

    x: Variable
    y: Variable
    image: Array
    excess: Array
    scale: float
    first_margin: float
    proximity: float = math.inf
    values: dict[str, float] = field(default_factory=dict)
    norm: float = 0.0
    steps: int = 0
    epoch_ends: int = 2
    samples: list[Array] = field(default_factory=list)
    size: float = 0.0
    records: list[list[float]] = field(default_factory=lambda: [[math.inf, 0], [math.inf, 0]])
    claimed_at: int = 0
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


@kernel
def _stake(point: Array, proposal: Array) -> float:
    total = 0.0
    for i in range(point.size):
        total += abs((point[i] - proposal[i]) * proposal[i])
    return total


class Pdhg(Optimizer[Saddle]):
    """A step takes two products. It makes two long vectors: the x that it reports, and A x."""

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        self.on_x, self.on_y = (Terms(model, space, self.optimizes) for space in "xy")
        operator, wanted = model.operator, options.preconditioner
        self.inverse = operator.y_inverse
        offered = ["filter"] * bool(self.inverse) + ["jacobi", "none"]
        if wanted == "auto":
            wanted = offered[0] if self.inverse or operator.stored else "none"
        if wanted not in offered:
            raise InputError(
                f"preconditioner: on this operator, 'pdhg' takes {', '.join(offered)} or auto"
            )
        self.metric = wanted

    @cached_property
    def _row_squares(self) -> Array:
        return self.model.operator.row_squares()

    def warm(self, x: Array, duals: Duals | None) -> Saddle:
        model, operator = self.model, self.model.operator
        noise = np.random.default_rng(0).standard_normal(model.y.size)
        scale = float(np.linalg.norm(operator.rmatvec(noise)) / np.linalg.norm(noise)) ** 2
        del noise
        image = operator.matvec(x := model.x.clip(x))
        w = self.on_y.gather(duals)
        on_x = self.on_x.variable(x, -operator.rmatvec(w) if duals else np.zeros(x.size), duals)
        on_y = self.on_y.variable(image.copy(), w, duals)
        margin = 0.0 if duals else SETTINGS.first_margin
        state = Saddle(on_x, on_y, image, np.zeros(w.size), scale or 1.0, margin)
        state.proximity, state.values = model.proximity(x, image), model.values(x, image)
        return state

    def step(self, state: Saddle) -> None:
        x, y, operator = state.x, state.y, self.model.operator
        new_x, new_image = np.empty(x.point.size), np.empty(y.point.size)
        if state.steps:
            self._ascend(state, new_image, new_x)
        else:
            self._begin(state, new_image, new_x)
        allowance = self._allowance(state)
        self.on_x.propose(x, new_x, allowance)
        self.on_y.propose(y, y.proposal, allowance)
        spend(products=1)
        operator.forward_into(new_x, new_image)
        state.image, state.steps = new_image, state.steps + 1
        state.proximity = self.model.proximity(new_x, new_image)
        state.values = self.model.values(new_x, new_image)
        self._review(state)

    def _direction(
        self, state: Saddle, residual: Array, shift: float, d: Array, back: Array
    ) -> float:
        """Filter the residual into d, with A'd in `back`. Returns d's Rayleigh quotient."""
        if self.inverse and self.metric == "filter":
            self.inverse(residual, shift, d)
        elif self.metric == "jacobi":
            np.divide(residual, np.add(self._row_squares, shift, out=d), out=d)
        else:
            np.divide(residual, state.scale + shift, out=d)
        spend(products=1)
        self.model.operator.adjoint_into(d, back)
        length = float(d @ residual)
        return float(back @ back + shift * (d @ d)) / length if length > 0 else 1.0

    def _ascend(self, state: Saddle, d: Array, back: Array) -> None:
        """The step of the multiplier, and the relaxation of all variables."""
        x, y = state.x, state.y
        relaxation = SETTINGS.relaxation if self.model.operator.exact_adjoint else 1.0
        if state.steps >= state.epoch_ends:
            self._end_epoch(state)
        _relax(x.point, x.proposal, relaxation)
        _relax(y.point, y.proposal, relaxation)
        _extrapolate(y.proposal, state.image, state.excess, relaxation)
        state.norm = max(state.norm, self._direction(state, y.proposal, y.step / x.step, d, back))
        daxpy(d, y.multiplier, a=relaxation / (state.norm * x.step))
        daxpy(back, x.multiplier, a=-relaxation / (state.norm * x.step))

    def _begin(self, state: Saddle, d: Array, back: Array) -> None:
        """Go to the filtered back-projection of what the data ask for, and size the steps there."""
        x, y, operator = state.x, state.y, self.model.operator
        shift = SETTINGS.first_shift * state.scale
        if not y.multiplier.any():
            self.on_y.aim(y.point)
            np.subtract(y.point, state.image, out=y.proposal)
            state.norm = self._direction(state, y.proposal, shift, d, back)
            daxpy(back, x.point, a=1 / state.norm)
            daxpy(d, y.point, a=-shift / state.norm)
            np.subtract(operator.matvec(x.point), y.point, out=state.excess)
        slope = float(np.linalg.norm(self.on_x.gradient(x.point)))
        if not slope and self.on_y.objectives:
            halfway = (y.point + state.image) / 2
            slope = float(np.linalg.norm(operator.rmatvec(self.on_y.gradient(halfway))))
        state.size = float(np.linalg.norm(x.point))
        share = SETTINGS.usual_step if y.multiplier.any() else SETTINGS.first_step
        x.step = share * (state.size or 1.0) / (slope or 1.0)
        y.step = shift * x.step

    def _end_epoch(self, state: Saddle) -> None:
        x, y = state.x, state.y
        samples = [steps.sample(x), steps.sample(y)]
        if state.samples and self.optimizes:  # else the duals tend to 0, and have no secant
            least = 0.0 if self.model.operator.exact_adjoint else SETTINGS.first_shift
            shifts = state.scale * np.maximum(SETTINGS.shifts, least)
            box = x.duals[-1] if self.on_x.boxed and x.duals else np.zeros(1)
            steps.adapt(x, y, state.samples, shifts, box if self.on_x.objectives else None)
        state.samples, state.epoch_ends = samples, steps.next_epoch(state.steps)
        state.norm *= SETTINGS.forgetting
        for variable in (x, y):
            variable.prices *= SETTINGS.price_forgetting

    def _total(self, state: Saddle) -> float:
        """Its size; 0 outside the objectives' domain, or if they are left out."""
        total = abs(self.model.total(state.values))
        return total if self.optimizes and math.isfinite(total) else 0.0

    def _allowance(self, state: Saddle) -> float:
        """What aiming inside the sets may add to the total."""
        early = state.first_margin * 0.5 ** (state.steps / SETTINGS.margin_half_life)
        return self._total(state) * max(early, SETTINGS.margin * self.options.gap)

    def _review(self, state: Saddle) -> None:
        """Decide whether the judge should look at the duals, and whether to go on."""
        x, at = state.x, state.steps
        residual = _stake(x.point, x.proposal) / x.step
        allowed = self.options.gap * self._total(state)
        for record, figure in zip(state.records, (residual, state.proximity), strict=True):
            if figure < record[0] / 2:
                record[:] = figure, at
        (_, residual_at), (nearest, nearest_at) = state.records
        feasible = state.proximity <= self.tolerance
        latest = max(residual_at, nearest_at if nearest > self.tolerance else 0)
        state.finished = at > max(latest + SETTINGS.patience, 3 * latest)
        state.claim = None
        if feasible and residual <= allowed and at > (1 + SETTINGS.claim_share) * state.claimed_at:
            state.claim, state.claimed_at = "optimal", at
            state.finished |= 0 < residual <= SETTINGS.rest * allowed
        elif at == state.epoch_ends or state.finished:
            size = float(np.linalg.norm(x.proposal))
            if self.optimizes and size > SETTINGS.growth * state.size:
                state.claim, state.size = "unbounded", size
            elif nearest > 2 * self.tolerance and at > 2 * nearest_at + SETTINGS.epoch:
                state.claim = "infeasible"

    def report(self, state: Saddle) -> Iterate:
        return Iterate(
            state.x.proposal,
            state.proximity,
            state.values,
            finished=state.finished,
            claim=state.claim,
            image=state.image,
        )

    def duals(self, state: Saddle) -> Duals:
        duals = Duals(np.broadcast_to(0.0, self.model.y.size))
        self.on_x.export(state.x, duals)
        self.on_y.export(state.y, duals)
        return duals

    def ray(self, state: Saddle) -> Array:
        return state.x.proposal - state.x.point

    def choices(self, state: Saddle) -> dict[str, str]:
        sizes = f"{state.x.step:.3g} on x, {state.y.step:.3g} on y"
        return {"preconditioner": self.metric, "steps": sizes}


OPTIMIZERS.add("pdhg", Pdhg)
