"""Extrapolated alternating projections: the basic algorithm of the method `superiorized`."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array, IndexArray
from supersplit.core.state import State
from supersplit.linalg.projection import Warm
from supersplit.methods import emphasis
from supersplit.methods.base import METHODS, Basic, Iterate, Method
from supersplit.methods.half_spaces import HalfSpaces
from supersplit.methods.product_space import ProductSpace
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.objectives.base import Objective
from supersplit.presolve.working_rows import WorkingRows

_MARGIN = 0.9  # of the tolerance: y stops this far from its sets, so that noise is not fitted
_MOST_LIMIT = 1e8  # on the extrapolation: beyond it, half-spaces are parallel to rounding
_LEAST_LIMIT = 0.1  # once steps this short come no nearer, the sets are taken not to meet V
_LEAP = 10.0  # a step may not multiply the distance to the sets by more
_PATIENCE = 50  # steps with no new least proximity, after which the extrapolation is cut
_NEARER = 0.999  # of the least proximity: what counts as a new one
_CHECK_PERIOD = 10  # steps between looks at the rows outside the working set


@dataclass
class ExtrapolatedState(State):
    """z = (x, A x) on the working `rows`, or on all rows if that is None.

    Attributes:
        emphasis: see `ProductSpace`. It was set `steps` steps ago, at the point `anchor`.
        violations: for each entry, how many of those steps found it outside its bounds.
        limit: on the extrapolation.
        least: proximity since the last perturbation. `idle` steps have not lowered it.
        previous, perturbed: z before and after the latest perturbations.
        warm: for the projections of steps, and for those of perturbations.
        image: the whole of A x, if that was just computed.
    """

    z: Array
    rows: IndexArray | None
    emphasis: Array
    anchor: Array
    violations: Array
    steps: int = 0
    half_spaces: HalfSpaces = field(default_factory=HalfSpaces)
    limit: float = _MOST_LIMIT
    least: float = math.inf
    idle: int = 0
    previous: Array | None = None
    perturbed: Array | None = None
    warm: list[Warm] = field(default_factory=lambda: [Warm(), Warm()])
    choices: dict[str, str] = field(default_factory=dict)
    image: Array | None = field(default=None, init=False)
    space: ProductSpace | None = field(default=None, init=False)


class Extrapolated(Basic[ExtrapolatedState]):
    """z <- z + P_V(d) |d|^2 / |P_V(d)|^2, with d = P_C(z) - z and z = (x, y) on V.

    This is the step of Bauschke, Combettes and Kruk (Numerical Algorithms 41, 2006). It projects
    z, within V, onto a half-space that holds C. Here the latest half-spaces are kept, and z is
    projected onto their intersection, which takes no further product with A.
    """

    product_space = True

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        self.tolerance = options.tolerance or 0.0
        self.working = WorkingRows(model)
        on_y = [p.region.positions() for p in model.objectives if p.region.space == "y"]
        self.watched = np.unique(np.concatenate([np.zeros(0, np.intp), *on_y]))

    def start(self, x: Array) -> ExtrapolatedState:
        y = self.model.operator.matvec(x)
        rows = self.working.first(y) if self.model.operator.stored else None
        z = np.concatenate([x, y if rows is None else y[rows]])
        state = ExtrapolatedState(z, rows, np.ones(z.size), z, np.zeros(z.size))
        state.image = y
        self.space(state)
        return state

    def step(self, state: ExtrapolatedState) -> None:
        space = self.space(state)
        way, distance = space.toward_sets(state.z, _MARGIN * self.tolerance)
        if not math.isfinite(distance):
            raise BreakdownError("The iterates overflowed; the last sound one is kept.")
        if way.any():
            direction = space.onto_graph(way / distance, state.warm[0])
            normal = space.weights * way / distance
            offset = float(normal @ state.z) + distance
            state.half_spaces.add(normal, offset, direction, space.weights)
            state.z = self._extrapolated(state, distance)
        state.violations += way != 0
        state.steps += 1
        proximity = space.model.proximity(*space.parts(state.z))
        self._adapt_limit(state, proximity)
        self._adapt_space(state, proximity)

    def _extrapolated(self, state: ExtrapolatedState, distance: float) -> Array:
        """If the sets do not meet V, the half-spaces may meet far away. Then go less far."""
        space, half_spaces = self.space(state), state.half_spaces
        while True:
            multipliers = half_spaces.multipliers(state.z, state.limit)
            z = state.z + half_spaces.combined(multipliers)
            left = space.toward_sets(z, _MARGIN * self.tolerance)[1]
            if left <= _LEAP * distance or state.limit <= 1:
                half_spaces.make_room(multipliers)
                return z
            state.limit /= _LEAP

    def _adapt_limit(self, state: ExtrapolatedState, proximity: float) -> None:
        """Without progress, come down to plain alternating projections, and then give up."""
        state.idle += 1
        if proximity <= self.tolerance or proximity < _NEARER * state.least:
            state.least, state.idle = proximity, 0
            state.limit = min(2 * state.limit, _MOST_LIMIT)
        elif state.idle % _PATIENCE == 0:
            state.limit = max(math.sqrt(state.limit) / _LEAP, _LEAST_LIMIT)

    def _adapt_space(self, state: ExtrapolatedState, proximity: float) -> None:
        """Take in the other rows once they miss more than the working ones do, and weigh anew."""
        space, state.image = self.space(state), None
        if proximity > self.tolerance and state.steps % _CHECK_PERIOD:
            return
        x = space.parts(state.z)[0]
        state.image = image = self.model.operator.matvec(x)
        state.z = np.concatenate([x, image if state.rows is None else image[state.rows]])
        if space.exact and state.steps >= emphasis.PERIOD:
            travel = np.abs(state.z - state.anchor)
            figures = state.emphasis, state.z, travel, state.violations
            self._regroup(state, emphasis.adapted(space.model, *figures), image)
        elif state.rows is not None:
            allowed = self.tolerance if proximity <= self.tolerance else 2 * proximity
            if self.model.proximity(x, image) > allowed:
                self._regroup(state, state.emphasis, image)

    def _regroup(self, state: ExtrapolatedState, wanted: Array, image: Array) -> None:
        """Go on in a new space: with the `wanted` emphasis, and the rows that are violated now."""
        n, rows = self.model.x.size, self.working.grown(state.rows, image)
        if rows is state.rows and np.array_equal(wanted, state.emphasis):
            _begin_period(state)
            return
        kept = np.arange(wanted.size)
        if state.rows is not None and rows is not state.rows:
            kept[n:] = n + (state.rows if rows is None else rows.searchsorted(state.rows))
            state.least, state.idle, state.previous = math.inf, 0, None
        state.z = np.concatenate([state.z[:n], image if rows is None else image[rows]])
        state.rows, state.emphasis = rows, np.ones(state.z.size)
        state.emphasis[kept] = wanted
        _begin_period(state)
        state.half_spaces, state.warm, state.space = HalfSpaces(), [Warm(), Warm()], None

    def space(self, state: ExtrapolatedState) -> ProductSpace:
        if state.space is None:
            work = self.working.space(state.rows)
            state.space = ProductSpace(work, state.emphasis, self.options.preconditioner)
            state.choices = state.space.graph.choices
        return state.space

    @property
    def objectives(self) -> tuple[Placed[Objective], ...]:
        def moved(placed: Placed[Objective]) -> Placed[Objective]:
            index = self.watched.searchsorted(placed.region.positions())
            return replace(placed, region=replace(placed.region, index=index))

        return tuple(moved(p) if p.region.space == "y" else p for p in self.model.objectives)

    def _watched(self, state: ExtrapolatedState) -> IndexArray:
        """Where in z the rows of objectives are."""
        at = self.watched if state.rows is None else state.rows.searchsorted(self.watched)
        return self.model.x.size + at

    def point(self, state: ExtrapolatedState) -> tuple[Array, Array]:
        return state.z[: self.model.x.size], state.z[self._watched(state)]

    def move(self, state: ExtrapolatedState, x: Array, y: Array) -> None:
        """The perturbed point is projected onto V, where the extrapolation needs it."""
        if state.perturbed is None and (state.emphasis == 1).all():
            _begin_period(state)  # the first weights have done well enough to be given a full turn
        moved = state.z.copy()
        moved[: x.size], moved[self._watched(state)] = x, y
        if (way := moved - state.z).any():
            state.z = state.z + self.space(state).onto_graph(way, state.warm[1])
            state.least, state.idle, state.limit = math.inf, 0, max(state.limit, 1.0)
            state.image = None
        state.perturbed = state.z

    def carry_on(self, state: ExtrapolatedState, share: float) -> None:
        """Repeat this share of the move since the last call, which lies on V already.

        The step in between may have turned or shortened that move, but adds nothing to its length.
        Otherwise a long extrapolation would be repeated, and the point would swing ever wider.
        """
        previous, state.previous = state.previous, state.z
        if previous is not None and state.perturbed is not None:
            way, norm = state.z - previous, self.space(state).norm
            if length := norm(way):
                share *= min(norm(state.perturbed - previous) / length, 1.0)
                state.z = state.z + share * way

    def report(self, state: ExtrapolatedState) -> Iterate:
        x, y = state.z[: self.model.x.size], state.z[self.model.x.size :]
        model = self.model
        if state.image is not None:
            y = state.image
        elif state.rows is not None:
            model = self.space(state).model
        return Iterate(
            x,
            model.proximity(x, y),
            model.values(x, y),
            partial=model is not self.model,
            finished=state.limit <= _LEAST_LIMIT,
            image=state.image,
        )

    def choices(self, state: ExtrapolatedState) -> dict[str, str]:
        return state.choices


def _begin_period(state: ExtrapolatedState) -> None:
    state.anchor, state.violations, state.steps = state.z, np.zeros(state.z.size), 0


METHODS.add("superiorized", Method(Extrapolated))
