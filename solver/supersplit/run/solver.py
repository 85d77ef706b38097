"""A problem with its options: the setup that starts share, and the result that they make."""

import time
from collections.abc import Callable, Sequence
from dataclasses import fields

from supersplit.core import state as saved
from supersplit.core.kernels import blas_threads
from supersplit.methods.base import METHODS
from supersplit.model import display
from supersplit.model.duals import Duals, ties
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.result import Result, Run, relative_gap
from supersplit.model.start import WarmStart
from supersplit.operators.foreign import has_subclass
from supersplit.run.defaults import first_point, resolve
from supersplit.run.driver import Hooks, Start
from supersplit.run.ledger import Ledger, Outcome
from supersplit.run.setup import Setup


def set_up(model: Model, options: Options) -> Setup:
    """For resolved options. Several starts share their stages, so only a lone one is warm."""
    return Setup(model, options, isinstance(options.start, WarmStart) and options.starts == 1)


def run_start(setup: Setup, index: int, hooks: Hooks, resume: bytes | None) -> Outcome:
    """See `Solver.run`."""
    METHODS.entries()  # a checkpoint names classes that must have been imported
    model, options = setup.model, setup.options
    ledger = saved.loads(resume) if resume else Ledger(first_point(model, options, index))
    if not resume and isinstance(start := options.start, WarmStart) and options.starts == 1:
        ledger.handed = ledger.last
        ledger.duals = Duals.of(model, start.multipliers, start.subgradients)
    # BLAS threads gain nothing on vectors, and spin on the cores that the kernels need. A user's
    # subclass may well depend on them, though, and a foreign operator gets them for its products.
    with blas_threads(None if has_subclass(model.operator) else 1):
        return Start(setup, index, hooks, ledger).run()


class Solver:
    """A problem with its resolved options. The setup is done once, and shared by all starts."""

    def __init__(self, problem: Problem, options: Options) -> None:
        began, self.problem = time.perf_counter(), problem
        self.options = resolve(problem, options)
        self.setup = set_up(problem.model, self.options)
        self.model = self.setup.model
        self._preparation = time.perf_counter() - began

    @property
    def maker(self) -> Callable[[Problem, Options], "Solver"]:
        """Makes this solver again, in another process or on another form of A."""
        return type(self)

    def run(
        self, index: int = 0, hooks: Hooks | None = None, resume: bytes | None = None
    ) -> Outcome:
        """Run one start, from its beginning or from a checkpoint. Ctrl-C cancels it.

        Raises InputError if the method cannot take this problem, or `resume` cannot be read.
        """
        return run_start(self.setup, index, hooks or Hooks(), resume)

    def rank(self, outcome: Outcome) -> tuple[float, ...]:
        """The best start has the least. It must not look at x or y, which may have been dropped."""
        run = outcome.run
        if run.status == "feasible":
            return 0, self.model.total(run.objectives)
        return 1, run.proximity

    def result(self, outcomes: Sequence[Outcome]) -> Result:
        """The result of these starts: that of the best, with the costs of all."""
        began = time.perf_counter()
        best = min(range(len(outcomes)), key=lambda index: self.rank(outcomes[index]))
        chosen, runs = outcomes[best], tuple(outcome.run for outcome in outcomes)
        figures = {f.name: getattr(chosen.run, f.name) for f in fields(Run)}
        for cost in ("iterations", "cg_iterations", "products", "seconds"):
            figures[cost] = sum(getattr(run, cost) for run in runs)
        certificate = None
        if chosen.run.status != "feasible":  # one start's proof holds for all
            certificate = next((o.certificate for o in (chosen, *outcomes) if o.certificate), None)
        if certificate:
            figures |= {"status": "infeasible", "reason": "certificate"}
        ray = next((o.ray for o in outcomes if o.ray is not None), None)
        if ray is not None:  # a ray leads on from any feasible point
            figures |= {"reason": "unbounded", "bound": None, "gap": None}
        elif bounds := [run.bound for run in runs if run.bound is not None and not certificate]:
            figures["bound"] = max(bounds)
            if chosen.run.status == "feasible":
                figures["bound"] = min(
                    max(bounds), total := self.model.total(chosen.run.objectives)
                )
                figures["gap"] = relative_gap(total, figures["bound"])
        notes = [*self._caveats(), *(note for outcome in outcomes for note in outcome.notes)]
        if tied := [" and ".join(pair) for pair in ties(self.model.y, chosen.multipliers)]:
            notes.append(
                f"Some entries have the same bound in {'; '.join(tied)}. Its price is given to the "
                "first of them, but only easing both gains it."
            )
        outline = self.problem.outline()
        figures["seconds"] += self._preparation + time.perf_counter() - began
        return Result(
            **figures,
            x=chosen.x,
            **self.problem.images(chosen.y),
            violations=chosen.violations,
            options=self.options.to_tree(),
            runs=runs,
            best=best,
            choices=chosen.choices,
            notes=tuple(dict.fromkeys(notes)),
            certificate=certificate,
            multipliers=chosen.multipliers,
            subgradients=chosen.subgradients,
            ray=ray,
            levels=tuple(chosen.levels),
            history=chosen.history,
            outline=outline,
        )

    def _caveats(self) -> list[str]:
        notes = list(display.warnings(self.problem.plan)) if self.problem.plan else []
        if not self.model.operator.exact_adjoint:
            notes.append("The back-projector is not the exact transpose, so nothing is proved.")
        notes += [f"{p.name} {p.term.caveat}" for p in self.model.terms if p.term.caveat]
        if names := [placed.name for placed in self.model.sets() if not placed.term.is_convex]:
            notes.append(
                f"Not convex: {', '.join(names)}. Convergence is not guaranteed, so `unfinished` "
                "says nothing about whether a solution exists, and starts may end far apart. "
                "`feasible` is rechecked as always."
            )
        if names := [placed.name for placed in self.model.objectives if not placed.term.is_convex]:
            notes.append(f"Not convex: {', '.join(names)}. A lower value may lie elsewhere.")
        return notes
