"""The set on which a function stays at or below a level, reached by subgradient projections."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Annotated, Any, Self

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.errors import InputError, unknown, within
from supersplit.core.fields import Array, Field, Files, Flag, Function, Number, Tree, expected
from supersplit.core.spec import parameters
from supersplit.core.terms import Region
from supersplit.objectives.base import OBJECTIVES, CustomObjective, Objective
from supersplit.objectives.denoiser import Denoiser
from supersplit.sets.base import SETS, Set

_OUTER_KEYS = ("on", "name", "weight", "priority", "goal", "through", "robust")
_SAME_ENTRIES = "the entries of the set"
_SEARCHES = 12  # for a point inside, over which the step grows by 23 orders of magnitude
_POWERS = 40  # of ten, either way, in which the step of the nearest point is sought
_HAIR = 1e-13  # of z: enough to leave a kink, and far below any tolerance
_OUT_OF_REACH = 1e30
"""The distance where no point of the set was found. It may be empty."""


class _Bounded(Field):
    """An objective, its kind, its table with no `on`, or a Python function."""

    def check(self, value: Any) -> Any:
        value = self.read(value, None)
        if not (isinstance(value, Objective) or callable(value)):
            raise expected("an objective, its kind or its table, or a function", value)
        return value

    def read(self, value: Any, files: Files | None) -> Any:
        tree = {"kind": value} if isinstance(value, str) else value
        if not isinstance(tree, Mapping):
            return value
        for key in tree.keys() & _OUTER_KEYS:
            known = parameters(OBJECTIVES[tree.get("kind")]).keys() - _OUTER_KEYS
            raise unknown("key", key, ["kind", *known])
        return OBJECTIVES.build({**tree, "on": _SAME_ENTRIES}, files)


@SETS.register
@dataclass(frozen=True, eq=False)
class Sublevel(Set):
    """A bound on the value of a function::

        function(z) ≤ level

    Its violation is the amount by which the function exceeds the level. Its kind is `sublevel`.
    `Set` describes the shared arguments.

    Parameters
    ----------
    function : Objective, str, dict or callable
        An objective that is lowered, on the same entries as the set. Its weight plays no part. It
        may be given by its kind, such as "tv", or by a table of its kind and its keys. Or this is
        a Python function of a flat array, which cannot be saved or sent to a server.
    level : float
        The highest value allowed.
    derivative : callable, optional
        The gradient or a subgradient of a Python function, which needs one.
    convex : bool, default True
        Say False if a Python function is not convex.

    Notes
    -----
    Prefer `Ball`, `MeanBound` or `EUDBound` where one fits, since their projections are exact.
    Here `project` steps to the half-space that a subgradient cuts off. That step is shorter than
    the distance to the set, so the proximity counts the distance to a point known to be in the
    set instead. This is tight near the set and too large far from it. It is 1e30 if no such point
    is found, as for an empty set.

    Examples
    --------
    >>> budget = ss.Sublevel({"kind": "l1", "reference": 1}, level=2, on="x")
    >>> gain = ss.Linear([1, 3], maximize=True, on="x")
    >>> ss.solve(ss.Problem(np.eye(2), [budget], [gain])).x.round(1)
    array([1., 3.])
    """

    kind = "sublevel"
    function: Annotated[Any, _Bounded()]
    level: Annotated[float, Number()]
    derivative: Annotated[Callable[[Array], Array] | None, Function()] = field(
        default=None, kw_only=True
    )
    convex: Annotated[bool, Flag()] = field(default=True, kw_only=True)
    _f: Objective = field(init=False, repr=False)

    def validate(self) -> None:
        if isinstance(self.function, Objective):
            if self.derivative is not None:
                raise InputError("derivative: an objective brings its own")
            f = self.function
        elif self.derivative is None:
            raise InputError("derivative: a Python function needs one")
        else:
            f = CustomObjective(self.function, self.derivative, on=self.on, name=self.label)
        if f.target not in (self.target, _SAME_ENTRIES):
            raise InputError(f"function: is on {f.target!r}, but the set is on {self.target!r}")
        if f.robust != "nominal":
            raise InputError("function: say `robust` of the set, not of its function")
        if isinstance(f, Denoiser):
            raise InputError("function: a denoiser has no value, so no level to stay below")
        if f.through is not None:
            raise InputError("function: give `through` to the set, not to its function")
        if f.factor < 0:
            raise InputError(f"function: this {f.kind!r} is raised, so has no level to stay below")
        object.__setattr__(self, "_f", f)

    def bound(self, region: Region) -> Self:
        term = super().bound(region)
        with within("function"):
            object.__setattr__(term, "_f", self._f.bound(region))
        return term

    def to_tree(self) -> Tree:
        inner: Any = self._f.value
        if OBJECTIVES.entries().get(self._f.kind) is type(self._f):
            inner = {k: v for k, v in self._f.to_tree().items() if k not in _OUTER_KEYS}
        return super().to_tree() | {"function": inner}

    @property
    def objective(self) -> Objective:
        """`function`, as an objective on the entries of the set."""
        return self._f

    @property
    def is_convex(self) -> bool:
        return self.convex and self._f.is_convex

    def support(self, w: Array) -> tuple[Array, float]:
        """If f(z) >= <v, z> + offset, then <v, z> <= level - offset on the set."""
        multiplier = self._f.multiplier(w, self.level)
        if 0 < multiplier < math.inf and (plane := self._f.minorant(0 * w, w / multiplier)):
            return multiplier * plane[0], multiplier * (self.level - plane[1])
        return np.zeros(len(w)), 0.0

    def conic(self, size: int) -> cones.Form | None:
        form = self._f.conic(size)
        if form is None or form.quadratic is not None:
            return None
        room = self.level - form.constant
        if form.squares is None:
            cap = cones.Rows(cones.ORTHANT, sp.csr_array([form.cost]), np.array([room]))
        elif form.cost is None and room >= 0:
            cap = cones.ball(*form.squares, math.sqrt(room))
        else:
            return None
        return replace(form, rows=(*form.rows, cap), cost=None, constant=0.0, squares=None)

    def _subgradient(self, z: Array) -> Array:
        """The gradient a hair away. The zeros that it holds at a kink could cut into the set."""
        hair = _HAIR * (np.abs(z).max() or 1.0) * np.random.default_rng(0).random(z.size)
        return self._f.gradient(z + hair)

    def project(self, z: Array) -> Array:
        """Not the nearest point of the set, but that of a half-space which holds the set."""
        if (excess := self.violation(z)) == 0:
            return z.copy()
        if not math.isfinite(excess) and (nearest := self._nearest(z, 0.0)) is not None:
            return nearest  # outside the function's domain there is no such half-space
        slope = self._subgradient(z)
        squares = float(slope @ slope)
        return z - excess / squares * slope if squares else z.copy()

    def project_into(self, z: Array, margin: float = 0.0) -> None:
        """The nearest point itself, where the function's proximal step has a formula."""
        nearest = self._nearest(z, margin)
        z[:] = self.project(z) if nearest is None else nearest

    def _nearest(self, z: Array, margin: float) -> Array | None:
        """The proximal point of z that lies `margin` inside the level, by a search for its step."""
        from scipy.optimize import brentq

        f = self._f
        if type(f).prox is Objective.prox or isinstance(f, CustomObjective) or not f.is_convex:
            return None
        if not margin and f.value(z) <= self.level:
            return z.copy()
        if f.prox(z, 1.0, None)[1] is not None:  # it is only a few steps of an iteration
            return None

        @cache
        def excess(power: float) -> float:
            point = f.prox(z, step := 10.0**power, None)[0]
            slope = float(np.linalg.norm(z - point)) / step
            return min(f.value(point) + margin * slope - self.level, _OUT_OF_REACH)

        stride = 1 if excess(0) > 0 else -1
        for power in range(stride, stride * _POWERS, stride):
            if (excess(power) > 0) != (excess(0) > 0):
                return f.prox(z, 10.0 ** brentq(excess, power - stride, power), None)[0]
        within_domain = f.prox(z, 10.0**-_POWERS, None)[0]
        return within_domain if f.value(within_domain) <= self.level else None

    def violation(self, z: Array) -> float:
        """By how much the function exceeds the level."""
        return max(self._f.value(z) - self.level, 0.0)

    def distance(self, z: Array) -> float:
        """The distance to some point of the set: never too small, and tight near the set.

        The length of the subgradient step would not do, as it is never too large.
        """
        excess = self.violation(z)
        if excess == math.inf and (nearest := self._nearest(z, 0.0)) is not None:
            return float(np.linalg.norm(nearest - z))
        if excess == 0 or not math.isfinite(excess):
            return excess
        if (inside := self._point_inside(z, excess)) is None:
            return _OUT_OF_REACH
        # A convex function lies below its chord, so it has reached the level where the chord has.
        share = excess / (self.level + excess - self._f.value(inside))
        if not self.is_convex and self.violation(z + share * (inside - z)) > 0:
            share = 1.0
        return share * float(np.linalg.norm(inside - z))

    def _point_inside(self, z: Array, excess: float) -> Array | None:
        """Follow the proximal points of z, on which the projection lies, in ever longer strides."""
        slope, memory = self._subgradient(z), None
        step = excess / (float(slope @ slope) or 1.0)
        for search in range(1, _SEARCHES + 1):
            step *= 2**search
            point, memory = self._f.prox(z, step, memory)
            if self._f.value(point) <= self.level:
                return point
        origin = np.zeros_like(z)
        known = not isinstance(self._f, CustomObjective)  # a user's may not be defined there
        return origin if known and self._f.value(origin) <= self.level else None
