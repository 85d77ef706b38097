"""The weighted projection onto V = {(x, y): Ax = y}."""

from dataclasses import dataclass

import numpy as np

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array, Values
from supersplit.core.meter import spend
from supersplit.core.state import State
from supersplit.linalg.cg import conjugate_gradients
from supersplit.linalg.preconditioners import BUILDERS, choose
from supersplit.linalg.system import Side, System
from supersplit.operators.base import Operator

_ACCURACY = 1e-9
_EPSILON = float(np.finfo(np.float64).eps)
_TRUSTED_STEPS = 25  # beyond these the running residual may have drifted, and is recomputed
_ROUNDING = 100  # units, times the sizes of M and u: no residual can be told from 0 below that
_REFRESH = 50  # solves after which B u is recomputed, lest rounding pile up in it


@dataclass
class Warm(State):
    """What one run keeps between projections: the last solution u, and B u.

    `exact` says that a factor solved the last checked system in one step. Until the next check,
    that step is taken without the product that would confirm it.
    """

    u: Array | None = None
    image: Array | None = None
    solves: int = 0
    steps: int = 0
    largest: float = 0.0
    exact: bool = False


class GraphProjection:
    """Minimises sum(x_weights (x' - x)^2) + sum(y_weights (y' - y)^2) subject to A x' = y'.

    With E and D for the weights, either of two systems gives the point:

        y side:  (A E^-1 A' + D^-1) u = A x - y,   x' = x - E^-1 A'u,   y' = y + D^-1 u
        x side:  (A' D A + E) x' = E x + A' D y,   y' = A x'

    The preconditioner is built once, here, and any number of runs can share it.
    """

    def __init__(
        self,
        operator: Operator,
        *,
        x_weights: Values = 1.0,
        y_weights: Values = 1.0,
        preconditioner: str = "auto",
        side: Side | None = None,
    ) -> None:
        chosen, name = choose(operator, x_weights, y_weights, preconditioner)
        self.system = System.on(side or chosen, operator, x_weights, y_weights)
        self.precondition = BUILDERS[name](self.system)
        self.choices = {"side": self.system.side, "preconditioner": name}

    def project(
        self, x: Array, y: Array, warm: Warm, reduction: float | None = None
    ) -> tuple[Array, Array]:
        """The projection, as new arrays. Raises BreakdownError if CG does not converge.

        The residual allowed in the k-th solve falls as k^-1.1, so the errors are summable. With
        `reduction`, it is instead that share of the warm start's residual, which shrinks as fast
        as the points converge.
        """
        system = self.system
        if warm.u is None:
            warm.u = x.copy() if system.side == "x" else np.zeros_like(y)
        if warm.image is None or warm.solves % _REFRESH == 0:
            warm.image = system.image(warm.u)
        if system.side == "x":
            residual = system.back(system.inner * (y - warm.image)) + system.shift * (x - warm.u)
        else:
            residual = system.back(x - system.inner * warm.image) - y - system.shift * warm.u

        length = float(np.linalg.norm(residual))
        warm.solves += 1
        warm.largest = max(warm.largest, length)
        target = min(_ACCURACY * warm.largest / warm.solves**1.1, 1e-2 * length)
        target = target if reduction is None else reduction * length
        # Below this the residual is only the rounding of the point itself.
        scale = system.shift * x if system.side == "x" else y
        target = max(target, 0.1 * _EPSILON * float(np.linalg.norm(scale)), 1e-140)
        if warm.exact and warm.solves % _REFRESH:
            spend(cg_iterations=1)
            self.precondition(residual, change := np.empty_like(residual))
            image = system.image(change)
        else:
            change, image, steps = self._solved(residual, target)
            warm.steps += steps
            warm.exact = steps == 1 and self.choices["preconditioner"] == "cholesky"
        change += warm.u  # the earlier solution may have been handed out, so stays as it is
        image += warm.image
        warm.u, warm.image = change, image

        if system.side == "x":
            return warm.u, warm.image
        return x - system.inner * warm.image, y + system.shift * warm.u

    def _solved(self, right: Array, target: float) -> tuple[Array, Array, int]:
        """u with |right - M u| <= target, or as near as rounding allows; B u; and the steps."""
        system, most = self.system, min(1000 + 10 * self.system.size, 20_000)
        found = conjugate_gradients(system, self.precondition, right, most, target=target)
        u, image, steps = found[:3]
        while found.converged and found.steps > _TRUSTED_STEPS:
            left = float(np.linalg.norm(residual := right - system.apply(u)))
            rounding = _ROUNDING * system.operator.precision * float(np.linalg.norm(u))
            if left <= target or left <= rounding * system.norm():
                break
            found = conjugate_gradients(
                system, self.precondition, residual, most - steps, target=target
            )
            u, image, steps = u + found.u, image + found.image, steps + found.steps
        if not found.converged:
            raise BreakdownError(
                f"Conjugate gradients did not converge: the residual is {found.left:.2g} where "
                f"{target:.2g} is needed. Try another preconditioner or a smaller y_weight, and "
                "check the operator."
            )
        return u, image, steps
