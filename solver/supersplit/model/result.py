"""What a solve returns."""

import math
from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from supersplit.core.errors import unknown
from supersplit.core.fields import Array, Tree
from supersplit.core.signatures import readable_signature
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


@readable_signature
@dataclass(frozen=True, kw_only=True)
class Run(State):
    """The figures of one start, recomputed in float64 from its point on the whole problem.

    Attributes
    ----------
    status : str
        "feasible" if the proximity is within the tolerance and every count holds, "infeasible" if
        a checked certificate shows that no point is, and else "unfinished".
    reason : str
        Why the run stopped. It can be feasible for any reason but "certificate".
        The reasons are::

            converged        the point is feasible, and the method's stopping test holds
            certificate      the status is infeasible
            unbounded        the total falls for ever along a checked ray
            stalled          the methods can get no further, which proves nothing
            iteration-limit  it reached max_iterations
            time-limit       it reached time_limit
            cancelled        Ctrl-C, the callback or a client ended it
            evaluated        nothing was solved: the point was given to evaluate

    proximity : float
        dist(x, C) + dist(A x, Q), in the 2-norm.
    max_violation : float
        The largest of the constraints' violations.
    objectives : dict
        The value of each objective by name, without its weight.
    total : float or None
        The weighted sum of the objectives. One that is raised counts negative.
    bound : float or None
        No point that meets the constraints has a lower total. It is None if nothing is proved.
    gap : float or None
        (total - bound) / abs(total), at least 0. It is None without a bound or a feasible point.
    iterations : int
        Those of the methods.
    cg_iterations : int
        Those of the conjugate gradients within the methods.
    products : int
        The applications of A or its transpose. One on a working set of rows counts as one. A
        factorisation or a library's solve counts only in `seconds`.
    seconds : float
        The time taken, with the setup.

    Examples
    --------
    >>> problem = ss.Problem([[1, 1]], [ss.Box(lower=2, on="y")], [ss.SquaredNorm(on="x")])
    >>> result = ss.solve(problem, starts=2, workers=1)
    >>> [(run.status, round(run.total, 1)) for run in result.runs]
    [('feasible', 2.0), ('feasible', 2.0)]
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


@readable_signature
@dataclass(frozen=True, eq=False)
class Certificate(State):
    """A proof, by Farkas' lemma, that the constraints have no common point.

    It has a vector w for each constraint's set S, such that::

        Σ (w on x) + Aᵀ Σ (w on y) = 0    and    Σ max {w · z : z in S} < 0

    A dose-volume bound is refuted by counting instead, and the vectors then mark the entries.

    Attributes
    ----------
    multipliers : dict
        Each w, by its constraint's name. For a box, w > 0 stands for the upper bound and w < 0 for
        the lower.
    margin : float
        No x within its box comes nearer to the constraints than this proximity. It exceeds the
        tolerance.
    conflicts : dict
        Each constraint's share of the multipliers' size, by name and largest first.

    Examples
    --------
    >>> bounds = [ss.Box(0, 1, on="x", name="cap"), ss.Box(lower=3, on="y", name="demand")]
    >>> result = ss.solve(ss.Problem([[1, 1]], bounds))
    >>> result.status, sorted(result.certificate.conflicts), round(result.certificate.margin, 2)
    ('infeasible', ['cap', 'demand'], 1.0)
    """

    multipliers: dict[str, Array]
    margin: float
    conflicts: dict[str, float]


@readable_signature
@dataclass(frozen=True, kw_only=True)
class Level(State):
    """What one level of a wish list or a loosened problem reached, in its own units.

    Attributes
    ----------
    priority : int
        Its place. The loosened constraints come first, as 0, and their figure is their largest
        violation.
    names : list of str
        The objectives or the constraints. The figure of several objectives is their weighted sum.
    reason : str
        Why its solve stopped, as for a `Run`; or "goal"; or "skipped", if an earlier level ended
        the run.
    goal : float or None
        That of its objective.
    reached : float or None
        Its figure when its solve stopped, which may lie beyond the goal. It is None if that solve
        found no feasible point.
    bound : float or None
        No point does better within the limits of the earlier levels. It is None if nothing is
        proved.
    limit : float or None
        What it was held to afterwards, if any level followed.
    final : float
        Its figure at the result's x.

    Examples
    --------
    y cannot exceed 2, so the demand for 3 must give way by 1:

    >>> bounds = [ss.Box(0, 1, on="x"), ss.Box(lower=3, on="y", name="demand")]
    >>> level = ss.solve(ss.Problem([[1, 1]], bounds), loosen="demand").levels[0]
    >>> level.priority, level.names, round(level.reached, 2)
    (0, ['demand'], 1.0)
    """

    priority: int
    names: list[str]
    reason: Literal[Reason, "goal", "skipped"]
    final: float
    goal: float | None = None
    reached: float | None = None
    bound: float | None = None
    limit: float | None = None


@readable_signature
@dataclass(frozen=True, eq=False)
class History(State):
    """The figures along a run, thinned evenly to at most 1,000 points.

    These are the method's running figures, which may cover a working set of rows only.

    Attributes
    ----------
    iteration : array
        The iterations up to each point.
    seconds : array
        The time up to each point.
    proximity : array
        That of each point.
    objectives : dict
        The values of each objective at the points, by name.

    Examples
    --------
    >>> problem = ss.Problem([[1.0]], [ss.Box(lower=8, on="y")])
    >>> history = ss.solve(problem, method="kaczmarz", relaxation=0.5, max_iterations=3).history
    >>> history.proximity.round(2)
    array([8., 4., 2., 1.])
    """

    iteration: Array
    seconds: Array
    proximity: Array
    objectives: dict[str, Array]


@readable_signature
@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Run):
    """What a solve returns: the best start's point, and the evidence for its verdict.

    It also has all the attributes of a `Run`, such as `status`, `reason`, `objectives`, `total`,
    `bound` and `gap`. Of those, the costs are summed over the starts.

    Attributes
    ----------
    x : array
        The point, as a flat array. `solve` says which point a run returns.
    y : array
        A times x.
    scenarios : dict
        y in each of the problem's other scenarios, by name.
    violations : dict
        The excess of each constraint in its own units, by name.
    notes : tuple of str
        What you should know, such as a start that failed or a guarantee that does not hold.
    certificate : Certificate or None
        The proof, if the status is "infeasible".
    multipliers : dict
        A vector w on each constraint's entries, by name, and signed as in a `Certificate`. Easing
        a bound by one unit gains about abs(w). It is empty if the method has none.
    subgradients : dict
        The dual of each objective that is not linear, by name. With the multipliers they prove
        the bound.
    ray : array or None
        If the reason is "unbounded", a direction from x along which the total falls for ever.
    levels : tuple of Level
        Those of a wish list or a loosened problem, in order. Otherwise it is empty.
    runs : tuple of Run
        The figures of each start, in order.
    best : int
        The number of the start that is returned: the feasible one with the lowest total, or else
        the one nearest to feasible. Starts with levels are ranked by those, in order.
    history : History
        That of the best start.
    options : dict
        The options as resolved. `solve(problem, **result.options)` repeats the run.
    choices : dict
        What the solver chose by itself, such as its methods and the preconditioner.
    outline : dict
        The problem without A, from which reports are drawn.
    format : int
        The version of this layout.

    Notes
    -----
    For a wish list or a loosened problem, `status`, `violations` and `total` are about the problem
    as you stated it. `bound` and `gap` are None and `multipliers` is empty, since the levels have
    their own bounds. The reason is "converged" only if every level converged or reached its goal.
    All levels together are one start, with one history and one set of limits. A run that is cut
    short returns the best point of the level that it was in.

    Examples
    --------
    >>> demand = ss.Box(lower=2, on="y", name="demand")
    >>> result = ss.solve(ss.Problem([[1, 1]], [demand], [ss.SquaredNorm(on="x")]))
    >>> result.status, result.x.round(2), round(result.total, 2), round(result.bound, 2)
    ('feasible', array([1., 1.]), 2.0, 2.0)
    >>> result.multipliers["demand"].round(1)
    array([-2.])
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
        """What the point achieves of each `Criterion`, enforced or not, as a list of answers.

        An answer has the criterion's `name`, `on`, `text`, `enforce` and `robust`. Its `value`, in
        the `unit` that was asked, is the figure that the text bounds, and `passed` says whether
        that meets it. The figure is that of the nominal dose, the expected dose or the worst
        scenario, as `robust` says. Whatever that says, `nominal` and `worst` are the figures in the
        nominal scenario and in the `worst_scenario`, and `passed_in` lists the scenarios that pass.
        """
        if not any(term["kind"] == "criterion" for term in self.outline["constraint"]):
            return []
        return list(resolve_name("supersplit.model.criteria:answers")(self))

    def in_scenarios(self, on: str) -> dict[str, Array]:
        """The entries of y, or of a block of y, in each scenario. The nominal one comes first.

        Parameters
        ----------
        on : str
            "y", or the name of a block of y.
        """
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
        """The entries of x, of y or of a block, in the shape of its own grid if it has one.

        Parameters
        ----------
        name : str, default "x"
            "x", "y", or the name of a block.

        Examples
        --------
        >>> ss.evaluate(ss.Problem(np.eye(6), x_shape=(2, 3)), np.arange(6)).shaped()
        array([[0., 1., 2.],
               [3., 4., 5.]])
        """
        parts = {space: self.outline[space] | {"space": space} for space in "xy"}
        if name not in (parts := parts | self.outline["blocks"]):
            raise unknown("block", name, parts)
        entries: Array = getattr(self, parts[name]["space"])[parts[name].get("indices", ...)]
        return entries.reshape(parts[name].get("shape", -1))

    def _repr_html_(self) -> str:
        return str(resolve_name("supersplit.model.display:result_html")(self))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result folder, atomically. `load_result` reads it.

        Parameters
        ----------
        folder : str or path
            It is made if need be.
        """
        # The formats are built on this class, so it finds its writer by name, as a registry would.
        resolve_name("supersplit.formats.native.result_folder:save_result")(self, folder)
