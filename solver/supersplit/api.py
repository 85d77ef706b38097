"""The entry functions: `solve`, `front` for a series of plans, and `evaluate`."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from supersplit.core.errors import InputError, within
from supersplit.core.fields import expected
from supersplit.model.arguments import OptionArguments, with_options_listed
from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.result import Result
from supersplit.operators.deferred import read_all
from supersplit.parallel.checkpoints import CheckpointFolder
from supersplit.parallel.cluster import local_cluster, worker_count
from supersplit.parallel.multistart import run_starts
from supersplit.parallel.shards.scope import notes_on, sharded, wanted_shards
from supersplit.parallel.signals import gentle_interrupt
from supersplit.run.defaults import resolve
from supersplit.run.driver import Progress
from supersplit.studies.evaluation import evaluated
from supersplit.studies.front import Front
from supersplit.studies.rounds import Rounds, remove_checkpoints
from supersplit.studies.study import solver_for

if TYPE_CHECKING:
    from supersplit.parallel.cluster import Scheduler


@with_options_listed
def solve(
    problem: Problem,
    *,
    callback: Callable[[Progress], object] | None = None,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **options: Unpack[OptionArguments],
) -> Result:
    """Solve a problem. Ctrl-C ends the run early, and the best point so far is returned.

    Args:
        callback: is called in this thread with each iterate, and ends all starts by returning
            True. Of a start that runs on a worker it sees a few iterates a second, and the last.
        workers: how many local processes share several starts: at most, and by default, one for
            each core. With 1 they run in this process, one after another.
        scheduler: runs the starts on your own dask cluster instead: a scheduler's address or
            file, a `distributed.Client`, or a cluster object such as `SLURMCluster`. With
            the option `shards`, its workers hold the rows of A, and the starts run here.
        checkpoint: a folder in which the starts save their state as they go.
        resume: go on from `checkpoint`, if anything is saved there.
        options: override the problem's own. They are listed below.

    Raises:
        InputError: if an option is invalid, the method cannot take this problem, or the
            checkpoint is that of another problem.
        ConnectionError: if the scheduler cannot be reached, or its workers finish no start.
    """
    resolved = _resolved(problem, options, callback, checkpoint, resume)
    with _placed(problem, resolved, workers, scheduler) as (placed, workers, scheduler):
        solver = solver_for(placed, resolved)
        folder = CheckpointFolder(checkpoint, solver, resume) if checkpoint else None
        result = run_starts(solver, callback, workers, scheduler, folder)
        return replace(result, notes=(*result.notes, *notes_on(placed)))


@with_options_listed
def front(
    problem: Problem,
    between: Sequence[str],
    points: int = 9,
    *,
    callback: Callable[[Progress], object] | None = None,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **options: Unpack[OptionArguments],
) -> list[Result]:
    """Well-spread plans that trade two objectives off, from the first's best to the second's.

    Each is the result of the problem with the weights in its outline. There are fewer than
    `points` if the run is cancelled or the objectives hardly conflict; and just one, which says
    why, if the problem is infeasible or unbounded.

    The other arguments and the errors are those of `solve`. Limits hold for each plan, and the
    plans run in this process unless `workers` or a `scheduler` is given.
    """
    resolved = _resolved(problem, options, callback, checkpoint, resume)
    plans = Front(problem, between, points, resolved)
    folder = Path(checkpoint) if checkpoint else None
    if workers is not None and scheduler is not None:
        raise InputError("give either workers or scheduler, not both")
    if folder and not resume:
        remove_checkpoints(folder)
    with ExitStack() as stack:
        stack.enter_context(gentle_interrupt())
        placing = _placed(problem, resolved, workers, scheduler)
        placed, workers, scheduler = stack.enter_context(placing)
        if workers is not None and (count := worker_count(workers)) > 1:
            scheduler = stack.enter_context(local_cluster(count))
        return plans.trace(Rounds(placed, resolved, callback, scheduler, folder))


def evaluate(problem: Problem, x: Any, *, tolerance: float | None = None) -> Result:
    """Score a point that was found elsewhere, such as another program's plan, exactly as it is.

    The result is `feasible` or `unfinished`, and its reason is `evaluated`. It has the violations,
    objectives, criteria and scenarios of x, so it can be reported and compared like any other.

    Args:
        x: a vector, or a Result or its folder.
        tolerance: overrides the problem's own.

    Raises:
        InputError: if x does not fit the problem.
    """
    if x is None:
        raise expected("a vector as x", x)
    try:
        options = _resolved(problem, {"start": x, "tolerance": tolerance}, None, None, False)
    except InputError as error:
        raise InputError(re.sub("^start:", "x:", str(error))) from None
    with _placed(problem, options, None, None) as (placed, _, _):
        return evaluated(placed, options)


def _resolved(
    problem: Problem, options: Mapping[str, Any], callback: object, checkpoint: object, resume: bool
) -> Options:
    if not isinstance(problem, Problem):
        raise expected("a Problem", problem)
    if callback is not None and not callable(callback):
        raise expected("a function as the callback", callback)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise expected("a folder as the checkpoint", checkpoint)
    if resume and not checkpoint:
        raise InputError("resume: needs a checkpoint folder")
    return resolve(problem, Options.merged(problem.options, options))


@contextmanager
def _placed(
    problem: Problem, options: Options, workers: int | None, scheduler: "Scheduler | None"
) -> Iterator[tuple[Problem, int | None, "Scheduler | None"]]:
    """The problem with A loaded, here or on shards; and where its starts then run."""
    if shards := wanted_shards(options):
        if workers not in (None, 1):
            raise InputError("give either workers or shards, not both")
        with sharded(problem, shards, scheduler) as split:
            yield split, 1, None
    else:
        with within("operator"):
            read_all(problem.model.operator)  # before the clock of a start runs
        yield problem, workers, scheduler
