"""A model as one cone program, and the way from its multipliers back to the model's duals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core import cones
from supersplit.core.cones import ORTHANT, ZERO, Form, Rows
from supersplit.core.errors import InputError
from supersplit.core.fields import Array, IndexArray
from supersplit.linalg.normal import LONG_ROW
from supersplit.model.duals import Duals
from supersplit.model.model import Model, Placed
from supersplit.operators.base import Operator


@dataclass(frozen=True, eq=False)
class Piece:
    """One term. `at` places its u in v, and `own` its rows among the program's.

    `placed` is None for the box on x or on y.
    """

    placed: Placed[Any] | None
    form: Form
    weight: float
    at: IndexArray
    own: IndexArray

    @property
    def entries(self) -> IndexArray:
        return self.at[: self.at.size - self.form.extra]

    @property
    def matrix(self) -> Any:
        return _stacked([rows.matrix for rows in self.form.rows], self.at.size)


def not_conic(model: Model) -> list[str]:
    """The names of the terms that have no conic form."""
    return [placed.name for placed in model.terms if not placed.term.conic(placed.region.size)]


def require_conic(model: Model, method: str) -> None:
    if names := not_conic(model):
        raise InputError(f"method: {method!r} cannot take {', '.join(names)}; try 'auto'")


class Program:
    """Over v = (x, y, t), where y = A x and t are the terms' own variables:

        least cost.v + |F v - f|^2 + v'Pv / 2   with   h - G v in the cones.

    The rows of G are the `equations`, then the `inequalities`, then `blocks` of second-order
    cones, each (first row, last row, width). Terms with no conic form are left out.

    If `elastic`, the objective is instead the squared distance to the sets. x stays in its box.
    """

    def __init__(self, model: Model, elastic: bool = False) -> None:
        self.operator = model.operator
        self.m, self.n = m, n = model.operator.shape
        self.size, self.elastic = n + m, elastic
        pieces = []
        for placed, entries, form, weight in _forms(model, elastic):
            at = np.r_[entries, self.size + np.arange(form.extra)]
            pieces.append(Piece(placed, form, weight, at, at[:0]))
            self.size += form.extra

        listed = [(i, rows) for i, piece in enumerate(pieces) for rows in piece.form.rows]
        order = sorted(range(len(listed)), key=lambda k: listed[k][1].width)
        ends = np.cumsum([0, *(listed[k][1].limit.size for k in order)])
        spans = {k: (int(ends[place]), int(ends[place + 1])) for place, k in enumerate(order)}
        for k, (i, _) in enumerate(listed):
            pieces[i] = replace(pieces[i], own=np.r_[pieces[i].own, np.arange(*spans[k])])
        self.pieces = pieces
        self.G = self._placed([(pieces[listed[k][0]], listed[k][1].matrix) for k in order])
        self.h = np.concatenate([np.zeros(0), *(listed[k][1].limit for k in order)])
        counts = [sum(r.limit.size for _, r in listed if r.width == w) for w in (ZERO, ORTHANT)]
        self.equations, self.inequalities = slice(0, counts[0]), slice(counts[0], sum(counts))
        self.blocks = [(*spans[k], listed[k][1].width) for k in order if listed[k][1].width > 1]
        self._add_objectives()

    def _add_objectives(self) -> None:
        self.cost, self.constant = np.zeros(self.size), 0.0
        self.P = sp.csr_array((self.size, self.size))
        squares, targets = [], [np.zeros(0)]
        for piece in self.pieces:
            form, weight = piece.form, piece.weight
            self.constant += weight * form.constant
            if form.cost is not None:
                self.cost[piece.at] += weight * form.cost
            if form.squares:
                squares.append((piece, weight**0.5 * form.squares[0]))
                targets.append(weight**0.5 * form.squares[1])
            if form.quadratic is not None:
                own, at = sp.coo_array(form.quadratic), piece.entries
                self.P += sp.csr_array(
                    (weight * own.data, (at[own.row], at[own.col])), self.P.shape
                )
        self.F, self.f = self._placed(squares), np.concatenate(targets)

    def _placed(self, parts: list[tuple[Piece, Any]]) -> Any:
        """The pieces' rows, over v. A long row on y is brought to x, and so needs no rows of A."""
        moved = []
        for piece, matrix in parts:
            own = sp.csr_array(matrix)
            width = np.int32 if max(self.size, own.nnz) < 2**31 else np.int64
            placed = own.data, piece.at[own.indices].astype(width), own.indptr.astype(width)
            moved.append(sp.csr_array(placed, (own.shape[0], self.size)))
        matrix = _stacked(moved, self.size)
        for i in np.flatnonzero(np.diff(matrix.indptr) > LONG_ROW):
            row = matrix[[i]].toarray()[0]
            if np.count_nonzero(row[self.y]) > LONG_ROW:
                row[: self.n] += self.operator.rmatvec(row[self.y])
                row[self.y] = 0.0
                matrix = _stacked([matrix[:i], sp.csr_array([row]), matrix[i + 1 :]], self.size)
        return matrix

    @property
    def rows(self) -> Any:
        return _stacked([self.G, self.F], self.size) if self.f.size else self.G

    def slice_of(self, span: slice) -> Any:
        """These rows of G, which share its entries."""
        starts, G = self.G.indptr[span.start : span.stop + 1], self.G
        own = slice(starts[0], starts[-1])
        return sp.csr_array(
            (G.data[own], G.indices[own], starts - starts[0]), (starts.size - 1, self.size)
        )

    @property
    def y(self) -> slice:
        return slice(self.n, self.n + self.m)

    @property
    def is_linear(self) -> bool:
        return not (self.f.size or self.P.nnz)

    def lifted(self, x: Array, y: Array) -> Array:
        """The v of a point, with each term's best t."""
        v = np.concatenate([x, y, np.zeros(self.size - self.n - self.m)])
        for piece in self.pieces:
            if piece.form.lift:
                v[piece.at[piece.entries.size :]] = piece.form.lift(v[piece.entries])
        return v

    def value(self, v: Array) -> float:
        miss = self.F @ v - self.f
        return float(self.constant + self.cost @ v + miss @ miss + v @ (self.P @ v) / 2)

    def gradient(self, v: Array) -> Array:
        gradient: Array = self.cost + 2 * (self.F.T @ (self.F @ v - self.f)) + self.P @ v
        return gradient

    def pulled(self, gradient: Array, operator: Operator | None = None) -> Array:
        """A gradient in v, as one in (x, t)."""
        on_x = gradient[: self.n] + (operator or self.operator).rmatvec(gradient[self.y])
        return np.concatenate([on_x, gradient[self.y.stop :]])

    def substitution(self, entries: Any) -> Any:
        """The sparse matrix that takes (x, t) to v, given the sparse entries of A."""
        own = cones.identity(self.size - self.m)
        A = sp.csr_array((entries.data, entries.indices, entries.indptr), (self.m, own.shape[1]))
        return _stacked([own[: self.n], A, own[self.n :]], own.shape[1])

    def multipliers(self, v: Array, duals: Duals | None) -> Array:
        """Roughly the way back from `duals`. Of a second-order cone it gives the first alone."""
        z = np.zeros(self.h.size)
        for piece in self.pieces[1:] if duals else ():
            assert duals
            name, count = piece.placed.name if piece.placed else None, piece.entries.size
            dual = duals.box if name is None else (duals.sets | duals.objectives).get(name)
            if dual is None or not piece.own.size:
                continue
            on_z, dual = piece.matrix[:, :count], piece.weight * dual
            if dual.ndim == 1:
                squares = on_z.multiply(on_z).sum(axis=1)
                z[piece.own] = (on_z @ dual) / np.where(squares > 0, squares, np.inf)
            for first, last, width in self.blocks:
                if first in piece.own:
                    z[first:last] = 0.0
                    sizes = np.linalg.norm(
                        dual.reshape(-1, 1 if last - first == width else dual.shape[-1]), axis=1
                    )
                    z[first:last:width] = (
                        np.linalg.norm(sizes) if last - first == width else sizes.max()
                    )
        z[self.inequalities] = np.maximum(z[self.inequalities], 0.0)
        return z

    def duals(self, v: Array, multipliers: Array, misses: Array | None = None) -> Duals:
        """`misses` stands for F v - f, if it is known more accurately than that difference."""
        duals = Duals(np.zeros(self.m))
        misses, taken = self.F @ v - self.f if misses is None else misses, 0
        for piece in self.pieces[1:]:
            form, own = piece.form, multipliers[piece.own] / piece.weight
            slope = piece.matrix.T @ own + (0.0 if form.cost is None else form.cost)
            if form.squares:
                miss, taken = (
                    misses[taken : taken + form.squares[1].size],
                    taken + form.squares[1].size,
                )
                slope = slope + 2 * (form.squares[0].T @ miss) / piece.weight**0.5
            dual = form.dual(own) if form.dual else slope[: piece.entries.size]
            if piece.placed is None:
                duals.box = dual
            elif not hasattr(piece.placed.term, "weight"):
                duals.sets[piece.placed.name] = dual
            elif form.rows or form.squares:
                duals.objectives[piece.placed.name] = dual
        return duals


def _stacked(matrices: list[Any], columns: int) -> Any:
    return sp.csr_array(sp.vstack(matrices, format="csr") if matrices else (0, columns))


def _forms(model: Model, elastic: bool) -> Iterator[tuple[Any, IndexArray, Form, float]]:
    """(the term, its entries in v, its form, its weight), the boxes on x and y first."""
    offsets = {"x": 0, "y": model.x.size}
    relaxed = _elastic if elastic else lambda form, size: form
    for name, space in (("x", model.x), ("y", model.y)):
        form = cones.between(cones.identity(space.size), space.lower, space.upper)
        form = form if name == "x" else relaxed(form, space.size)
        yield None, offsets[name] + np.arange(space.size), form, 1.0
    for placed in (replace(model, objectives=()) if elastic else model).terms:
        region, weight = placed.region, getattr(placed.term, "weight", 1.0)
        if own := placed.term.conic(region.size):
            entries = offsets[region.space] + region.positions()
            yield placed, entries, relaxed(own, region.size), weight


def _elastic(form: Form, size: int) -> Form:
    """Each row may be missed, at the cost of the squared distance. A ball's centre may move."""
    if form.extra or not form.rows:
        return form
    matrix = _stacked([rows.matrix for rows in form.rows], size)
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=1))
    give = sp.diags_array(lengths, format="csr")[:, np.flatnonzero(lengths)]
    widened, count = sp.hstack([matrix, -give], format="csr"), give.shape[1]
    ends = np.cumsum([0, *(rows.limit.size for rows in form.rows)])
    rows = tuple(
        Rows(own.width, widened[first:last], own.limit)
        for own, first, last in zip(form.rows, ends, ends[1:], strict=False)
    )
    limits = np.concatenate([own.limit for own in rows])[lengths > 0]
    least = np.repeat([0.0 if own.width == ORTHANT else -np.inf for own in rows], np.diff(ends))

    def lift(z: Array) -> Array:
        excess = ((matrix @ z)[lengths > 0] - limits) / lengths[lengths > 0]
        missed: Array = np.maximum(excess, least[lengths > 0])
        return missed

    squares = sp.eye_array(count, size + count, k=size), np.zeros(count)
    return Form(rows, count, squares=squares, lift=lift)
