"""The choice of side and preconditioner, and the projections that multigrid gives."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, spsolve

import supersplit as ss
from supersplit.core.meter import Cost, metered
from supersplit.linalg.preconditioners import choose
from supersplit.linalg.projection import GraphProjection, Warm
from supersplit.operators import (
    Composition,
    Convolution,
    Diagonal,
    FiniteDifferences,
    Identity,
    ParallelBeam,
    Stack,
)
from supersplit.operators.foreign import as_operator

SIDE = 70
CELLS = SIDE**2
GRADIENT = FiniteDifferences((SIDE, SIDE), spacing=1 / SIDE)
STORED = GRADIENT.entries().matrix
SOME_ROWS = STORED[np.random.default_rng(0).random(2 * CELLS) < 0.48]
BLUR = Convolution((SIDE, SIDE), np.ones((3, 3)) / 9)


def network(nodes, edges):
    ends = np.random.default_rng(0).integers(nodes, size=2 * edges)
    signs = np.repeat([100.0, -100.0], edges)
    return sp.csr_array((signs, (np.tile(np.arange(edges), 2), ends)), shape=(edges, nodes))


def projected(A, **settings):
    generator = np.random.default_rng(1)
    x, y = generator.random(A.shape[1]), generator.random(A.shape[0])
    projection = GraphProjection(as_operator(A), **settings)
    with metered(Cost()) as cost:
        return x, y, projection.project(x, y, Warm())[0], cost.cg_iterations


@pytest.mark.parametrize(
    ("A", "choice"),
    [
        pytest.param(GRADIENT, ("x", "amg"), id="gradient"),
        pytest.param(STORED.astype(np.float32), ("x", "amg"), id="stored gradient"),
        pytest.param(STORED.T, ("y", "amg"), id="divergence"),
        pytest.param(SOME_ROWS, ("x", "amg"), id="fewer rows than columns"),
        pytest.param(Stack([GRADIENT, Identity(CELLS)]), ("x", "amg"), id="stack"),
        pytest.param(STORED / SIDE, ("x", "cholesky"), id="well conditioned"),
        pytest.param(network(CELLS, 4 * CELLS), ("x", "jacobi"), id="network"),
        pytest.param(sp.vstack([STORED, np.ones((1, CELLS))]), ("x", "cholesky"), id="a full row"),
        pytest.param(aslinearoperator(STORED), ("x", "none"), id="no entries"),
        pytest.param(BLUR, ("y", "filter"), id="blur"),
        pytest.param(
            Composition([Diagonal(np.geomspace(1, 1e4, CELLS)), BLUR, BLUR]),
            ("y", "jacobi"),
            id="uneven",
        ),
        pytest.param(ParallelBeam((SIDE, SIDE), 20), ("y", "none"), id="few views"),
        pytest.param(ParallelBeam((SIDE, SIDE), 90), ("x", "filter"), id="many views"),
        pytest.param(ParallelBeam((32, 32), 10), ("y", "cholesky"), id="small tomography"),
        pytest.param(STORED[:, :500], ("x", "cholesky"), id="short side"),
    ],
)
def test_auto(A, choice):
    assert choose(as_operator(A), 1.0, 1.0, "auto") == choice


def test_auto_follows_the_weights_not_the_units():
    plain = FiniteDifferences((SIDE, SIDE))
    assert choose(plain, 1.0, 1.0, "auto") == ("x", "none")
    assert choose(plain, 1.0, 1e4, "auto") == ("x", "amg")
    assert choose(plain, np.full(CELLS, 1e-4), 1.0, "auto") == ("x", "amg")


@pytest.mark.parametrize("A", [STORED, STORED.T, SOME_ROWS], ids=["tall", "wide", "some rows"])
@pytest.mark.parametrize("wanted", ["auto", "amg"])
def test_multigrid_gives_the_projection_in_few_iterations(A, wanted):
    generator = np.random.default_rng(2)
    D, E = (generator.uniform(0.5, 2, size) for size in A.shape)
    x, y, ours, iterations = projected(A, x_weights=E, y_weights=D, preconditioner=wanted)
    M = A.T @ sp.diags_array(D) @ A + sp.diags_array(E)
    assert ours == pytest.approx(spsolve(M.tocsc(), E * x + A.T @ (D * y)), abs=1e-6)
    assert iterations <= 25


@pytest.mark.parametrize(
    "A",
    [np.random.default_rng(0).random((60, 40)), sp.eye_array(50), np.zeros((30, 20)), np.eye(1)],
    ids=["dense", "diagonal", "zero", "one entry"],
)
def test_explicit_multigrid_takes_any_small_matrix(A):
    x, y, ours, _ = projected(A, preconditioner="amg")
    A = sp.csr_array(A).toarray()
    assert ours == pytest.approx(np.linalg.solve(A.T @ A + np.eye(x.size), x + A.T @ y), abs=1e-7)


def test_multigrid_leaves_the_global_generator_alone_and_repeats():
    np.random.seed(5)
    first, second = (projected(replace(GRADIENT))[2] for _ in range(2))
    assert np.random.random() == np.random.RandomState(5).random()
    assert np.array_equal(first, second)


def test_multigrid_is_set_up_once_whatever_the_weights(monkeypatch):
    A = FiniteDifferences((SIDE, SIDE), spacing=1 / SIDE)
    weights = np.random.default_rng(2).uniform(0.1, 3, 2 * CELLS)
    fresh = projected(replace(A), y_weights=weights)[2]
    projected(A)
    monkeypatch.delattr("pyamg.smoothed_aggregation_solver")
    assert np.array_equal(projected(A, y_weights=weights)[2], fresh)


def test_multigrid_does_not_fill_a_network_in():
    A = network(20_000, 80_000)
    projected(np.eye(1), preconditioner="amg")
    tracemalloc.start()
    iterations = projected(A, preconditioner="amg")[3]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert iterations < 30
    assert peak < 30e6


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (aslinearoperator(STORED), "amg needs the entries"),
        (ParallelBeam((1000, 1000), 100), "amg needs the entries"),
        (sp.vstack([sp.eye_array(20_000), np.ones((1, 20_000))]), r"amg would form .* 4\.0e\+08"),
    ],
    ids=["no entries", "too many", "a full row"],
)
def test_explicit_multigrid_refuses_what_it_cannot_form(A, message):
    with pytest.raises(ss.InputError, match=message):
        GraphProjection(as_operator(A), preconditioner="amg")
