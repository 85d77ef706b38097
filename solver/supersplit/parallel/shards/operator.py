"""A, as the methods see it when its rows are on shards."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from supersplit.core.fields import Array, IndexArray, Values
from supersplit.operators.base import Inverse, Operator, Part
from supersplit.operators.deferred import unread_parts
from supersplit.operators.matrix import Matrix
from supersplit.operators.splitting import NOBODY
from supersplit.parallel.shards.actor import Call
from supersplit.parallel.shards.group import Group, Handle

Method = str | Callable[..., Any]
Places = Mapping[int, IndexArray]


class Traits(NamedTuple):
    stored: bool = True
    precision: float = float(np.finfo(np.float64).eps)
    exact_adjoint: bool = True

    @classmethod
    def of(cls, operator: Operator) -> "Traits":
        return cls(operator.stored, operator.precision, operator.exact_adjoint)


@dataclass(frozen=True, eq=False)
class Sharded(Operator):
    """Shard k holds the rows `places[k]`, in that order. A row that none holds is empty.

    Each method is one round trip, and sums are taken in the order of the shards. `whole` is the
    operator that was split, if this is all of it; it gives the grids and the inverses.
    """

    group: Group
    handle: Handle
    places: Places
    dimensions: tuple[int, int]
    traits: Traits
    whole: Operator | None = None

    @classmethod
    def loaded(cls, group: Group, places: Places, whole: Operator) -> "Sharded":
        """Returns once every shard has its block."""
        found = group.call(Handle(), dict.fromkeys(places, Call(Traits.of))).values()
        stored, precisions, exact = zip(Traits(), *found, strict=True)
        traits = Traits(all(stored), max(precisions), all(exact))
        return cls(group, Handle(), places, whole.shape, traits, whole)

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    @property
    def stored(self) -> bool:  # type: ignore[override]
        return self.traits.stored

    @property
    def precision(self) -> float:
        return self.traits.precision

    @property
    def exact_adjoint(self) -> bool:
        return self.traits.exact_adjoint

    @property
    def x_shape(self) -> tuple[int, ...] | None:
        return self.whole.x_shape if self.whole else None

    @property
    def y_shape(self) -> tuple[int, ...] | None:
        return self.whole.y_shape if self.whole else None

    @property
    def x_inverse(self) -> Inverse | None:
        return self._at_hand.x_inverse if self._at_hand else None

    @property
    def y_inverse(self) -> Inverse | None:
        return self._at_hand.y_inverse if self._at_hand else None

    @property
    def _at_hand(self) -> Operator | None:
        """The inverse of a stack takes sums over its stored parts, which must not be read here."""
        return self.whole if self.whole and not unread_parts(self.whole) else None

    def each(self, method: Method, *whole: Any, by_rows: tuple[Any, ...] = ()) -> dict[int, Any]:
        """Call every shard with the arguments `whole`, and then its share of those `by_rows`."""
        calls = {
            shard: Call(method, (*whole, *(v[rows] if np.ndim(v) else v for v in by_rows)))
            for shard, rows in self.places.items()
        }
        return self.group.call(self.handle, calls)

    def _joined(self, pieces: Mapping[int, Any], dtype: type = np.float64) -> NDArray[Any]:
        out: NDArray[Any] = np.zeros(self.shape[0], dtype)
        for shard, piece in pieces.items():
            out[self.places[shard]] = piece
        return out

    def _summed(self, pieces: Mapping[int, Array]) -> Array:
        total = np.zeros(self.shape[1])
        for piece in pieces.values():
            total += piece
        return total

    def forward(self, x: Array) -> Array:
        return self._joined(self.each("forward", x))

    def adjoint(self, y: Array) -> Array:
        return self._summed(self.each("adjoint", by_rows=(y,)))

    def row_squares(self, weights: Values = 1.0) -> Array:
        return self._joined(self.each("row_squares", weights))

    def column_squares(self, weights: Values = 1.0) -> Array:
        return self._summed(self.each("column_squares", by_rows=(weights,)))

    def row_lengths(self) -> IndexArray | None:
        return self._joined(self.each("row_lengths"), np.int64) if self.stored else None

    def gathered(self) -> Matrix | None:
        if not self.stored:
            return None
        pieces = [sp.csr_array(block.matrix) for block in self.each("gathered").values()]
        stacked = sp.vstack([sp.csr_array((0, self.shape[1])), *pieces], format="coo")
        rows = np.concatenate([np.arange(0), *self.places.values()])[stacked.row]
        return Matrix.unchecked(sp.csr_array((stacked.data, (rows, stacked.col)), self.shape))

    def rows(self, index: IndexArray) -> "Sharded":
        handle, places = self._derived(_rows, index)
        return Sharded(self.group, handle, places, (index.size, self.shape[1]), self.traits)

    def columns(self, index: IndexArray) -> "Sharded":
        makers = dict.fromkeys(self.places, Call("columns", (index,)))
        handle = self.group.derive(self.handle, makers)
        return Sharded(self.group, handle, self.places, (self.shape[0], index.size), self.traits)

    def part(self, rows: IndexArray, columns: IndexArray) -> "ShardedPart":
        handle, places = self._derived("part", rows, columns)
        return ShardedPart(self.group, handle, places, (rows.size, columns.size), self.traits)

    @cached_property
    def _whereabouts(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Each row's shard, and its position there."""
        owner, position = np.full((2, self.shape[0]), NOBODY, np.int32)
        for shard, rows in self.places.items():
            owner[rows], position[rows] = shard, np.arange(rows.size)
        return owner, position

    def _derived(self, method: Method, index: IndexArray, *more: Any) -> tuple[Handle, Places]:
        """What a method makes of some rows. The shards make it when it is first used."""
        owner, position = (side[index] for side in self._whereabouts)
        places = {k: at for k in self.places if (at := np.flatnonzero(owner == k)).size}
        own = {k: position[at].astype(np.int64) for k, at in places.items()}
        makers = {k: Call(method, (rows, *more)) for k, rows in own.items()}
        return self.group.derive(self.handle, makers), places


@dataclass(frozen=True, eq=False)
class ShardedPart(Sharded, Part):  # type: ignore[override]
    _weighted: list[tuple[Array, Handle]] = field(default_factory=list)

    def normal(self, x: Array, weights: Array) -> Array:
        """The shards keep the last weights, so a CG iteration sends vectors on x's side only."""
        if not (self._weighted and np.array_equal(self._weighted[0][0], weights)):
            makers = {k: Call(_normal, (weights[at],)) for k, at in self.places.items()}
            self._weighted[:] = [(weights.copy(), self.group.derive(self.handle, makers))]
        calls = dict.fromkeys(self.places, Call("__call__", (x,)))
        return self._summed(self.group.call(self._weighted[0][1], calls))

    def gram(self, weights: Array, precision: type[np.floating[Any]]) -> NDArray[Any]:
        side = self.shape[1]
        total = np.zeros(side * (side + 1) // 2, precision)
        for triangle in self.each(_packed_gram, precision, by_rows=(weights,)).values():
            total += triangle
        if not side:
            return total.reshape(0, 0)
        upper: NDArray[Any] = get_lapack_funcs("tpttr", [total])(side, total)[0]
        return upper

    def border(self, weights: NDArray[Any], chosen: IndexArray) -> NDArray[Any]:
        empty = np.zeros((self.shape[1], chosen.size), weights.dtype)
        return sum(self.each(_border, chosen, by_rows=(weights,)).values(), empty)

    def toarray(self) -> NDArray[Any]:
        pieces = self.each("toarray")
        dense = np.zeros(self.shape, np.result_type(np.float32, *pieces.values()))
        for shard, piece in pieces.items():
            dense[self.places[shard]] = piece
        return dense


def _rows(operator: Operator, index: IndexArray) -> Operator:
    """A shard is often asked for all its rows, which need no copy."""
    everything = np.array_equal(index, np.arange(operator.shape[0]))
    return operator if everything else operator.rows(index)


def _normal(part: Part, weights: Array) -> Callable[[Array], Array]:
    return partial(part.normal, weights=weights)


def _border(part: Part, chosen: IndexArray, weights: NDArray[Any]) -> NDArray[Any]:
    return part.border(weights, chosen)


def _packed_gram(part: Part, precision: type[np.floating[Any]], weights: Array) -> Any:
    """The triangle alone, which is half the bytes."""
    upper = part.gram(weights, precision)
    return get_lapack_funcs("trttp", [upper])(upper)[0] if upper.size else upper.reshape(0)
