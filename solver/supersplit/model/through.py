"""Terms with `through`, rewritten as terms on further rows of one operator.

A term g(L z), on entries z of x or of y, becomes g on rows that hold L z. Those rows follow A's, so
methods and the judge see only terms on x and on y, and a product with them all takes one with A.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError, within
from supersplit.core.terms import Region, Term
from supersplit.operators.algebra import Composition, Stack
from supersplit.operators.base import Operator
from supersplit.operators.diagonal import Identity
from supersplit.operators.matrix import Matrix


@dataclass(frozen=True)
class FurtherRows:
    """The rows under those of an A of this `shape`: first the maps of y, and then those of x.

    Terms that have the same operator on the same block share their rows.
    """

    shape: tuple[int, int]
    maps: dict[tuple[Operator, Region], Region] = field(default_factory=dict)

    @classmethod
    def of(
        cls, shape: tuple[int, int], terms: list[Term], regions: Mapping[str, Region]
    ) -> "FurtherRows":
        rows, known = cls(shape), [(t, regions[t.target]) for t in terms if t.target in regions]
        for term, region in sorted(known, key=lambda pair: pair[1].space == "x"):
            if (L := term.through) is not None and (L, region) not in rows.maps:
                index = np.arange(rows.size, rows.size + L.shape[0])
                rows.maps[L, region] = Region(region.name, "y", index, index.size, L.y_shape)
        return rows

    @property
    def size(self) -> int:
        """The number of all rows, with A's."""
        return self.shape[0] + sum(region.size for region in self.maps.values())

    def region(self, term: Term, stated: Region) -> Region:
        """Where the entries that a term acts on lie, if it is on the `stated` region."""
        if (L := term.through) is not None:
            with within("through"):
                _check_fit(L, stated)
            return self.maps[L, stated]
        if self.maps and stated.space == "y":
            return replace(stated, index=stated.positions())
        return stated

    def under(self, A: Operator) -> Operator:
        """A with these rows under it."""
        m, n = self.shape
        of_y = [_widened(L, region, m) for L, region in self.maps if region.space == "y"]
        of_x = [_widened(L, region, n) for L, region in self.maps if region.space == "x"]
        top = Composition([Stack([Identity(m), *of_y]), A]) if of_y else A
        return Stack([top, *of_x]) if of_x else top


def _check_fit(L: Operator, region: Region) -> None:
    if L.shape[1] != region.size:
        raise InputError(f"has {L.shape[1]} columns, but {region.name} has {region.size} entries")
    ours, theirs = region.grid if region.cells is None else None, L.x_shape
    # The same lengths in another order are a mistake. Other groupings of the axes may be meant.
    if ours and theirs and ours != theirs and sorted(ours) == sorted(theirs):
        raise InputError(f"is for the grid {theirs}, but {region.name} has the grid {ours}")


def _widened(L: Operator, region: Region, size: int) -> Operator:
    """L, as a map of the region's whole space."""
    if isinstance(region.index, slice):
        return L
    ones, starts = np.ones(region.size), np.arange(region.size + 1)
    return Composition([L, Matrix(sp.csr_array((ones, region.index, starts), (region.size, size)))])
