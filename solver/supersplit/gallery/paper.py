"""The instances of the paper. docs/explanation/paper.md says how they had to be completed."""

import numpy as np
from numpy.typing import NDArray

from supersplit.core.terms import Block
from supersplit.gallery.base import EXAMPLES, Example, Size
from supersplit.model.problem import Problem
from supersplit.objectives.linear import Linear
from supersplit.objectives.norms import SquaredNorm
from supersplit.objectives.variation import TotalVariation
from supersplit.sets.ball import Ball
from supersplit.sets.box import Box
from supersplit.sets.linear import HalfSpace

_BEAMLETS_PER_PIXEL = 2840 / 2500


def _half_space(first: float, second: float, offset: float, on: str) -> HalfSpace:
    return HalfSpace(np.array([first, second]), offset, on=on)


def _half_spaces() -> Problem:
    constraints = [_half_space(-1, -1, -1, "x"), _half_space(1, -1, 0, "x")]
    return Problem(np.eye(2), constraints, [SquaredNorm(on="x")], options={"start": [0.3, 0.0]})


def _balls() -> Problem:
    constraints = [Ball(np.array(c), radius=3.0, on="x") for c in ([2.0, 6.0], [6.0, 3.0])]
    objectives = [SquaredNorm(on="x", weight=0.5)]
    return Problem(np.eye(2), constraints, objectives, options={"start": [8.0, 8.0]})


def _rotation() -> Problem:
    in_x = [(1, 1, 10), (-13, 3, -26), (0, -1, -1)]
    in_y = [(1, -1, -10), (-3, -13, -26), (1, 0, -1)]
    return Problem(
        np.array([[0.0, -1.0], [1.0, 0.0]]),
        [*(_half_space(*row, "x") for row in in_x), *(_half_space(*row, "y") for row in in_y)],
        [
            Linear(np.array([0.0, 1.0]), on="x"),
            Linear(-1.0, on=Block("y1", "y", np.array([0]))),
            Linear(-1.0, on=Block("y2", "y", np.array([1]))),
        ],
    )


def _blob(size: int, centre: complex, radius: float, lobes: int) -> NDArray[np.bool_]:
    """An irregular shape in the unit square, as a flat mask."""
    down, across = (np.indices((size, size)).reshape(2, -1) + 0.5) / size
    offset = across + 1j * down - centre
    bearing = np.angle(offset)
    outline = radius * (1 + 0.2 * np.sin(lobes * bearing + 1) + 0.1 * np.cos(2 * bearing))
    inside: NDArray[np.bool_] = np.abs(offset) <= outline
    return inside


def _imrt(size: int, generator: np.random.Generator) -> Problem:
    from scipy.linalg import cho_factor, cho_solve

    tumours = _blob(size, 0.3 + 0.32j, 0.14, 3), _blob(size, 0.66 + 0.68j, 0.16, 4)
    tissue = ~(tumours[0] | tumours[1])
    dose = generator.uniform(np.where(tissue, 0, 10), np.where(tissue, 15, 40))
    V = generator.random((round(_BEAMLETS_PER_PIXEL * size**2), size**2))
    A = np.ascontiguousarray(cho_solve(cho_factor(V.T @ V), V.T))
    intensities = V @ dose
    epsilon = 1 - generator.random(7)

    constraints = [
        Box(
            (epsilon[5] + 1) / 2 * intensities.min(),
            (1 + epsilon[6] / 2) * intensities.max(),
            on="x",
        ),
        Box(0, dose[tissue].max() + 5 * epsilon[0], on=Block("tissue", "y", tissue)),
    ]
    objectives = []
    for number, (mask, slack) in enumerate(
        zip(tumours, 5 * epsilon[1:5].reshape(2, 2), strict=True)
    ):
        tumour = Block(f"tumour{number + 1}", "y", mask)
        constraints.append(Box(dose[mask].min() - slack[0], dose[mask].max() + slack[1], on=tumour))
        objectives.append(TotalVariation(on=tumour))
    return Problem(A, constraints, objectives, y_shape=(size, size), options={"tolerance": 0.01})


EXAMPLES.add(
    "paper-half-spaces",
    Example("The paper's section 2.1: a point of low norm in two half-planes.", _half_spaces),
)
EXAMPLES.add(
    "paper-balls", Example("The paper's section 4.1: a point of low norm in two discs.", _balls)
)
EXAMPLES.add(
    "paper-rotation",
    Example("The paper's section 4.2: objectives on both sides of a rotation.", _rotation),
)
EXAMPLES.add(
    "paper-imrt",
    Example(
        "The paper's section 4.3: even doses in two tumours, with a dense random dose matrix.",
        _imrt,
        Size("pixels across the section", default=50, least=6, most=100),
    ),
)
