"""An objective of each entry's worst value over the scenarios."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Values
from supersplit.objectives.average_deviation import EUDDeviation, MeanDeviation
from supersplit.objectives.base import Objective
from supersplit.objectives.deviation import (
    DoseVolumePenalty,
    SquaredDeviation,
    SquaredOverdose,
    SquaredUnderdose,
)
from supersplit.objectives.eud import EUD
from supersplit.objectives.robust import OverScenarios

SQUARES = SquaredDeviation, SquaredOverdose, SquaredUnderdose
_PROX_PASSES = 5  # times the scenarios: each pass cuts the error by a factor of e or more


def worse_side(term: Objective, size: int) -> Values:
    """1 where a higher entry is worse and -1 where a lower one is. Raises InputError if neither."""
    match term:
        case _ if term.is_linear:
            return np.where(term.tangent(np.zeros(size))[0] < 0, -1.0, 1.0)
        case EUD():
            return term.sign
        case DoseVolumePenalty():
            return term.quota.sign
        case MeanDeviation() | EUDDeviation() if term.reference <= 0:
            return 1.0
    raise InputError(
        f"no single value of an entry is the worst for this {term.kind!r}, so it cannot be "
        "'voxelwise'; use 'worst' or 'composite'"
    )


@dataclass(frozen=True, eq=False)
class _Voxelwise(OverScenarios):
    @property
    def smooth(self) -> bool:
        return False

    def _only_at(self, badness: Array, values: Array) -> Array:
        """Each entry's value in its worst scenario, and 0 in the others."""
        whole = np.zeros_like(badness)
        np.put_along_axis(whole, badness.argmax(axis=0)[None], values[None], axis=0)
        return whole.reshape(-1)

    def _below(self, sides: Values) -> sp.csr_array:
        """The rows sides * z - t, for an extra variable t of each entry."""
        count, size = self.probabilities.size, self.region.size
        own = sp.diags_array(np.tile(np.broadcast_to(sides, size), count).astype(float))
        return sp.hstack([own, -sp.vstack([cones.identity(size)] * count)], format="csr")


@dataclass(frozen=True, eq=False)
class VoxelwiseSquares(_Voxelwise):
    """The mean, over the entries, of the greatest squared excess that each has in any scenario."""

    inner: SquaredDeviation | SquaredOverdose | SquaredUnderdose
    defined_everywhere = True

    def _excess(self, z: Array) -> Array:
        return self.inner.excess(self.each(z))

    def _worst(self, z: Array) -> Array:
        worst: Array = np.abs(self._excess(z)).max(axis=0)
        return worst

    def _counted(self, w: Array) -> Array:
        w, side = self.each(w), self.inner.side
        return np.where(side * w > 0, w, 0.0) if side else w

    def value(self, z: Array) -> float:
        return float(np.mean(self._worst(z) ** 2))

    def gradient(self, z: Array) -> Array:
        sizes = np.abs(excess := self._excess(z))
        slopes = self._only_at(sizes, 2 / self.region.size * sizes.max(axis=0))
        return slopes * np.sign(excess).reshape(-1)

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        """An entry's excesses are cut off at one level, which the k greatest of them settle."""
        excess = self._excess(z)
        sums = np.cumsum(np.sort(np.abs(excess), axis=0)[::-1], axis=0)
        counts = np.arange(1, len(sums) + 1)[:, None]
        level = (sums / (counts + 2 * step / self.region.size)).max(axis=0)
        return z - (excess - np.clip(excess, -level, level)).reshape(-1), None

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float]:
        v = self._counted(self.gradient(z) if dual is None else dual)
        sizes = np.abs(v).sum(axis=0)
        offset = np.sum(v * self.inner.reference) + sizes.size / 4 * (sizes @ sizes)
        return v.reshape(-1), -float(offset)

    def leeway(self, dual: Array) -> Array:
        return np.abs(dual)

    def multiplier(self, w: Array, level: float) -> float:
        sizes = np.abs(self._counted(w)).sum(axis=0)
        return float(sizes @ sizes * sizes.size / level) ** 0.5 / 2 if level > 0 else 0.0

    def recession(self, d: Array) -> tuple[Array, float]:
        return d - self._counted(d).reshape(-1), 0.0

    def conic(self, size: int) -> cones.Form:
        own = self.region.size
        reference = np.tile(np.broadcast_to(self.inner.reference, own), self.probabilities.size)
        sides = (self.inner.side,) if self.inner.side else (1, -1)
        rows = tuple(cones.Rows(cones.ORTHANT, self._below(s), s * reference) for s in sides)
        squares = own**-0.5 * sp.eye_array(own, size + own, k=size), np.zeros(own)
        return cones.Form(rows, own, squares=squares, lift=self._worst)


@dataclass(frozen=True, eq=False)
class VoxelwiseMonotone(_Voxelwise):
    """f of each entry's highest value, or of its lowest where that is the worse."""

    @cached_property
    def _sides(self) -> Values:
        return worse_side(self.inner, self.region.size)

    def validate(self) -> None:
        worse_side(self.inner, self.region.size)

    def _badness(self, z: Array) -> Array:
        return self._sides * self.each(z)

    def _worst(self, z: Array) -> Array:
        worst: Array = self._sides * self._badness(z).max(axis=0)
        return worst

    def value(self, z: Array) -> float:
        return self.inner.value(self._worst(z))

    def gradient(self, z: Array) -> Array:
        return self._only_at(self._badness(z), self.inner.gradient(self._worst(z)))

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        """The entries are cut off at levels t, which proximal gradient steps on f(t) find."""
        badness, sides, count = self._badness(z), self._sides, self.probabilities.size
        t = self._worst(z) if memory is None else memory
        for _ in range(_PROX_PASSES * count):
            pull = np.maximum(badness - sides * t, 0).mean(axis=0)
            t = self.inner.prox(t + sides * pull, step / count, None)[0]
        return (sides * np.minimum(badness, sides * t)).reshape(-1), t

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float] | None:
        """A minorant of f, whose slope at each entry is shared out among the scenarios."""
        pulls = np.maximum(self._badness(self.sign * self.gradient(z) if dual is None else dual), 0)
        total = pulls.sum(axis=0)
        plane = self.inner.minorant(self._worst(z), None if dual is None else self._sides * total)
        if plane is None or (self._sides * plane[0] < 0).any():
            return None
        shares = np.divide(pulls, total, out=np.full_like(pulls, 1 / len(pulls)), where=total > 0)
        return (shares * plane[0]).reshape(-1), plane[1]

    def multiplier(self, w: Array, level: float) -> float:
        return self.inner.multiplier(self._sides * self._badness(w).clip(0).sum(axis=0), level)

    def conic(self, size: int) -> cones.Form | None:
        if not self.inner.is_linear or (form := self.inner.conic(self.region.size)) is None:
            return None
        assert form.cost is not None
        return replace(
            form,
            rows=(cones.Rows(cones.ORTHANT, self._below(self._sides), np.zeros(size)),),
            extra=self.region.size,
            cost=np.r_[np.zeros(size), np.abs(form.cost)],
            lift=lambda z: self._badness(z).max(axis=0),
        )
