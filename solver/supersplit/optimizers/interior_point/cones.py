"""Each kind of cone at one iterate: its part of the Newton system, and its longest step.

With the Nesterov-Todd scaling W, for which W z = s / W, a step solves

    dz = (G dv - b) / W^2,    b = -(the rows' residual) - shift,    ds = shift - W^2 dz,

where `shift` aims the products of s and z at a target. `rows` and `weights` factor G'G / W^2.
See Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.fields import Array, IndexArray

Change = tuple[Array, Array]
"""(ds, dz)."""


@dataclass(eq=False)
class Orthant:
    """The rows `at` of the program, with their slacks s and multipliers z."""

    at: IndexArray | slice
    rows: Any
    s: Array
    z: Array

    @property
    def degree(self) -> int:
        return self.s.size

    @cached_property
    def weights(self) -> Array:
        return self.z / self.s

    def units(self, units: Array) -> Array:
        """The usual sizes of the multipliers of `rows`, given those of z."""
        return units

    def shift(self, target: float, predicted: Change | None) -> Array:
        second = predicted[0] * predicted[1] if predicted else 0.0
        return (target - second) / self.z - self.s

    def right(self, b: Array) -> Array:
        """b, for `rows`."""
        return b

    def change(self, u: Array, b: Array, shift: Array) -> Change:
        return shift - u / self.weights, u

    def reach(self, point: Array, step: Array) -> float:
        """One over the longest step that stays in the cone; at most 0 if any does."""
        return -float((step / point).min(initial=0.0))


class Equations(Orthant):
    """s is 0, and z is free."""

    weight = np.inf

    @property
    def degree(self) -> int:
        return 0

    @cached_property
    def weights(self) -> Array:
        return np.full(self.s.size, self.weight)

    def shift(self, target: float, predicted: Change | None) -> Array:
        return self.s

    def change(self, u: Array, b: Array, shift: Array) -> Change:
        return self.s, u

    def reach(self, point: Array, step: Array) -> float:
        return 0.0


def _dots(a: Array, b: Array) -> Array:
    dots: Array = np.einsum("ij,ij->i", a, b)[:, None]
    return dots


def lorentz(u: Array) -> Array:
    """The root of u0^2 - |u1|^2, for each row of u."""
    rest = np.sqrt(_dots(u[:, 1:], u[:, 1:]))
    root: Array = np.sqrt((u[:, :1] - rest) * (u[:, :1] + rest))
    return root


def _boosted(w: Array, u: Array, sign: int) -> Array:
    """The hyperbolic rotation that takes (1, 0) to w, or its inverse, applied to u."""
    along = sign * _dots(w[:, 1:], u[:, 1:])
    rest = u[:, 1:] + sign * (u[:, :1] + along / (1 + w[:, :1])) * w[:, 1:]
    return np.hstack([w[:, :1] * u[:, :1] + along, rest])


class SecondOrder(Orthant):
    """Many narrow second-order cones. `rows` is G / W."""

    def __init__(self, at: IndexArray | slice, rows: Any, s: Array, z: Array, width: int) -> None:
        super().__init__(at, rows, s, z)
        self.width = width
        s, z = s.reshape(-1, width), z.reshape(-1, width)
        self.eta = np.sqrt(lorentz(s) / lorentz(z))
        unit_s, unit_z = s / lorentz(s), z / lorentz(z)
        mirrored = np.c_[unit_z[:, :1], -unit_z[:, 1:]]
        self.w = (unit_s + mirrored) / np.sqrt(2 + 2 * _dots(unit_s, unit_z))
        self.middle = self._scaled(z, 1)
        self.rows = self._factored(rows)

    def _scaled(self, u: Array, power: int) -> Array:
        scaled: Array = self.eta**power * _boosted(self.w, u.reshape(-1, self.width), power)
        return scaled

    def _factored(self, rows: Any) -> Any:
        count, width = self.w.shape
        columns = [self._scaled(np.tile(unit, count), -1) for unit in np.eye(width)]
        blocks = np.stack(columns, axis=2), np.arange(count), np.arange(count + 1)
        return sp.csr_array(sp.bsr_array(blocks)) @ rows

    @property
    def degree(self) -> int:
        return len(self.w)

    @cached_property
    def weights(self) -> Array:
        return np.ones(self.s.size)

    def units(self, units: Array) -> Array:
        return self.weights

    def shift(self, target: float, predicted: Change | None) -> Array:
        wanted, middle = np.zeros_like(self.w), self.middle
        if predicted:
            a, b = self._scaled(predicted[0], -1), self._scaled(predicted[1], 1)
            wanted -= np.c_[_dots(a, b), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:]]
        wanted[:, 0] += target
        first = middle[:, :1] * wanted[:, :1] - _dots(middle[:, 1:], wanted[:, 1:])
        first /= lorentz(middle) ** 2
        quotient = np.c_[first, (wanted[:, 1:] - first * middle[:, 1:]) / middle[:, :1]]
        return self._scaled(quotient, 1).reshape(-1) - self.s

    def right(self, b: Array) -> Array:
        return self._scaled(b, -1).reshape(-1)

    def change(self, u: Array, b: Array, shift: Array) -> Change:
        return shift - self._scaled(u, 1).reshape(-1), self._scaled(u, -1).reshape(-1)

    def reach(self, point: Array, step: Array) -> float:
        point, size = point.reshape(-1, self.width), lorentz(point.reshape(-1, self.width))
        seen = _boosted(point / size, step.reshape(-1, self.width), -1) / size
        return float((np.linalg.norm(seen[:, 1:], axis=1) - seen[:, 0]).max())


class Ball(SecondOrder):
    """One cone whose first row is a constant. Then G'G / W^2 is that of its rows and one more."""

    def _factored(self, rows: Any) -> Any:
        return sp.vstack([sp.csr_array(self.w) @ rows, rows[1:]], format="csr")

    @cached_property
    def weights(self) -> Array:
        weights: Array = np.append(2.0, np.ones(self.width - 1)) / self.eta[0] ** 2
        return weights

    def units(self, units: Array) -> Array:
        return np.append(units[1] / max(1.0, self.w[0, 0]), units[1:])

    def right(self, b: Array) -> Array:
        return np.append(self.w[0, 1:] @ b[1:] - self.w[0, 0] * b[0], b[1:])

    def change(self, u: Array, b: Array, shift: Array) -> Change:
        w, squared = self.w[0], self.eta[0, 0] ** 2
        dz = np.append(b[0] / squared - w[0] * u[0], u[1:] + u[0] * w[1:])
        return shift - np.append(-b[0], squared * u[1:]), dz
