"""What a start gives once its loop has ended."""

import math

import numpy as np

from supersplit.model.result import Reason, Run, relative_gap
from supersplit.run.ledger import Ledger, Outcome
from supersplit.verdict import decision
from supersplit.verdict.findings import Point
from supersplit.verdict.termination import Judge

_ESTIMATED = "The run stopped on an estimate of the least total, so nothing is proved about it"


def nearest(judge: Judge, ledger: Ledger, last: Point | None, of_all: bool) -> Point:
    """For a run with no feasible point: the last iterate, or else the nearest `of_all`."""
    points, earlier = [last or judge.measure(ledger.last)], ledger.findings.nearest
    if of_all and earlier is not None and earlier is not ledger.last:
        points.append(judge.measure(earlier))
    return min(points, key=lambda point: np.nan_to_num(point.proximity, nan=np.inf))


def outcome(
    judge: Judge, ledger: Ledger, point: Point, reason: Reason, notes: list[str]
) -> Outcome:
    findings = ledger.findings
    violations = judge.model.violations(point.x, point.y)
    status, bound = decision.status(findings, point), judge.proved(findings)
    bound = min(bound, point.total) if bound is not None and point.feasible else bound
    run = Run(
        status=status,
        reason=reason,
        proximity=point.proximity,
        max_violation=max(violations.values(), default=0.0),
        objectives=point.objectives,
        iterations=ledger.iteration,
        cg_iterations=ledger.cost.cg_iterations,
        products=ledger.cost.products,
        seconds=ledger.seconds,
        total=point.total,
        bound=bound,
        gap=relative_gap(point.total, bound) if point.feasible else None,
    )
    undefined = [name for name, value in point.objectives.items() if not math.isfinite(value)]
    if undefined and not (notes or math.isfinite(point.total)):
        notes = [f"{', '.join(undefined)} is not defined at x; give a start where it is."]
    earlier = ((cause, method) for cause, method in ledger.breakdowns.items() if cause not in notes)
    notes = [*(f"`{name}` broke down, and the run went on: {why}" for why, name in earlier), *notes]
    if reason == "converged" and findings.estimated:
        notes = [*notes, _ESTIMATED + ("." if bound is None else " beyond the bound.")]
    history = ledger.recorder.history(list(point.objectives))
    figures = run, point.x, point.y, violations, history, ledger.choices, notes
    if status == "infeasible":
        return Outcome(*figures, findings.certificate)
    if reason == "unbounded" or not findings.bound:
        return Outcome(*figures, None, ray=findings.ray if reason == "unbounded" else None)
    return Outcome(*figures, None, findings.bound.multipliers, findings.bound.subgradients)
