"""The metric of the dual step: roughly (A T A' + S)^-1, for the steps T on x and S on y.

It acts separately on blocks of rows. A block has its operator's own filter, or a measured one.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Values
from supersplit.core.state import State
from supersplit.model.model import Model, Placed
from supersplit.operators.base import Inverse, Operator
from supersplit.operators.filters import Filter, blocks_of
from supersplit.optimizers.pdhg.segments import Layout, between
from supersplit.optimizers.pdhg.settings import SETTINGS

_OFFERED = ("filter", "jacobi", "none")


@dataclass
class Measured(State):
    """What products show of a block of A T A': it is about R C R, for a diagonal R and a filter C.

    `mean` is its mean eigenvalue, and `diagonal` is `mean` R^2. `symbol` has the eigenvalues of C
    in the cosine basis, or is None if they are about equal.
    """

    mean: float
    diagonal: Any
    symbol: Array | None = None

    def inverse(self, v: Array, shift: float, out: Array) -> None:
        """With rows of equal norm this is the filter's inverse, and with no filter, Jacobi's."""
        if (symbol := self.symbol) is None:
            np.divide(v, self.diagonal + shift, out=out)
            return
        root = np.sqrt((self.diagonal + shift) / (self.mean + shift))
        Filter(symbol.shape, symbol.ndim, "cosine", lambda _: symbol)(v / root, shift, out)
        out /= root


@dataclass(frozen=True)
class Block:
    """Rows within the `segment` of that number, with their `grid` and their operator's filter."""

    span: slice
    segment: int
    grid: tuple[int, ...]
    inverse: Inverse | None


class Metric:
    """The segments of x and y, and the blocks of y. An operator's own filter is never cut."""

    def __init__(self, model: Model, placed: list[Placed[Any]], kind: str) -> None:
        self.operator, (m, n) = model.operator, model.operator.shape
        self.kind = _OFFERED[0] if kind == "auto" else kind
        if self.kind not in _OFFERED:
            raise InputError(f"preconditioner: 'pdhg' takes {', '.join(_OFFERED)} or auto")
        inverse = self.operator.y_inverse if self.kind == "filter" else None
        parts = list(blocks_of(inverse, slice(0, m)))
        filtered = [span for span, own in parts if own]
        self.on_x = Layout(model, "x", placed, [slice(0, n)] if filtered else [])
        self.on_y = Layout(model, "y", placed, filtered)
        starts = [terms.span.start for terms in self.on_y.terms]
        regions = sorted((p.region for p in placed), key=lambda region: region.space)
        grids = {r.size: r.grid for r in regions if r.grid and r.cells is None}
        self.blocks = [
            Block(
                span,
                int(np.searchsorted(starts, span.start, "right")) - 1,
                grids.get(size := span.stop - span.start, (size,)),
                next((own for whole, own in parts if whole == span), None),
            )
            for span in between([*starts, *(span.start for span, _ in parts), m])
        ]

    def measure(self, steps: list[float]) -> list[Measured]:
        """For these steps on x, over the first. It takes two products for each measured filter."""
        A, sizes = self.operator, [terms.lower.size for terms in self.on_x.terms]
        weights: Values = np.repeat(np.divide(steps, steps[0]), sizes) if steps[1:] else 1.0
        exact = self.kind == "jacobi" or (A.stored and self.kind == "filter")
        image = A.matvec(np.sqrt(weights) * np.random.default_rng(0).standard_normal(A.shape[1]))
        squares = A.row_squares(weights) if exact else image**2
        grams = []
        for block in self.blocks:
            mean = float(np.mean(squares[block.span])) or 1.0
            grams.append(gram := Measured(mean, squares[block.span] if exact else mean))
            if self.kind == "filter" and not block.inverse:
                root = np.sqrt(np.where(gram.diagonal, gram.diagonal / mean, 1.0))
                probe = image[block.span] / root
                again = A.matvec(weights * back_projection(A, block.span, probe / root))
                gram.symbol = _symbol(probe, again[block.span] / root, block.grid)
        return grams

    def scales(self, grams: list[Measured]) -> Array:
        """The mean eigenvalue in each segment of y."""
        owners, sizes = zip(*((b.segment, math.prod(b.grid)) for b in self.blocks), strict=True)
        traces = np.multiply(sizes, [gram.mean for gram in grams])
        return np.bincount(owners, traces) / np.bincount(owners, sizes)

    def solve(self, grams: list[Measured], shifts: list[float], v: Array, out: Array) -> None:
        for block, gram in zip(self.blocks, grams, strict=True):
            (block.inverse or gram.inverse)(v[block.span], shifts[block.segment], out[block.span])


def back_projection(A: Operator, rows: slice, values: Array) -> Array:
    """The transpose of these rows, times the values."""
    padded = np.zeros(A.shape[0])
    padded[rows] = values
    return A.rmatvec(padded)


def _symbol(probe: Array, again: Array, grid: tuple[int, ...]) -> Array | None:
    """The factor by which the Gram matrix has amplified each band of frequencies of the probe.

    The probe is A times noise. So where eigenvalues share a frequency, as those of a projector's
    views do, the large ones count most, and it is they that limit the step.
    """
    from scipy import fft, ndimage

    powers = np.array([fft.dctn(v.reshape(grid), norm="ortho") ** 2 for v in (probe, again)])
    band = np.ones(math.ceil(SETTINGS.band ** (1 / len(grid))))
    for axis in range(len(grid)):
        powers = ndimage.correlate1d(powers, band, axis + 1)
    symbol: Array = np.sqrt(powers[1] / np.where(powers[0], powers[0], 1.0))
    return symbol if symbol.max() > 2 * np.median(symbol) else None
