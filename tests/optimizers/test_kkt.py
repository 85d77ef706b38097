"""The augmented system, in each of its layouts, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from supersplit.linalg import elimination
from supersplit.linalg.kkt import Augmented, Merged, least_norm

WAYS = {
    "pivoted": elimination.PivotedFactor,
    "sparse": lambda matrix: elimination.SparseFactor(matrix, matrix.analysis(np.inf)),
    "dense on x": lambda matrix: elimination.DenseFactor(matrix.sides[0]),
    "dense on y": lambda matrix: elimination.DenseFactor(matrix.sides[1]),
    "CG on x": lambda matrix: matrix.sides[0],
    "CG on y": lambda matrix: matrix.sides[1],
}


def system_of(A, coupled=False, equations=2):
    """Rows over (x, y): equations, two bounds on each entry of y, one on x, and a mixed row."""
    random, (m, n) = np.random.default_rng(0), A.shape
    own = sp.eye_array(n + m, format="csr")
    mixed = sp.csr_array(random.random((1, n + m)) * (np.arange(n + m) % 7 == 0))
    rows = sp.vstack([own[n : n + equations], own[n:], -2 * own[n:], own[:n], mixed], format="csr")
    weights = 10 ** random.uniform(-2, 2, rows.shape[0])
    weights[:equations] = np.inf
    P = sp.diags_array(random.random(n), format="csr") + 0.1 * coupled * (A.T @ A)
    substitution = sp.vstack([sp.eye_array(n), A], format="csr")
    return (
        Merged(rows, np.isinf(weights), substitution, sp.csr_array(P)),
        weights,
        P,
        rows @ substitution,
    )


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_each_way_meets_both_equations(way, coupled, monkeypatch):
    random = np.random.default_rng(1)
    A = sp.hstack([sp.random_array((30, 20), density=0.2, rng=random), sp.eye_array(30, 25)])
    coupled, equations = coupled and "on y" not in way, 0 if way == "CG on x" else 2
    merged, weights, P, R = system_of(sp.csr_array(A), coupled, equations)
    monkeypatch.setattr(merged, "cheapest", lambda *_: (WAYS[way](merged.matrix), 0.0))
    g, b = random.standard_normal(45), random.standard_normal(weights.size)
    w, u = Augmented(merged, weights, np.ones(weights.size), np.ones(45)).solve(g, b)
    assert_allclose(P @ w + R.T @ u, -g, atol=1e-6)
    assert_allclose(R @ w - u / weights, b, atol=1e-6)


def test_the_fill_decides_between_a_factor_and_conjugate_gradients():
    n, random = 20_000, np.random.default_rng(0)
    band = sp.diags_array([1.0, 2, 3], offsets=[0, 1, 2], shape=(n, n), format="csr")
    scattered = sp.csr_array((band.data, random.integers(n, size=band.nnz), band.indptr), (n, n))
    scattered.sum_duplicates()
    ways = [system_of(A, equations=0)[0].cheapest("auto", 200)[0] for A in (band, scattered)]
    assert [type(way) for way in ways] == [elimination.SparseFactor, elimination.Elimination]


def test_conjugate_gradients_give_way_to_a_factor_once_they_have_cost_as_much():
    n = 3000
    A = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(n, n), format="csr")
    merged, weights, *_ = system_of(1e3 * A, equations=0)
    system = Augmented(merged, weights, np.ones(weights.size), np.ones(n), cg_steps=1)
    assert system.name == "jacobi"
    system.solve(np.ones(n), np.ones(weights.size))
    assert system.name == "sparse factor"


@pytest.mark.parametrize("pairs", [1, 400])
def test_the_least_norm_solution_of_rows_that_repeat(pairs):
    rows = sp.block_diag([[[0.6, 0.8, 0], [0.6, 0.8, 0], [0, 0, 0]]] * pairs)
    found = least_norm(rows, np.tile([5.0, 5, 0], pairs))
    assert_allclose(found, np.tile([3, 4, 0], pairs), atol=1e-9)
