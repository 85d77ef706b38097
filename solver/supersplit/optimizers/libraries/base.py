"""What the libraries' methods share. Each takes one step, which is a whole solve."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, IndexArray
from supersplit.core.meter import spend
from supersplit.core.state import State
from supersplit.linalg import cost, entries
from supersplit.linalg.dense import gram_costs
from supersplit.methods.base import Claim, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.presolve.explicit import Explicit
from supersplit.presolve.program import Program, require_conic

_RANGE = 1e-12  # of the largest datum: no unit is smaller, or that one would pass for infinite
_STEPS = 25  # of Clarabel. The simplex method's pivots cost about as much in all
_ENTRY = 100  # for each entry, row and column, in each of them
_BYTES = 200  # likewise: their copies, and ours


def least_cost(model: Model) -> float:
    """Of a solve, without its factors. Infinite, if there is no room for the copies of A."""
    size = entries.count(model.operator) + sum(model.operator.shape)
    return _STEPS * _ENTRY * size if cost.fits(_BYTES * size) else np.inf


def solve_cost(model: Model, explicit: Explicit, most: float) -> float:
    """The libraries' factors are simplicial: a multiplication and an addition cost a unit."""
    matrix = explicit.merged_rows.matrix
    flops = min(
        2 * gram_costs(side.lengths, side.size)[0] + side.size**3 / 3 for side in matrix.sides
    )
    if _STEPS * flops > least_cost(model) + cost.MOMENT:
        plan = matrix.analysis(2 * cost.FLOP * most / _STEPS)
        flops = plan.flops if plan and cost.fits(3 * plan.bytes) else np.inf
    return least_cost(model) + _STEPS * (flops / 2 + _ENTRY * explicit.program.size)


@dataclass
class Answer(State):
    """w is (x, t). z has the multipliers of the program's rows, or a Farkas vector."""

    w: Array
    z: Array
    claim: Claim | None = None
    direction: Array | None = None
    finished: bool = False


class Poll:
    """Lets limits and cancelling reach a library, whose callbacks must not raise."""

    def __init__(self) -> None:
        self.raised: BaseException | None = None

    def __call__(self, *_: object) -> bool:
        try:
            spend()
        except BaseException as error:
            self.raised = error.with_traceback(None)  # a library's objects would keep it alive
        return self.raised is not None

    def finish(self) -> None:
        raised, self.raised = self.raised, None
        if raised:
            raise raised


class Library(Optimizer[Answer]):
    name: ClassVar[str]

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        if entries.count(model.operator) == np.inf:
            raise InputError(f"method: {self.name!r} needs the entries of A, and there are none")
        own = model if self.optimizes else Model(model.operator, model.x, model.y, ())
        require_conic(own, self.name)
        self.program = Program(own)
        self.explicit = Explicit(self.program)

    def warm(self, x: Array, duals: Duals | None) -> Answer:
        w = np.zeros(self.explicit.cost.size)
        w[: x.size] = x
        return Answer(w, np.zeros(self.program.h.size))

    def step(self, answer: Answer) -> None:
        """Stand-ins for "no bound" are left out at first, or x might come to lie on them."""
        program, explicit, poll = self.program, self.explicit, Poll()
        rows, loose = np.arange(program.h.size), explicit.stand_ins
        found = self._solve(rows[~loose], poll)
        poll.finish()
        beyond = found and (explicit.G @ found.w > program.h)[loose].any()
        if loose.any() and found and (found.claim == "unbounded" or beyond):
            found = self._solve(rows, poll)
            poll.finish()
        if found and found.claim == "unbounded":
            answer.direction, answer.claim = found.w, found.claim
            if found := self._solve(rows, poll, weight=0.0):  # a ray needs a point to start from
                answer.w = found.w
            poll.finish()
        elif found:
            answer.z, answer.claim = found.z, found.claim
            answer.w = found.w if found.claim == "optimal" else answer.w
        answer.finished = True

    @abstractmethod
    def _solve(self, rows: IndexArray, poll: Poll, weight: float = 1.0) -> Answer | None:
        """On these rows, with the objective times `weight`. If `unbounded`, w is the direction."""

    def report(self, answer: Answer) -> Iterate:
        x = self.model.x.clip(answer.w[: self.program.n])
        y = self.model.operator.matvec(x)
        figures = self.model.proximity(x, y), self.model.values(x, y)
        return Iterate(x, *figures, finished=answer.finished, claim=answer.claim)

    def duals(self, answer: Answer) -> Duals:
        return self.program.duals(self.explicit.substitution @ answer.w, answer.z)

    def ray(self, answer: Answer) -> Array:
        assert answer.direction is not None
        return self.explicit.sharpened(answer.direction / self.explicit.column_scale)


def powers_of_two(scale: Array) -> Array:
    """These scale without rounding."""
    rounded: Array = np.exp2(np.round(np.log2(scale)))
    return rounded


def median_size(values: Array) -> float:
    sizes = np.abs(values[values != 0])
    least = _RANGE * sizes.max(initial=0.0)
    return float(powers_of_two(np.median(sizes.clip(least)))) if sizes.size else 1.0
