"""What the judge has found out about one start, and about one point."""

import math
from dataclasses import dataclass, field

from supersplit.core.fields import Array
from supersplit.core.state import State
from supersplit.model.result import Certificate
from supersplit.verdict.bound import Bound

_RUNAWAY = 1e30  # an entry of x, far beyond all that counts as a bound: the total has no least


@dataclass(frozen=True, eq=False)
class Point:
    """x and its figures, in float64 on the whole problem."""

    x: Array
    y: Array
    proximity: float
    objectives: dict[str, float]
    total: float
    feasible: bool

    @property
    def rank(self) -> float:
        """The total, by which feasible points are compared. NaN comes last."""
        return math.inf if math.isnan(self.total) else self.total


@dataclass
class Findings(State):
    """All that has been established in one start. Only the judge writes here.

    `best` is the feasible point of least total, or the one that passed the test of optimality.
    `bound` is the highest proved one, or else the latest dual objective. A `provisional`
    certificate holds, but the point nearest to the sets is still to be found.

    `estimated` says that `optimal` rests on no proof. While an estimate waits for one, `waiting`
    has the proved gap, and the products spent when that last halved. `repaired_at` has those spent
    at the last costly repair of the duals.
    """

    best: Array | None = None
    best_total: float = math.inf
    nearest: Array | None = None
    nearest_proximity: float = math.inf
    bound: Bound | None = None
    certificate: Certificate | None = None
    provisional: bool = False
    ray: Array | None = None
    optimal: bool = False
    estimated: bool = False
    waiting: list[float] = field(default_factory=list)
    repaired_at: int = 0
    point: Point | None = field(default=None, init=False)
    """The figures of `best`, if they are at hand."""

    def keep(self, point: Point) -> None:
        self.best, self.best_total, self.point = point.x, point.rank, point
        self.nearest = None  # it stands in only while no point is feasible

    @property
    def has_run_away(self) -> bool:
        x = self.best
        return x is not None and self.best_total < 0 and max(x.max(), -x.min()) > _RUNAWAY
