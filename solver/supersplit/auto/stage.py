"""A recipe is a list of stages, and a stage is one method's turn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from supersplit.methods.base import Optimizer
from supersplit.model.options import Options

_CREEPING = (0.01, 0.75)  # the shares of the total that it lost in the last quarter of the steps
_AHEAD = 10  # times the steps so far: what a method is then foretold to take


@dataclass(frozen=True)
class Stage:
    """It ends early once the judge has a verdict.

    Attributes:
        phase: in the feasibility phase the objectives are left out, and a feasible point ends it.
        when: whether it needs a feasible point to be known, or none, or a search to have just
            found one.
        unmet: it ends after so many steps, if no point is feasible yet.
        conclusive: a nonconvex problem's run ends where it comes to rest at a feasible point.
        nearer: it ends once its proximity is under this share of its highest.
        halving: but it goes on while that share has halved once in every so many steps.
        outbid: whether a later stage is foretold to cost no more than so many steps of this one.
            It is asked after the `fewest`.
        pays: whether to run it at all. It is asked when its turn comes, as that may take work.
        build: makes the method, if not by its name alone.
    """

    method: str
    phase: Literal["feasibility", "optimality"] = "optimality"
    steps: float = math.inf
    when: Literal["always", "feasible", "infeasible", "just feasible"] = "always"
    unmet: float = math.inf
    conclusive: bool = False
    nearer: float = 0.0
    halving: float = 0.0
    fewest: int = 0
    outbid: Callable[[float], bool] | None = None
    pays: Callable[[], bool] = lambda: True
    build: Callable[[], Optimizer[Any]] | None = None
    overrides: dict[str, Any] = field(default_factory=dict)

    def options(self, options: Options) -> Options:
        steps = "none" if self.phase == "feasibility" else options.steps
        return replace(options, method=self.method, steps=steps, start=None, **self.overrides)  # type: ignore[arg-type]

    def is_near(self, steps: int, share: float) -> bool:
        """Whether to hand over, with this `share` of the highest proximity left."""
        return (0.5 ** (steps / self.halving) if self.halving else 0.0) <= share < self.nearer

    def is_spent(self, steps: int, totals: list[float], feasible: bool) -> bool:
        """The cost rule: cheap steps end once they have cost, or will, what a costly stage does.

        They will if the total, after each of them, is neither settling nor falling fast.
        """
        if steps >= self.steps or (steps >= self.unmet and not feasible):
            return True
        if not self.outbid or steps < self.fewest:
            return False
        before, now = totals[3 * len(totals) // 4 - 1], totals[-1]
        share = (before - now) / (max(abs(before), abs(now)) or 1.0)
        return self.outbid(steps * (_AHEAD if _CREEPING[0] < share < _CREEPING[1] else 1))


@dataclass(frozen=True)
class Recipe:
    """`why` gives the features of the problem that it was chosen for."""

    name: str
    why: str
    stages: list[Stage]
