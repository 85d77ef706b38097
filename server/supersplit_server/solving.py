"""From a stored request to the solver. This runs on workers and in the sidecar, not the server."""

import hashlib
import mmap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from google.protobuf.message import Message

from supersplit.core.errors import InputError, within
from supersplit.methods.base import METHODS
from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.scenarios import Scenarios
from supersplit.objectives.base import OBJECTIVES
from supersplit.operators.base import OPERATORS, Operator
from supersplit.operators.foreign import Operand, parts, require_adjoint
from supersplit.parallel.checkpoints import readable
from supersplit.parallel.shards.scope import wanted_shards
from supersplit.run.defaults import resolve
from supersplit.run.driver import Hooks, Outcome
from supersplit.run.solver import Solver
from supersplit.sets.base import SETS
from supersplit.studies.study import solver_for
from supersplit_proto.arrays import Bytes
from supersplit_proto.codec import Decoder, uploads
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server import result_file
from supersplit_server.cache import Cache
from supersplit_server.limits import Limits
from supersplit_server.streaming import StreamingDecoder

T = TypeVar("T")

_operators: Cache[Operator] = Cache(size=4, idle_seconds=900)
_problems: Cache[Problem] = Cache(size=1, idle_seconds=60)
_solvers: Cache[Solver] = Cache(size=2, idle_seconds=60)


def load_catalogues() -> None:
    """Import every kind ahead of the first job."""
    for catalogue in (OPERATORS, SETS, OBJECTIVES, METHODS):
        catalogue.entries()


def _mapped(home: Path, digest: str) -> Bytes:
    """Mapped, so that a machine's processes share one copy.

    Copy-on-write, because compiled code in SciPy and pyamg refuses read-only arrays.
    """
    if not digest:
        raise InputError("in a request, an extent must be part of an upload")
    with (home / digest).open("rb") as file:
        return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), np.uint8)


class Request:
    """A serialised SubmitRequest, whose uploads are the files in the folder `home`."""

    def __init__(self, data: bytes, home: Path) -> None:
        self._message = pb.SubmitRequest.FromString(data)
        self._home = home
        self._get = cache(partial(_mapped, home))
        self._decoder = Decoder(self._get)

    def for_shards(self) -> "Request":
        """This request. If it wants shards, its matrices are no longer mapped, but left unread."""
        if wanted_shards(self.options()):
            self._decoder = StreamingDecoder(self._get, self._home)
        return self

    def files(self) -> list[Path]:
        return [self._home / digest for digest in uploads(self._message)]

    def options(self) -> Options:
        with within("options"):
            return Options.from_tree(self._decoder.table(self._message.options))

    def _warm(self, kept: Cache[T], message: Message, build: Callable[[], T]) -> T:
        files = [self._home / digest for digest in uploads(message)]
        if self._message.problem.operator.HasField("matrix") and not files:
            return build()  # too small to be worth a place
        key = self._home, hashlib.sha256(message.SerializeToString(deterministic=True)).digest()
        return kept.get((key, type(self._decoder).__name__), files, build)

    def operator(self) -> Operator:
        """Shared by jobs that differ in their bounds."""
        message = self._message.problem.operator

        def build() -> Operator:
            with within("operator"):
                operator: Operator = Operand().read(self._decoder.operator(message), None)
            return operator

        return self._warm(_operators, message, build)

    def scenarios(self) -> dict[str, Operator]:
        field, trees = Operand(), self._decoder.scenarios(self._message.problem)
        with within("scenarios"):
            return {name: field.check(field.read(tree, None)) for name, tree in trees.items()}

    def further_operators(self) -> list[Operator]:
        """Those that the terms act through."""
        terms, field = (
            (*self._message.problem.constraints, *self._message.problem.objectives),
            Operand(),
        )
        given = (term.parameters["through"] for term in terms if "through" in term.parameters)
        with within("through"):
            return [field.check(field.read(self._decoder.value(one), None)) for one in given]

    def problem(self) -> Problem:
        """Shared by jobs that differ in their options."""
        message = self._message.problem

        def build() -> Problem:
            operators = {"operator": self.operator(), "scenarios": self.scenarios()}
            return Problem.from_tree(self._decoder.outline(message) | operators)

        return self._warm(_problems, message, build)

    def solver(self, job_id: str) -> Solver:
        """One for all starts of the job in this process."""
        options = self.options()

        def build() -> Solver:
            return solver_for(self.problem(), options)

        return build() if options.starts == 1 else _solvers.get(job_id, self.files(), build)


def check(request: Request, limits: Limits) -> int:
    """Refuse what a worker would, short of setting the method up. Returns the number of starts."""
    options = request.options()
    limits.require("starts", options.starts, "the job has {} starts")
    limits.require("shards", options.shards or 1, "the job has {} shards")
    limits.require("run_seconds", options.time_limit or 0, "time_limit is {} seconds")
    operator, further = request.for_shards().operator(), request.further_operators()
    if scenarios := request.scenarios():
        operator = Scenarios.of(operator, scenarios, {}).stacked()
    for part in (part for whole in (operator, *further) for part in parts(whole)):
        limits.require_shape(*part.shape)
    limits.require_shape(sum(whole.shape[0] for whole in (operator, *further)), operator.shape[1])
    with within("operator"):
        for whole in (operator, *further):
            require_adjoint(whole)
    problem = request.problem()
    np.empty(sum(problem.shape))  # raises MemoryError if not even x and A x could be held
    with within("options"):
        resolve(problem, options)
    return options.starts


def combine(
    request: Request,
    job_id: str,
    starts: Sequence[tuple[int, Path]],
    needed: int,
    notes: Sequence[str],
    target: Path,
) -> bool:
    """Write the result of `starts`: each an index, with the file of its outcome or checkpoint.

    Returns whether there is one, which takes `needed` files that can be read. The others are
    removed. Only the best start's vectors are held in memory.
    """
    solver, nothing = request.solver(job_id), np.empty(0)
    outcomes: list[Outcome] = []
    best = 0
    for index, path in starts:
        data = path.read_bytes()
        if (saved := readable(data)) is None:
            path.unlink()
            continue
        if not isinstance(saved, Outcome):
            saved = solver.run(index, Hooks(cancelled=lambda: True), data)
        outcomes.append(saved)
        if (last := len(outcomes) - 1) > 0:
            better = solver.result([outcomes[best], outcomes[last]]).best == 1
            best, beaten = (last, best) if better else (best, last)
            outcomes[beaten] = replace(outcomes[beaten], x=nothing, y=nothing)
    if len(outcomes) < needed:
        return False
    result = solver.result(outcomes)
    with target.open("wb") as file:
        result_file.write(replace(result, notes=(*result.notes, *notes)), file)
    return True
