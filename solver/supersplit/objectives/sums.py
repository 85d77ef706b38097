"""A weighted sum of objectives as one objective, so that a set can hold it to a level."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.fields import Array, IndexArray
from supersplit.objectives.base import Objective

_REACH = 10.0  # in powers of e: how far from its first guess a multiplier is sought


@dataclass(frozen=True, eq=False)
class Sum(Objective):
    """Σ weight * sign * f(z[at]) over the `parts` (weight, f, at), whose f are bound."""

    parts: tuple[tuple[float, Objective, IndexArray], ...]

    @property
    def is_convex(self) -> bool:
        return all(f.is_convex for _, f, _ in self.parts)

    @property
    def is_linear(self) -> bool:
        return all(f.is_linear for _, f, _ in self.parts)

    @property
    def smooth(self) -> bool:
        return all(f.smooth for _, f, _ in self.parts)

    @cached_property
    def _disjoint(self) -> bool:
        return bool(np.bincount(np.concatenate([at for _, _, at in self.parts])).max() == 1)

    def value(self, z: Array) -> float:
        return sum(weight * f.sign * f.value(z[at]) for weight, f, at in self.parts)

    def gradient(self, z: Array) -> Array:
        gradient = np.zeros(z.size)
        for weight, f, at in self.parts:
            gradient[at] += weight * f.sign * f.gradient(z[at])
        return gradient

    def prox(self, z: Array, step: float, memory: Array | None) -> tuple[Array, Array | None]:
        if not self._disjoint:
            return super().prox(z, step, memory)
        point = z.copy()
        for weight, f, at in self.parts:
            point[at] = f.prox(z[at], step * weight * f.sign, None)[0]
        return point, None

    def minorant(self, z: Array, dual: Array | None) -> tuple[Array, float] | None:
        """Where parts overlap, each takes as much as it can of what the earlier ones leave."""
        slope, offset = np.zeros(z.size), 0.0
        for weight, f, at in sorted(self.parts, key=lambda part: not part[1].is_linear):
            plane = f.minorant(z[at], None if dual is None else (dual[at] - slope[at]) / weight)
            if plane is None:
                return None
            slope[at] += weight * plane[0]
            offset += weight * plane[1]
        return slope, offset

    def multiplier(self, w: Array, level: float) -> float:
        return super().multiplier(w, level) if self.is_linear else best_multiplier(self, w, level)

    def conic(self, size: int) -> cones.Form | None:
        forms = [form for _, f, at in self.parts if (form := f.conic(at.size))]
        if len(forms) < len(self.parts) or any(form.quadratic is not None for form in forms):
            return None
        whole, first = cones.identity(size + sum(form.extra for form in forms)), size
        rows, cost, constant, squares, targets = [], np.zeros(whole.shape[0]), 0.0, [], []
        for (weight, _, at), form in zip(self.parts, forms, strict=True):
            pick = whole[np.r_[at, first : (first := first + form.extra)]]
            rows += [replace(own, matrix=own.matrix @ pick) for own in form.rows]
            constant += weight * form.constant
            if form.cost is not None:
                cost += weight * (pick.T @ form.cost)
            if form.squares:
                squares.append(weight**0.5 * (form.squares[0] @ pick))
                targets.append(weight**0.5 * form.squares[1])

        def lift(z: Array) -> Array:
            pairs = zip(self.parts, forms, strict=True)
            own = (f.lift(z[at]) if f.lift else np.zeros(f.extra) for (_, _, at), f in pairs)
            return np.concatenate(list(own))

        stacked = (sp.vstack(squares, format="csr"), np.concatenate(targets)) if squares else None
        linear = cost if cost.any() or not squares else None
        return cones.Form(tuple(rows), first - size, linear, constant, stacked, lift=lift)


def best_multiplier(f: Objective, w: Array, level: float) -> float:
    """`Objective.multiplier` by a search along m, in which the bound on <w, z> is convex."""
    from scipy.optimize import minimize_scalar

    def height(log: float) -> float:
        plane = f.minorant(0 * w, w / (m := float(np.exp(log))))
        return m * (level - plane[1]) if plane else 0.0

    if not (level > 0 and w.any()):
        return 0.0
    guess = np.log(np.linalg.norm(w) * (w.size / level) ** 0.5)  # as for a mean square
    found = minimize_scalar(height, bounds=(guess - _REACH, guess + _REACH), method="bounded")
    return float(np.exp(found.x))
