"""The judge. It checks what methods propose, and keeps the evidence for `decision`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg.blas import dasum

from supersplit.core.fields import Array
from supersplit.core.meter import products_spent
from supersplit.linalg import cost, entries
from supersplit.model.duals import Duals
from supersplit.model.model import Model
from supersplit.model.result import Certificate, Reason
from supersplit.sets.box import Box
from supersplit.verdict import bound, certificate, conflicts, decision, ray, repair
from supersplit.verdict.bound import Bound
from supersplit.verdict.decision import Test as Test
from supersplit.verdict.findings import Findings
from supersplit.verdict.findings import Point as Point
from supersplit.verdict.gap import Gap
from supersplit.verdict.rounding import BALANCE

_BISECTIONS = 12  # find the last feasible point of a segment to a four-thousandth of its length
_HUGE = 2**18  # unknowns, beyond which the judge is sparing with long vectors
_NEARLY = 10  # times the gap: an estimate that comes this near is worth a factor to prove it
_PROOF = 5  # times the products so far: what a proof is worth, where only a repair is lacking
_FACTOR = 250 * cost.MOMENT  # a cone program with so cheap a factor has no excuse for no proof


@dataclass(frozen=True, eq=False)
class Judge:
    """`model` is the problem as it was stated."""

    model: Model
    tolerance: float
    gap: float
    test: Test

    def measure(self, x: Array, y: Array | None = None) -> Point:
        """`y` must be the whole product of A and this very x."""
        model = self.model
        y = model.operator.matvec(x) if y is None else y
        proximity, values = model.proximity(x, y), model.values(x, y)
        feasible = proximity <= self.tolerance and model.counts_hold(x, y)
        return Point(x, y, proximity, values, float(model.total(values)), feasible)

    def notice(self, findings: Findings, x: Array, proximity: float) -> None:
        """Keep the point if, by the method's own figure, it is the nearest to the sets so far."""
        if proximity < findings.nearest_proximity:
            findings.nearest, findings.nearest_proximity = x, proximity

    def examine(self, findings: Findings, x: Array, y: Array | None = None) -> Point:
        """Keep the point if it is the best feasible one so far."""
        snapped = self.model.snapped(x)
        point = self.measure(snapped, y if snapped is x else None)
        if point.feasible and (findings.best is None or point.rank < findings.best_total):
            halved = math.frexp(point.total)[1] != math.frexp(findings.best_total)[1]
            findings.keep(point)
            due = halved or not point.total or self.model.x.size <= _HUGE
            if due and self.test != "feasibility":
                self._examine_floor(findings, point)
            if (known := findings.bound) and known.proved and self.test == "optimality":
                findings.optimal |= self._is_optimal(point, known)
            if findings.has_run_away:
                self.examine_ray(findings, point.x)
        return point

    def _examine_floor(self, findings: Findings, point: Point, ended: bool = False) -> None:
        gap = replace(self._gap, strict=False) if ended else self._gap
        if gap.holds(point, Bound(bound.floor(self.model), True)):
            findings.optimal = True
            if self.model.operator.exact_adjoint:
                findings.bound = bound.at_floor(self.model)

    def examine_toward(self, findings: Findings, point: Point) -> None:
        """Go from the best point toward a lower one that misses the sets, while still feasible."""
        best = self.best(findings)
        if best is None or not point.total < best.total:
            return
        share, dx, dy = 0.0, point.x - best.x, point.y - best.y
        for stride in 0.5 ** np.arange(1, _BISECTIONS + 1):
            x, y = best.x + (share + stride) * dx, best.y + (share + stride) * dy
            share += stride * (self.model.proximity(x, y) <= self.tolerance)
        if share:
            self.examine(findings, best.x + share * dx)

    def best(self, findings: Findings) -> Point | None:
        if findings.point is None and findings.best is not None:
            findings.point = self.measure(findings.best)
        return findings.point

    def examine_duals(self, findings: Findings, point: Point, duals: Duals, last: bool) -> None:
        """Raise the bound, and test optimality. `last` says that the method has no better duals."""
        if findings.optimal or not math.isfinite(point.total):
            return
        if self.model.x.size > _HUGE:
            findings.bound = None
        if (plain := self._without_duals) and self._is_optimal(point, plain):
            findings.keep(point)
            findings.optimal, findings.bound = True, plain
            return

        def effort(estimate: Bound) -> repair.Effort | None:
            short = (point.total - estimate.value) / (
                self._gap.allowed(point, estimate) or math.nan
            )
            near = short <= (_NEARLY if last or self._needs_proof else 1)
            if self._needs_proof and (near or last):
                return repair.Effort(self._entries, _FACTOR, math.inf if last else 0)
            spent = products_spent()
            due = findings.waiting and spent >= 2 * findings.repaired_at  # a step may be cheaper
            if not (near and (last or due) and self._is_repairable):
                return None
            findings.repaired_at = spent
            most = max(spent * cost.product(self.model.operator), 10 * cost.MOMENT)
            return repair.Effort(self._entries, most, _PROOF * spent, is_rough=True)

        estimate, at, hopeful = None, (point.x, point.y), self._is_repairable
        for found in bound.candidates(
            self.model, duals, at, effort, partial(self._gap.holds, point)
        ):
            self._weigh(findings, point, found)
            hopeful |= found.proved
            if not (found.proved or self._needs_proof) and self._is_optimal(point, found):
                estimate = replace(found, provable=found.provable and hopeful)
            if findings.optimal or (estimate and not estimate.provable):
                break
        if estimate and not findings.optimal:
            self._weigh_estimate(findings, point, estimate, last)

    def _weigh(self, findings: Findings, point: Point, found: Bound) -> None:
        known = findings.bound
        if not (known and known.proved and (not found.proved or known.value > found.value)):
            findings.bound = known = found
        for candidate in (point, self.best(findings)):
            for evidence in (known, found):
                if candidate and evidence.proved and self._is_optimal(candidate, evidence):
                    findings.keep(candidate)
                    findings.optimal = True
                    return

    def _weigh_estimate(self, findings: Findings, point: Point, found: Bound, last: bool) -> None:
        """Where a proof can be had, it is awaited while doubling the work halves the proved gap."""
        known, spent = findings.bound, products_spent()
        assert known
        gap = point.total - known.value if known.proved else math.inf
        if not findings.waiting or gap < findings.waiting[0] / 2:
            findings.waiting = [gap, spent]
        if last or not found.provable or spent >= 2 * findings.waiting[1]:
            findings.keep(point)
            findings.optimal = findings.estimated = True
            findings.bound = replace(found, value=known.value, proved=known.proved)

    def examine_conflict(
        self, findings: Findings, x: Array, duals: Duals, provisional: bool = False
    ) -> None:
        """Look for a certificate in the multipliers. Of two, the one of wider margin is kept."""
        if findings.best is not None:
            return
        effort = repair.Effort(self._entries, _FACTOR)
        found = certificate.of(self.model, duals, x, self.tolerance, effort)
        if both := [proof for proof in (found, findings.certificate) if proof]:
            findings.certificate = max(both, key=lambda proof: proof.margin)
            findings.provisional = provisional

    def examine_ray(self, findings: Findings, direction: Array) -> None:
        if findings.ray is None:
            findings.ray = ray.near(self.model, direction)

    def examine_the_rest(self, findings: Findings, ended: bool) -> None:
        """What needs no method, once one has done what it can. `ended` says that none follows."""
        if (best := self.best(findings) if ended else findings.best) is None:
            findings.certificate = findings.certificate or self._evident
        elif isinstance(best, Point) and self.test == "optimality" and not findings.optimal:
            # What is left is a point that owes its total to the tolerance, and none nearer the
            # sets; or one that is as near a floor of 0 as any method could come.
            known = findings.bound
            findings.optimal = bool(known and known.proved and self._gap.holds(best, known))
            if not findings.optimal:
                self._examine_floor(findings, best, ended=True)

    def reason(self, findings: Findings, ended: bool = False) -> Reason | None:
        return decision.reason(findings, self.test, ended)

    def proved(self, findings: Findings) -> float | None:
        """The highest proved bound."""
        if not (findings.bound and findings.bound.proved) or findings.certificate:
            return None
        return max(findings.bound.value, bound.floor(self.model))

    def _is_optimal(self, point: Point, evidence: Bound) -> bool:
        """The total is within the gap of the bound, and does not owe that to missing the sets."""
        if not (point.feasible and self._gap.holds(point, evidence)):
            return False
        owed = 0.0
        for placed in self.model.sets():
            z, w = placed.of(point.x, point.y), evidence.multipliers[placed.name]
            if isinstance(placed.term, Box):
                excess = placed.term.project(z)
                excess -= z
                owed += dasum(np.multiply(excess, w, out=excess))
            elif w.any():
                owed += float(np.linalg.norm(w)) * placed.term.distance(z)
        lowest = replace(evidence, value=min(evidence.value, point.total))
        return max(owed, evidence.value - point.total) <= self._gap.allowed(point, lowest)

    @cached_property
    def _gap(self) -> Gap:
        return Gap(self.model, self.tolerance, self.gap, self._needs_proof)

    @cached_property
    def _needs_proof(self) -> bool:
        """Whether only a proved bound will do: the problem is one that factors solve exactly."""
        model, operator = self.model, self.model.operator
        if not operator.exact_adjoint or operator.precision > BALANCE:
            return False
        if self._reading > 10 * cost.MOMENT or cost.cholesky(min(operator.shape)) > _FACTOR:
            return False
        forms = (placed.term.conic(placed.region.size) for placed in model.terms)
        small = cost.cholesky(model.x.size) <= cost.MOMENT / 10
        return all(f and (small or not f.has_many_cones) for f in forms)

    @cached_property
    def _without_duals(self) -> Bound | None:
        """What the box on x proves alone. A method's multipliers would only ever tend to 0."""
        model = self.model
        if not (all(placed.term.is_linear for placed in model.objectives) and self._needs_proof):
            return None
        origin = np.zeros(model.x.size), np.zeros(model.y.size)
        found = next(bound.candidates(model, Duals(origin[1]), origin), None)
        return found if found and found.proved else None

    @property
    def _is_repairable(self) -> bool:
        """The duals of kinks have little room to move, and products alone seldom find it."""
        return self.model.operator.stored or all(p.term.smooth for p in self.model.objectives)

    @cached_property
    def _reading(self) -> float:
        """What it costs to bring the entries of A into a repair."""
        operator = self.model.operator
        return entries.reading_cost(operator) + cost.COPY**2 * entries.count(operator)

    def _entries(self, most: float) -> Any:
        return self._sparse if self._reading <= most else None

    @cached_property
    def _sparse(self) -> Any:
        return entries.sparse(self.model.operator)

    @cached_property
    def _evident(self) -> Certificate | None:
        return conflicts.evident(self.model, self.tolerance)
