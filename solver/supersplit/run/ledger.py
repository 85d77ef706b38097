"""What a start has done so far, which is its checkpoint; and what it gives in the end."""

from dataclasses import dataclass, field
from typing import Any

from supersplit.core.fields import Array
from supersplit.core.meter import Cost
from supersplit.core.state import State
from supersplit.model.duals import Duals
from supersplit.model.result import Certificate, History, Level, Run
from supersplit.run.history import Recorder
from supersplit.verdict.findings import Findings


@dataclass
class Ledger(State):
    """`state` is that of the method of `stage`, which has run since iteration `began`.
    `methods` are those of all the stages, and `totals` those after each step of this one.

    A stage with no state yet starts from `last`. One that minimises starts from `handed` and
    `duals`, if an earlier one, or an earlier solve, has left them. `breakdowns` has each cause
    for which an earlier stage ended, with its method.
    """

    last: Array
    state: Any = None
    iteration: int = 0
    seconds: float = 0.0
    cost: Cost = field(default_factory=Cost)
    recorder: Recorder = field(default_factory=Recorder)
    findings: Findings = field(default_factory=Findings)
    marker: Array | None = None
    methods: list[str] = field(default_factory=list)
    stage: int = 0
    began: int = 0
    farthest: float = 0.0
    totals: list[float] = field(default_factory=list)
    handed: Array | None = None
    duals: Duals | None = None
    choices: dict[str, str] = field(default_factory=dict)
    breakdowns: dict[str, str] = field(default_factory=dict)

    @classmethod
    def from_format(cls, number: int, fields: dict[str, Any]) -> "Ledger":
        """A basic algorithm's state is as it was. An optimizer goes on from the best point."""
        if number == 1:
            names = ("best", "best_total", "nearest", "nearest_proximity")
            fields["findings"] = Findings(**{name: fields.pop(name) for name in names})
        ledger = cls(**fields)
        if ledger.state is None:
            ledger.begin_again()
        return ledger

    @property
    def best_point(self) -> Array:
        return next(
            x for x in (self.findings.best, self.findings.nearest, self.last) if x is not None
        )

    def begin_again(self) -> None:
        """At the first stage, from the best point."""
        self.last, self.began, self.stage = self.best_point, self.iteration, 0
        self.state = self.handed = self.duals = None


@dataclass(frozen=True, eq=False)
class Outcome(State):
    """What one start gives. `state.dumps` turns it into bytes."""

    run: Run
    x: Array
    y: Array
    violations: dict[str, float]
    history: History
    choices: dict[str, str]
    notes: list[str]
    certificate: Certificate | None
    multipliers: dict[str, Array] = field(default_factory=dict)
    subgradients: dict[str, Array] = field(default_factory=dict)
    ray: Array | None = None
    levels: list[Level] = field(default_factory=list)
