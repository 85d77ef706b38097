"""The plans of one round of a front as the starts of one batch, which share a copy of A."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import xxhash

from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.result import Result
from supersplit.parallel import checkpoints
from supersplit.parallel.cluster import Scheduler
from supersplit.parallel.multistart import finished_batch
from supersplit.run.driver import Hooks, Outcome, Progress
from supersplit.run.solver import Solver
from supersplit.studies.front import Subproblem
from supersplit.studies.study import solver_for


class _Round(Solver):
    """`options` count the starts of all subproblems, and `own` those of each.

    The first start of every subproblem comes before any second one. So a start's number, and its
    checkpoint, do not depend on how many there are.
    """

    def __init__(
        self, problem: Problem, options: Options, own: Options, subproblems: list[Subproblem]
    ) -> None:
        super().__init__(problem, options)
        self._own, self._subproblems = own, subproblems

    @property
    def maker(self) -> Callable[[Problem, Options], Solver]:
        return partial(_Round, own=self._own, subproblems=self._subproblems)

    def solver(self, plan: int) -> Solver:
        subproblem = self._subproblems[plan]
        return solver_for(
            subproblem.problem(self.problem), replace(self._own, **subproblem.options)
        )

    def run(
        self, index: int = 0, hooks: Hooks | None = None, resume: bytes | None = None
    ) -> Outcome:
        start, plan = divmod(index, len(self._subproblems))
        return self.solver(plan).run(start, hooks, resume)


@dataclass(frozen=True)
class Rounds:
    """Solves rounds in this process, or on a `scheduler`. Each has a folder in `checkpoint`."""

    problem: Problem
    options: Options
    callback: Callable[[Progress], object] | None
    scheduler: "Scheduler | None"
    checkpoint: Path | None

    def __call__(self, subproblems: list[Subproblem]) -> tuple[list[Result], bool]:
        each = self.options.starts
        together = replace(self.options, starts=each * len(subproblems))
        solver, folder = _Round(self.problem, together, self.options, subproblems), None
        if self.checkpoint:
            name = xxhash.xxh3_64_hexdigest(ascii([own.weights for own in subproblems]).encode())
            place = self.checkpoint / f"round-{name}-by-start"
            if (earlier := self.checkpoint / f"round-{name}").is_dir():
                _renumber(earlier, place, solver, each)
            folder = checkpoints.CheckpointFolder(place, solver, True)
        workers = 1 if self.scheduler is None else None
        batch = finished_batch(solver, self.callback, workers, self.scheduler, folder)
        if batch.failures and not batch.stopping:
            raise batch.failures[min(batch.failures)]
        results = []
        for plan in range(len(subproblems)):
            own = [batch.outcomes.get(start * len(subproblems) + plan) for start in range(each)]
            if outcomes := [outcome for outcome in own if outcome]:
                result = solver.solver(plan).result(outcomes)
                results.append(replace(result, notes=(*result.notes, *batch.notes)))
        return results, batch.stopping


def _renumber(earlier: Path, place: Path, solver: _Round, each: int) -> None:
    """Earlier releases numbered the starts plan by plan, and did not say how many each had.

    They are taken to be `each`, unless the files show otherwise. Then the round begins again.
    """
    count = solver.options.starts // each
    files = checkpoints.files_in(earlier)
    outcomes, _ = checkpoints.CheckpointFolder(earlier, solver, True).load()
    totals = [
        (solver.solver(index // each).model.total(outcome.run.objectives), outcome.run.total or 0)
        for index, outcome in outcomes.items()
    ]
    if max(files, default=0) < count * each and all(math.isclose(*pair) for pair in totals):
        with suppress(OSError):
            place.mkdir(exist_ok=True)
            for index, file in files.items():
                file.replace(place / f"{index % each * count + index // each}.npz")
    checkpoints.remove(earlier)


def remove_checkpoints(folder: Path) -> None:
    for own in folder.glob("round-*"):
        checkpoints.remove(own)
    checkpoints.remove(folder)
