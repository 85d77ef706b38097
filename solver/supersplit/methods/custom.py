"""A basic algorithm of the user's own, given as one function."""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from supersplit.core.errors import BreakdownError, InputError, within
from supersplit.core.fields import Array, Function
from supersplit.core.signatures import readable_signature
from supersplit.methods.base import CUSTOM, CarriedMethod, Method
from supersplit.methods.primal import Primal, PrimalState
from supersplit.model.model import Model
from supersplit.model.options import Options


class CustomMethod(CarriedMethod):
    """A basic algorithm of your own, as a value for the option `method`::

        x ← step(x)

    The solver measures the proximity, perturbs, stops, keeps checkpoints and runs several starts.
    In a result the method is called "custom". It cannot be saved in a problem file or sent to a
    server.

    Parameters
    ----------
    step : callable
        Gets a flat copy of x, and returns the next x. It alone must lead to the constraints, those
        on x included. It should depend on nothing but x, since a checkpoint saves only that.

    Examples
    --------
    Landweber's iteration for A x = b:

    >>> A, b = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([4.0, 7.0])
    >>> landweber = ss.CustomMethod(lambda x: x + 0.1 * A.T @ (b - A @ x))
    >>> ss.solve(ss.Problem(A, [ss.Box(b, b, on="y")]), method=landweber).x.round(2)
    array([1., 2.])
    """

    @readable_signature
    def __new__(cls, step: Callable[[Array], Array]) -> Self:
        with within("step"):
            Function().check(step)
        return super().__new__(cls, CUSTOM, Method(partial(_Custom, step=step)))


class _Custom(Primal):
    def __init__(self, model: Model, options: Options, step: Callable[[Array], Array]) -> None:
        super().__init__(model, options)
        self.function = step

    def advance(self, state: PrimalState) -> Array:
        returned = np.asarray(self.function(state.x.copy()))
        if returned.size != state.x.size or returned.dtype.kind not in "biuf":
            raise InputError(f"method: the step must return {state.x.size} real numbers")
        if not np.isfinite(returned).all():
            raise BreakdownError("The step returned NaN or infinity; the last sound x is kept.")
        return returned.astype(np.float64, order="C").reshape(-1)
