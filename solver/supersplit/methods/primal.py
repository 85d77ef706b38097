"""What the methods that iterate in x alone have in common. For them y only follows x."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from supersplit.core.fields import Array, IndexArray
from supersplit.core.state import State
from supersplit.methods.base import Basic
from supersplit.methods.rows import Rows, bounded_rows
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.operators.matrix import Matrix
from supersplit.sets.base import Set

Displacement: TypeAlias = Callable[[Array], Array]
"""x -> P(x) - x, for the projection P onto one set."""


@dataclass
class PrimalState(State):
    """For `room`, see `Rows`. `sweeps` seeds the random order. `pending` is the list of ART3+."""

    x: Array
    y: Array
    room: Array
    sweeps: int = 0
    pending: IndexArray | None = None

    @property
    def iterate(self) -> tuple[Array, Array, Array]:
        return self.x, self.y, self.room


class Primal(Basic[PrimalState]):
    """One iteration visits the rows that boxes bound, the other sets on y, and the sets on x."""

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        self.relaxation = options.relaxation or 1.0
        self.bounded = bounded_rows(model.y)
        matrix = self.entries() if self.bounded.size else None
        self.rows = Rows(model, matrix) if matrix else None

    def entries(self) -> Matrix | None:
        """The matrix to read rows from, or None to reach A through its products."""
        return self.model.operator if isinstance(self.model.operator, Matrix) else None

    def start(self, x: Array) -> PrimalState:
        room = np.zeros(self.model.y.size if self.rows else 0)
        return PrimalState(x, self.model.operator.matvec(x), room)

    def point(self, state: PrimalState) -> tuple[Array, Array]:
        return state.x, state.y

    def move(self, state: PrimalState, x: Array, y: Array) -> None:
        state.y = y
        self._arrive(state, x, followed=True)

    def step(self, state: PrimalState) -> None:
        self._arrive(state, self.advance(state), followed=False)
        state.sweeps += 1

    def _arrive(self, state: PrimalState, x: Array, followed: bool) -> None:
        previous, state.x = state.x, x
        if self.rows:
            self.rows.refresh(state.iterate, float(np.linalg.norm(x - previous)), followed)
        elif not followed:
            state.y = self.model.operator.matvec(x)

    @abstractmethod
    def advance(self, state: PrimalState) -> Array:
        """The next x, as a new array."""

    def split(self, items: IndexArray) -> list[IndexArray]:
        """`groups` runs of consecutive items, none empty and all about as long."""
        count = min(self.options.groups or 1, items.size)
        return np.array_split(items, count) if count else []

    def ordered(self, items: IndexArray, state: PrimalState, stream: int = 0) -> IndexArray:
        """The items as this iteration visits them. The state need hold no random generator."""
        if self.options.order == "random":
            seed = [self.options.seed or 0, state.sweeps, stream]
            return np.random.default_rng(seed).permutation(items)
        if self.options.order == "symmetric":
            return np.concatenate([items, items[-2::-1]])
        return items

    def visit_sets(
        self, x: Array, control: Callable[[Array, Sequence[Displacement]], Array], hard: bool
    ) -> Array:
        """What follows the rows. If `hard`, the sets on x are met in turn, with no relaxation."""
        if self.model.y.others:
            x = control(x, [partial(self._toward_y, placed) for placed in self.model.y.others])
        if hard or not self.model.x.sets:
            return self.model.x.sweep(x)
        return control(x, [partial(_toward_x, placed) for placed in self.model.x.sets])

    def _toward_y(self, placed: Placed[Set], x: Array) -> Array:
        """The projection onto {x: A x in Q} is dear, so take that onto a half-space around it.

        Its boundary is the preimage of the plane that touches Q at the point nearest to A x.
        """
        y, at = self.model.operator.matvec(x), placed.region.index
        residual = np.zeros_like(y)
        residual[at] = placed.term.project(y[at]) - y[at]
        if not residual.any():
            return np.zeros_like(x)
        direction = self.model.operator.rmatvec(residual)
        return quotient(residual @ residual, direction @ direction) * direction


def _toward_x(placed: Placed[Set], x: Array) -> Array:
    displacement, at = np.zeros_like(x), placed.region.index
    displacement[at] = placed.term.project(x[at]) - x[at]
    return displacement


def quotient(numerator: float | Array, denominator: float | Array) -> float:
    """A step length, which is 0 where there is no direction to step in."""
    return float(numerator / denominator) if denominator else 0.0
