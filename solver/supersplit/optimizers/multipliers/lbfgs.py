"""The method `lbfgs`: projected L-BFGS steps, each of which takes two products and no more.

Where most entries of x end at 0, by a 1-norm or a bound, steps are taken on working columns.
Each choice keeps those that are not 0, and as many of those that are nearest to leaving it.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array, IndexArray
from supersplit.core.kernels import kernel
from supersplit.core.state import State
from supersplit.methods.base import OPTIMIZERS
from supersplit.operators.base import Operator
from supersplit.optimizers.multipliers import scaling
from supersplit.optimizers.multipliers.merit import Merit
from supersplit.optimizers.multipliers.method import MethodOfMultipliers, Multipliers
from supersplit.optimizers.multipliers.settings import SETTINGS
from supersplit.presolve.reduction import widened
from supersplit.presolve.workspace import Workspace


@dataclass
class Pairs(State):
    """The last steps and changes of gradient, in a ring, on the working `columns` or on all.

    `scale` has the units of all entries of x.
    """

    scale: Array
    columns: IndexArray | None
    ring: NDArray[Any]
    count: int = 0
    gradient: Array | None = None
    length: float = 1.0
    operator: Operator | None = field(default=None, init=False)

    @classmethod
    def empty(cls, scale: Array, columns: IndexArray | None = None) -> "Pairs":
        size = (scale if columns is None else columns).size
        count = SETTINGS.pairs if size < SETTINGS.long else SETTINGS.few_pairs
        # A direction needs few digits: the line search and the residuals are in float64.
        return cls(scale, columns, np.zeros((count, 2, size), np.float32))


@kernel
def _direction(
    x: Array,
    gradient: Array,
    lower: Array,
    upper: Array,
    scale: Array,
    pairs: NDArray[Any],
    count: int,
) -> Array:
    """The two-loop recursion on the variables that no bound holds, cut off at the bounds.

    It works in the variables x / scale, in which the first guess of the Hessian is a multiple of I.
    """
    n, ring = x.size, pairs.shape[0]
    free = np.empty(n, np.float32)
    q = np.empty(n)
    for j in range(n):
        held = (x[j] <= lower[j] and gradient[j] > 0) or (x[j] >= upper[j] and gradient[j] < 0)
        free[j] = 0.0 if held else 1.0
        q[j] = -gradient[j] * scale[j] * free[j]
    used = min(count, ring - 1)
    shares, curvatures = np.zeros(used), np.zeros(used)
    gain = 0.0
    for age in range(used):
        slot = (count - 1 - age) % ring
        step, change = pairs[slot, 0], pairs[slot, 1]  # unpacked rows would not be vectorised
        sy = yy = sq = 0.0
        for j in range(n):
            sy += np.float64(step[j]) * change[j] * free[j]
            yy += np.float64(change[j]) * change[j] * free[j]
            sq += step[j] * q[j]
        if sy > 1e-8 * np.sqrt(yy):
            curvatures[age], shares[age] = sy, sq / sy
            gain = gain or sy / yy
            for j in range(n):
                q[j] -= sq / sy * change[j] * free[j]
    q *= gain or 1.0
    for age in range(used - 1, -1, -1):
        if curvatures[age]:
            slot = (count - 1 - age) % ring
            step, change = pairs[slot, 0], pairs[slot, 1]
            yq = 0.0
            for j in range(n):
                yq += change[j] * q[j]
            share = shares[age] - yq / curvatures[age]
            for j in range(n):
                q[j] += share * step[j] * free[j]
    for j in range(n):
        q[j] = min(max(q[j] * scale[j], lower[j] - x[j]), upper[j] - x[j])
    return q


@kernel
def _room(x: Array, direction: Array, lower: Array, upper: Array) -> float:
    """How many times the direction fits in the box."""
    room = np.inf
    for j in range(x.size):
        if direction[j]:
            room = min(room, ((upper[j] if direction[j] > 0 else lower[j]) - x[j]) / direction[j])
    return room


@kernel
def _unbalanced(x: Array, gradient: Array, lower: Array, upper: Array) -> float:
    """What the gradient gains if each entry moves to its bound, or by its size and the usual."""
    squares, count, total = 0.0, 0, 0.0
    for j in range(x.size):
        squares, count = squares + x[j] ** 2, count + (x[j] != 0)
    usual = 2 * np.sqrt(squares / max(count, 1))
    for j in range(x.size):
        room = x[j] - lower[j] if gradient[j] > 0 else upper[j] - x[j]
        total += abs(gradient[j]) * min(room, abs(x[j]) + usual)
    return total


class Lbfgs(MethodOfMultipliers):
    def descend(self, work: Workspace, state: Multipliers) -> float:
        merit = Merit(work, state.penalty, 0.0 if state.penalty else self._inset(work, state))
        # The curvature changes most at first, so it is measured after 0, 1, 4, 16... windows.
        windows, pairs = state.steps / self.window, state.memory
        if pairs is None or (state.penalty and windows >= 1 and np.log2(windows) % 2 == 0):
            pairs = Pairs.empty(scaling.columns(work, merit, state.x, state.y))
        # A 1-norm keeps most entries at 0 from the first. Bounds take longer to settle.
        early = state.steps < SETTINGS.settling
        due = state.steps % (SETTINGS.glance if early else self.window) == 0
        due |= pairs.columns is not None and not state.gains[1]
        if (
            due
            and state.penalty
            and work.model.operator.stored
            and (merit.kinks is not None or not early)
        ):
            pairs = _on_working_columns(merit, state, pairs)
        if state.updated:  # a change of the merit is no change of its gradient along a step
            pairs.gradient = None
        state.memory = pairs
        return _step(merit, state, pairs)

    def _inset(self, work: Workspace, state: Multipliers) -> float:
        """Aim inside the bounds by about the usual excess: that ends the long approach to them."""
        excess = (state.y - work.model.y.clip(state.y)) * work.weights["y"] ** 0.5
        usual = float(np.linalg.norm(excess)) / np.sqrt(np.count_nonzero(excess) + 1)
        first = state.inset == np.inf
        state.inset = (
            SETTINGS.first_inset * usual if first else min(SETTINGS.fading * state.inset, usual)
        )
        return state.inset

    def rows_changed(self, state: Multipliers) -> None:
        if pairs := state.memory:
            pairs.gradient = pairs.operator = None
            if not state.penalty:
                work = self.working.space(state.rows)
                pairs.scale = scaling.columns(work, Merit(work), state.x, state.y)


def _on_working_columns(merit: Merit, state: Multipliers, pairs: Pairs) -> Pairs:
    """The same pairs, unless a column that they lack would gain by leaving 0."""
    x, gradient, space = state.x, merit.gradient(state.x, state.y), merit.model.x
    up, down = (
        np.where(space.upper > 0, -gradient, -np.inf),
        np.where(space.lower < 0, gradient, -np.inf),
    )
    pull = np.maximum(up, down)
    wishes = np.where(
        x, np.inf, (pull - (0.0 if merit.kinks is None else merit.kinks)) * pairs.scale
    )
    lacking = pairs.columns is None or (wishes > 0).sum() > (wishes[pairs.columns] > 0).sum()
    count = 2 * np.count_nonzero(x) + int(SETTINGS.first_columns * x.size) + 1
    if not lacking or (pairs.columns is None and 2 * count > x.size):
        return pairs
    columns = None if 2 * count > x.size else np.sort(np.argpartition(-wishes, count)[:count])
    return Pairs.empty(pairs.scale, columns)


def _step(merit: Merit, state: Multipliers, pairs: Pairs) -> float:
    """From a point inside the box on x. Returns about what it gains, which may be 0."""
    at, operator = slice(None) if pairs.columns is None else pairs.columns, merit.model.operator
    if pairs.columns is not None:
        operator = pairs.operator = pairs.operator or operator.columns(pairs.columns)
    x, scale, ring = state.x[at], pairs.scale[at], pairs.ring
    on_x, on_y = merit.slopes(state.x, state.y)
    smooth = operator.rmatvec(on_y) + (on_x[at] if isinstance(on_x, np.ndarray) else on_x)
    if pairs.gradient is not None:
        ring[pairs.count % len(ring), 1] = (smooth - pairs.gradient) * scale / pairs.length
        pairs.count += 1
    pairs.gradient = None

    box, kinks = merit.orthant(x, smooth, at)
    gradient = smooth + kinks if np.ndim(kinks) else smooth
    direction = _direction(x, gradient, box.lower, box.upper, scale, ring, pairs.count)
    if not gradient @ direction < 0:  # the bounds cut the descent off
        pairs.count = 0
        direction = _direction(x, gradient, box.lower, box.upper, scale, ring, 0)
    if state.penalty and (state.steps + 1) % SETTINGS.glance == 0:
        state.unbalanced = _unbalanced(x, gradient, box.lower, box.upper)
    if not (slope := float(gradient @ direction)) < 0:
        return 0.0
    image, along = operator.matvec(direction), direction
    if pairs.columns is not None and merit.has_terms_on_x:
        along = widened(direction, pairs.columns, state.x.size)
    room, limit = max(1.0, _room(x, direction, box.lower, box.upper)), np.inf
    if state.penalty and state.rows is not None and x.any():
        # Only the rows that were left out may hold the objectives back.
        room = min(room, limit := float(np.linalg.norm(x) / np.linalg.norm(direction)))
    of_kinks = float(kinks @ direction) if isinstance(kinks, np.ndarray) else 0.0
    length = merit.line_search((state.x, state.y), (along, image), slope, room, of_kinks)
    if length >= limit:
        state.pass_at = 0
    if size := float(np.linalg.norm(direction / scale)) * length:
        ring[pairs.count % len(ring), 0] = direction / scale * (length / size)
        pairs.gradient, pairs.length = smooth, size
    else:
        pairs.count = 0
    moved = box.clip(x + length * direction)
    state.x = widened(moved, pairs.columns, state.x.size)
    state.y = state.y + length * image
    return -slope * length / 2


OPTIMIZERS.add("lbfgs", Lbfgs)
