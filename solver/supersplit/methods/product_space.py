"""The space of z = (x, y) on a working set of rows, with a weighted norm."""

import math
from typing import Any

import numpy as np

from supersplit.core.fields import Array
from supersplit.linalg.projection import GraphProjection, Warm
from supersplit.model.model import Placed
from supersplit.presolve.workspace import Workspace

_X_WEIGHT = 0.3  # of a column, against the rows that it meets: x should follow y, but not freely
_CG_EMPHASIS = (0.3, 1.0)  # uneven weights cost a factor nothing, but slow conjugate gradients
_CG_REDUCTION = 0.03  # of the residual: a direction need not be exact, as no half-space rests on it
_FACTOR_REDUCTION = 1e-4  # which one step with a factor reaches, however uneven the weights are


class ProductSpace:
    """The sets C x Q, and the subspace V = {(x, y): A x = y}.

    The `weights` cancel the units of the rows and columns, and are multiplied by `emphasis`.
    Entries under an objective, or under a set other than a box, all weigh the same, since those
    terms are written for the plain 2-norm.
    """

    def __init__(self, work: Workspace, emphasis: Array, preconditioner: str) -> None:
        self.model = model = work.model
        self.terms: list[Placed[Any]] = [*model.x.others, *model.y.others, *model.objectives]
        self.weights = self._weights(work, emphasis)
        self.graph = self._graph(preconditioner)
        self.exact = self.graph.choices["preconditioner"] == "cholesky"
        if not self.exact and not np.array_equal(mild := emphasis.clip(*_CG_EMPHASIS), emphasis):
            self.weights = self._weights(work, mild)
            self.graph = self._graph(preconditioner)

    def _weights(self, work: Workspace, emphasis: Array) -> Array:
        weights = emphasis.copy()
        for name, part in zip("xy", self.parts(weights), strict=True):
            usual = np.broadcast_to(work.weights[name], part.shape)
            part *= usual
            under_terms = np.zeros(part.size, np.bool_)
            for placed in self.terms:
                if placed.region.space == name:
                    under_terms[placed.region.index] = True
            if under_terms.any():
                part[under_terms] = np.median(usual[under_terms])
        weights[: self.model.x.size] *= _X_WEIGHT
        return weights

    def _graph(self, preconditioner: str) -> GraphProjection:
        x, y = (float(w[0]) if w.min() == w.max() else w for w in self.parts(self.weights))
        operator = self.model.operator
        return GraphProjection(operator, x_weights=x, y_weights=y, preconditioner=preconditioner)

    def parts(self, z: Array) -> tuple[Array, Array]:
        """Views of x and y."""
        return z[: self.model.x.size], z[self.model.x.size :]

    def norm(self, z: Array) -> float:
        return math.sqrt(z @ (self.weights * z))

    def onto_graph(self, direction: Array, warm: Warm) -> Array:
        """P_V. It is applied to a unit vector, so that one solve is a fair start for the next."""
        length = self.norm(direction)
        reduction = _FACTOR_REDUCTION if self.exact else _CG_REDUCTION
        x, y = self.graph.project(*self.parts(direction / length), warm, reduction)
        if not self.exact and self.graph.choices["side"] == "y":  # its error leads off V
            y = self.model.operator.matvec(x)
        return length * np.concatenate([x, y])

    def toward_sets(self, z: Array, margin: float) -> tuple[Array, float]:
        """The sum of the displacements P(z) - z of all sets, and the root of their squared norms.

        Those of y stop short, at the distance `margin` from the sets.
        """
        total, squares = np.empty_like(z), 0.0
        spaces = zip((self.model.x, self.model.y), (0.0, margin), strict=True)
        vectors = zip(*map(self.parts, (z, total, self.weights)), strict=True)
        for (space, short), (point, way, weights) in zip(spaces, vectors, strict=True):
            np.subtract(space.clip(point), point, out=way)
            weighted = float(way @ (weights * way))
            for placed in space.others:
                at = placed.region.index
                own = placed.term.project(point[at]) - point[at]
                way[at] += own
                weighted += float(own @ (weights[at] * own))
            distance = space.distance(point) if short else math.inf
            share = 1 - short / distance if distance > short else 0.0
            way *= share
            squares += share**2 * weighted
        return total, math.sqrt(squares)
