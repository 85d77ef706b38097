"""Each method that SupPy has too gives its iterates, except as docs/reference/methods.md says."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import supersplit as ss

F = pytest.importorskip("suppy.feasibility")
P = pytest.importorskip("suppy.projections")

pytestmark = pytest.mark.filterwarnings("ignore:Converting to csr")

M, N, COUNT = 24, 10, 12
_random = np.random.default_rng(0)
A = sp.csr_array(_random.uniform(-0.3, 1, (M, N)) * (_random.random((M, N)) < 0.6))
B = A @ _random.random(N)
START = _random.normal(size=N)
NORMAL = _random.normal(size=N)
BOUNDS = {"equations": (B, B), "halfspaces": (-np.inf, B - 3), "slabs": (B - 0.01, B + 0.02)}
ARGUMENTS = {"equations": (B,), "halfspaces": (B - 3,), "slabs": BOUNDS["slabs"]}

STRINGS = {"strings": [list(rows) for rows in np.split(np.arange(M), 4)]}
BLOCKS = {"weights": [np.isin(np.arange(M), rows) / len(rows) for rows in STRINGS["strings"]]}
OVER = {"algorithmic_relaxation": 1.4}

# (SupPy's class, its options, the rows, our method, our options)
PAIRS = [
    ("KaczmarzMethod", OVER, "equations", "kaczmarz", {}),
    ("SequentialAMSHalfspace", {}, "halfspaces", "ams", {}),
    ("SequentialAMSHyperslab", OVER, "slabs", "ams", {}),
    ("SequentialAMSHyperslab", {}, "slabs", "sequential", {}),
    ("SimultaneousKaczmarzMethod", {}, "equations", "cimmino", {}),
    ("SimultaneousAMSHalfspace", OVER, "halfspaces", "cimmino", {}),
    ("SimultaneousAMSHyperslab", OVER, "slabs", "simultaneous", {}),
    ("BlockIterativeKaczmarz", BLOCKS, "equations", "block-iterative", {}),
    ("BlockIterativeAMSHalfspace", BLOCKS, "halfspaces", "cimmino", {"groups": 4}),
    ("BlockIterativeAMSHyperslab", BLOCKS | OVER, "slabs", "block-iterative", {}),
    ("StringAveragedKaczmarz", STRINGS, "equations", "kaczmarz", {"groups": 4}),
    ("StringAveragedAMSHalfspace", STRINGS, "halfspaces", "string-averaged", {}),
    ("StringAveragedAMSHyperslab", STRINGS | OVER, "slabs", "string-averaged", {}),
    ("DROPHyperplane", OVER, "equations", "drop", {}),
    ("ExtrapolatedLandweberHyperplane", {}, "equations", "extrapolated-landweber", {}),
    ("ExtrapolatedLandweberHalfspace", {}, "halfspaces", "extrapolated-landweber", {}),
    ("ExtrapolatedLandweberHyperslab", {}, "slabs", "extrapolated-landweber", {}),
    (
        "BlockIterativeExtrapolatedLandweberHyperslab",
        {"length_blocks": [6] * 4},
        "slabs",
        "extrapolated-landweber",
        {"groups": 4},
    ),
    ("AdaptiveStepLandweberHyperplane", {}, "equations", "adaptive-landweber", {}),
    ("AdaptiveStepLandweberHalfspace", {}, "halfspaces", "adaptive-landweber", {}),
    ("AdaptiveStepLandweberHyperslab", {}, "slabs", "adaptive-landweber", {}),
    ("SequentialARM", OVER, "slabs", "arm", {}),
    ("StringAveragedARM", STRINGS, "slabs", "arm", {"groups": 4}),
    ("SimultaneousARM", {}, "slabs", "arm", {"groups": M}),
    ("SequentialART3plus", {}, "slabs", "art3+", {}),
]


def assert_same_iterates(step, problem, atol=1e-11, **options):
    ours = []
    limits = {"tolerance": 0, "min_iterations": COUNT, "max_iterations": COUNT}
    ss.solve(problem, start=START, callback=lambda p: ours.append(p.x), **limits, **options)
    theirs = [START]
    for _ in range(COUNT):
        theirs.append(step(theirs[-1].copy()))
    assert not np.allclose(theirs[1], theirs[2])
    assert_allclose(ours, theirs, atol=atol, rtol=0)


@pytest.mark.parametrize(
    ("name", "theirs", "rows", "method", "ours"), PAIRS, ids=[f"{p[0]}-{p[3]}" for p in PAIRS]
)
def test_methods_on_rows(name, theirs, rows, method, ours):
    peer = getattr(F, name)(sp.csr_matrix(A), *ARGUMENTS[rows], **theirs)
    assert_same_iterates(
        peer.project,
        ss.Problem(A, [ss.Box(*BOUNDS[rows], on="y")]),
        atol=1e-6 if method == "drop" else 1e-11,  # SupPy keeps DROP's weights in float32
        method=method,
        relaxation=theirs.get("algorithmic_relaxation"),
        **ours,
    )


def test_art3_plus_refills_its_list():
    bounds, refills = (B - 0.2, B + 0.2), []
    peer = F.SequentialART3plus(A, *bounds)

    def step(x):
        if not len(peer.cs):  # as SupPy's own `solve` does
            peer.cs = peer.initial_cs.copy()
            refills.append(x)
        return peer.project(x)

    assert_same_iterates(step, ss.Problem(A, [ss.Box(*bounds, on="y")]), method="art3+")
    assert refills


def test_bounds_on_x_follow_each_sweep():
    rows = F.SequentialAMSHyperslab(A, *BOUNDS["slabs"], **OVER)
    peer = P.SequentialProjection([rows, P.BoxProjection(np.zeros(N), np.ones(N))])
    problem = ss.Problem(A, [ss.Box(*BOUNDS["slabs"], on="y"), ss.Box(0, 1, on="x")])
    assert_same_iterates(peer.project, problem, method="ams", relaxation=1.4)


def test_cq():
    step = 1.5 / np.linalg.norm(A.toarray(), 2) ** 2
    sets = P.BoxProjection(np.zeros(N), np.ones(N)), P.BallProjection(B, 0.1)
    peer = F.CQAlgorithm(A, *sets, algorithmic_relaxation=step)
    problem = ss.Problem(A, [ss.Box(0, 1, on="x"), ss.Ball(B, radius=0.1, on="y")])
    assert_same_iterates(lambda x: peer.project(x)[0], problem, method="cq", relaxation=1.5)


HALVES = [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize(
    ("name", "theirs", "ours"),
    [
        ("SequentialProjection", {}, {"method": "sequential"}),
        ("SimultaneousProjection", {}, {"method": "simultaneous"}),
        (
            "BlockIterativeProjection",
            {"weights": [np.isin(np.arange(6), half) / 3 for half in HALVES]},
            {"method": "block-iterative", "groups": 2},
        ),
        (
            "StringAveragedProjection",
            {"strings": HALVES},
            {"method": "string-averaged", "groups": 2},
        ),
    ],
)
def test_methods_on_sets(name, theirs, ours):
    sets = {
        ss.Ball(1.0, radius=2.0, on="x"): P.BallProjection(np.ones(N), 2.0),
        ss.Slab(NORMAL, 1, 2, on="x"): P.BandProjection(NORMAL, 1, 2),
        ss.DoseVolumeBound(0.2, at_most=0.3, on="x"): P.MaxDVHProjection(0.2, 0.3),
        ss.HalfSpace(NORMAL[::-1], -1, on="x"): P.HalfspaceProjection(NORMAL[::-1], -1),
        ss.DoseVolumeBound(1.5, at_least=0.2, on="x"): P.MinDVHProjection(1.5, 0.2),
        ss.Sublevel("squared-norm", 4.0, on="x"): P.SubgradientProjection(
            lambda x: x @ x, lambda x: 2 * x, level=4.0
        ),
    }
    peer = getattr(P, name)(list(sets.values()), **theirs)
    assert_same_iterates(peer.project, ss.Problem(A, list(sets)), **ours)
