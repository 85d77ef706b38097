"""Convex combinations of a few points: problems of a few unknowns, which take no product with A."""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from supersplit.core.fields import Array
from supersplit.model.model import Model
from supersplit.studies.expansion import Maximum

Weights: TypeAlias = list[Array]
"""For each maximum, a weight for each scenario."""

_PRECISION = 1e-9  # of the total: far below any gap, so that the weights are steady
_LEAST_WEIGHT = 1e-6  # a scenario with none could never gain any, as weights are multiplied


def normalised(logarithms: Array) -> Array:
    """The weights that have these logarithms, but for a constant."""
    weights: Array = softmax(logarithms).clip(_LEAST_WEIGHT)
    weights /= weights.sum()
    return weights


class Mixtures:
    """The `points` meet the model's sets. If those are convex, so does every mixture."""

    def __init__(self, model: Model, maxima: list[Maximum]) -> None:
        self._model = model
        self._terms = [placed for placed in model.objectives if placed.term.weight]
        sums = [names for maximum in maxima for names in maximum.sums]
        rows = {name: row for row, names in enumerate(sums, start=1) for name in names}
        self._rows = [rows.get(placed.name, 0) for placed in self._terms]
        """Which sum each term is in. Number 0 is that of the terms outside the maxima."""
        ends = np.cumsum([1, *(len(maximum.sums) for maximum in maxima)])
        self._spans = [slice(*pair) for pair in pairwise(ends)]
        self.points: list[Array] = []
        self._entries = [np.empty((0, placed.region.size)) for placed in self._terms]
        self._shares = np.zeros(0)
        self._last: tuple[bytes, tuple[Array, Array]] | None = None

    def add(self, x: Array) -> None:
        y = self._model.operator.matvec(x)
        self.points.append(x)
        pairs = zip(self._entries, self._terms, strict=True)
        self._entries = [np.vstack([known, placed.of(x, y)]) for known, placed in pairs]
        self._shares = np.append(self._shares, 0.0 if self._shares.size else 1.0)

    def falls_along(self, ray: Array) -> bool:
        """Whether the worst case falls without end along a ray of a sum over all scenarios."""
        image, slopes = self._model.operator.matvec(ray), np.zeros(self._spans[-1].stop)
        for row, placed in zip(self._rows, self._terms, strict=True):
            slopes[row] += placed.term.weight * placed.term.recession(placed.of(ray, image))[1]
        return self._worst(slopes) < 0

    def best(self, tolerance: float) -> tuple[Array, float]:
        """The mixture with the least worst case that meets the sets, and its total."""
        model, count = self._model, len(self.points)
        candidates = [
            self._shares,
            np.eye(count)[-1],
            *([self._least_worst()] if count > 1 else []),
        ]
        for shares in sorted(candidates, key=self._total):
            x = shares @ np.array(self.points)
            if all(placed.term.is_convex for placed in model.sets()) or shares.max() == 1:
                break
            y = model.operator.matvec(x)
            if model.proximity(x, y) <= tolerance and model.counts_hold(x, y):
                break
        self._shares = shares
        return x, self._total(shares)

    def weights(self, centre: Weights, softness: float) -> Weights:
        """Those near the `centre` that make the least weighted total of the mixtures greatest."""
        values = self._sums(self._shares)[0]
        scales = [softness * (np.abs(values[span]).max() or 1.0) for span in self._spans]
        unit = float(np.abs(values).max()) or 1.0

        def exponents(values: Array) -> list[Array]:
            parts = zip(self._spans, centre, scales, strict=True)
            return [np.log(own) + values[span] / scale for span, own, scale in parts]

        def soft_total(shares: Array) -> tuple[float, Array]:
            values, slopes = self._sums(shares)
            own = exponents(values)
            total = values[0] + np.dot(scales, [logsumexp(e) for e in own])
            return total / unit, np.concatenate([[1.0], *map(softmax, own)]) @ slopes / unit

        shares = (
            self._lowest(soft_total, self._shares, []) if len(self.points) > 1 else self._shares
        )
        return [normalised(own) for own in exponents(self._sums(shares)[0])]

    def _sums(self, shares: Array) -> tuple[Array, Array]:
        """Each sum's value at a mixture, and its derivatives by the shares."""
        if self._last is None or self._last[0] != shares.tobytes():
            count = self._spans[-1].stop
            values, slopes = np.zeros(count), np.zeros((count, shares.size))
            for row, placed, entries in zip(self._rows, self._terms, self._entries, strict=True):
                z, term = shares @ entries, placed.term
                values[row] += term.factor * term.value(z)
                slopes[row] += term.factor * (entries @ term.gradient(z))
            self._last = shares.tobytes(), (values, slopes)
        return self._last[1]

    def _worst(self, values: Array) -> float:
        return float(values[0] + sum(values[span].max() for span in self._spans))

    def _total(self, shares: Array) -> float:
        return float(np.nan_to_num(self._worst(self._sums(shares)[0]), nan=np.inf))

    def _least_worst(self) -> Array:
        """Over the shares and a level for each maximum, which all its sums must stay under."""
        count, values = len(self.points), self._sums(self._shares)[0]
        unit = float(np.abs(values).max()) or 1.0
        owners = np.repeat(
            np.eye(len(self._spans)), [s.stop - s.start for s in self._spans], axis=0
        )

        def total(v: Array) -> tuple[float, Array]:
            values, slopes = self._sums(v[:count])
            return values[0] / unit + v[count:].sum(), np.r_[
                slopes[0] / unit, np.ones(v.size - count)
            ]

        under_levels = {
            "type": "ineq",
            "fun": lambda v: owners @ v[count:] - self._sums(v[:count])[0][1:] / unit,
            "jac": lambda v: np.c_[-self._sums(v[:count])[1][1:] / unit, owners],
        }
        levels = [values[span].max() / unit for span in self._spans]
        return self._lowest(total, np.r_[self._shares, levels], [under_levels])

    def _lowest(
        self, function: Callable[[Array], tuple[float, Array]], first: Array, limits: list[object]
    ) -> Array:
        """The shares at which a function is least. Any further unknowns are free."""
        count = len(self.points)
        is_share = (np.arange(first.size) < count).astype(float)
        whole = {"type": "eq", "fun": lambda v: is_share @ v - 1, "jac": lambda _: is_share}
        found = minimize(
            function,
            first,
            jac=True,
            method="SLSQP",
            bounds=[(0, None) if share else (None, None) for share in is_share],
            constraints=[whole, *limits],
            options={"ftol": _PRECISION},
        )
        shares: Array = found.x[:count].clip(0)
        return shares / shares.sum() if shares.sum() > 0 else first[:count]
