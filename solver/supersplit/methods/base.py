"""What the driver asks of an algorithm, and the catalogue of methods."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, Self, TypeVar

from supersplit.core.errors import InputError, unknown
from supersplit.core.fields import Array
from supersplit.core.spec import Catalogue
from supersplit.core.state import State
from supersplit.model.duals import Duals
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.objectives.base import Objective
from supersplit.objectives.denoiser import Denoiser

S = TypeVar("S", bound=State)

Claim = Literal["optimal", "bound", "infeasible", "unbounded"]
"""`bound` says that the duals are worth a look, even if the point is not feasible yet."""

TUNING = ("y_weight", "relaxation", "order", "groups")
"""The options that only some methods take."""

TOLERANT = ("pdhg", "cq", "simultaneous", "cimmino", "sart", "em")
"""The methods that can do with an inexact adjoint: they factorise nothing, and search no line."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """What an algorithm reports of its current point. The judge rechecks what it keeps.

    A `partial` iterate is not offered as an answer: its figures cover only some rows, or the
    method has work left that they do not show. `finished` says that more steps would gain nothing.
    A `claim` asks the judge to look at the method's duals or ray.
    """

    x: Array
    proximity: float
    objectives: dict[str, float]
    partial: bool = False
    finished: bool = False
    claim: Claim | None = None
    image: Array | None = None
    """The whole of `operator.matvec(x)`, if that was just computed; never a running estimate."""


class Algorithm(ABC, Generic[S]):
    """A method set up for one problem. Starts share it, so all that changes is in the state S.

    A step may put new arrays in the state, but must not write into an x that it has reported.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self.model = model
        self.options = options

    @property
    def stops_itself(self) -> bool:
        """False: the driver stops at the first feasible iterate, and returns the last iterate.

        True: it goes on until `Iterate.finished`, and returns the best one.
        """
        return False

    @abstractmethod
    def start(self, x: Array) -> S: ...

    @abstractmethod
    def step(self, state: S) -> None: ...

    @abstractmethod
    def report(self, state: S) -> Iterate: ...

    def choices(self, state: S) -> dict[str, str]:
        """What was chosen without the user, for the result."""
        return {}


class Basic(Algorithm[S]):
    """The paper's Algorithm 1: `step` applies the algorithmic operator T. It can be perturbed."""

    product_space = False
    """Whether y is a variable of its own. If not, only x is perturbed, and y follows as A x."""

    overshoots = False
    """Whether steps go on into the sets. Then it is too late to perturb once they are met."""

    @property
    def objectives(self) -> tuple[Placed[Objective], ...]:
        """Those to perturb, placed on the vectors that `point` gives."""
        return self.model.objectives

    @abstractmethod
    def point(self, state: S) -> tuple[Array, Array]:
        """The iterate x, and y = A x. In a product space, y may be only the rows of objectives."""

    @abstractmethod
    def move(self, state: S, x: Array, y: Array) -> None:
        """Make the next step start from this perturbed point."""

    def report(self, state: S) -> Iterate:
        x, y = self.point(state)
        return Iterate(x, self.model.proximity(x, y), self.model.values(x, y))


class Optimizer(Algorithm[S]):
    """A method that minimises by itself, and has duals. It is given the presolved model.

    With `steps = "none"` it seeks feasibility alone: it minimises the squared distance to the sets.
    """

    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        self.optimizes = optimizes(model, options)
        self.tolerance = options.tolerance or 0.0

    @property
    def stops_itself(self) -> bool:
        return True

    def start(self, x: Array) -> S:
        return self.warm(x, None)

    @abstractmethod
    def warm(self, x: Array, duals: Duals | None) -> S:
        """Start where another method, or an earlier solve, has got to."""

    @abstractmethod
    def duals(self, state: S) -> Duals: ...

    def ray(self, state: S) -> Array:
        """The direction behind a claim of `unbounded`."""
        raise NotImplementedError


def optimizes(model: Model, options: Options) -> bool:
    return options.steps.perturbations > 0 and any(p.term.weight for p in model.objectives)


@dataclass(frozen=True)
class Method:
    """A named configuration: how to set the algorithm up, and the tuning options it takes."""

    build: Callable[[Model, Options], Basic[Any]]
    defaults: Mapping[str, Any] = field(default_factory=dict)


METHODS: Catalogue[Method] = Catalogue("method", "supersplit.methods", "supersplit.optimizers")
"""The basic algorithms. Loading them loads every class that a checkpoint may name."""

OPTIMIZERS: Catalogue[type[Optimizer[Any]]] = Catalogue("method", "supersplit.optimizers")


CUSTOM = "custom"


class CarriedMethod(str):
    """A method's name that carries its code, to a worker whose catalogue does not have it."""

    method: Method

    def __new__(cls, name: str, method: Method) -> Self:
        carried = super().__new__(cls, name)
        carried.method = method
        return carried

    def __reduce__(self) -> tuple[Any, ...]:
        return CarriedMethod, (str(self), self.method)


def basic_method(name: str) -> Method | None:
    """None for `auto` and the optimizers."""
    return name.method if isinstance(name, CarriedMethod) else METHODS.entries().get(name)


def _is_built_in(method: Method) -> bool:
    return getattr(method.build, "func", method.build).__module__.startswith("supersplit.")


def for_denoisers(model: Model, options: Options) -> Options:
    """Only a basic algorithm can follow a denoiser, so `auto` stands for one here."""
    names = [p.name for p in model.objectives if isinstance(p.term, Denoiser) and p.term.weight]
    if not (names and options.steps.perturbations):
        return options
    if options.method in OPTIMIZERS.entries():
        raise InputError(
            f"method: {options.method!r} minimises, but {names[0]} has no value; use auto or a "
            "basic algorithm, such as 'superiorized' or 'sart'"
        )
    if options.method != "auto":
        return options
    return replace(options, method="superiorized" if model.operator.exact_adjoint else "cq")


def with_method_defaults(options: Options) -> Options:
    """Fill in the method's tuning options, and refuse those that it does not take."""
    defaults: Mapping[str, Any] = {}
    if method := basic_method(options.method):
        defaults = method.defaults
        if not _is_built_in(method):
            options = replace(options, method=CarriedMethod(options.method, method))
    elif options.method == CUSTOM:
        raise InputError(
            "method: a CustomMethod is written in Python, so cannot be saved or sent to a server"
        )
    elif options.method in OPTIMIZERS.entries():
        if options.steps.kind not in ("auto", "none"):
            raise InputError(f"steps: the method {options.method!r} takes no schedule")
    elif options.method != "auto":
        raise unknown("method", options.method, ["auto", *METHODS.entries(), *OPTIMIZERS.entries()])
    for name in TUNING:
        if getattr(options, name) is not None and name not in defaults:
            raise InputError(f"{name}: the method {options.method!r} has no such option")
    missing = {name: value for name, value in defaults.items() if getattr(options, name) is None}
    return replace(options, **missing) if missing else options
