"""Each set with its bounds eased: the points whose `violation` of it is at most a given excess."""

import math
from dataclasses import dataclass, replace

import numpy as np

from supersplit.core.fields import Array
from supersplit.model.model import Placed
from supersplit.sets.ball import Ball
from supersplit.sets.base import Set
from supersplit.sets.box import Box
from supersplit.sets.dose_volume import DoseVolumeBound
from supersplit.sets.eud import EUDBound
from supersplit.sets.linear import LinearSet, MeanBound, Slab
from supersplit.sets.monitor_units import MinimumMonitorUnits
from supersplit.sets.robust import InEveryScenario, InExpectation
from supersplit.sets.sublevel import Sublevel


def eased(placed: Placed[Set], excess: float) -> Placed[Set]:
    term, region = placed.term, placed.region
    return replace(placed, term=_eased(term, region.size, excess).bound(region))


def _eased(term: Set, size: int, excess: float) -> Set:
    match term:
        case Box():
            return replace(term, lower=term.lower - excess, upper=term.upper + excess)
        case InEveryScenario() | InExpectation():
            own = Placed("", term.inner, term.region)
            return replace(term, inner=eased(own, excess).term)
        case Ball():
            return replace(term, radius=term.radius + excess)
        case Sublevel():
            return replace(term, level=term.level + excess)
        case DoseVolumeBound():
            return replace(term, dose=term.dose + term.quota.sign * excess)
        case EUDBound() if term.exponent > 1 and term.upper:
            return replace(term, upper=term.upper + excess)
        case EUDBound() if term.exponent < 1 and term.lower:
            least = term.lower - excess
            return replace(term, lower=least) if least > 0 else Box(0.0, on=term.on)
    if form := linear_form(term, size):
        normal, low, high = form
        lower, upper = (b if math.isfinite(b) else None for b in (low - excess, high + excess))
        return Slab(normal, lower, upper, on=term.on)
    return _Near(term, excess, on=term.on)


def linear_form(term: Set, size: int) -> tuple[Array, float, float] | None:
    """(normal, low, high) of a set that bounds one linear form, in the units of its violation."""
    if isinstance(term, EUDBound) and term.exponent == 1:
        term = MeanBound(term.lower, term.upper, on=term.on)
    if not isinstance(term, LinearSet):
        return None
    normal, low, high = term.form(size)
    unit = 1.0 if isinstance(term, MeanBound) else float(np.linalg.norm(normal))
    return normal / unit, low / unit, high / unit


@dataclass(frozen=True, eq=False)
class _Near(Set):
    """The points within `reach` of a set: in the 2-norm, or for monitor units entry by entry."""

    inner: Set
    reach: float

    @property
    def is_convex(self) -> bool:
        return self.inner.is_convex

    def project(self, z: Array) -> Array:
        nearest = self.inner.project(z)
        if isinstance(self.inner, MinimumMonitorUnits):
            return np.clip(z, nearest - self.reach, nearest + self.reach)
        length = float(np.linalg.norm(z - nearest))
        return z.copy() if length <= self.reach else nearest + self.reach / length * (z - nearest)

    def support(self, w: Array) -> tuple[Array, float]:
        v, most = self.inner.support(w)
        order = 1 if isinstance(self.inner, MinimumMonitorUnits) else 2
        return v, most + self.reach * float(np.linalg.norm(v, order))
