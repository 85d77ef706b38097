"""A user's program, written against release 364cb52 as its docs say. It must never be adapted."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.sparse.linalg import LinearOperator

import supersplit as ss
from supersplit.core import cones
from supersplit.core.fields import Integer, Number
from supersplit.core.state import State
from supersplit.methods.base import OPTIMIZERS, Iterate, Optimizer
from supersplit.model.duals import Duals
from supersplit.operators import Foreign, ParallelBeam


@dataclass(frozen=True, eq=False)
class Floor(ss.Set):
    """With all the optional methods that give proofs."""

    kind = "floor"
    least: Annotated[float, Number()]

    def project(self, z):
        return np.maximum(z, self.least)

    def support(self, w):
        return np.minimum(w, 0), self.least * float(np.minimum(w, 0).sum())

    def recession(self, d):
        return np.maximum(d, 0)

    def conic(self, size):
        return cones.between(cones.identity(size), self.least, np.inf)


@dataclass(frozen=True, eq=False)
class Distance(ss.Objective):
    """The sum of |z - 1|, which has kinks."""

    kind = "distance"
    smooth = False

    def value(self, z):
        return float(np.abs(z - 1).sum())

    def gradient(self, z):
        return np.sign(z - 1)

    def prox(self, z, step, memory):
        return z - np.clip(z - 1, -step, step), None

    def minorant(self, z, dual):
        slope = self.gradient(z) if dual is None else np.clip(dual, -1, 1)
        return slope, -float(slope.sum())


@dataclass(frozen=True, eq=False)
class Twice(ss.Operator):
    kind = "twice"
    size: Annotated[int, Integer(least=1)]

    @property
    def shape(self):
        return self.size, self.size

    def forward(self, x):
        return 2 * x

    def adjoint(self, y):
        return 2 * y

    def forward_into(self, x, out):
        np.multiply(2, x, out=out)

    @property
    def y_inverse(self):
        return lambda v, shift, out: np.divide(v, 4 + shift, out=out)


@dataclass
class Position(State):
    x: np.ndarray
    steps: int = 0


class GradientDescent(Optimizer):
    def warm(self, x, duals):
        return Position(x)

    def step(self, state):
        (placed,) = self.model.objectives
        state.x, state.steps = state.x - 0.25 * placed.term.gradient(state.x), state.steps + 1

    def report(self, state):
        y = self.model.operator.matvec(state.x)
        figures = self.model.proximity(state.x, y), self.model.values(state.x, y)
        return Iterate(state.x, *figures, finished=state.steps > 80)

    def duals(self, state):
        return Duals(np.zeros(self.model.y.size))


OPTIMIZERS.add("gradient-descent", GradientDescent)


def plug_ins():
    problem = ss.Problem(Twice(3), [Floor(6.0, on="y")], [Distance(on="x")])
    for method in ("auto", "pdhg", "admm"):
        result = ss.solve(problem, method=method)
        assert (result.status, result.reason) == ("feasible", "converged"), method
        np.testing.assert_allclose(result.total, 6, rtol=2e-3)
    linear = replace(problem, objectives=[ss.Mean(on="x")])
    for method in ("interior-point", "highs", "clarabel"):
        np.testing.assert_allclose(ss.solve(linear, method=method).bound, 3, rtol=2e-3)
    bowl = ss.Problem(np.eye(2), [], [ss.SquaredNorm(on="x")])
    assert ss.solve(bowl, method="gradient-descent", start=1.0).total < 1e-12


def plan():
    A = np.random.default_rng(0).random((40, 16)) ** 4
    target, organ = ss.Block("target", "y", range(10)), ss.Block("organ", "y", range(10, 25))
    bounds = [ss.Box(lower=0, on="x"), ss.Box(45, 65, on=target)]
    aims = [ss.Mean(on=organ, name="spare"), ss.SquaredDeviation(55, on=target, name="even")]
    problem = ss.Problem(A, bounds, aims)
    best = ss.solve(problem)
    assert best.reason == "converged" and best.gap <= 1e-3 and best.choices["methods"]
    assert best.multipliers.keys() == {"box:x", "box:target"} and "even" in best.subgradients
    runs = [{"method": name} for name in ("lbfgs", "newton", "interior-point", "admm", "pdhg")]
    runs += [{"preconditioner": name} for name in ("none", "jacobi", "amg", "cholesky")]
    for options in (*runs, {"libraries": False}, {"start": best}, best.options):
        result = ss.solve(problem, **options)
        assert result.status == "feasible", options
        np.testing.assert_allclose(result.total, best.total, rtol=5e-3)
    ranked = ss.solve(replace(problem, objectives=[aims[0], replace(aims[1], priority=2)]))
    assert [level.names for level in ranked.levels] == [["spare"], ["even"]]
    assert len(ss.front(problem, ["spare", "even"], 3)) == 3
    strict = replace(problem, constraints=[*bounds, ss.Box(upper=5, on=organ)])
    ss.solve(strict).save("proof")
    assert ss.solve(strict, loosen=["box:organ"]).levels[0].reached > 0


def scan():
    A, other = ParallelBeam((16, 16), 8), ParallelBeam((16, 16), 8, center=11.05)
    data = A @ np.pad(np.ones((8, 8)), 4)
    terms = [ss.Box(0, 1, on="x"), ss.Ball(data, radius=1, on="y")], [ss.TotalVariation(on="x")]
    best = ss.solve(ss.Problem(A, *terms))
    pair = LinearOperator(A.shape, matvec=A.matvec, rmatvec=other.rmatvec)
    for operator in (A.entries().matrix, Foreign(pair, like=A, exact_adjoint=False)):
        result = ss.solve(ss.Problem(operator, *terms, x_shape=(16, 16)))
        np.testing.assert_allclose(result.total, best.total, rtol=0.05)


if __name__ == "__main__":
    plug_ins()
    plan()
    scan()
