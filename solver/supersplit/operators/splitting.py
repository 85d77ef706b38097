"""Dealing the rows of an operator out to shards, and the operator that each shard then holds."""

import itertools
import math
from dataclasses import replace

import numpy as np

from supersplit.core.fields import IndexArray
from supersplit.operators.algebra import Composition, Scaled, Stack
from supersplit.operators.base import Operator
from supersplit.operators.deferred import Deferred, unread
from supersplit.operators.diagonal import Diagonal
from supersplit.operators.foreign import parts
from supersplit.operators.matrix import Matrix
from supersplit.operators.tomography import Scanner

NOBODY = -1
# The rows that matter to a solve lie close together, as a target's voxels do. With many stripes
# each, all shards get their share of them, and still read long stretches of the file.
_STRIPES_PER_SHARD = 64


def owners(operator: Operator, shards: int) -> IndexArray:
    """The shard of each row, such that all have about equal work. An empty row has NOBODY."""
    match operator:
        case Scanner():
            by_angle = np.indices(operator.y_shape, sparse=True)[operator.angle_axis] % shards
            return np.broadcast_to(by_angle, operator.y_shape).reshape(-1)
        case Scaled():
            return owners(operator.operator, shards)
        case Composition():
            return owners(operator.operators[_leading(operator)], shards)
        case Stack(direction="vertical"):
            return np.concatenate([owners(part, shards) for part in operator.operators])
        case Stack() if beams := [p for p in operator.operators if isinstance(p, Scanner)]:
            return owners(beams[0], shards)
    work = _row_work(operator)
    work = work[filled := np.flatnonzero(work)]
    stripes = min(shards * _STRIPES_PER_SHARD, max(shards, work.size))
    stripe = ((work.cumsum() - work / 2) * (stripes / max(work.sum(), 1))).astype(np.int64)
    # Each round of stripes is turned by the golden ratio, so that no period in the rows, such as
    # that of a grid's slices, falls in step with the shards.
    turn = (stripe // shards * 0.618 % 1 * shards).astype(np.int64)
    owner = np.full(operator.shape[0], NOBODY)
    owner[filled] = (stripe + turn) % shards
    return owner


def _row_work(operator: Operator) -> IndexArray:
    if deferred := unread(operator):
        return deferred.source.counts
    if isinstance(operator, Stack) and operator.direction == "horizontal":
        return np.asarray(sum(_row_work(part) for part in operator.operators))
    lengths = operator.row_lengths()
    return np.ones(operator.shape[0], np.int64) if lengths is None else lengths.astype(np.int64)


def _leading(product: Composition) -> int:
    """The position of the first factor that does more than weight the rows."""
    weights = itertools.takewhile(lambda part: isinstance(part, Diagonal), product.operators[:-1])
    return len(list(weights))


def block(operator: Operator, index: IndexArray) -> Operator:
    """The rows `index`, which ascend, as an operator that needs none of the others if it can."""
    if deferred := unread(operator):
        return Deferred(deferred.source, index)
    match operator:
        case Matrix():
            return Matrix.unchecked(operator.matrix[index])
        case Scanner() if (some := _angles(operator, index)) is not None:
            return some
        case Scaled():
            return Scaled(block(operator.operator, index), operator.factor)
        case Composition(operators=factors):
            at = _leading(operator)
            weights = [Diagonal(w.forward(np.ones(w.shape[1]))[index]) for w in factors[:at]]
            return Composition([*weights, block(factors[at], index), *factors[at + 1 :]])
        case Stack(direction="horizontal"):
            return Stack([block(part, index) for part in operator.operators], "horizontal")
        case Stack():
            firsts = np.cumsum([0, *(part.shape[0] for part in operator.operators[:-1])])
            pieces = np.split(index, index.searchsorted(firsts[1:]))
            listed = zip(operator.operators, pieces, firsts, strict=True)
            return Stack([block(part, rows - first) for part, rows, first in listed if rows.size])
    return operator.rows(index)


def _angles(beam: Scanner, index: IndexArray) -> Scanner | None:
    """The projector that has just these rows, if they make up whole angles."""
    count, stride = beam.y_shape[beam.angle_axis], math.prod(beam.y_shape[beam.angle_axis + 1 :])
    taken = np.flatnonzero(np.bincount(index // stride % count))
    if index.size != taken.size * (beam.shape[0] // count):
        return None
    return replace(beam, angles=beam.degrees[taken])


def gains(operator: Operator) -> bool:
    """Whether any of its work is divided. Otherwise each shard takes the whole product."""
    match operator:
        case Scaled():
            return gains(operator.operator)
        case Composition():
            return gains(operator.operators[_leading(operator)])
        case Stack():
            return any(map(gains, operator.operators))
    return isinstance(operator, Matrix | Scanner)


def footprint(operator: Operator) -> int:
    """The bytes of the stored matrices in an operator, whether or not they have been read."""
    total = 0
    for part in parts(operator):
        if deferred := unread(part):
            total += deferred.source.footprint(deferred.source.entries)
        elif isinstance(part, Matrix):
            total += sum(array.nbytes for array in part.arrays)
    return total
