"""The scheduler's counterpart in a dask worker. Dask calls the functions here by reference.

A worker never calls back, so it needs no route to the scheduler's process and no shared files.
"""

import asyncio
import logging
import os
import threading
import time
import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

from supersplit.parallel.cluster import worker_threads
from supersplit.parallel.messages import PIECE_BYTES, Assignment, Control, Registration, Report

if TYPE_CHECKING:
    from supersplit.run.driver import Progress

_LEASE_SECONDS = 120.0  # a start that nobody has asked about for this long is an orphan
_RELEASE_SECONDS = 0.05
_SWEEP_SECONDS = 2.0
_TOKEN = uuid.uuid4().hex


class RestartedError(Exception):
    """This process took over the address of a worker that died."""


class Execution:
    """One start. `run` is called in a task's thread, and `exchange` on the worker's event loop."""

    def __init__(self, loop: asyncio.AbstractEventLoop, control: Control) -> None:
        self._loop, self._control = loop, control
        self._lease = time.monotonic() + _LEASE_SECONDS
        self._released: Callable[[], bool] = lambda: False
        self._ended = asyncio.Event()
        self._lock = threading.Lock()
        self._assignment: Assignment | None = None
        self._progress: Progress | None = None
        self._reported: Progress | None = None
        self._checkpoint = b""
        self._ending: tuple[bytes, Exception | None] | None = None
        """The packed outcome, and the failure."""
        self.offered = b""
        """What the last report began."""

    async def exchange(self, control: Control, seconds: float) -> Report:
        """Answers after `seconds`, or as soon as the start ends."""
        self._control, self._lease = control, time.monotonic() + _LEASE_SECONDS
        with self._lock:
            if self._assignment is None and (control.cancel or control.suspend):
                self._ending = b"", None  # a paused worker may never begin it
                self._ended.set()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._ended.wait(), seconds)
        with self._lock:
            assignment, latest, progress = self._assignment, self._progress, None
            if assignment and latest and latest is not self._reported:
                self._reported = latest
                progress = {k: v for k, v in vars(latest).items() if k != "x" or assignment.with_x}
            ending = None if self._checkpoint else self._ending  # the checkpoint goes first
            self.offered, failure = ending or (self._checkpoint, None)
            self._checkpoint = b""
        offer = len(self.offered), self.offered[:PIECE_BYTES]
        return Report(bool(assignment), bool(latest), progress, *offer, bool(ending), failure)

    def run(self, assignment: Assignment, data: Any, released: Callable[[], bool]) -> None:
        """An outcome of several pieces is held here until the scheduler has `released` it."""
        from supersplit.parallel.steering import Suspended

        with self._lock:
            if self._ending:
                return
            self._assignment, self._released = assignment, released
        outcome, failure = b"", None
        try:
            with suppress(Suspended):
                outcome = self._solve(assignment, data)
        except BaseException as error:  # a user's operator may even call sys.exit
            failure = assignment.explain(error)
        with self._lock:
            self._ending = outcome, failure
        self._loop.call_soon_threadsafe(self._ended.set)
        while len(outcome) > PIECE_BYTES and not released():
            time.sleep(_RELEASE_SECONDS)

    def _solve(self, assignment: Assignment, data: Any) -> bytes:
        from supersplit.parallel.shards.scope import from_task, notes_on
        from supersplit.parallel.steering import Steering, Suspended

        def control() -> Control:
            if self._released() or time.monotonic() > self._lease:
                raise Suspended  # an orphan: its last checkpoint stands
            return self._control

        def poll() -> None:
            if control().cancel or control().suspend:
                raise Suspended

        solver, resume = assignment.load(data)
        steering = Steering(assignment.timing, control, self._show, self._save)
        with from_task(solver, poll) as solver:
            outcome = steering.run(solver, assignment.start, resume)
            outcome = replace(outcome, notes=[*outcome.notes, *notes_on(solver.problem)])
        return assignment.pack(solver, outcome)

    def _show(self, progress: "Progress") -> None:
        self._progress = progress

    def _save(self, checkpoint: bytes) -> None:
        with self._lock:
            self._checkpoint = checkpoint


executions: dict[str, Execution] = {}
"""By task. One is made by its task or by the first exchange, whichever comes first."""


_workers: "WeakSet[Any]" = WeakSet()


def _execution(key: str, loop: asyncio.AbstractEventLoop, control: Control) -> Execution:
    """It is dropped once dask has no such task, since a scheduler may leave at any moment."""

    def sweep() -> None:
        if not any(key in worker.state.tasks for worker in _workers):
            executions.pop(key, None)
        elif key in executions:
            loop.call_later(_SWEEP_SECONDS, sweep)

    made = Execution(loop, control)
    if (execution := executions.setdefault(key, made)) is made:
        loop.call_soon_threadsafe(loop.call_later, _SWEEP_SECONDS, sweep)
    return execution


async def exchange(key: str, control: Control, seconds: float) -> Report:
    execution = _execution(key, asyncio.get_running_loop(), control)
    report = await execution.exchange(control, seconds)
    if report.ended and report.size <= PIECE_BYTES:
        executions.pop(key, None)
    return report


async def piece(key: str, offset: int) -> bytes:
    return executions[key].offered[offset : offset + PIECE_BYTES]


def supersplit_start(token: str, control: Control, assignment: Assignment, data: Any) -> None:
    """The dask task. All that it has to tell goes through `exchange`."""
    from distributed import get_worker

    worker: Any = get_worker()
    task = worker.state.tasks.get(key := worker.get_current_task())

    def released() -> bool:
        # Dask only marks a running task whose client has let go of it or died.
        return task is None or bool(task.state == "cancelled")

    if token == _TOKEN:
        _execution(key, worker.loop.asyncio_loop, control).run(assignment, data, released)


async def supersplit_call(
    token: str, function: Callable[..., Awaitable[Any]], *arguments: Any
) -> Any:
    """An error is returned, as dask would log it with the arguments."""
    try:
        return await function(*arguments) if token == _TOKEN else RestartedError()
    except OSError as error:
        return error


def supersplit_register(dask_worker: Any) -> Registration:
    _workers.add(dask_worker)
    logging.getLogger("distributed.worker").addFilter(_is_not_routine)
    threads = worker_threads(dask_worker.state.nthreads)
    return Registration(_TOKEN, os.getpid(), threads, dask_worker.local_directory)


def _is_not_routine(record: logging.LogRecord) -> bool:
    """Dask logs every call of a function, which here is several a second."""
    return record.args != (supersplit_call.__name__,)
