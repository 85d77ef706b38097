"""A solver whose every start is a series of solves: to loosen bounds, or down a wish list."""

import math
from dataclasses import replace

from supersplit.core import state as saved
from supersplit.core.fields import Array, Values
from supersplit.core.meter import metered
from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.result import Certificate, Level, Reason, Run
from supersplit.model.start import WarmStart
from supersplit.run.driver import Hooks, Outcome
from supersplit.run.ledger import Ledger
from supersplit.run.solver import Solver
from supersplit.studies.loosening import PROBE_STEPS, Loosening
from supersplit.studies.series import Series
from supersplit.studies.staged import Staged, has_stages
from supersplit.studies.terms import weighted
from supersplit.studies.wish_list import WishList, is_wish_list
from supersplit.verdict import decision
from supersplit.verdict.findings import Findings


def solver_for(problem: Problem, options: Options) -> Solver:
    needs_study = options.loosen or is_wish_list(problem.model)
    needs_study = needs_study or has_stages(problem.model, options)
    return (Study if needs_study else Solver)(problem, options)


class Study(Solver):
    """The derived problems only lead to a point. The stated problem's judge gives its verdict."""

    def run(
        self, index: int = 0, hooks: Hooks | None = None, resume: bytes | None = None
    ) -> Outcome:
        stated = self.problem.model
        if resume and isinstance(saved.loads(resume), Ledger) and has_stages(stated, self.options):
            return super().run(index, hooks, resume)  # an earlier release took no rounds
        series = Staged(stated, self.options, index, hooks or Hooks(), resume)
        with metered(series.between):
            if not self.options.loosen:
                return self._lowered(series, WishList(series, stated), None)
            # A search that fails, on sets that allow no proof, must leave time for what follows.
            most = self.options.max_iterations // 2 if stated.is_convex else PROBE_STEPS
            search = series.solve(weighted(stated, {}), None, most=most)
            if search.run.status == "feasible" and not series.stop:
                own = self.options.start if index == 0 else None
                start = search.x if own is None else own
                outcome = self._lowered(series, WishList(series, stated), start)
                if outcome.run.status == "feasible":
                    return outcome
                return self._judged(series, search.x, outcome.run.reason, None)
            if series.stop:
                return self._judged(series, search.x, search.run.reason, search.certificate)
            return self._loosened(series, search)

    def _lowered(
        self, series: Series, wishes: WishList, start: Values | WarmStart | None
    ) -> Outcome:
        last = wishes.solve(start)
        if not is_wish_list(self.problem.model):
            judged = self._judged(series, last.x, last.run.reason, last.certificate)
            run = replace(judged.run, bound=last.run.bound, gap=last.run.gap)
            return replace(last, run=run, y=judged.y, history=judged.history)
        outcome = self._judged(series, last.x, last.run.reason, last.certificate, wishes)
        return replace(outcome, ray=last.ray)

    def _loosened(self, series: Series, search: Outcome) -> Outcome:
        loosening = Loosening(series)
        least = loosening.least(search.x)
        x, level, wishes = least.x, least.level, None
        if least.search.certificate:
            search = least.search  # a proof that needs none of the loosened says more
        elif level.reached is not None:
            slack = loosening.precision(level.reached)
            wishes = WishList(series, loosening.eased(limit := level.reached + slack))
            wishes.follow(least.search.multipliers, slack)
            if wishes.waiting and not series.stop:
                last = wishes.solve(x)
                x = last.x if last.run.status == "feasible" else x
                level = replace(level, limit=limit, final=loosening.excess(x))
        cut_short = search.run.reason == "iteration-limit" and self.problem.model.is_convex
        reason: Reason = "iteration-limit" if cut_short else "stalled"
        outcome = self._judged(series, x, reason, search.certificate, wishes)
        return replace(outcome, levels=[level, *outcome.levels])

    def _judged(
        self,
        series: Series,
        x: Array,
        reason: Reason,
        certificate: Certificate | None,
        wishes: WishList | None = None,
    ) -> Outcome:
        """x on the stated problem. No bound is claimed: the total is not what was lowered."""
        judge = self.setup.judge
        point = judge.measure(x)
        status = decision.status(Findings(certificate=certificate), point)
        levels = wishes.levels(point.objectives) if wishes else []
        if status == "infeasible":
            reason = "certificate"
        elif wishes and status == "feasible" and reason != "unbounded":
            settled = all(level.reason in ("converged", "goal") for level in levels)
            reason = "converged" if settled else "stalled"
        violations, cost = judge.model.violations(point.x, point.y), series.cost()
        run = Run(
            status=status,
            reason=series.stop or reason,
            proximity=point.proximity,
            max_violation=max(violations.values(), default=0.0),
            objectives=point.objectives,
            iterations=series.iterations,
            cg_iterations=cost.cg_iterations,
            products=cost.products,
            seconds=series.seconds,
            total=point.total,
        )
        last = series.outcomes[-1]
        figures = run, point.x, point.y, violations, series.history(), last.choices, last.notes
        return Outcome(*figures, certificate if status == "infeasible" else None, levels=levels)

    def rank(self, outcome: Outcome) -> tuple[float, ...]:
        """By the levels in their order. Beyond its goal, an objective counts as at it."""
        if not any(level.reached is not None for level in outcome.levels):
            unmet, figure = super().rank(outcome)
            return 2 * unmet, figure
        return (outcome.run.status != "feasible", *map(self._score, outcome.levels))

    def _score(self, level: Level) -> float:
        if level.reached is None:
            return math.inf
        signs = {placed.name: placed.term.sign for placed in self.model.objectives}
        sign = signs[level.names[0]] if level.priority and len(level.names) == 1 else 1.0
        return max(sign * level.reached, -math.inf if level.goal is None else sign * level.goal)
