"""The likelihood of counted events, as in emission tomography."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.special import kl_div, xlogy

from supersplit.core.curvature import Curvature
from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Values, Vector
from supersplit.objectives.base import OBJECTIVES, Objective
from supersplit.objectives.sums import best_multiplier


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class Poisson(Objective):
    """The fit to counted events, as in emission tomography::

        Σ (m - c + c log(c / m)),    m = z + background,  c = counts

    This Kullback-Leibler divergence is the negative log-likelihood of Poisson counts, less its
    least value. It is infinite unless m > 0 where c > 0, and m ≥ 0 elsewhere. Its kind is
    `poisson`. `Objective` describes the shared arguments.

    Parameters
    ----------
    counts : float or array
        The measured counts, at least 0.
    background : float or array, default 0
        The expected counts from other sources, such as scatter, at least 0.

    References
    ----------
    L. A. Shepp and Y. Vardi, "Maximum likelihood reconstruction for emission tomography", IEEE
    Transactions on Medical Imaging 1, 1982.

    Examples
    --------
    One source is counted for 1 second and for 3 seconds:

    >>> fit = ss.Poisson([7, 13], on="y")
    >>> ss.solve(ss.Problem([[1], [3]], [ss.Box(lower=0, on="x")], [fit])).x.round(1)
    array([5.])
    """

    kind = "poisson"
    floor = 0.0
    counts: Annotated[Values, Vector()]
    background: Annotated[Values, Vector()] = 0.0

    def validate(self) -> None:
        for name in ("counts", "background"):
            values = np.asarray(getattr(self, name))
            if (values < 0).any():
                where = f" at index {values.argmin()}" if values.ndim else ""
                raise InputError(f"{name}: must not be negative, but is {values.min():g}{where}")

    def value(self, z: Array) -> float:
        with np.errstate(over="ignore"):
            total = float(kl_div(self.counts, z + self.background).sum())
        return max(total, 0.0) if np.isfinite(total) else np.inf

    def gradient(self, z: Array) -> Array:
        """1 - c / m. That is 1 on the domain's edge where c = 0; outside the domain it is 0."""
        means = z + self.background
        inside = np.where(np.greater(self.counts, 0), means > 0, means >= 0)
        with np.errstate(over="ignore"):
            return np.where(inside, 1 - self.counts / np.where(means > 0, means, 1.0), 0.0)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        """The larger root of m^2 - (z + background - step) m - step c, with no cancellation."""
        middle = (z + self.background - step) / 2
        product = step * self.counts
        far = np.abs(middle) + np.hypot(middle, np.sqrt(product))
        means = np.where(middle >= 0, far, product / np.where(far > 0, far, 1.0))
        # A mean far smaller than the background would round to the edge, where the value is inf.
        edge = np.negative(self.background)
        least = np.where(np.greater(self.counts, 0), np.nextafter(edge, np.inf), edge)
        return np.maximum(means + edge, least), None

    def curvature(self, z: Array) -> Curvature:
        means = z + self.background
        return Curvature(self.counts / np.where(means > 0, means, np.inf) ** 2)

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        v = self.gradient(z) if dual is None else np.minimum(dual, 1.0)
        return v, float(np.sum(xlogy(self.counts, 1 - v) + v * self.background))

    def leeway(self, dual: Array) -> Array:
        return np.maximum(1 - dual, 0.0)

    def multiplier(self, w: Array, level: float) -> float:
        return max(best_multiplier(self, w, level), float(w.max()))  # no slope is above 1
