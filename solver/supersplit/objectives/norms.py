"""Norms, and Huber's function, of u = (z - reference) / sigma: priors, and fits to data."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Integer, Number, Tree, Values, Vector
from supersplit.core.kernels import kernel
from supersplit.core.terms import Region
from supersplit.objectives.base import OBJECTIVES, Objective
from supersplit.objectives.sums import best_multiplier

_NEWTON_STEPS = 50  # for a column's length; they rise to it, and usually take under five
_SETTLED = 1e-14  # of that length: a smaller step is rounding


@dataclass(frozen=True, eq=False)
class _Standardised(Objective):
    """h(u). The duals v of the objective are those of h, divided by sigma."""

    floor = 0.0
    defined_everywhere = True
    reference: Annotated[Values, Vector()] = field(default=0.0, kw_only=True)
    sigma: Annotated[Values, Vector()] = field(default=1.0, kw_only=True)

    def validate(self) -> None:
        if ((sigma := np.asarray(self.sigma)) <= 0).any():
            where = f" at index {sigma.argmin()}" if sigma.ndim else ""
            raise InputError(f"sigma: must be positive, but is {sigma.min():g}{where}")

    def to_tree(self) -> Tree:
        """The defaults stay out, so that an earlier release reads the tree too."""
        tree = super().to_tree()
        for key, default in (("reference", 0.0), ("sigma", 1.0)):
            if not np.ndim(tree[key]) and tree[key] == default:
                del tree[key]
        return tree

    @cached_property
    def _is_plain(self) -> bool:
        return not (np.any(self.reference) or np.any(self.sigma != 1))

    def _standard(self, z: Array) -> Array:
        return z if self._is_plain else (z - self.reference) / self.sigma

    @abstractmethod
    def _conjugate(self, p: Array) -> tuple[Array, float]:
        """The nearest point to p at which the conjugate of h is finite, and its value there."""

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        p, conjugate = self._conjugate(self.sigma * (self.gradient(z) if dual is None else dual))
        v = p / self.sigma
        return v, -conjugate - (0.0 if self._is_plain else float(np.sum(v * self.reference)))

    def _affine(self, size: int) -> tuple[sp.csr_array, Array]:
        """(M, c), with u = M z - c."""
        scale = np.full(size, 1 / self.sigma)
        return sp.diags_array(scale, format="csr"), scale * self.reference

    def _room(self, dual: Array, limit: float) -> Array:
        room: Array = np.maximum(limit / self.sigma - np.abs(dual), 0.0)
        return room


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class SquaredNorm(_Standardised):
    """A sum of squares: weighted least squares, or Tikhonov's penalty::

        Σ u²,    u = (z - reference) / sigma

    Its kind is `squared-norm`. `Objective` describes the shared arguments.

    Parameters
    ----------
    reference : float or array, default 0
        What z is compared with, such as the measured data.
    sigma : float or array, default 1
        The scale of each entry, such as its standard deviation. It is above 0.

    Examples
    --------
    Of three measurements of one value, the last is far off. Least squares gives their mean:

    >>> fit = ss.SquaredNorm(reference=[1, 2, 9], on="y")
    >>> ss.solve(ss.Problem(np.ones((3, 1)), objectives=[fit])).x.round(1)
    array([4.])
    """

    kind = "squared-norm"

    def value(self, z: Array) -> float:
        u = self._standard(z)
        return float(u @ u)

    def gradient(self, z: Array) -> Array:
        return 2 / self.sigma * self._standard(z)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        return self.reference + (z - self.reference) / (1 + 2 * step / self.sigma**2), None

    def _conjugate(self, p: Array) -> tuple[Array, float]:
        return p, float(p @ p) / 4

    def leeway(self, dual: Array) -> Array:
        return np.abs(dual)

    def multiplier(self, w: Array, level: float) -> float:
        return float(np.linalg.norm(self.sigma * w) / np.sqrt(4 * level)) if level > 0 else 0.0

    def conic(self, size: int) -> cones.Form:
        return cones.Form(squares=self._affine(size))


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class L1Norm(_Standardised):
    """The 1-norm: a penalty that favours sparsity, or a fit that ignores outliers::

        Σ |u|,    u = (z - reference) / sigma

    Its kind is `l1`. `Objective` describes the shared arguments.

    Parameters
    ----------
    reference : float or array, default 0
        What z is compared with, such as the measured data.
    sigma : float or array, default 1
        The scale of each entry. It is above 0.

    Examples
    --------
    Of three measurements of one value, the last is far off. This fit gives their median:

    >>> fit = ss.L1Norm(reference=[1, 2, 9], on="y")
    >>> ss.solve(ss.Problem(np.ones((3, 1)), objectives=[fit])).x.round(1)
    array([2.])
    """

    kind = "l1"

    @property
    def smooth(self) -> bool:
        return False

    @property
    def is_one_norm(self) -> bool:
        return self._is_plain

    def value(self, z: Array) -> float:
        return float(np.abs(self._standard(z)).sum())

    def gradient(self, z: Array) -> Array:
        return np.sign(self._standard(z)) / self.sigma

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        reach = step / self.sigma
        return np.clip(self.reference, z - reach, z + reach), None

    def _conjugate(self, p: Array) -> tuple[Array, float]:
        return np.clip(p, -1, 1), 0.0

    def leeway(self, dual: Array) -> Array:
        return self._room(dual, 1.0)

    def multiplier(self, w: Array, level: float) -> float:
        return float(np.abs(self.sigma * w).max())

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, float(np.abs(d / self.sigma).sum())

    def conic(self, size: int) -> cones.Form:
        return cones.sum_of_sizes(*self._affine(size))


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class Huber(_Standardised):
    """Huber's function: least squares that gives outliers less weight::

        Σ h(u),    u = (z - reference) / sigma

        h(u) = u² / 2             if |u| ≤ t
               t (|u| - t / 2)    otherwise

    Its kind is `huber`. `Objective` describes the shared arguments.

    Parameters
    ----------
    threshold : float, default 1
        The t at which h turns from quadratic to linear. It is above 0.
    reference : float or array, default 0
        What z is compared with, such as the measured data.
    sigma : float or array, default 1
        The scale of each entry, such as its standard deviation. It is above 0.

    References
    ----------
    P. J. Huber, "Robust estimation of a location parameter", Annals of Mathematical Statistics 35,
    1964.

    Examples
    --------
    Of three measurements of one value, the last is far off:

    >>> fit = ss.Huber(2, reference=[1, 2, 9], on="y")
    >>> ss.solve(ss.Problem(np.ones((3, 1)), objectives=[fit])).x.round(1)
    array([2.5])
    """

    kind = "huber"
    threshold: Annotated[float, Number(above=0)] = 1.0

    def value(self, z: Array) -> float:
        u = self._standard(z)
        inner = np.clip(u, -self.threshold, self.threshold)
        return float(inner @ (u - inner / 2))

    def gradient(self, z: Array) -> Array:
        return np.clip(self._standard(z), -self.threshold, self.threshold) / self.sigma

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        reach = step * self.threshold / self.sigma
        quadratic = self.reference + (z - self.reference) / (1 + step / self.sigma**2)
        return np.clip(quadratic, z - reach, z + reach), None

    def _conjugate(self, p: Array) -> tuple[Array, float]:
        p = np.clip(p, -self.threshold, self.threshold)
        return p, float(p @ p) / 2

    def leeway(self, dual: Array) -> Array:
        return self._room(dual, self.threshold)

    def multiplier(self, w: Array, level: float) -> float:
        return best_multiplier(self, w, level)

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, self.threshold * float(np.abs(d / self.sigma).sum())

    def conic(self, size: int) -> cones.Form:
        """The least of q^2 / 2 + t |u - q| over q. The extra variables are q and |u - q|."""
        (matrix, center), own, t = self._affine(size), cones.identity(size), self.threshold
        outer = cones.sum_of_sizes(sp.hstack([matrix, -own], format="csr"), center)

        def lift(z: Array) -> Array:
            inner = np.clip(u := self._standard(z), -t, t)
            return np.concatenate([inner, np.abs(u - inner)])

        squares = math.sqrt(0.5) * sp.eye_array(size, 3 * size, k=size), np.zeros(size)
        cost = np.repeat([0.0, 0.0, t], size)
        return replace(outer, extra=2 * size, cost=cost, squares=squares, lift=lift)


@kernel
def _shrink(u: Array, reach: Array) -> None:
    """Overwrite each column u with the p of least |p| + the sum of (p - u)^2 / (2 reach).

    That is p = u t / (t + reach), where t = |p| solves |u / (t + reach)| = 1. Newton's method on
    the inverse of that norm rises from 0 to the root (More and Sorensen, SISSC 4, 1983).
    """
    for column in range(u.shape[1]):
        length = 0.0
        for _ in range(_NEWTON_STEPS):
            squares = slope = 0.0
            for row in range(u.shape[0]):
                square = (u[row, column] / (length + reach[row, column])) ** 2
                squares += square
                slope += square / (length + reach[row, column])
            rise = (math.sqrt(squares) - 1) * squares / slope
            if not rise > _SETTLED * length:
                break
            length += rise
        for row in range(u.shape[0]):
            u[row, column] *= length / (length + reach[row, column])


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class GroupNorm(_Standardised):
    """A sum of 2-norms, which favours whole groups of entries being 0::

        Σⱼ ‖column j of U‖₂,    U = ((z - reference) / sigma).reshape(components, -1)

    Through `FiniteDifferences`, with a component for each axis, this is the total variation. Its
    kind is `group-norm`. `Objective` describes the shared arguments.

    Parameters
    ----------
    components : int
        The number of entries in a group. It must divide n.
    reference : float or array, default 0
        What z is compared with.
    sigma : float or array, default 1
        The scale of each entry. It is above 0.

    Examples
    --------
    The groups here are (3, 4) and (0, 1):

    >>> ss.GroupNorm(2, on="x").value(np.array([3.0, 0.0, 4.0, 1.0]))
    6.0
    """

    kind = "group-norm"
    components: Annotated[int, Integer(least=1)]

    def bound(self, region: Region) -> Self:
        if region.size % self.components:
            raise InputError(
                f"components: {region.size} entries do not make {self.components} equal rows"
            )
        return super().bound(region)

    @property
    def smooth(self) -> bool:
        return False

    def _rows(self, z: Array) -> Array:
        return z.reshape(self.components, -1)

    def _lengths(self, u: Array) -> Array:
        lengths: Array = np.sqrt(np.einsum("ij,ij->j", self._rows(u), self._rows(u)))
        return lengths

    def value(self, z: Array) -> float:
        return float(self._lengths(self._standard(z)).sum())

    def gradient(self, z: Array) -> Array:
        lengths = self._lengths(u := self._standard(z))
        return (self._rows(u) / np.where(lengths, lengths, 1.0)).reshape(-1) / self.sigma

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        u, reach = self._rows(self._standard(z)), step / self.sigma**2
        if isinstance(reach, np.ndarray):
            _shrink(u := u.copy(), self._rows(reach))
        else:
            u = u * (1 - reach / np.maximum(self._lengths(u), reach))
        p = u.reshape(-1)
        return p if self._is_plain else self.reference + self.sigma * p, None

    def _conjugate(self, p: Array) -> tuple[Array, float]:
        return (self._rows(p) / np.maximum(self._lengths(p), 1.0)).reshape(-1), 0.0

    def leeway(self, dual: Array) -> Array:
        room = np.maximum(1 - self._lengths(self.sigma * dual), 0.0) / math.sqrt(self.components)
        return np.tile(room, self.components) / self.sigma

    def multiplier(self, w: Array, level: float) -> float:
        return float(self._lengths(self.sigma * w).max())

    def recession(self, d: Array) -> tuple[Array, float]:
        return d, float(self._lengths(d / self.sigma).sum())

    def conic(self, size: int) -> cones.Form:
        """For each column, a cone of its own t and its entries."""
        (matrix, center), count = self._affine(size), size // self.components
        order = np.arange(count + size).reshape(-1, count).T.reshape(-1)
        stacked = sp.block_array([[None, -cones.identity(count)], [matrix, None]], format="csr")
        rows = cones.Rows(
            self.components + 1, stacked[order], np.r_[np.zeros(count), center][order]
        )
        cost = np.repeat([0.0, 1.0], [size, count])
        return cones.Form((rows,), count, cost, lift=lambda z: self._lengths(self._standard(z)))
