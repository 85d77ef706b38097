"""The dual variables that a method proposes beside x."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array
from supersplit.core.state import State
from supersplit.model.model import Model, Placed, Space
from supersplit.objectives.variation import TotalVariation
from supersplit.sets.box import Box

_SHARED = 0.05  # of a box's multipliers: if less lean on bounds that it shares, its price stands


@dataclass(eq=False)
class Duals(State):
    """At an optimum, those on x and A' times those on y add up to zero.

    The box on x has none here: it takes whatever the others leave.

    Attributes:
        box: the multiplier of the intersection of the boxes on y.
        sets: name -> the multiplier of each other set. A missing one is zero.
        objectives: name -> the objective's dual, at unit weight; see `Objective.minorant`.
        earlier: whether they are those of an earlier solve, whose problem may have differed.
    """

    box: Array
    sets: dict[str, Array] = field(default_factory=dict)
    objectives: dict[str, Array] = field(default_factory=dict)
    earlier: bool = False

    @classmethod
    def of(
        cls, model: Model, multipliers: Mapping[str, Array], subgradients: Mapping[str, Array]
    ) -> "Duals":
        """From a result's, perhaps of a problem with other terms. What does not fit is left out."""
        duals = cls(np.zeros(model.y.size), earlier=True)
        for placed in model.sets():
            if (w := multipliers.get(placed.name)) is None or not _fits(placed, w):
                continue
            if not isinstance(placed.term, Box):
                duals.sets[placed.name] = w
            elif placed.region.space == "y":
                duals.box[placed.region.index] += w
        for objective in model.objectives:
            if (w := subgradients.get(objective.name)) is not None and _fits(objective, w):
                duals.objectives[objective.name] = w
        return duals


def _fits(placed: Placed[Any], w: Array) -> bool:
    """A dual is a vector on the term's entries; that of a total variation has one for each axis."""
    region = placed.region
    if isinstance(getattr(placed.term, "function", placed.term), TotalVariation):
        return w.shape == (region.size, sum(length > 1 for length in region.grid or ()) or 1)
    return w.shape == (region.size,)


def among_boxes(space: Space, multiplier: Array) -> dict[str, Array]:
    """Give each entry of a multiplier on the intersection to the box whose bound it leans on."""
    boxes = [placed for placed in space.sets if isinstance(placed.term, Box)]
    if len(boxes) == 1:
        return {boxes[0].name: multiplier[boxes[0].region.index]}
    left, shares = multiplier.copy(), {}
    for placed in space.sets:
        if isinstance(placed.term, Box):
            at = placed.region.index
            shares[placed.name] = np.where(_leans_on(placed, space, left[at]), left[at], 0.0)
            left[at] -= shares[placed.name]
    return shares


def ties(space: Space, multipliers: Mapping[str, Array]) -> Iterator[tuple[str, str]]:
    """Pairs of boxes, of which the first has a price for bounds that the second sets as well."""
    boxes = [p for p in space.sets if isinstance(p.term, Box) and p.name in multipliers]
    if len(boxes) < 2:
        return
    prices = np.array([np.abs(multipliers[placed.name]).sum() for placed in boxes])
    whole, owners, pairs = np.zeros(space.size), np.zeros(space.size, np.intp), []
    for second, placed in enumerate(boxes):  # `among_boxes` has given each entry to one box
        at, own = placed.region.index, multipliers[placed.name]
        shared = _leans_on(placed, space, w := whole[at]) & (w != 0)
        firsts, places = np.unique(owners[at][shared], return_inverse=True)
        tied = np.bincount(places, np.abs(w[shared])) > _SHARED * prices[firsts]
        pairs += [(first, second) for first in firsts[tied]]
        owners[at], whole[at] = np.where(own != 0, second, owners[at]), w + own
    yield from ((boxes[first].name, boxes[second].name) for first, second in sorted(pairs))


def _leans_on(placed: Placed[Any], space: Space, w: Array) -> NDArray[np.bool_]:
    """Where the box sets the bound of the intersection that the multiplier leans on."""
    at, box = placed.region.index, placed.term
    upper, lower = box.upper == space.upper[at], box.lower == space.lower[at]
    leans: NDArray[np.bool_] = np.where(w > 0, upper, lower)
    return leans
