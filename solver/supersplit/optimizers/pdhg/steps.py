"""The steps of the segments, which set themselves at the end of each epoch.

The bound on the method's error adds up |dz|^2 / step + step |dv|^2, for the distances dz and dv
that a segment's entries and its terms' subgradient have still to go. That is least at the step
|dz| / |dv|, and the changes over the last epoch stand in for those distances.
"""

import math

import numpy as np

from supersplit.core.fields import Array
from supersplit.optimizers.pdhg.metric import Metric
from supersplit.optimizers.pdhg.proximal import Segment
from supersplit.optimizers.pdhg.segments import Layout, Variable
from supersplit.optimizers.pdhg.settings import SETTINGS

Samples = list[Array]
"""For each segment, rows of some of its entries: the proposal, and then the subgradient."""


def next_epoch(steps: int) -> int:
    return steps + max(min(steps, SETTINGS.epoch), int(SETTINGS.epoch_share * steps))


def _sampled(vector: Array) -> Array:
    return vector[:: vector.size // SETTINGS.sample | 1]


def _sample(layout: Layout, v: Variable, *more: Array) -> Samples:
    samples = []
    for _, own, at in layout.of(v):
        point, proposal, w, *rest = (
            _sampled(z[at]) for z in (v.point, v.proposal, v.multiplier, *more)
        )
        samples.append(np.array([proposal, w + (point - proposal) / own.step, *rest]))
    return samples


def sample(metric: Metric, x: Variable, y: Variable) -> tuple[Samples, Samples]:
    """Blocks of y that pull x in opposite ways cancel in A'w, yet each limits the step on x.

    So x gets a third row: A'w with the sign of every other block turned. For two blocks, the mean
    square of the two rows is the sum of the blocks' squares.
    """
    if len(metric.blocks) == 1:
        return _sample(metric.on_x, x), _sample(metric.on_y, y)
    w = y.multiplier.copy()
    for block in metric.blocks[1::2]:
        w[block.span] *= -1
    return _sample(metric.on_x, x, metric.operator.rmatvec(w)), _sample(metric.on_y, y)


def _ratio(rows: Array) -> float:
    """The first row's length over that of the others. NaN if all are 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.linalg.norm(rows[0]) / np.linalg.norm(rows[1:]) * math.sqrt(len(rows) - 1))


def _move(own: Segment, wanted: float, least: float, most: float) -> None:
    """Half the way, in logarithms."""
    if not math.isnan(wanted):
        factor = math.sqrt(min(max(wanted, least), most) / own.step)
        own.step *= min(max(factor, 1 / SETTINGS.most_change), SETTINGS.most_change)


def adapt_x(layout: Layout, x: Variable, now: Samples, then: Samples, limits: Array) -> None:
    """`limits` are those of the first segment's step. Objectives lift the upper one."""
    first = x.segments[0].step
    for (terms, own, _), rows, earlier in zip(layout.of(x), now, then, strict=True):
        wanted, (least, most) = SETTINGS.secant_step * _ratio(rows - earlier), limits.tolist()
        if terms.objectives:
            slope = rows[1] - (_sampled(own.duals[-1]) if terms.boxed else 0.0)
            if 0 < (usual := SETTINGS.usual_step * _ratio(np.array([rows[0], slope]))) < math.inf:
                wanted = math.sqrt(wanted * usual) if 0 < wanted < math.inf else usual
            most = math.inf
        _move(own, wanted, least * own.step / first, most * own.step / first)


def adapt_y(y: Variable, now: Samples, then: Samples, limits: Array) -> None:
    """`limits` has the least and the most step of each segment."""
    for own, rows, earlier, ends in zip(y.segments, now, then, limits.tolist(), strict=True):
        _move(own, _ratio(rows - earlier), *ends)
