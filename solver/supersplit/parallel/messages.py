"""What passes between the scheduler and a worker about one start."""

import math
import pickle
import traceback
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cloudpickle

from supersplit.core import state

if TYPE_CHECKING:
    from supersplit.run.driver import Outcome
    from supersplit.run.solver import Solver

PIECE_BYTES = 8 << 20
"""The most data in one message, so that a server's memory does not grow with its problems."""

Pieces = Callable[[], AsyncIterator[bytes]]
"""Each call fetches a checkpoint or an outcome from its worker, from the beginning."""


@dataclass(frozen=True)
class Control:
    """`cancel` ends the start with its best point, and `suspend` with a checkpoint."""

    threads: int | None = None
    cancel: bool = False
    suspend: bool = False


@dataclass(frozen=True)
class Timing:
    """In seconds. The time between checkpoints grows from `first_interval` to `last_interval`.

    A cancelled start runs on for up to `last_checkpoint`, if that lets it take one.
    """

    first_interval: float
    last_interval: float
    last_checkpoint: float = 0.0
    run_limit: float = math.inf


def _dumped(solver: "Solver", outcome: "Outcome") -> bytes:
    return state.dumps(outcome)


def _copied(error: BaseException) -> Exception:
    copy = None
    with suppress(Exception):
        copy = pickle.loads(cloudpickle.dumps(error))
    copy = copy if isinstance(copy, Exception) else RuntimeError(repr(error))
    copy.add_note("On the worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return copy


@dataclass(frozen=True)
class Assignment:
    """A start as it goes to a worker, where its functions run."""

    start: int
    timing: Timing
    load: "Callable[[Any], tuple[Solver, bytes | None]]"
    """From the data of `Batch.assign`, the solver and any checkpoint to go on from."""
    pack: "Callable[[Solver, Outcome], bytes]" = _dumped
    explain: Callable[[BaseException], Exception] = _copied
    """An error in a form that survives pickling."""
    with_x: bool = False
    """Whether its progress is reported with the iterate."""


@dataclass(frozen=True)
class Report:
    """How far a start is. `progress` has the fields of a `Progress`, if there is a new one.

    The worker holds `size` bytes to be kept, which begin with `head`. They are the outcome if the
    start has `ended`, and otherwise a checkpoint. A start that has ended with neither an outcome
    nor a failure was suspended, or never began.
    """

    begun: bool
    iterating: bool
    progress: dict[str, Any] | None
    size: int
    head: bytes
    ended: bool
    failure: Exception | None


@dataclass(frozen=True)
class Registration:
    """`token` names a worker's process, whose starts may use `threads` together."""

    token: str
    process: int
    threads: int
    scratch: str
