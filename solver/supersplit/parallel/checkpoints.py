"""The checkpoint folder of a local solve: a file N.npz for each start that has saved anything.

Each file is whole by itself. It holds a checkpoint, an outcome or both, and says which problem and
options they belong to.
"""

import contextvars
import logging
import os
import uuid
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from supersplit.core import state
from supersplit.core.errors import InputError
from supersplit.core.fields import Array
from supersplit.methods.base import METHODS
from supersplit.model.model import Model, Placed
from supersplit.model.result import Run
from supersplit.operators.foreign import is_built_in
from supersplit.run.driver import Outcome
from supersplit.run.solver import Solver
from supersplit.run.tolerance import default_tolerance
from supersplit.sets.base import Set

FORMAT = 1
OPEN_ENDS = ("cancelled", "time-limit", "iteration-limit")
"""The reasons of a start that could go on."""
_MAY_CHANGE = ("time_limit", "max_iterations", "starts", "shards")
# How far a product may differ on another machine. A user's operator may work in float32.
_ROUNDING, _FOREIGN_ROUNDING = 1e-9, 1e-4
_SAMPLED = (1.0, -1.0, 100.0)

_log = logging.getLogger("supersplit")


def readable(data: bytes) -> Any:
    """The saved value, or None if it is damaged or from a release with other run states."""
    METHODS.entries()  # a checkpoint names classes that must have been imported
    try:
        return state.loads(data)
    except Exception:  # zipfile alone has half a dozen errors for damaged bytes
        return None


def remove(folder: Path) -> None:
    """Files that are not ours stay, and the folder with them."""
    with suppress(OSError):
        for path in (*files_in(folder).values(), *folder.glob(".start-*.part")):
            path.unlink()
        folder.rmdir()


def files_in(folder: Path) -> dict[int, Path]:
    return {int(path.stem): path for path in folder.glob("*.npz") if path.stem.isdecimal()}


class CheckpointFolder:
    """Without `resume`, what an earlier solve left is removed when this one first saves."""

    def __init__(self, folder: str | os.PathLike[str], solver: Solver, resume: bool) -> None:
        self._folder, self._problem, self._options = Path(folder), solver.problem, solver.options
        self._judge = solver.setup.judge
        self._resume, self._stale, self._warned = resume, not resume, False

    def load(self) -> tuple[dict[int, Outcome], dict[int, bytes]]:
        """The finished starts, and the checkpoints of others. Raises InputError if not ours."""
        outcomes, checkpoints = {}, {}
        for start, path in sorted(files_in(self._folder).items()) if self._resume else ():
            if start >= self._options.starts or not (saved := self._read(path)):
                continue
            if (outcome := saved["outcome"]) and not self._still_holds(outcome):
                _log.warning("%s fails its recheck on this problem; that start begins again.", path)
            elif outcome and not self._may_go_on(outcome.run):
                outcomes[start] = outcome
            elif readable(checkpoint := saved["checkpoint"].tobytes()):
                checkpoints[start] = checkpoint
        return outcomes, checkpoints

    def _read(self, path: Path) -> Any:
        try:
            saved = readable(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            _log.warning("%s is damaged or from another release; that start begins again.", path)
            return None
        ours, theirs = self._origin["options"], saved["options"]
        advice = "to start afresh, do not resume"
        if not self._is_our_problem(saved):
            raise InputError(f"{self._folder}: is the checkpoint of another problem; {advice}")
        if self._origin["default tolerance"] and saved.get("default tolerance", True):
            theirs["tolerance"] = ours["tolerance"]  # another release may have another default
        # An option that only one of two releases knows is no change of the user's.
        if changed := [name for name in ours if theirs.get(name, ours[name]) != ours[name]]:
            raise InputError(
                f"{self._folder}: was saved with another {' and '.join(changed)}, but only "
                f"{', '.join(_MAY_CHANGE)} may change; {advice}"
            )
        return saved

    def _is_our_problem(self, saved: dict[str, Any]) -> bool:
        ours = self._origin
        return (
            saved["terms"] == ours["terms"]
            and self._is_our_image(saved["image"])
            and _alike(saved.get("samples", ours["samples"]), ours["samples"])
        )

    def _is_our_image(self, image: Array) -> bool:
        ours = self._origin["image"]
        share = _ROUNDING if is_built_in(self._problem.model.operator) else _FOREIGN_ROUNDING
        typical = np.median(np.abs(ours[ours != 0])) if ours.any() else 0.0  # for sums that cancel
        return bool(np.allclose(image, ours, share, share * typical, equal_nan=True))

    def _still_holds(self, outcome: Outcome) -> bool:
        """Whether the judge says of its point what was said then."""
        with np.errstate(all="ignore"):
            point, run = self._judge.measure(outcome.x), outcome.run
        now, then = (np.array([*held.objectives.values()]) for held in (point, run))
        return point.feasible == (run.status == "feasible") and _alike(then, now)

    def _may_go_on(self, run: Run) -> bool:
        """Whether the limit at which it ended has been raised since."""
        if run.reason == "time-limit":
            return run.seconds < (self._options.time_limit or np.inf)
        return run.reason == "iteration-limit" and run.iterations < self._options.max_iterations

    @cached_property
    def _origin(self) -> dict[str, Any]:
        """A is known by its image of one vector, and a term written in Python by `_samples`."""
        probe = 1 + np.random.default_rng(0).random(self._problem.shape[1])
        names = self._options.__dataclass_fields__.keys() - _MAY_CHANGE
        options = self._options.to_tree()
        default = default_tolerance(self._problem.model, self._options)
        return {
            "format": FORMAT,
            "terms": _digest([self._problem.shape, self._problem.outline()]),
            "options": {name: _digest(options.get(name)) for name in sorted(names)},
            "default tolerance": self._options.tolerance == default,
            "samples": _samples(self._problem.model),
            # In a context of its own, or it would count among the products of a running start.
            "image": contextvars.Context().run(self._problem.model.operator.matvec, probe),
        }

    def save(self, start: int, checkpoint: bytes | None, outcome: Outcome | None = None) -> None:
        """A folder that cannot be written costs the checkpoint, never the solve."""
        if self._stale:
            self._stale = False
            remove(self._folder)
        saved: dict[str, Any] = {
            "checkpoint": np.frombuffer(checkpoint or b"", np.uint8),
            "outcome": outcome,
        }
        if outcome and outcome.run.reason in OPEN_ENDS:  # it may go on from its last checkpoint
            with suppress(InputError):
                if (path := self._folder / f"{start}.npz").exists() and (last := self._read(path)):
                    saved["checkpoint"] = last["checkpoint"]
        if not (np.size(saved["checkpoint"]) or self._options.starts > 1 or self._resume):
            return  # the result follows at once
        part = f".start-{start}.{uuid.uuid4().hex}.part"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            for leftover in self._folder.glob(f".start-{start}.*.part"):  # of a killed solve
                leftover.unlink(missing_ok=True)
            with (self._folder / part).open("wb") as file:
                state.dump(self._origin | saved, file)
                file.flush()
                os.fsync(file.fileno())
            (self._folder / part).replace(self._folder / f"{start}.npz")
        except OSError as error:
            with suppress(OSError):
                (self._folder / part).unlink()
            if not self._warned:
                _log.warning("No checkpoint can be kept in %s: %s.", self._folder, error.strerror)
            self._warned = True


def _alike(theirs: Array, ours: Array) -> bool:
    return theirs.shape == ours.shape and np.allclose(theirs, ours, _FOREIGN_ROUNDING, 0, True)


def _samples(model: Model) -> Array:
    """The distance or the value of each term that is written in Python, at a few points."""
    samples = []
    terms: list[Placed[Any]] = [*model.sets(), *model.objectives]
    for placed in terms:
        term = placed.term
        built_in = type(term).__module__.startswith("supersplit.")
        if built_in and not any(map(callable, vars(term).values())):
            continue
        measure = term.distance if isinstance(term, Set) else term.value
        probe = 1 + np.random.default_rng(0).random(placed.region.size)
        for factor in _SAMPLED:
            try:
                with np.errstate(all="ignore"):
                    samples.append(measure(np.multiply(factor, probe)))
            except Exception:  # the point may lie outside its domain
                samples.append(np.nan)
    return np.array(samples, np.float64)


def _digest(item: Any) -> str:
    if hasattr(item, "tocsr"):
        matrix = item.tocsr()
        item = [matrix.shape, matrix.data, matrix.indices, matrix.indptr]
    if isinstance(item, Mapping):
        item = sorted(item.items())
    if isinstance(item, np.ndarray):
        return xxhash.xxh3_128_hexdigest(item.tobytes())
    text = list(map(_digest, item)) if isinstance(item, list | tuple) else item
    return xxhash.xxh3_128_hexdigest(ascii(text).encode())
