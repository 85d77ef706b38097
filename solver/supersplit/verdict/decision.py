"""The verdict, as a pure function of the evidence."""

import math
from typing import Literal

from supersplit.model.result import Reason, Status
from supersplit.verdict.findings import Findings, Point

Test = Literal["feasibility", "schedule", "rest", "optimality"]
"""What `converged` means. Always a feasible point; and besides, that the schedule has run out,
that the last method has come to rest, or that the optimality conditions hold to the gap."""


def reason(findings: Findings, test: Test, ended: bool = False) -> Reason | None:
    """Why the run should end now, if it should. `ended` says that no method is left."""
    if findings.best is None:
        if findings.certificate and (ended or not findings.provisional):
            return "certificate"
    elif findings.ray is not None:
        return "unbounded"
    elif test == "feasibility" or (findings.optimal and test != "schedule"):
        return "converged"
    elif findings.has_run_away:
        return "stalled"
    elif ended and test != "optimality" and math.isfinite(findings.best_total):
        return "converged"
    return "stalled" if ended else None


def status(findings: Findings, point: Point) -> Status:
    return "feasible" if point.feasible else "infeasible" if findings.certificate else "unfinished"
