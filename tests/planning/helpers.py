"""A small plan in four scenarios, and its optima by Clarabel, from programs written out by hand."""

from dataclasses import replace

import clarabel
import numpy as np
import scipy.sparse as sp

import supersplit as ss

_random = np.random.default_rng(0)
A = _random.random((30, 14)) ** 4
OTHERS = {name: A * _random.uniform(0.8, 1.2, A.shape) for name in ("left", "right", "short")}
MATRICES, CHANCES = [A, *OTHERS.values()], np.array([0.4, 0.3, 0.2, 0.1])
PROBABILITIES = dict(zip(["nominal", *OTHERS], CHANCES.tolist(), strict=True))
TARGET, ORGAN, REST = (
    ss.Block(name, "y", rows)
    for name, rows in (("target", range(6)), ("organ", range(6, 16)), ("rest", range(12, 30)))
)
POSITIVE = ss.Box(lower=0, on="x")


def aims(robust="nominal", **others):
    return [
        ss.SquaredDeviation(50, on=TARGET, weight=10, name="target", robust=robust, **others),
        ss.SquaredOverdose(20, on=ORGAN, weight=2, name="organ", robust=robust, **others),
        ss.Mean(on=REST, name="rest", robust=robust, **others),
    ]


def plan(constraints=(), objectives=(), **others):
    given = {"scenarios": OTHERS, "probabilities": PROBABILITIES, "y_unit": "Gy"} | others
    blocks = [TARGET, ORGAN, REST]
    return ss.Problem(A, [POSITIVE, *constraints], objectives, blocks=blocks, **given)


def rows(block):
    """The block's rows in each scenario."""
    return [matrix[block.indices] for matrix in MATRICES]


class Program:
    """Least cost . v over x >= 0 and further unknowns. An expression is an array over (v, 1)."""

    ROOM = 300

    def __init__(self):
        self._rows, self._cones, self._used = [], [], 0
        self.one = np.eye(1, self.ROOM + 1, self.ROOM)
        self.x = self.unknowns(A.shape[1])
        self.nonnegative(self.x)

    def unknowns(self, count=1):
        self._used += count
        return np.eye(count, self.ROOM + 1, self._used - count)

    def nonnegative(self, expression):
        self._rows.append(expression)
        self._cones.append(clarabel.NonnegativeConeT(len(expression)))

    def greatest(self, expressions):
        top = self.unknowns(len(expressions[0]))
        for expression in expressions:
            self.nonnegative(top - expression)
        return top

    def mean_square(self, expression):
        top = self.unknowns()
        scaled = 2 * expression / len(expression) ** 0.5
        self._rows.append(np.vstack([top + self.one, top - self.one, scaled]))
        self._cones.append(clarabel.SecondOrderConeT(len(expression) + 2))
        return top

    def doses(self, block):
        return [own @ self.x for own in rows(block)]

    def aims(self, scenarios):
        """The three weighted aims, of each voxel's worst dose among these scenarios."""
        target, organ, rest = ([self.doses(b)[s] for s in scenarios] for b in (TARGET, ORGAN, REST))
        miss = self.greatest([sign * (d - 50 * self.one) for d in target for sign in (1, -1)])
        over = self.greatest([0 * organ[0], *(d - 20 * self.one for d in organ)])
        mean = self.greatest(rest).mean(axis=0, keepdims=True)
        return np.array([10 * self.mean_square(miss), 2 * self.mean_square(over), mean])

    def total(self, robust):
        if robust in ("nominal", "voxelwise"):
            return self.aims(range(1 if robust == "nominal" else 4)).sum(axis=0)
        each = np.array([self.aims([s]) for s in range(4)])
        if robust == "expected":
            return np.tensordot(CHANCES, each.sum(axis=1), 1)
        if robust == "composite":
            return self.greatest(each.sum(axis=1))
        return sum(self.greatest(each[:, k]) for k in range(3))

    def least(self, cost):
        stacked, settings, n = np.vstack(self._rows), clarabel.DefaultSettings(), self._used
        settings.verbose = False
        data = sp.csc_matrix((n, n)), cost[0, :n], sp.csc_matrix(-stacked[:, :n]), stacked[:, -1]
        found = clarabel.DefaultSolver(*data, self._cones, settings).solve()
        assert "Solved" in str(found.status)
        return found.obj_val + cost[0, -1]


def assert_proved(result, least):
    assert (result.status, result.reason) == ("feasible", "converged")
    assert result.gap <= 1e-3
    assert result.bound <= least + 1e-6 * abs(least)
    assert abs(result.total - least) <= 1.01e-3 * abs(least)


def protocol():
    criteria = [
        ss.Criterion("V25Gy <= 30%", on=ORGAN, robust="worst"),
        ss.Criterion("D50% >= 60 Gy", on=TARGET, enforce=False),
    ]
    beam = ss.Block("beam", "x", range(14), (4, 4), range(1, 15))
    return replace(plan(criteria, aims("composite")), blocks=[TARGET, ORGAN, REST, beam])
