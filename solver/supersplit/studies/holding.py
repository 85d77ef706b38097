"""The sets that keep an objective near what it has reached, while later ones are lowered."""

from dataclasses import dataclass, field

import numpy as np

from supersplit.core.fields import Array
from supersplit.core.terms import Region
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.model.scenarios import in_every_scenario
from supersplit.objectives.base import Objective
from supersplit.objectives.deviation import SquaredDeviation, SquaredOverdose, SquaredUnderdose
from supersplit.objectives.eud import EUD
from supersplit.objectives.robust import Expected, Worst
from supersplit.sets.base import Set
from supersplit.sets.box import Box
from supersplit.sets.eud import EUDBound
from supersplit.sets.linear import HalfSpace
from supersplit.sets.sublevel import Sublevel
from supersplit.studies.expansion import in_one_scenario
from supersplit.studies.terms import unused

_SQUARES = SquaredDeviation, SquaredOverdose, SquaredUnderdose


@dataclass(frozen=True, eq=False)
class Wish:
    """One objective, in its own units; or the weighted sum of several linear ones."""

    members: tuple[Placed[Objective], ...]

    @property
    def names(self) -> list[str]:
        return [placed.name for placed in self.members]

    @property
    def factor(self) -> float:
        """What multiplies `value` in the sum that is lowered."""
        return self.members[0].term.factor if len(self.members) == 1 else 1.0

    def value(self, values: dict[str, float]) -> float:
        return sum(p.term.factor / self.factor * values[p.name] for p in self.members)

    def held(
        self, model: Model, limit: float, options: Options, folded: bool = True
    ) -> Placed[Set] | None:
        """The set on which its value is no worse than `limit`. None if that is everywhere.

        If `folded`, a linear objective on y is held by a half-space on x.
        """
        name = unused("held " + " + ".join(self.names), model)
        term, region = self.members[0].term, self.members[0].region
        if isinstance(term, Worst):
            return self._in_every_scenario(model, name, limit, options)
        if term.is_linear and model.operator.exact_adjoint and folded:
            return self._halfspace(model, name, limit)
        held: Set
        tolerance = options.tolerance or 0.0
        if term.is_linear:
            normal, offset = term.tangent(np.zeros(region.size))
            if not normal.any():
                return None
            held = HalfSpace(normal, term.sign * limit - offset, on=term.on)
        elif isinstance(term, _SQUARES) and (radius := (limit * region.size) ** 0.5) <= tolerance:
            # So thin a shell has no interior to speak of, and unbounded multipliers.
            lower, upper = (
                term.reference + side * (radius if term.side != -side else np.inf)
                for side in (-1, 1)
            )
            held = Box(lower, upper, on=term.on)
        elif isinstance(term, EUD) and term.sign > 0 and limit <= tolerance:
            # An EUD has a kink at 0. No entry exceeds it by more than this factor.
            held = Box(upper=max(limit, 0.0) * region.size ** (1 / term.exponent), on=term.on)
        elif isinstance(term, EUD) and limit > 0:
            held = EUDBound(term.exponent, *((None, limit)[:: int(term.sign)]), on=term.on)
        elif isinstance(term, EUD):
            return None
        elif isinstance(term, Expected):
            held = Sublevel(term.lowered, term.sign * limit, on=term.on)
        else:
            held = Sublevel(term, limit, on=term.on)
        return Placed(name, held.bound(region), region)

    def _in_every_scenario(
        self, model: Model, name: str, limit: float, options: Options
    ) -> Placed[Set] | None:
        one, region, probabilities = in_one_scenario(self.members)
        held = Wish((one,)).held(model, limit, options, folded=False)
        return held and Placed(
            name, in_every_scenario(held.term, one.region, probabilities), region
        )

    def multiplier(self, held: Placed[Set], subgradients: dict[str, Array]) -> dict[str, Array]:
        """That which takes the place of its gradient in the Lagrangian, if that is known."""
        if isinstance(held.term, _Folded):
            return {held.name: np.asarray(held.term.normal)}
        first = self.members[0]
        if len(self.members) > 1:
            return {}
        known = subgradients.get(first.name)
        return {} if known is None else {held.name: first.term.weight * known}

    def _halfspace(self, model: Model, name: str, limit: float) -> Placed[Set] | None:
        """On x, so that it brings no rows of A into a working set."""
        slopes = {"x": np.zeros(model.x.size), "y": np.zeros(model.y.size)}
        offset = self.factor * limit
        for placed in self.members:
            slope, constant = placed.term.tangent(np.zeros(placed.region.size))
            slopes[placed.region.space][placed.region.index] += placed.term.weight * slope
            offset -= placed.term.weight * constant
        normal = slopes["x"] + model.operator.rmatvec(slopes["y"])
        if not normal.any():
            return None
        length = sum(float(slope @ slope) for slope in slopes.values()) ** 0.5
        held = _Folded(normal, offset, length=length, on="x")
        return Placed(name, held, Region("x", "x", slice(None), model.x.size))


@dataclass(frozen=True, eq=False)
class _Folded(HalfSpace):
    """A half-space of (x, A x) whose normal has this `length`. Distances are measured there."""

    length: float = field(kw_only=True)

    def distance(self, z: Array) -> float:
        return max(float(np.dot(self.normal, z)) - self.offset, 0.0) / self.length


def wishes(model: Model, objectives: list[Placed[Objective]]) -> list[Wish]:
    """Linear objectives that have no goal are held together, as their sum. So are composites."""
    summed = tuple(
        placed
        for placed in objectives
        if placed.term.is_linear and placed.term.goal is None and model.operator.exact_adjoint
    )
    composite = tuple(p for p in objectives if isinstance(p.term, Worst) and p.term.composite)
    alone = [(placed,) for placed in objectives if placed not in (*summed, *composite)]
    return [Wish(members) for members in (summed, composite, *alone) if members]
