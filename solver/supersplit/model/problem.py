"""The user's problem: checked once, on construction."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from supersplit.core.errors import InputError, unknown, within
from supersplit.core.fields import SHAPE, Array, Files, Text, Tree, expected
from supersplit.core.signatures import readable_signature
from supersplit.core.spec import Registry, parameters, table
from supersplit.core.terms import Block, Region, Term
from supersplit.model.criteria import units_of
from supersplit.model.model import Model, Placed, Space
from supersplit.model.options import Options
from supersplit.model.plan import Plan
from supersplit.model.result import NOMINAL
from supersplit.model.scenarios import Scenarios, check_robust
from supersplit.model.through import FurtherRows
from supersplit.objectives.base import OBJECTIVES, Objective
from supersplit.operators.base import Operator
from supersplit.operators.deferred import unread
from supersplit.operators.foreign import Operand, as_operator
from supersplit.operators.matrix import Matrix
from supersplit.sets.base import SETS, Set
from supersplit.sets.criterion import Criterion

FORMAT = 1
_KEYS = ["format", "operator", "x", "y", "plan", "blocks", "constraint", "objective", "solve"]
_KEYS += ["scenarios", "probabilities"]

T = TypeVar("T", bound=Term)


@readable_signature
@dataclass(frozen=True, eq=False)
class Problem:
    """A split problem: constraints and objectives on x, on y = A x, or on blocks of either::

        minimise  Σ weight · f(z)    subject to  x in C  and  y = A x in Q

    C is the intersection of the constraints on x, and Q of those on y. A problem is checked once,
    when it is made, and cannot be changed. `dataclasses.replace` makes a changed copy.

    Parameters
    ----------
    A : array, sparse matrix or Operator
        A matrix of float32 or float64, or anything with a `shape`, `matvec` and `rmatvec`, such as
        SciPy's `LinearOperator`. An operator whose adjoint fails the dot test is refused, unless it
        is declared inexact.

        A is never changed. The entries of a CSR matrix or a C-ordered array are shared, not copied,
        so do not change them while the problem is in use. Other forms are converted once, and
        64-bit indices are narrowed once.
    constraints : list of Set, optional
        All of them must hold.
    objectives : list of Objective, optional
        With none, any point that meets the constraints will do.
    blocks : list of Block, optional
        Those that terms refer to by name, or that reports should show.
    x_shape, y_shape : tuple of int, optional
        The grid of that space, in C order. By default it is the operator's, if that has one.
    x_unit, y_unit : str, optional
        The units for reports, such as "Gy". A `Criterion` takes y to be in Gy unless it is told.
    plan : Plan, optional
        For a treatment plan: its fractions, RBE, coordinates, CT and warnings.
    scenarios : dict, optional
        Further matrices of A's shape by name, such as those of setup errors. A itself is the
        scenario "nominal". They are not copied into one. A term's `robust` says how it counts in
        them.
    probabilities : dict, optional
        Those of the scenarios by name, which add up to 1. By default all are equally likely. If
        "nominal" is left out, it takes what the others leave.
    options : dict, optional
        Defaults for the options of `solve`, as in a problem file's [solve] table.

    Raises
    ------
    InputError
        If anything is invalid or does not fit.

    Examples
    --------
    Two beams must give the target 60 Gy, and should spare the organ:

    >>> A = np.array([[1.0, 1.0], [0.5, 0.1]])
    >>> target, organ = ss.Block("target", "y", [0]), ss.Block("organ", "y", [1])
    >>> bounds = [ss.Box(0, 40, on="x"), ss.Box(lower=60, on=target, robust="worst")]
    >>> problem = ss.Problem(A, bounds, [ss.Mean(on=organ)], y_unit="Gy")
    >>> ss.solve(problem).x.round()
    array([20., 40.])

    The target gets its dose even if the beams are a fifth weaker:

    >>> from dataclasses import replace
    >>> ss.solve(replace(problem, scenarios={"weak": 0.8 * A})).x.round()
    array([35., 40.])
    """

    A: Any
    constraints: Sequence[Set] = ()
    objectives: Sequence[Objective] = ()
    _: KW_ONLY
    blocks: Sequence[Block] = ()
    x_shape: tuple[int, ...] | None = None
    y_shape: tuple[int, ...] | None = None
    x_unit: str | None = None
    y_unit: str | None = None
    plan: Plan | None = None
    scenarios: Mapping[str, Any] = field(default_factory=dict)
    probabilities: Mapping[str, float] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    regions: Mapping[str, Region] = field(init=False, repr=False)
    model: Model = field(init=False, repr=False)
    operator: Operator = field(init=False, repr=False)
    """A, over any other scenarios. That of `model` has the rows of terms with `through` too."""
    _scenarios: Scenarios = field(init=False, repr=False)
    _further: FurtherRows = field(init=False, repr=False)

    def __post_init__(self) -> None:
        with within("operator"):
            operator = as_operator(self.A)
        if unread(operator):
            del vars(self)["A"]  # see `__getattr__`
        elif isinstance(operator, Matrix):
            self._set("A", operator.matrix)  # so that what was converted can be freed
        scenarios = Scenarios.of(operator, self.scenarios, self.probabilities)
        self._set("_scenarios", scenarios)
        self._set("scenarios", {name: _kept(own) for name, own in scenarios.others.items()})
        self._set("probabilities", dict(self.probabilities))
        self._set("constraints", _all(self.constraints, Set, "constraints"))
        self._set("objectives", _all(self.objectives, Objective, "objectives"))
        self._set("blocks", self._gather_blocks())
        m, n = operator.shape
        for name in ("x_shape", "y_shape"):
            if getattr(self, name) is None:
                self._set(name, getattr(operator, name))
        regions = {"x": self._space("x", n, "columns"), "y": self._space("y", m, "rows")}
        if self.plan is not None:
            with within("plan"):
                if not isinstance(self.plan, Plan):
                    raise expected("a Plan", self.plan)
                self.plan.check_grid(self.y_shape)
        for block in self.blocks:
            with within(f"block {block.name!r}"):
                regions[block.name] = block.region(regions[block.space])
        if self.scenarios:  # y is then only the first of their rows
            regions["y"] = replace(regions["y"], index=np.arange(m))
        stacked = scenarios.stacked()
        rows = FurtherRows.of(stacked.shape, [*self.constraints, *self.objectives], regions)
        self._set("regions", regions)
        self._set("operator", stacked)
        self._set("_further", rows)
        sets = self._place(self.constraints, "constraint")
        x, y = (
            Space.of(size, [p for p in sets if p.region.space == space])
            for space, size in (("x", n), ("y", rows.size))
        )
        objectives = self._place(self.objectives, "objective")
        self._set("model", Model(rows.under(stacked), x, y, objectives))
        with within("solve"):
            self._set("options", dict(table(self.options)))
            Options.from_tree(self.options)

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattr__(self, name):
            """A large matrix is read from its file when `A` is first asked for."""
            if name != "A":
                return object.__getattribute__(self, name)
            return self._scenarios.operators[NOMINAL].matrix

    def through(self, operator: Operator) -> "Problem":
        """This problem with another form of the same `operator`. Its terms are shared."""
        problem = copy.copy(self)
        if not self.scenarios:
            problem._set("A", operator)
            problem._set("_scenarios", replace(self._scenarios, operators={NOMINAL: operator}))
        problem._set("operator", operator)
        problem._set("model", replace(self.model, operator=self._further.under(operator)))
        return problem

    def reweighted(self, objectives: Sequence[Objective]) -> "Problem":
        """This problem with the same objectives under other weights, priorities or goals."""
        problem = copy.copy(self)
        problem._set("objectives", tuple(objectives))
        problem._set("model", replace(self.model, objectives=self._place(objectives, "objective")))
        return problem

    def images(self, y: Array) -> dict[str, Any]:
        """The model's y as the fields `y` and `scenarios` of a result."""
        each = self._scenarios.split(y)
        return {"y": each.pop(NOMINAL), "scenarios": each}

    def _place(self, terms: Sequence[T], noun: str) -> tuple[Placed[T], ...]:
        placed = []
        with within(noun):
            names = _names(terms)
        for position, (term, name) in enumerate(zip(terms, names, strict=True), start=1):
            with within(f"{noun} {position} ({name})"):
                if term.target not in self.regions:
                    raise unknown("block", term.target, self.regions)
                region, own = self._further.region(term, self.regions[term.target]), term
                if isinstance(term, Criterion):
                    own = self._measured(term, region)
                if own is not None:
                    placed.append(Placed(name, *self._scenarios.place(own, region)))
        return tuple(placed)

    def _measured(self, criterion: Criterion, region: Region) -> Any:
        """The criterion in this problem's units; or None, once checked, if it is only reported."""
        if region.space != "y" or criterion.through is not None:
            raise InputError("a criterion speaks of dose, so must be on y or a block of y itself")
        measured = criterion.in_units(units_of(self.plan or Plan(), self.y_unit))
        if criterion.enforce:
            return measured
        check_robust(criterion, region)
        measured.is_passed(np.zeros(region.size), 0.0)  # it raises if the volume is too large
        return None

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _space(self, name: str, size: int, along: str) -> Region:
        shape, unit = getattr(self, f"{name}_shape"), getattr(self, f"{name}_unit")
        if unit is not None:
            with within(f"{name} unit"):
                Text().check(unit)
        if shape is not None:
            with within(f"{name} shape"):
                shape = SHAPE.check(shape)
                if (cells := math.prod(shape)) != size:
                    raise InputError(f"{shape} has {cells} cells, but A has {size} {along}")
            self._set(f"{name}_shape", shape)
        return Region(name, name, slice(None), size, shape)

    def _gather_blocks(self) -> tuple[Block, ...]:
        used = [t.on for t in (*self.constraints, *self.objectives) if isinstance(t.on, Block)]
        named: dict[str, Block] = {}
        for block in (*_all(self.blocks, Block, "blocks"), *used):
            first = named.setdefault(block.name, block)
            alike = (first.space, first.shape) == (block.space, block.shape)
            pairs: Any = (first.indices, block.indices), (first.cells, block.cells)
            if first is not block and not (alike and all(np.array_equal(*two) for two in pairs)):
                raise InputError(f"two different blocks are named {block.name!r}")
        return tuple(named.values())

    @property
    def shape(self) -> tuple[int, int]:
        """(rows, columns) of A."""
        return self._scenarios.operators[NOMINAL].shape

    def outline(self) -> Tree:
        """The tree without its operator and options, and with every term named.

        A result keeps this, for its report. Blocks are index arrays; functions are left out.
        """
        tree = self._description()
        for key, terms in (("constraint", self.constraints), ("objective", self.objectives)):
            tree[key] = [
                term.outline() | {"name": name}
                for term, name in zip(terms, _names(terms), strict=True)
            ]
        return tree

    def _description(self) -> Tree:
        tree: Tree = {"format": FORMAT}
        for space in "xy":
            shape, unit = getattr(self, f"{space}_shape"), getattr(self, f"{space}_unit")
            tree[space] = {k: v for k, v in (("shape", list(shape or ())), ("unit", unit)) if v}
        if self.plan:
            tree["plan"] = self.plan.to_tree()
        if self.scenarios:
            chances = self._scenarios.probabilities.tolist()
            tree["probabilities"] = dict(zip(self._scenarios.operators, chances, strict=True))
        tree["blocks"] = {
            block.name: {k: v for k, v in block.to_tree().items() if k != "name"}
            | {"indices": self.regions[block.name].index}
            | ({} if block.cells is None else {"cells": self.regions[block.name].cells})
            for block in self.blocks
        }
        return tree

    def to_tree(self) -> Tree:
        """Plain data in the shape of a problem file. Raises InputError if it holds Python code."""
        with within("operator"):
            operator = self._scenarios.operators[NOMINAL].to_tree()
        with within("scenarios"):
            others = {name: own.to_tree() for name, own in self._scenarios.others.items()}
        return self._description() | {
            "operator": operator,
            **({"scenarios": others} if others else {}),
            "constraint": [_portable(term, SETS) for term in self.constraints],
            "objective": [_portable(term, OBJECTIVES) for term in self.objectives],
            "solve": {
                k: v
                for k, v in Options.from_tree(self.options).to_tree().items()
                if k in self.options
            },
        }

    @classmethod
    def from_tree(cls, tree: object, files: Files | None = None) -> "Problem":
        """The inverse of `to_tree`. With `files`, a file name may stand for an array."""
        given = table(tree, _KEYS)
        if not isinstance(version := given.get("format", FORMAT), int) or version != FORMAT:
            raise InputError(f"format: this release reads format {FORMAT}, not {version!r}")
        if "operator" not in given:
            raise InputError("the table [operator] is missing")
        spaces = {}
        for space in "xy":
            with within(space):
                for key, value in table(given.get(space, {}), ("shape", "unit")).items():
                    spaces[f"{space}_{key}"] = value
        with within("plan"):
            plan = Plan.from_tree(given["plan"], files) if "plan" in given else None
        with within("blocks"):
            listed = table(given.get("blocks", {}))
        blocks = []
        for name, block in listed.items():
            with within(f"block {name!r}"):
                blocks.append(Block.from_tree({**table(block), "name": name}, files))
        constraints = _build(given, "constraint", SETS, files)
        objectives = _build(given, "objective", OBJECTIVES, files)
        with within("solve"):
            declared = parameters(Options)
            options = {
                key: declared[key][0].read(value, files)
                for key, value in table(given.get("solve", {}), declared).items()
            }
        with within("operator"):
            A = _operator(given["operator"], files)
        scenarios = {}
        with within("scenarios"):
            for name, own in table(given.get("scenarios", {})).items():
                with within(str(name)[:80]):
                    scenarios[name] = _operator(own, files)
        spaces |= {"scenarios": scenarios, "probabilities": given.get("probabilities", {})}
        return cls(A, constraints, objectives, blocks=blocks, plan=plan, options=options, **spaces)


def _operator(tree: object, files: Files | None) -> Any:
    try:
        return Operand().read(tree, files)
    except RecursionError:
        raise InputError("operators are nested too deeply") from None


def _kept(operator: Operator) -> Any:
    """A stored matrix as an array, so that what was converted can be freed."""
    return operator.matrix if isinstance(operator, Matrix) and not unread(operator) else operator


def _all(items: object, kind: type, name: str) -> tuple[Any, ...]:
    with within(name):
        if not isinstance(items, Iterable):
            raise expected(f"a list of {name}", items)
        listed = tuple(items)
        for item in listed:
            if not isinstance(item, kind):
                raise expected(f"a {kind.__name__}", item)
    return listed


def _names(terms: Sequence[Term]) -> list[str]:
    """Each term's label, with a number added where it would repeat."""
    chosen = [term.name for term in terms if term.name]
    taken = set(chosen)
    if len(taken) < len(chosen):
        raise InputError(f"the name {max(chosen, key=chosen.count)!r} is given twice")
    names = []
    counts: dict[str, int] = {}
    for term in terms:
        name = term.label
        while not term.name and name in taken:
            counts[term.label] = counts.get(term.label, 1) + 1
            name = f"{term.label}#{counts[term.label]}"
        taken.add(name)
        names.append(name)
    return names


def _portable(term: T, registry: Registry[T]) -> Tree:
    tree = term.to_tree()
    if registry.entries().get(term.kind) is not type(term) or any(map(callable, tree.values())):
        raise InputError(
            f"{term.label} is written in Python, so cannot be saved or sent to a server"
        )
    return tree


def _build(
    tree: Mapping[str, Any], key: str, registry: Registry[T], files: Files | None
) -> list[T]:
    listed = tree.get(key, [])
    if not isinstance(listed, list | tuple):
        raise InputError(f"{key}: expected a list of tables, written [[{key}]]")
    terms = []
    for position, entry in enumerate(listed, start=1):
        on = entry.get("on") if isinstance(entry, Mapping) else None
        with within(f"{key} {position}" + (f" (on {on})" if isinstance(on, str) else "")):
            terms.append(registry.build(entry, files))
    return terms
