"""The iterate of the interior-point method, and one step of Mehrotra's predictor and corrector."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.errors import BreakdownError
from supersplit.core.fields import Array
from supersplit.core.state import State
from supersplit.linalg.gram import Gram
from supersplit.optimizers.interior_point.cones import Ball, Change, Equations, Orthant, SecondOrder
from supersplit.optimizers.interior_point.settings import SETTINGS
from supersplit.presolve.program import Program

Solve = Callable[[Array, Array], tuple[Array, Array]]
"""(g, b) -> (w, u); see `linalg.kkt`."""


@dataclass
class Path(State):
    """v is (x, A x, t), s the slacks and z the multipliers of the program's rows.

    `misses` tends to F v - f. As a variable of its own it is free of the rounding of A x.
    A row outside the working `rows` has z = 0, and a column outside `columns` stays where it is.
    `lows` has the least gap and residuals so far, and `idle` the steps since one of them halved.
    `precise` says that inexact solves have held it up, and `solver` what the last step solved by.
    On working sets, `margins` are the slacks that the start aims at, and `gram` is the last step's.
    """

    v: Array
    s: Array
    z: Array
    misses: Array
    rows: NDArray[np.bool_]
    columns: NDArray[np.bool_]
    reach: float
    margins: Array = field(default_factory=lambda: np.zeros(0))
    direction: Array | None = None
    steps: int = 0
    length: float = 1.0
    lows: list[float] = field(default_factory=lambda: [np.inf] * 3)
    idle: int = 0
    precise: bool = False
    cg_steps: float = 0.0
    solver: str = ""
    finished: bool = False
    gram: Gram = field(default_factory=Gram)
    factors: dict[str, Any] = field(default_factory=dict, init=False)


@dataclass(frozen=True, eq=False)
class Step:
    """The change w of (x, t), that of the misses and those in each cone; and how far they go."""

    w: Array
    misses: Array
    changes: list[Change]
    primal: float
    dual: float


def cones_at(program: Program, path: Path) -> list[Orthant]:
    def own(span: slice) -> tuple[Any, Any, Array, Array]:
        if path.rows[span].all():
            return span, program.slice_of(span), path.s[span], path.z[span]
        at = span.start + np.flatnonzero(path.rows[span])
        return at, program.G[at], path.s[at], path.z[at]

    cones = [Equations(*own(program.equations)), Orthant(*own(program.inequalities))]
    for first, last, width in program.blocks:
        constant = program.G.indptr[first + 1] == program.G.indptr[first]
        kind = Ball if constant and last - first == width else SecondOrder
        cones.append(kind(*own(slice(first, last)), width))
    return cones


def stationarity(program: Program, path: Path, z: Array) -> Array:
    """The gradient of the Lagrangian in (x, t), with these multipliers."""
    on_v = program.cost + program.P @ path.v + 2 * (program.F.T @ path.misses) + program.G.T @ z
    return program.pulled(on_v)


class Newton:
    """The Newton system at one iterate. `rows` and `weights` are what must be factorised."""

    def __init__(self, program: Program, path: Path) -> None:
        self.program, self.cones = program, cones_at(program, path)
        self.primal = program.G @ path.v + path.s - program.h
        self.dual = stationarity(program, path, path.z)
        self._misses = program.F @ path.v - program.f - path.misses
        self.degree = sum(cone.degree for cone in self.cones)
        self.gap = float(sum(cone.s @ cone.z for cone in self.cones))
        self.equations, self.inequalities = self.cones[:2]

    @property
    def rows(self) -> Any:
        return sp.vstack([*(cone.rows for cone in self.cones), self.program.F], format="csr")

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([*(c.weights for c in self.cones), np.full(self._misses.size, 2.0)])

    def step(self, solve: Solve, least_gap: float = 0.0) -> Step:
        predicted = self._toward(solve, [c.shift(0, None) for c in self.cones])
        if not self.degree:
            return predicted
        reached = sum(
            (cone.s + predicted.primal * ds) @ (cone.z + predicted.dual * dz)
            for cone, (ds, dz) in zip(self.cones, predicted.changes, strict=True)
        )
        target = min(max(float(reached) / self.gap, 0.0), 1.0) ** 3 * self.gap / self.degree
        target = max(target, min(least_gap, self.gap) / self.degree)
        # After a short predictor, its second-order term is far too large.
        trust = min(1.0, 3 * min(predicted.primal, predicted.dual))
        pairs = zip(self.cones, predicted.changes, strict=True)
        shifts = [cone.shift(target, (trust * ds, dz)) for cone, (ds, dz) in pairs]
        step = self._toward(solve, shifts)
        for _ in range(SETTINGS.corrections):
            if min(step.primal, step.dual) > 0.8:
                break
            shifts[1] = shifts[1] + self._centring(step, target)
            other = self._toward(solve, shifts)
            if not other.primal * other.dual > 1.02 * step.primal * step.dual:
                break
            step = other
        return step

    def _centring(self, step: Step, target: float) -> Array:
        """Bring the products that a longer step would give back to around the target."""
        cone, (ds, dz) = self.inequalities, step.changes[1]
        primal, dual = (min(1.0, 1.5 * length + 0.1) for length in (step.primal, step.dual))
        products = (cone.s + primal * ds) * (cone.z + dual * dz)
        low, high = target / SETTINGS.centred, target * SETTINGS.centred
        shift: Array = np.maximum(np.clip(products, low, high) - products, -high) / cone.z
        return shift

    def _toward(self, solve: Solve, shifts: list[Array]) -> Step:
        cones = self.cones
        rights = [-self.primal[cone.at] - shift for cone, shift in zip(cones, shifts, strict=True)]
        b = [cone.right(right) for cone, right in zip(cones, rights, strict=True)]
        w, u = solve(self.dual, np.concatenate([*b, -self._misses]))
        if not (np.isfinite(w).all() and np.isfinite(u).all()):
            raise BreakdownError("The interior-point step overflowed.")
        *parts, misses = np.split(u, np.cumsum([part.size for part in b]))
        changes = [c.change(*own) for c, *own in zip(cones, parts, rights, shifts, strict=True)]
        pairs = list(zip(cones, changes, strict=True))
        primal = max(cone.reach(cone.s, ds) for cone, (ds, _) in pairs)
        dual = max(cone.reach(cone.z, dz) for cone, (_, dz) in pairs)
        if not self.program.is_linear:
            primal = dual = max(primal, dual)
        lengths = (SETTINGS.boundary / max(reach, SETTINGS.boundary) for reach in (primal, dual))
        return Step(w, misses / 2, changes, *lengths)

    def take(self, step: Step, path: Path) -> None:
        """All but y, which the caller works out from x."""
        program, v, s, z = self.program, path.v.copy(), path.s.copy(), path.z.copy()
        v[: program.n] += step.primal * step.w[: program.n]
        v[program.y.stop :] += step.primal * step.w[program.n :]
        for cone, (ds, dz) in zip(self.cones, step.changes, strict=True):
            s[cone.at] += step.primal * ds
            z[cone.at] += step.dual * dz
        path.v, path.s, path.z = v, s, z
        path.misses = path.misses + step.dual * step.misses
        path.direction, path.length = step.w, min(step.primal, step.dual)
