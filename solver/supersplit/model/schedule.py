"""What a schedule of perturbation sizes is. The kinds are in `superiorization`."""

from dataclasses import dataclass, field
from typing import ClassVar

from supersplit.core.spec import Registry, Spec
from supersplit.core.state import State


@dataclass
class Cursor(State):
    """Where a run is in its schedule. The next size tried is scale * kernel**(index + 1).

    `index`, `age` and `restarts` are the paper's l, w and r. `memory` is the schedule's own.
    """

    scale: float
    kernel: float
    index: int = -1
    age: int = 0
    restarts: int = 0
    finished: bool = False
    memory: dict[str, float] = field(default_factory=dict)

    def size(self, index: int) -> float:
        return self.scale * self.kernel**index


@dataclass(frozen=True)
class Seen:
    """The iterate that a step led to. `length` is the norm of the entries under objectives.

    With a denoiser, `stride` is the length of the longest step toward one in this iteration, and
    `perturbed` is the proximity after the perturbations and before the basic algorithm's step.
    """

    proximity: float
    feasible: bool
    objective: float
    length: float
    stride: float = 0.0
    perturbed: float = 0.0


@dataclass(frozen=True, eq=False)
class Steps(Spec):
    """A schedule. The base class is the one that never perturbs."""

    stops_itself: ClassVar[bool] = False
    """Whether a run goes on past feasibility, until `Cursor.finished`."""

    @property
    def perturbations(self) -> int:
        """The paper's N: perturbations before each step of the basic algorithm."""
        return 0

    def start(self) -> Cursor:
        return Cursor(0.0, 0.5)

    def advance(self, cursor: Cursor, seen: Seen) -> None:
        """Update the cursor after an outer iteration."""


STEPS: Registry[Steps] = Registry("kind of steps", "supersplit.superiorization")
