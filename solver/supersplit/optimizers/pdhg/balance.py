"""Duals that balance exactly, where a smooth fit sees all of x, as in denoising.

If some rows B of A have B'B = c I, then changing their dual by -B r / c cancels any dual residual
r. A smooth objective there pays only about the square of that change, so a bound is proved early.
"""

import numpy as np

from supersplit.core.fields import Array
from supersplit.optimizers.pdhg.metric import Metric, back_projection
from supersplit.optimizers.pdhg.segments import Variable


def find_isometry(metric: Metric) -> int | None:
    """The number of a segment of y that has such rows, and only smooth objectives."""
    A, image = metric.operator, None
    for number, terms in enumerate(metric.on_y.terms):
        smooth = [placed.term.smooth for placed, _ in terms.objectives]
        if (
            smooth
            and all(smooth)
            and len(smooth) == len(terms.places)
            and terms.lower.size >= A.shape[1]
        ):
            noise = np.random.default_rng(0).standard_normal(A.shape[1])
            image = A.matvec(noise) if image is None else image
            back = back_projection(A, terms.span, image[terms.span])
            if back.any() and np.allclose(
                back / np.linalg.norm(back), noise / np.linalg.norm(noise), atol=0
            ):
                return number
    return None


def balanced(metric: Metric, segment: int, x: Variable, y: Variable) -> tuple[Array, Array]:
    """The terms' subgradients on x and on y, with the residual put into that segment's."""
    A, span = metric.operator, metric.on_y.terms[segment].span
    on_x, on_y = metric.on_x.subgradient(x), metric.on_y.subgradient(y)
    residual = A.rmatvec(on_y) + on_x
    if (image := A.matvec(residual)[span]).any():
        on_y[span] -= float(residual @ residual) / float(image @ image) * image
    return on_x, on_y
