"""What the solver asks of an objective."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import Signature, signature
from typing import Annotated, Any, ClassVar

import numpy as np

from supersplit.core import cones
from supersplit.core.curvature import Curvature
from supersplit.core.errors import BreakdownError, InputError, within
from supersplit.core.fields import Array, Flag, Function, Integer, Number, Tree
from supersplit.core.spec import Registry
from supersplit.core.terms import Term

_PROX_STEPS = 8  # the next call goes on from where they end
_HALVINGS = 30  # of a step, after which it is a billionth, and the point is taken to be the least
_HAIR = 1e-8  # of z: the root of rounding, as for any difference quotient
_TOUCH = 0.1  # of z: how far a dual pushes it; a kink within reach leaves the dual as it is


@dataclass(frozen=True, eq=False)
class Objective(Term, ABC):
    """The base of all objectives: a function f of some entries of x or y, which is lowered.

    A solve lowers the total, Σ weight · f(z), in which an objective that is raised counts
    negative. `Result.objectives` has each value without its weight.

    In the formulas, z stands for the entries and n for their number. A parameter of the type
    `float or array` takes one number for all entries, or one for each, flat or in the shape of
    their grid. An objective has the same keys in Python, in a problem file and on the wire.

    Parameters
    ----------
    on : str or Block
        The entries z: "x", "y", a `Block`, or the name of one of the problem's blocks.
    name : str, optional
        The objective's key in a result. The default is its kind and its entries, as in "tv:x",
        followed by "#2" and so on where that would repeat.
    weight : float, default 1
        Its factor in the total, at least 0.
    priority : int, default 1
        Its place in a wish list, from 1 up. The lowest number is served first.
    goal : float, optional
        A value that is good enough. An objective that reaches it is lowered no further.
    through : matrix or Operator, optional
        With an L given here, the objective is f(L z). Its vectors and its grid are then those of
        L z. The solver puts the rows of L under those of A. `Result.y` is still A x alone.
    robust : str, default "nominal"
        How an objective on y counts in the problem's scenarios. With yₛ for y in scenario s, and
        pₛ for its probability::

            nominal      f(y), for A alone
            expected     Σ pₛ f(yₛ)
            worst        the worst f(yₛ)
            composite    f(yₛ) where the weighted sum of all composite objectives is worst
            voxelwise    f of each entry's worst value

        An entry's worst value is its highest for an overdose, a mean or an organ's EUD, its lowest
        for an underdose or a target's EUD, and the one furthest from the reference for a squared
        deviation. An objective with no such value, such as a total variation, cannot be voxelwise.
        "expected" costs one solve, "worst" and "composite" cost several, and "voxelwise" is by far
        the slowest. An objective with `through` can only be nominal.

    Notes
    -----
    Objectives with more than one `priority`, or with a `goal`, make a wish list. Each level lowers
    the weighted sum of its own objectives, within the constraints and the limits of the earlier
    levels. `Result.levels` says what each reached.

    - A level that has reached the value v is then held to `v + slack * abs(v)`, for the option
      `slack`. The limits are met to the tolerance, like constraints.
    - An objective that reaches its goal is held likewise, with the goal for v, and the others of
      its priority go on without it. A goal that can be reached costs much less than a whole solve.
    - The linear objectives of one priority that have no goal are held as their weighted sum, and
      so are the composite ones, which cannot have goals. Each other objective is held by itself.
    - For an objective that is raised, all of this is mirrored.

    With an objective that is not convex, a lower total may lie elsewhere, so try several `starts`.

    For an objective of your own, `CustomObjective` takes functions. Or write a subclass: a frozen
    dataclass with the methods `value` and `gradient`. Its methods get flat float64 arrays, and
    must not change them. The others are optional: `is_convex` and `smooth` are true by default,
    `prox` gives an exact proximal step, and `curvature` exact Newton steps. `minorant` lets the
    objective take part in bounds, `recession` in rays, and `conic` in the interior-point method,
    HiGHS and Clarabel.

    Only a registered kind can be saved in a problem file or sent to a server. To add one, put the
    class in a module of `supersplit/objectives/`, declare its keys as `Set` shows, and decorate it
    with `OBJECTIVES.register`.

    Examples
    --------
    A wish list brings y down to 2, and then as near to 5 as that and the slack allow:

    >>> wishes = [ss.Mean(on="y", goal=2), ss.SquaredDeviation(5, on="y", priority=2)]
    >>> ss.solve(ss.Problem([[1.0]], objectives=wishes), slack=0.1).y.round(2)
    array([2.2])

    A subclass:

    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True, eq=False)
    ... class Cosh(ss.Objective):
    ...     def value(self, z):
    ...         return float(np.cosh(z - 1).sum())
    ...
    ...     def gradient(self, z):
    ...         return np.sinh(z - 1)
    >>> ss.solve(ss.Problem([[0.5]], objectives=[Cosh(on="y")])).x.round(1)
    array([2.])
    """

    kind = "custom"
    floor: ClassVar[float] = -np.inf
    """A number that `value` never goes below. A run that gets there can stop."""

    defined_everywhere: ClassVar[bool] = False
    """If True, line searches need not look at the value."""

    proves: ClassVar[bool] = True
    """False if `minorant` rests on a function of the user's. It then gives only estimates."""

    weight: Annotated[float, Number(least=0)] = field(default=1.0, kw_only=True)
    priority: Annotated[int, Integer(least=1)] = field(default=1, kw_only=True)
    goal: Annotated[float | None, Number()] = field(default=None, kw_only=True)

    def to_tree(self) -> Tree:
        """The default priority stays out, so that an earlier release reads the tree too."""
        tree = super().to_tree()
        return {key: tree[key] for key in tree if key != "priority" or self.priority != 1}

    @abstractmethod
    def value(self, z: Array) -> float:
        """Infinite outside the function's domain. Methods then back off."""

    @abstractmethod
    def gradient(self, z: Array) -> Array:
        """The partial derivatives as a new array, with 0 for each that does not exist.

        For a convex function, minus this vector does not ascend (the paper's Theorem 1).
        """

    @property
    def factor(self) -> float:
        """What multiplies `value` in the sum that is lowered."""
        return self.weight

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def smooth(self) -> bool:
        """Whether gradient steps will do. A function with kinks is smoothed by `envelope`."""
        return True

    @property
    def is_one_norm(self) -> bool:
        """Whether it is the sum of |z|, and so is linear wherever no entry changes its sign."""
        return False

    # The methods below speak of f = sign * value, which is the function that is lowered.

    @property
    def sign(self) -> float:
        return -1.0 if self.factor < 0 else 1.0

    def tangent(self, z: Array) -> tuple[Array, float]:
        slope = self.sign * self.gradient(z)
        return slope, self.sign * self.value(z) - float(slope @ z)

    def curvature(self, z: Array) -> Curvature | None:
        """The Hessian of f. With None, differences of the gradient stand in for it.

        They do better where f is only piecewise smooth, as they see the kinks that a step may meet.
        """
        return None

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float] | None:
        """(v, offset) with f >= <v, .> + offset everywhere, or None if nothing is known for sure.

        Bounds are built from these. A method's `dual` is a subgradient that v should be near, or
        what `envelope` makes. Without one, v should touch f at z.
        """
        return self.tangent(z) if self.is_linear else None

    def leeway(self, dual: Array) -> Array | None:
        """How far each entry of a dual can move, and still be the slope of a minorant."""
        return None

    def multiplier(self, w: Array, level: float) -> float:
        """The m > 0 for which the dual w / m best bounds <w, z> where f(z) <= level; else 0."""
        if not (self.is_linear and (slope := self.tangent(0 * w)[0]).any()):
            return 0.0
        return float(slope @ w) / float(slope @ slope)

    def recession(self, d: Array) -> tuple[Array, float]:
        """A direction near d, and the greatest slope that f ever has along it. 0 is valid."""
        return (d, float(self.tangent(0 * d)[0] @ d)) if self.is_linear else (0 * d, 0.0)

    def envelope(self, z: Array, dual: Array | None, rho: float) -> tuple[Array, Array]:
        """The gradient of f's augmented Lagrangian term with penalty rho, and the next dual."""
        shifted = z if dual is None else z + dual / rho
        slope = rho * (shifted - self.prox(shifted, self.sign / rho, None)[0])
        return slope, slope

    def conic(self, size: int) -> cones.Form | None:
        if not self.is_linear:
            return None
        cost, constant = self.tangent(np.zeros(size))
        return cones.Form(cost=cost, constant=constant)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        """Nearly the p that minimises step · value(p) + ‖p - z‖² / 2, and the next `memory`.

        `memory` is None at first, then what the last call returned, so that an iterative rule can
        start warm. Override this where there is a formula; here a few gradient steps are taken.
        """

        def merit(p: Array) -> float:
            return step * self.value(p) + 0.5 * float((p - z) @ (p - z))

        point = z if memory is None else min(z, memory, key=merit)
        level, length = merit(point), 1.0
        if not np.isfinite(level):
            raise BreakdownError(f"{self.label} is not defined at the point that was reached.")
        slope = step * self.gradient(point) + (point - z)
        for _ in range(_PROX_STEPS):
            for _ in range(_HALVINGS):
                trial = point - length * slope
                if (lower := merit(trial)) < level:
                    break
                length /= 2
            else:
                break
            moved, previous = trial - point, slope
            point, level = trial, lower
            slope = step * self.gradient(point) + (point - z)
            curvature = float(moved @ (slope - previous))
            length = min(1.0, float(moved @ moved) / curvature) if curvature > 0 else 1.0
        return point.copy(), point.copy()

    def prox_into(self, z: Array, step: float, memory: Array | None) -> Array | None:
        """Overwrite z with the point of `prox`, and return the next `memory`."""
        z[:], memory = self.prox(z, step, memory)
        return memory


OBJECTIVES: Registry[Objective] = Registry("objective kind", "supersplit.objectives")


@dataclass(frozen=True, eq=False)
class _Custom(Objective):
    """The argument `prox` is kept as `proximal`, since a method has that name."""

    function: Annotated[Callable[[Array], float], Function()]
    derivative: Annotated[Callable[[Array], Array] | None, Function()] = None
    proximal: Callable[[Array, float], Array] | None = field(default=None, kw_only=True)
    convex: Annotated[bool, Flag()] = field(default=True, kw_only=True)
    smooth: Annotated[Any, Flag()] = field(default=None, kw_only=True)


def _with_prox(given: Signature) -> Signature:
    """What `help` and editors show."""
    own = (p.replace(name="prox") if p.name == "proximal" else p for p in given.parameters.values())
    return given.replace(parameters=list(own))


class CustomObjective(_Custom):
    """An objective of your own, with its derivative, its proximal step or both::

        function(z)

    It cannot be saved in a problem file or sent to a server, and no bound is proved through it.
    `Objective` describes the shared arguments.

    Parameters
    ----------
    function : callable
        Takes a flat float64 array, and returns a number. Infinity, NaN or a domain error of `math`
        says that z is outside the function's domain, and steps then back off.
    derivative : callable, optional
        Returns the gradient at z. It is needed unless `prox` is given.
    prox : callable, optional
        For a function with kinks: `prox(z, step)` returns the p that minimises
        step · function(p) + ‖p - z‖² / 2.
    convex : bool, default True
        Say False if the function is not convex. A run then ends where it comes to rest.
    smooth : bool, optional
        Whether the function is free of kinks. By default it is, unless it has a `prox`.

    Examples
    --------
    >>> on_a_line = [ss.Box(2, 2, on="y")]
    >>> quartic = ss.CustomObjective(lambda z: np.sum(z**4), lambda z: 4 * z**3, on="x")
    >>> ss.solve(ss.Problem([[1, 1]], on_a_line, [quartic])).x.round(1)
    array([1., 1.])
    >>> l1 = ss.CustomObjective(lambda z: abs(z).sum(), prox=lambda z, t: z - z.clip(-t, t), on="x")
    >>> round(ss.solve(ss.Problem([[1, 2]], on_a_line, [l1])).total, 2)
    1.0
    """

    proves = False

    def __init__(self, *functions: Any, prox: Any = None, **keys: Any) -> None:
        super().__init__(*functions, **{"proximal": prox, **keys})

    __init__.__signature__ = _with_prox(signature(_Custom.__init__))  # type: ignore[attr-defined]

    def validate(self) -> None:
        if self.proximal is not None:
            with within("prox"):
                Function().check(self.proximal)
        elif self.derivative is None:
            raise InputError("give the function's derivative, or its prox")
        if self.smooth is None:
            object.__setattr__(self, "smooth", self.proximal is None)

    def to_tree(self) -> Tree:
        """What holds of a plain smooth function stays out, as it did in earlier releases."""
        tree = super().to_tree()
        return {key: tree[key] for key in tree if key not in ("convex", "smooth") or not tree[key]}

    @property
    def is_convex(self) -> bool:
        return self.convex

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        if self.proximal is None:
            return super().prox(z, step, memory)
        point = np.array(self.proximal(z.copy(), step), dtype=np.float64).reshape(-1)
        if point.size != z.size or not np.isfinite(point).all():
            raise InputError(f"{self.label}: the prox must return {z.size} finite values")
        return point, None

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float] | None:
        """(w - p) / step is a subgradient at the proximal point p of any w."""
        if dual is None or not dual.any():
            return None
        step = _TOUCH * float(np.linalg.norm(z) or 1.0) / float(np.linalg.norm(dual))
        point = self.prox(z + step * dual, step, z)[0]
        if self.proximal is None:  # then the point is only near the proximal one
            return self.tangent(point)
        slope = dual + (z - point) / step
        return slope, self.value(point) - float(slope @ point)

    def _slope_by_prox(self, z: Array) -> Array:
        """A subgradient at a point a hair from z."""
        step = _HAIR * (float(z @ z) or 1.0) / (abs(self.value(z)) or 1.0)
        return (z - self.prox(z, step, None)[0]) / step if step else np.zeros_like(z)

    def value(self, z: Array) -> float:
        """NaN, and the error of `math.log` and the like, say that z is outside the domain."""
        value = float(_tried(self.function, z))
        return np.inf if np.isnan(value) else value

    def gradient(self, z: Array) -> Array:
        if self.derivative is None:
            return self._slope_by_prox(z)
        gradient = np.array(_tried(self.derivative, z, z.size), dtype=np.float64).reshape(-1)
        if gradient.size == z.size and not np.isfinite(gradient).all():
            if not np.isfinite(self.value(z)):
                return np.zeros_like(z)
            gradient[np.isinf(gradient)] = 0.0  # on the domain's edge, where it does not exist
        if gradient.size != z.size or not np.isfinite(gradient).all():
            raise InputError(f"{self.label}: the derivative must return {z.size} finite values")
        return gradient


def _tried(function: Callable[[Array], Any], z: Array, size: int | None = None) -> Any:
    """What a function of the user's returns; or NaN, if it says that z is outside its domain."""
    try:
        with np.errstate(all="ignore"):
            return function(z.copy())
    except (ValueError, ArithmeticError) as error:
        # Python 3.14 words the errors of `math` as "expected a positive input" and the like.
        if isinstance(error, ValueError) and not re.search("domain|expected .* input", str(error)):
            raise
        return np.full(size or (), np.nan)
