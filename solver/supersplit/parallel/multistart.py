"""The starts of a local solve: where they run, and the result that they make."""

import os
import traceback
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from supersplit.core.cores import cores
from supersplit.core.errors import InputError
from supersplit.core.kernels import limit_threads
from supersplit.model.result import Result
from supersplit.parallel.checkpoints import CheckpointFolder
from supersplit.parallel.cluster import ClusterError, Scheduler, worker_count
from supersplit.parallel.local import LocalBatch
from supersplit.parallel.messages import Control
from supersplit.parallel.parcel import UnsendableError
from supersplit.parallel.signals import gentle_interrupt
from supersplit.parallel.steering import Steering
from supersplit.run.driver import Hooks, Progress
from supersplit.run.solver import Solver

_GO_ON, _CANCEL = Control(), Control(cancel=True)


def run_starts(
    solver: Solver,
    callback: Callable[[Progress], object] | None,
    workers: int | None,
    scheduler: "Scheduler | None",
    folder: CheckpointFolder | None = None,
) -> Result:
    """Run all starts, and return the best. The arguments are those of `solve`."""
    with gentle_interrupt():
        batch = finished_batch(solver, callback, workers, scheduler, folder)
        notes = [*batch.notes, *batch.failure_notes()]
        if (count := len(batch.outcomes) + len(batch.failures)) < batch.starts:
            notes.append(f"Only {count:,} of the {batch.starts:,} starts were run.")
        result = solver.result([outcome for _, outcome in sorted(batch.outcomes.items())])
    return replace(result, notes=(*result.notes, *notes))


def finished_batch(
    solver: Solver,
    callback: Callable[[Progress], object] | None,
    workers: int | None,
    scheduler: "Scheduler | None",
    folder: CheckpointFolder | None,
) -> LocalBatch:
    """It has at least one outcome."""
    if workers is not None and scheduler is not None:
        raise InputError("give either workers or scheduler, not both")
    with gentle_interrupt() as interrupt:
        batch = LocalBatch(solver, callback, interrupt, folder)
        local_workers = min(worker_count(workers), batch.starts - batch.finished)
        if not batch.waiting or (scheduler is None and local_workers == 1):
            _run_here(batch)
        else:
            _run_on_dask(batch, scheduler, local_workers)
        _wind_up(batch)
    return batch


def _run_here(batch: LocalBatch) -> None:
    def control() -> Control:
        return _CANCEL if batch.stopping else _GO_ON

    # BLAS does not know this variable. Without it, BLAS keeps whatever limit the user gave it.
    with limit_threads(cores()) if "SUPERSPLIT_THREADS" in os.environ else nullcontext():
        while batch.waiting:
            start = batch.take()
            save = partial(batch.folder.save, start) if batch.folder else None
            steering = Steering(batch.timing, control, batch.callback and batch.call_back, save)
            try:
                outcome = steering.run(batch.solver, start, batch.checkpoints.get(start))
            except Exception as error:
                if error is batch.callback_error:
                    raise
                if batch.starts > 1:  # the others need the memory that its frames hold
                    traceback.clear_frames(error.__traceback__)
                batch.end(start, error)
            else:
                batch.save_outcome(start, outcome)
                batch.end(start)


def _run_on_dask(batch: LocalBatch, scheduler: "Scheduler | None", local_workers: int) -> None:
    from supersplit.parallel.remote import run_batch

    try:
        run_batch(batch, scheduler, local_workers)
    except UnsendableError as error:
        batch.notes.append(
            f"The starts ran in this process, as the problem cannot go to a worker: {error}."
        )
        batch.resume_after(batch.outcomes)
        _run_here(batch)
    except ClusterError as error:
        if not batch.outcomes:
            raise
        batch.notes.append(f"The cluster failed: {error}.")


def _wind_up(batch: LocalBatch) -> None:
    solver, outcomes, at_once = batch.solver, batch.outcomes, Hooks(cancelled=lambda: True)
    if batch.stopping:  # a start that waited may have had a point before
        for start in batch.checkpoints.keys() - outcomes.keys() - batch.failures.keys():
            outcomes[start] = solver.run(start, at_once, batch.checkpoints[start])
    if not outcomes:
        if batch.failures:
            raise batch.failures[min(batch.failures)]
        outcomes[0] = solver.run(0, at_once)
