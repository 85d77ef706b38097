"""Samples of everything that is registered.

An entry with no required parameter is sampled with its defaults. Any other needs a line here, and
fails every test of the property suite until it has one.
"""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp

import supersplit as ss
from supersplit.core.spec import parameters
from supersplit.core.terms import Region
from supersplit.objectives.base import OBJECTIVES
from supersplit.operators.base import OPERATORS
from supersplit.sets.base import SETS
from supersplit.superiorization.steps import STEPS

GRID = (3, 4)
SIZE = 12
REGION = Region("x", "x", slice(None), SIZE, GRID)

_random = np.random.default_rng(0)
_SIGNED = _random.normal(size=SIZE)
_POSITIVE = _random.uniform(0.5, 1.5, SIZE)
_DENSE = _random.normal(size=(7, SIZE))
_CHAIN = np.diff(np.eye(SIZE), axis=0)
_STORED = {"kind": "matrix", "matrix": _DENSE}
_BLUR = {"kind": "convolution", "grid": GRID, "kernel": _random.random((3, 2))}
_SHARES = [
    {"dose": 1.0, "at_most": 0.25},
    {"dose": 1.0, "at_least": 0.8},
    {"dose": 1, "at_most": 0},
]

_SAMPLES = {
    SETS: {
        "ball": [{"center": _SIGNED, "radius": 1.5}, {"radius": 0}],
        "box": [{"lower": -_POSITIVE, "upper": 1.0}, {"lower": 0}],
        "criterion": [{"text": "D25% <= 1 Gy"}, {"text": "Dmean >= 50 cGy"}],
        "dose-volume": _SHARES,
        "eud": [
            {"exponent": 8, "upper": 1.0},
            {"exponent": 1.2, "upper": 0.5},
            {"exponent": 1, "lower": 0.5, "upper": 1.0},
            {"exponent": 0.5, "lower": 1.0},
            {"exponent": -10, "lower": 2.0},
        ],
        "halfspace": [{"normal": _SIGNED, "offset": -1.0}],
        "hyperplane": [{"normal": _SIGNED, "offset": 2.0}],
        "mean": [{"upper": 0.2}, {"lower": 0.5, "upper": 0.6}],
        "minimum-monitor-units": [{"minimum": _POSITIVE}, {"minimum": 0}],
        "slab": [{"normal": _SIGNED, "lower": -1.0, "upper": 0.5}, {"normal": 2, "lower": 1}],
        "sublevel": [
            {"function": "tv", "level": 5.0},
            {"function": "l1", "level": 4.0},
            {"function": {"kind": "squared-deviation", "reference": _POSITIVE}, "level": 0.3},
        ],
    },
    OBJECTIVES: {
        "dose-volume": _SHARES,
        "eud": [{"exponent": a} for a in (8, 1.5, 1, 0.5, -10)],
        "eud-deviation": [{"reference": 0, "exponent": 3.5}, {"reference": 2, "exponent": 2}],
        "group-norm": [
            {"components": 3},
            {"components": 2, "reference": _SIGNED, "sigma": _POSITIVE},
            {"components": 4, "reference": 0.5, "sigma": 2.0},
        ],
        "huber": [{}, {"threshold": 0.3, "reference": _SIGNED, "sigma": _POSITIVE}],
        "l1": [{}, {"reference": _SIGNED, "sigma": _POSITIVE}],
        "squared-norm": [{}, {"reference": _SIGNED, "sigma": _POSITIVE}],
        "mean-deviation": [{"reference": 0.7}, {"reference": 0.7, "squared": False}],
        "linear": [{"coefficients": _SIGNED}, {"coefficients": 2, "constant": 1, "maximize": True}],
        "poisson": [{"counts": np.arange(SIZE) % 4, "background": _POSITIVE}, {"counts": 2}],
        "quadratic": [{"matrix": _DENSE.T @ _DENSE}, {"matrix": sp.csr_array(_CHAIN.T @ _CHAIN)}],
        "squared-deviation": [{"reference": _POSITIVE}],
        "squared-overdose": [{"reference": 1.0, "weight": 3.0}],
        "squared-underdose": [{"reference": _POSITIVE}],
    },
    OPERATORS: {
        "composition": [{"operators": [_STORED, _BLUR]}],
        "cone-beam": [
            {"grid": GRID, "angles": 5, "source": 6.0, "distance": 9.0},
            {
                "grid": (2, 2, 3),
                "angles": [0, 100],
                "detectors": (3, 4),
                "source": 6,
                "distance": 9,
            },
        ],
        "sum": [{"operators": [_BLUR, {"kind": "identity", "size": SIZE}]}],
        "transposed": [{"operator": _BLUR}],
        "wavelet": [{"grid": GRID, "wavelet": "db2"}],
        "convolution": [_BLUR, _BLUR | {"boundary": "periodic"}],
        "diagonal": [{"values": _SIGNED}],
        "finite-differences": [{"grid": GRID, "spacing": [0.5, 2.0]}],
        "identity": [{"size": SIZE}],
        "parallel-beam": [{"grid": GRID, "angles": 5, "detectors": 6, "center": 2.2}],
        "scaled": [{"operator": _BLUR, "factor": -2.5}],
        "stack": [
            {"operators": [_STORED, _BLUR]},
            {"operators": [_BLUR, _BLUR], "direction": "horizontal"},
        ],
        "matrix": [{"matrix": _DENSE}, {"matrix": sp.csr_array(_DENSE * (_DENSE > 0))}],
    },
    STEPS: {
        "adaptive": [{"kernel": 0.9}],
        "adaptive-restarted": [{"kernel": 0.9, "count": 2}],
        "geometric": [{"kernel": 0.9, "scale": 3.0, "count": 2}],
        "restarted": [{"kernel": 0.9, "window": [5, 3]}],
    },
}


def every(registry):
    """Runs a test on each sample of each kind. Its argument `sample` builds that sample."""
    cases = []
    for kind in sorted(registry.entries()):
        for number, tree in enumerate(_SAMPLES[registry].get(kind, [None])):
            cases.append(pytest.param(_builder(registry, kind, tree), id=f"{kind}-{number}"))
    return pytest.mark.parametrize("sample", cases)


def _builder(registry, kind, tree):
    def build(on="x"):
        declared = parameters(registry[kind])
        required = {key for key, (_, default) in declared.items() if default is dataclasses.MISSING}
        if tree is None and required - {"on"}:
            pytest.fail(f"the {registry.noun} {kind!r} needs a sample in {__file__}")
        return registry.build(
            {"kind": kind, **(tree or {}), **({"on": on} if "on" in declared else {})}
        )

    return build


def points(count=12, positive=False):
    """Near and far, inside and outside the samples, and some with ties and zeros."""
    random = np.random.default_rng(1)
    for number in range(count):
        z = random.normal(random.uniform(-0.5, 1.5), 10 ** random.uniform(-1, 0.7), SIZE)
        z = np.round(z) if number % 4 == 3 else z
        yield np.abs(z) + 0.25 if positive else z


def planted(rows=30, form=np.array, others=(), objectives=()):
    """A problem with slack around a planted point, an empty row and a row with no bounds."""
    random = np.random.default_rng(2)
    A = random.normal(size=(rows, SIZE)) * (random.random((rows, SIZE)) < 0.6)
    A[3] = 0
    y = A @ _POSITIVE
    lower, upper = y - 0.3, y + 0.4
    lower[5:9], upper[8:11] = -np.inf, np.inf
    constraints = [ss.Box(lower, upper, on="y"), ss.Box(lower=0, on="x")]
    constraints += [make(_POSITIVE, y) for make in others]
    return ss.Problem(form(A), constraints, objectives, x_shape=GRID)
