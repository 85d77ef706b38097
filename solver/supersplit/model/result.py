"""What a solve returns."""

import math
from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from supersplit.core.errors import unknown
from supersplit.core.fields import Array, Tree
from supersplit.core.state import State

if TYPE_CHECKING:
    from supersplit.model.criteria import Answer

FORMAT = 1
NOMINAL = "nominal"
"""The name of the scenario whose matrix is A."""

Status = Literal["feasible", "infeasible", "unfinished"]
Reason = Literal[
    "converged",
    "certificate",
    "unbounded",
    "iteration-limit",
    "time-limit",
    "stalled",
    "cancelled",
    "evaluated",
]


def relative_gap(total: float, bound: float | None) -> float | None:
    if bound is None or not math.isfinite(total):
        return None
    return 0.0 if bound >= total else (total - bound) / abs(total) if total else None


@dataclass(frozen=True, kw_only=True)
class Run(State):
    """The figures of one start, recomputed in float64 from its point on the whole problem.

    Attributes:
        status: `feasible` (proximity within tolerance), `infeasible` (proved), or `unfinished`.
        reason: why it stopped.
        proximity: dist(x, C) + dist(Ax, Q).
        max_violation: the worst single excess.
        objectives: name -> value.
        total: the weighted sum of the objectives; one that is raised counts negative.
        bound: no point of the sets has a lower total. None where nothing is proved.
        gap: (total - bound) / abs(total), at least 0. None without a bound or a feasible point.
        products: applications of A or its transpose, to all rows or to a working set of them.
    """

    status: Status
    reason: Reason
    proximity: float
    max_violation: float
    objectives: dict[str, float]
    iterations: int
    cg_iterations: int
    products: int
    seconds: float
    total: float | None = None
    bound: float | None = None
    gap: float | None = None


@dataclass(frozen=True, eq=False)
class Certificate(State):
    """A Farkas proof that the constraints have no common point.

    Attributes:
        multipliers: constraint name -> a vector w on that constraint's entries. Those on x and
            the transpose of A times those on y add up to zero, while the largest values that
            <w, z> takes on the sets add up to less than zero.
        margin: a lower bound of dist(Ax, Q) over all x in C; or, if C itself is empty, of the
            distance to its sets. It exceeds the tolerance.
        conflicts: constraint name -> its share of the multipliers' size, largest first.
    """

    multipliers: dict[str, Array]
    margin: float
    conflicts: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Level(State):
    """What one level of a wish list reached, in the units of its objective.

    Attributes:
        priority: its place. 0 is that of the loosened constraints, whose figure is their worst
            excess.
        names: the objectives or the constraints. Of several objectives the figures are the
            weighted sum.
        reason: why its solve stopped; or `goal`, or `skipped` if an earlier one ended the run.
        reached: its value at that time.
        bound: no point does better within the limits of the earlier levels, if that is proved.
        limit: what it was held to afterwards, if any level followed.
        final: its value at the result's x.
    """

    priority: int
    names: list[str]
    reason: Reason | Literal["goal", "skipped"]
    final: float
    goal: float | None = None
    reached: float | None = None
    bound: float | None = None
    limit: float | None = None


@dataclass(frozen=True, eq=False)
class History(State):
    """Proximity and objectives along a run, thinned evenly to a bounded length.

    These are the method's running figures, which may cover a working set of rows only.
    """

    iteration: Array
    seconds: Array
    proximity: Array
    objectives: dict[str, Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Run):
    """The best start's point and figures; the costs are summed over all starts.

    Attributes:
        x, y: the point, and A times it.
        scenarios: name -> y in each of the problem's other scenarios.
        violations: constraint name -> its worst excess.
        options: as resolved; `solve(problem, **result.options)` repeats the run.
        runs: the figures of each start, in order. `best` is the index of the one returned.
        choices: what the solver chose by itself, such as the preconditioner.
        notes: what the user should know, such as guarantees that do not hold.
        certificate: the proof, if the status is `infeasible`.
        multipliers: constraint name -> a vector on its entries, signed as in a certificate: what
            easing that bound by one unit would gain. Empty if the method has none.
        subgradients: objective name -> its dual. With the multipliers they prove the bound.
        ray: if the reason is `unbounded`, a direction from x along which the total falls for ever.
        levels: of a wish list or a loosened problem, in order. Else empty.
        history: of the best start.
        outline: the problem without A (`Problem.outline`), from which reports are drawn.
    """

    x: Array = field(repr=False)
    y: Array = field(repr=False)
    violations: dict[str, float]
    options: Tree = field(repr=False)
    runs: tuple[Run, ...] = field(repr=False)
    best: int
    choices: dict[str, str]
    notes: tuple[str, ...]
    certificate: Certificate | None = field(repr=False)
    history: History = field(repr=False)
    outline: Tree = field(repr=False)
    format: int = FORMAT
    multipliers: dict[str, Array] = field(default_factory=dict, repr=False)
    subgradients: dict[str, Array] = field(default_factory=dict, repr=False)
    ray: Array | None = field(default=None, repr=False)
    levels: tuple[Level, ...] = field(default=(), repr=False)
    scenarios: dict[str, Array] = field(default_factory=dict, repr=False)

    @property
    def criteria(self) -> "list[Answer]":
        """What the point achieves of each `Criterion`, enforced or not."""
        if not any(term["kind"] == "criterion" for term in self.outline["constraint"]):
            return []
        return list(resolve_name("supersplit.model.criteria:answers")(self))

    def in_scenarios(self, on: str) -> dict[str, Array]:
        """The entries of y, or of a block of y, in each scenario. The nominal one comes first."""
        at = slice(None) if on == "y" else self.outline["blocks"][on]["indices"]
        return {name: y[at] for name, y in {NOMINAL: self.y, **self.scenarios}.items()}

    def to_tree(self) -> Tree:
        """The fields as plain data: tables, lists, numbers, text and arrays."""
        tree = {f.name: getattr(self, f.name) for f in fields(self)}
        tree |= {"runs": [asdict(run) for run in self.runs], "notes": list(self.notes)}
        tree["levels"] = [asdict(level) for level in self.levels]
        tree["history"] = dict(vars(self.history))
        tree["certificate"] = self.certificate and dict(vars(self.certificate))
        return tree

    @classmethod
    def from_tree(cls, tree: Tree) -> "Result":
        certificate = tree.get("certificate")
        parts: dict[str, Any] = {
            "x": np.asarray(tree["x"]),
            "y": np.asarray(tree["y"]),
            "runs": tuple(Run(**run) for run in tree["runs"]),
            "levels": tuple(Level(**level) for level in tree.get("levels", ())),
            "notes": tuple(tree["notes"]),
            "history": History(**tree["history"]),
            "certificate": Certificate(**certificate) if certificate else None,
        }
        return cls(**(tree | parts))

    def shaped(self, name: str = "x") -> Array:
        """The entries of x, of y or of a block, in the shape of its own grid if it has one."""
        parts = {space: self.outline[space] | {"space": space} for space in "xy"}
        if name not in (parts := parts | self.outline["blocks"]):
            raise unknown("block", name, parts)
        entries: Array = getattr(self, parts[name]["space"])[parts[name].get("indices", ...)]
        return entries.reshape(parts[name].get("shape", -1))

    def _repr_html_(self) -> str:
        return str(resolve_name("supersplit.model.display:result_html")(self))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result folder, atomically. `load_result` reads it."""
        # The formats are built on this class, so it finds its writer by name, as a registry would.
        resolve_name("supersplit.formats.native.result_folder:save_result")(self, folder)
