"""A user's program, written against release 3861c0e as its docs say. It must never be adapted."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import scipy.io
import scipy.sparse as sp

import supersplit as ss
from supersplit import gallery
from supersplit.fields import Integer, Number
from supersplit.formats.arrays import read_matrix, read_vector
from supersplit.formats.matrad import save_weights
from supersplit.formats.problem_file import save
from supersplit.methods.base import METHODS, Basic, Method
from supersplit.objectives.base import OBJECTIVES
from supersplit.operators import FiniteDifferences, Stack
from supersplit.operators.base import OPERATORS
from supersplit.sets.base import SETS
from supersplit.state import State
from supersplit.superiorization.steps import STEPS, Cursor, Steps
from supersplit_client.cli import main


@SETS.register
@dataclass(frozen=True, eq=False)
class Flat(ss.Set):
    kind = "flat"
    upper: Annotated[float, Number()]

    def project(self, z):
        return np.full_like(z, min(z.mean(), self.upper))


@OBJECTIVES.register
@dataclass(frozen=True, eq=False)
class Hypot(ss.Objective):
    kind = "hypot"
    center: Annotated[float, Number()] = 0.0

    def value(self, z):
        return float(np.hypot(1, z - self.center).sum())

    def gradient(self, z):
        return (z - self.center) / np.hypot(1, z - self.center)


@OPERATORS.register
@dataclass(frozen=True, eq=False)
class RunningSum(ss.Operator):
    kind = "running-sum"
    size: Annotated[int, Integer(least=1)]

    @property
    def shape(self):
        return self.size, self.size

    def forward(self, x):
        return x.cumsum()

    def adjoint(self, y):
        return y[::-1].cumsum()[::-1].copy()


@STEPS.register
@dataclass(frozen=True, eq=False)
class Halving(Steps):
    kind = "halving"

    @property
    def perturbations(self):
        return 1

    def start(self):
        return Cursor(1.0, 0.5)


@dataclass
class LandweberState(State):
    x: np.ndarray
    y: np.ndarray


class Landweber(Basic):
    def start(self, x):
        return LandweberState(x, self.model.operator.matvec(x))

    def step(self, state):
        pull = self.model.operator.rmatvec(self.model.y.sweep(state.y) - state.y)
        state.x = self.model.x.sweep(state.x + self.options.relaxation * pull)
        state.y = self.model.operator.matvec(state.x)

    def point(self, state):
        return state.x, state.y

    def move(self, state, x, y):
        state.x, state.y = x, y


METHODS.add("landweber", Method(Landweber, {"relaxation": 0.1}))


def command(*words):
    sys.argv = ["supersplit", *words]
    try:
        main()
    except SystemExit as stop:
        return stop.code or 0
    return 0


def plug_ins():
    """All entries equal t, and 4 t is at least 8: the objective wants t = 2, and so does auto."""
    last = ss.Block("last", "y", [3])
    constraints = [Flat(5.0, on="x"), ss.Box(lower=8, on=last)]
    problem = ss.load(save(ss.Problem(RunningSum(4), constraints, [Hypot(on="x")]), "plugged"))
    result = ss.solve(problem, tolerance=1e-6)
    assert result.status == "feasible"
    np.testing.assert_allclose(result.x, 2, rtol=0.01)
    np.testing.assert_allclose(result.objectives["hypot:x"], 4 * 5**0.5, rtol=0.01)

    seen = []
    options = {"method": "landweber", "steps": "halving", "start": 3.0, "min_iterations": 3}
    ss.solve(problem, callback=lambda progress: seen.append(progress.x[0]), **options)
    np.testing.assert_allclose(seen, [3, 2.5, 2.25, 2.125])  # unit steps move each entry by half
    result = ss.solve(problem, method="landweber", steps="none", tolerance=1e-6)
    assert (result.status, result.reason) == ("feasible", "converged")
    np.testing.assert_allclose(result.x, 2, rtol=1e-5)


def functions():
    smooth = ss.CustomObjective(lambda z: np.sum((z - 3) ** 2), lambda z: 2 * (z - 3), on="x")
    cube = ss.CustomSet(lambda z: np.clip(z, 0, 1), on="y")
    result = ss.solve(ss.Problem(np.eye(3), [cube], [smooth]), tolerance=1e-5)
    assert result.status == "feasible"
    np.testing.assert_allclose(result.x, 1, rtol=0.01)


def files():
    path = gallery.write("paper-balls", "balls")
    assert ss.load(path).shape == gallery.build("paper-balls").shape
    A = sp.csr_array(np.array([[1.0, 1.0], [1.0, -1.0]]))
    sp.save_npz("A.npz", A)
    np.save("upper.npy", [4.0, 0.0])
    first = ss.Block("first", space="y", indices=[0])
    boxes = [ss.Box(2, 3, on=first), ss.Box(upper=read_vector("upper.npy"), on="y")]
    problem = ss.Problem(read_matrix("A.npz"), boxes, [ss.SquaredNorm(on="x")], y_unit="Gy")
    assert problem.regions["first"].index.tolist() == [0]
    assert (problem.operator.entries().matrix != A).nnz == 0
    assert Stack([A, FiniteDifferences((2,))]).entries().matrix.shape[1] == 2
    save(problem, "case")
    assert command("solve", "case", "--out", "result", "--tolerance", "1e-6") == 0
    result = ss.load_result("result")
    np.testing.assert_allclose(result.objectives["squared-norm:x"], 2, rtol=0.01)
    save_weights(result, "w.mat")
    np.testing.assert_array_equal(scipy.io.loadmat("w.mat")["w"].ravel(), result.x)
    steps = ("--method", "alternating", "--steps", "{kind=restarted, window=50}")
    assert command("solve", "case", "--out", "again", "--start", "result", *steps) == 0
    assert command("check", "case", "result") == 0
    assert command("solve", "case", "--out", "proof", "--set", "constraint.2.upper=1") == 4
    assert set(ss.load_result("proof").certificate.conflicts) == {"box:first", "box:y"}
    assert command("solve", "absent", "--out", "nothing") == 2
    assert not Path("nothing").exists()


if __name__ == "__main__":
    plug_ins()
    functions()
    files()
