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
    """A function to lower. Its methods take the flat entries that it is on, and change none."""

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
        """Nearly the p that minimises step * value(p) + |p - z|^2 / 2, and the next `memory`.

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
    """An objective of the user's own: a `function`, with its `derivative`, its `prox` or both.

    Args:
        prox: given (z, step), returns the p of least step * function(p) + |p - z|^2 / 2.
        convex: False if the function is not. A run then ends where it comes to rest.
        smooth: whether the function has no kinks. By default, whether it has no `prox`.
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
