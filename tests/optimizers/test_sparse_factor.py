"""The sparse factor against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from supersplit.core.kernels import limit_threads
from supersplit.core.meter import Cost, metered
from supersplit.linalg.sparse import analyse


def scattered(rows, columns, density, seed=0):
    return sp.random_array((rows, columns), density=density, rng=np.random.default_rng(seed))


def grid(side):
    line = sp.eye_array(side, k=1)
    return sp.kronsum(line, line)


def augmented(K):
    return sp.block_array([[None, K.T], [K, None]])


def quasi_definite(pattern, seed=0):
    """The upper triangle of a diagonally dominant matrix, and the signs of its diagonal."""
    random = np.random.default_rng(seed)
    off = sp.triu(pattern + pattern.T, 1, format="csr").astype(float)
    off.data = random.uniform(-1, 1, off.nnz)
    signs = random.choice([-1, 1], off.shape[0])
    return sp.csc_array(off + sp.diags_array(signs * (1 + abs(off + off.T).sum(axis=0)))), signs


def check(upper, signs):
    whole = (upper + sp.triu(upper, 1).T).toarray()
    right = np.random.default_rng(0).standard_normal(len(signs))
    solution = analyse(upper, np.inf).factor(upper.data, signs)(right)
    assert_allclose(whole @ solution, right, atol=1e-10)


PATTERNS = {
    "one entry": sp.eye_array(1),
    "diagonal": sp.eye_array(50),
    "chain": sp.eye_array(300, k=1),
    "band": sum(sp.eye_array(600, k=k) for k in range(80)),
    "grid": grid(40),
    "disconnected": sp.block_diag([grid(9), sp.eye_array(3), np.ones((150, 150)), grid(5)]),
    "dense": sp.csr_array(np.ones((300, 300))),
    "dense rows": augmented(sp.vstack([grid(20), np.ones((3, 400))])),
    "long rows": augmented(scattered(40, 900, 0.2)),
    "tall and full": augmented(scattered(700, 70, 0.95)),
    "fills in": scattered(1500, 1500, 0.02),
}


@pytest.mark.parametrize("layout", [sp.csc_array, sp.csr_array])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_solution_meets_the_equations(name, layout):
    upper, signs = quasi_definite(PATTERNS[name])
    check(layout(upper), signs)


@pytest.mark.parametrize("seed", range(40))
def test_patterns_that_mix_short_and_long_rows(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 500)
    reach = random.pareto(random.uniform(0.8, 3), size) * random.uniform(0.02, 0.2)
    check(*quasi_definite(sp.csr_array(random.random((size, size)) < np.outer(reach, reach)), seed))


def test_explicit_zeros_and_unsorted_indices_keep_their_places():
    upper, signs = quasi_definite(grid(8))
    columns = np.repeat(np.arange(64), np.diff(upper.indptr))
    upper.data[(upper.indices != columns) & (columns % 2 == 0)] = 0
    turned = np.lexsort((-upper.indices, columns))
    check(sp.csc_array((upper.data[turned], upper.indices[turned], upper.indptr)), signs)


@pytest.mark.parametrize("pivot", [0.0, 1e-20, -1.0])
def test_a_bad_pivot_becomes_a_small_one_of_the_right_sign(pivot):
    solve = analyse(sp.eye_array(2, format="csc"), np.inf).factor(np.r_[pivot, -pivot], [1, -1])
    assert_allclose(solve(np.ones(2)), [1e7, -1e7])


def test_the_cost_of_a_dense_matrix_is_foretold():
    analysis = analyse(quasi_definite(PATTERNS["dense"])[0], np.inf)
    assert analysis.flops == pytest.approx(300**3 / 3)
    assert analysis.entries == 300 * 301 // 2
    assert 8 * analysis.entries < analysis.bytes < 32 * analysis.entries


def test_the_order_avoids_fill():
    assert analyse(quasi_definite(grid(60))[0], np.inf).entries < 60**3 / 2  # half of the band
    star = augmented(sp.csr_array(np.ones((1, 2000))))
    assert analyse(quasi_definite(star)[0], np.inf).entries < 2.1 * 2000


@pytest.mark.parametrize("name", PATTERNS)
def test_only_a_factor_that_costs_too_much_is_refused(name):
    upper, _ = quasi_definite(PATTERNS[name])
    flops = analyse(upper, np.inf).flops
    assert analyse(upper, 1.01 * flops) is not None
    assert analyse(upper, 0.99 * flops) is None


def test_the_number_of_threads_changes_nothing():
    upper, signs = quasi_definite(PATTERNS["fills in"])
    analysis, solutions = analyse(upper, np.inf), []
    for count in (1, 3):
        with limit_threads(count):
            solutions.append(analysis.factor(upper.data, signs)(np.ones(len(signs))))
    assert_array_equal(*solutions)


def test_both_phases_can_be_interrupted_even_within_one_front():
    upper, signs = quasi_definite(PATTERNS["dense"])
    analysis = analyse(upper, np.inf)
    for phase in (lambda: analyse(upper, np.inf), lambda: analysis.factor(upper.data, signs)):
        with metered(Cost(), iter([None]).__next__), pytest.raises(StopIteration):
            phase()
