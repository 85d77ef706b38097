"""What the solver asks of a set."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from supersplit.core.curvature import Curvature
from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Flag, Function
from supersplit.core.spec import Registry
from supersplit.core.terms import Term


@dataclass(frozen=True, eq=False)
class Set(Term, ABC):
    """The base of all constraints: a closed set that some entries of x or y must lie in.

    In the formulas, z stands for those entries and n for their number. A parameter of the type
    `float or array` takes one number for all entries, or one for each, flat or in the shape of
    their grid. A constraint has the same keys in Python, in a problem file and on the wire.

    Parameters
    ----------
    on : str or Block
        The entries z: "x", "y", a `Block`, or the name of one of the problem's blocks.
    name : str, optional
        The constraint's key in a result. The default is its kind and its entries, as in "box:y",
        followed by "#2" and so on where that would repeat.
    through : matrix or Operator, optional
        With an L given here, L z must lie in the set. The set's vectors, grid, violation and
        multipliers are then those of L z. The solver puts the rows of L under those of A, so the
        distance counts on the side of y even if z is a part of x. `Result.y` is still A x alone.
    robust : str, default "nominal"
        In which of the problem's scenarios a constraint on y must hold. With "nominal" it holds
        for A. With "expected" it holds for the mean of y, weighted by the probabilities. With
        "worst" or "voxelwise" it holds in every scenario. Its multipliers then list its entries in
        one scenario after another. A constraint with `through` can only be nominal.

    Notes
    -----
    The option `tolerance` applies to the distance from the sets. `Result.violations` has each
    constraint's distance too, unless its class names another measure.

    With a set that is not convex, `feasible` means what it always does. But the methods may stall
    though a solution exists, and the start can decide the outcome, so try several `starts`.
    `infeasible` is then proved only if the convex sets conflict by themselves, or by counting.

    For a set of your own, `CustomSet` takes a function. Or write a subclass: a frozen dataclass
    with the method `project`. Its methods get flat float64 arrays, and must not change them.
    The others are optional: `is_convex` is true by default, `support` lets the set take part in
    bounds and certificates, `recession` in rays, and `conic` in the interior-point method, HiGHS
    and Clarabel. `curvature` gives exact Newton steps. `is_met` and `inset` make a count hold
    exactly.

    Only a registered kind can be saved in a problem file or sent to a server. To add one, put the
    class in a module of `supersplit/sets/`, and decorate it with `SETS.register`.

    Examples
    --------
    Neighbouring entries of x may differ by 1 at most:

    >>> gentle = ss.Box(-1, 1, on="x", through=np.diff(np.eye(3), axis=0), name="gentle")
    >>> ends = ss.Box([0, 2], [0, 2], on="y")
    >>> ss.solve(ss.Problem([[1, 0, 0], [0, 0, 1]], [gentle, ends])).x[1:].round(2)
    array([1., 2.])

    A subclass declares each key with its check:

    >>> from dataclasses import dataclass
    >>> from typing import Annotated
    >>> from supersplit.core.fields import Number
    >>> @dataclass(frozen=True, eq=False)
    ... class Flat(ss.Set):
    ...     kind = "flat"
    ...     least: Annotated[float, Number()]
    ...
    ...     def project(self, z):
    ...         return np.full_like(z, max(z.mean(), self.least))
    >>> ss.solve(ss.Problem(np.diag([1.0, 2.0]), [Flat(4, on="y")])).x.round(2)
    array([4., 2.])
    """

    kind = "custom"

    @abstractmethod
    def project(self, z: Array) -> Array:
        """A nearest point of the set, as a new array."""

    def project_into(self, z: Array, margin: float = 0.0) -> None:
        """Overwrite z with its projection. A set with an interior may go `margin` further in."""
        z[:] = self.project(z)

    @property
    def is_convex(self) -> bool:
        return True

    def distance(self, z: Array) -> float:
        return float(np.linalg.norm(z - self.project(z)))

    def curvature(self, z: Array) -> Curvature | None:
        """The second derivative of half the squared distance, at a z outside the set.

        If it is None, Newton steps estimate it.
        """
        return None

    def violation(self, z: Array) -> float:
        """The worst single excess."""
        return self.distance(z)

    def support(self, w: Array) -> tuple[Array, float]:
        """A vector v near w, and a finite upper bound of <v, z> over the set.

        Bounds and certificates are built from these. v = 0 is always valid, and leaves the set
        out of the proof.
        """
        return np.zeros_like(w), 0.0

    def recession(self, d: Array) -> Array:
        """A direction near d along which no point ever leaves the set. 0 is always valid."""
        return np.zeros_like(d)

    def is_met(self, z: Array) -> bool:
        """False if the set is judged by counting and z fails the count, however near it lies."""
        return True

    def inset(self, margin: float) -> Self:
        """The set to iterate on when points within `margin` of it will be accepted.

        A set that is judged by counting, so that near is not enough, moves its threshold inward.
        """
        return self


SETS: Registry[Set] = Registry("constraint kind", "supersplit.sets")


@dataclass(frozen=True, eq=False)
class CustomSet(Set):
    """A set of your own, given by its projection::

        projection(z) = z

    It cannot be saved in a problem file or sent to a server, and it takes no part in a proved
    bound or a certificate. `Set` describes the shared arguments.

    Parameters
    ----------
    projection : callable
        Takes a flat float64 array, and returns a nearest point of the set.
    convex : bool, default True
        Whether the set is convex.

    Examples
    --------
    >>> whole = ss.CustomSet(np.round, convex=False, on="x")
    >>> ss.solve(ss.Problem([[1.0]], [whole, ss.Box(1.8, 2.4, on="y")])).x.round(2)
    array([2.])
    """

    projection: Annotated[Callable[[Array], Array], Function()]
    convex: Annotated[bool, Flag()] = True

    @property
    def is_convex(self) -> bool:
        return self.convex

    def project(self, z: Array) -> Array:
        nearest = np.array(self.projection(z.copy()), dtype=np.float64).reshape(-1)
        if nearest.size != z.size or not np.isfinite(nearest).all():
            raise InputError(f"{self.label}: the projection must return {z.size} finite values")
        return nearest
