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
    stage: int = 0
    began: int = 0
    farthest: float = 0.0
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
        ledger, findings = cls(**fields), fields["findings"]
        if ledger.state is None:
            points = (findings.best, findings.nearest, ledger.last)
            ledger.last, ledger.began = next(x for x in points if x is not None), ledger.iteration
            ledger.stage, ledger.handed, ledger.duals = 0, None, None
        return ledger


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
