"""One step of projected L-BFGS. It takes two products a step, and nothing else."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.fields import Array
from supersplit.core.kernels import kernel
from supersplit.core.state import State
from supersplit.optimizers.lbfgs.merit import Merit
from supersplit.optimizers.lbfgs.settings import SETTINGS


@dataclass
class Pairs(State):
    """The last steps and changes of gradient, in a ring."""

    ring: NDArray[Any]
    count: int = 0
    gradient: Array | None = None
    length: float = 1.0

    @classmethod
    def empty(cls, size: int) -> "Pairs":
        # A direction needs few digits: the line search and the residuals are in float64.
        return cls(
            np.zeros(
                (SETTINGS.pairs if size < SETTINGS.long else SETTINGS.few_pairs, 2, size),
                np.float32,
            )
        )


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


def step(
    merit: Merit, x: Array, y: Array, scale: Array, pairs: Pairs
) -> tuple[Array, Array, float]:
    """The next point, from one inside the box on x, and about what it gains, which may be 0."""
    space = merit.model.x
    gradient, ring = merit.gradient(x, y), pairs.ring
    if pairs.gradient is not None:
        ring[pairs.count % len(ring), 1] = (gradient - pairs.gradient) * scale / pairs.length
        pairs.count += 1
    pairs.gradient = None

    direction = _direction(x, gradient, space.lower, space.upper, scale, ring, pairs.count)
    if not gradient @ direction < 0:  # the bounds cut the descent off
        pairs.count = 0
        direction = _direction(x, gradient, space.lower, space.upper, scale, ring, 0)
    slope = float(gradient @ direction)
    if not slope < 0:
        return x, y, 0.0
    image = merit.model.operator.matvec(direction)
    room = max(1.0, _room(x, direction, space.lower, space.upper))
    length = merit.line_search((x, y), (direction, image), slope, room)
    if size := float(np.linalg.norm(direction / scale)) * length:
        ring[pairs.count % len(ring), 0] = direction / scale * (length / size)
        pairs.gradient, pairs.length = gradient, size
    else:
        pairs.count = 0
    return space.clip(x + length * direction), y + length * image, -slope * length / 2
