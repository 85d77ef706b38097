"""Stacks, multiples and weightings of stored matrices, against the same entries in one array."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit.core.meter import Cost, metered
from supersplit.operators import Composition, Diagonal, Identity, Scaled, Stack, joined

RNG = np.random.default_rng(0)
B = RNG.integers(-9, 9, (12, 9)) * (RNG.random((12, 9)) < 0.35) / 4
B[[2, 7]] = 0
R, C = RNG.normal(size=12), RNG.normal(size=9)
FORMS = {
    "vertical": (lambda m: Stack([m(B[:5]), m(B[5:6]), m(B[6:])]), B),
    "horizontal": (lambda m: Stack([m(B[:, :4]), m(B[:, 4:5]), m(B[:, 5:])], "horizontal"), B),
    "mixed": (lambda m: Stack([m(B[:, :4]), B[:, 4:]], "horizontal"), B),
    "scaled": (lambda m: Scaled(m(B), -0.3), -0.3 * B),
    "weighted": (lambda m: Composition([Diagonal(R), m(B), Diagonal(C)]), R[:, None] * B * C),
    "slacks": (
        lambda m: Stack([m(B), Scaled(Identity(12), -1)], "horizontal"),
        np.c_[B, -np.eye(12)],
    ),
    "nested": (
        lambda m: Stack(
            [
                Stack([m(B[:5, :4]), Scaled(m(B[5:, :4] / 2), 2)]),
                Composition([Stack([m(B[:3, 4:]), m(B[3:, 4:])]), Diagonal(C[4:])]),
            ],
            "horizontal",
        ),
        np.c_[B[:, :4], B[:, 4:] * C[4:]],
    ),
}
STORAGE = {"dense": np.array, "single": lambda array: sp.csr_array(array, dtype=np.float32)}
ROWS = [[0, 1, 3, 4, 5, 6, 8, 9, 10, 11], [1, 2, 11], [9, 0, 5], [6, 7], []]
COLUMNS = [range(9), [0, 4, 8], [7, 1, 4], [5], []]


@pytest.fixture(params=[(form, storage) for form in FORMS for storage in STORAGE], ids="-".join)
def pair(request):
    (make, array), storage = FORMS[request.param[0]], STORAGE[request.param[1]]
    return make(storage), array


def agree(operator, array):
    x, y = RNG.random(array.shape[1]), RNG.random(array.shape[0])
    assert (operator.shape, operator.stored) == (array.shape, True)
    assert_allclose(operator.matvec(x), array @ x, atol=1e-12)
    assert_allclose(operator.rmatvec(y), y @ array, atol=1e-12)
    assert_allclose(operator.row_squares(x), array**2 @ x, atol=1e-12)
    assert_allclose(operator.column_squares(y), y @ array**2, atol=1e-12)


def test_rows_and_columns_are_those_of_the_array(pair):
    whole, array = pair
    some = [(whole.rows(np.array(at, int)), array[at]) for at in ROWS]
    some += [(whole.columns(np.array(at, int)), array[:, at]) for at in COLUMNS]
    for operator, expected in [pair, *some]:
        agree(operator, expected)
        assert_allclose(sp.csr_array(operator.gathered().matrix).toarray(), expected, atol=1e-15)
        assert (operator.row_lengths() >= np.count_nonzero(expected, axis=1)).all()


def test_parts_are_those_of_the_array(pair, monkeypatch):
    monkeypatch.setattr(joined, "_SLAB", 20)
    whole, array = pair
    for rows, columns in ((sorted(rows), sorted(columns)) for rows in ROWS for columns in COLUMNS):
        part = whole.part(np.array(rows, int), np.array(columns, int))
        expected = array[rows][:, columns]
        x, weights = RNG.random(len(columns)), RNG.random(len(rows)).round(1)
        gram = expected.T * weights @ expected
        agree(part, expected)
        assert_allclose(part.toarray(), expected, atol=1e-15)
        with metered(Cost()) as cost:
            assert_allclose(part.normal(x, weights), gram @ x, atol=1e-12)
        assert cost.products == 2
        for precision, error in ((np.float64, 1e-12), (np.float32, 1e-4)):
            found = part.gram(weights, precision)
            assert found.dtype == precision and found.flags.f_contiguous
            assert_allclose(np.triu(found), np.triu(gram), atol=error)


@pytest.mark.parametrize("form", ["vertical", "horizontal", "scaled", "weighted"])
def test_a_part_that_is_not_stored_leaves_the_whole_matrix_free(form):
    whole = FORMS[form][0](aslinearoperator)
    assert not whole.stored and whole.row_lengths() is None and whole.gathered() is None


@pytest.mark.parametrize("direction", ["vertical", "horizontal"])
def test_dropping_empty_rows_and_taking_a_part_copy_no_entries(direction):
    half = sp.csr_array(RNG.random((600, 600)) * (np.arange(600) % 3 > 0)[:, None])
    whole = Scaled(Stack([half, half], direction), 2.0)

    def work():
        kept = whole.rows(np.flatnonzero(whole.row_lengths()))
        m, n = kept.shape
        kept.part(np.arange(m), np.arange(1, n)).normal(np.ones(n - 1), np.ones(m))

    work()  # loads the kernels
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < half.data.nbytes / 4


def test_a_stack_is_solved_as_one_matrix_is():
    rng = np.random.default_rng(1)
    A = sp.random_array((300, 40), density=0.3, rng=rng, format="csr")
    sets = [ss.Box(lower=0, on="x"), ss.Box(upper=4, on="y")]
    aims = [ss.SquaredDeviation(3, on="y")]
    one = ss.solve(ss.Problem(A, sets, aims))
    for form in (Stack([A[:99], A[99:]]), Stack([A[:, :7], A[:, 7:]], "horizontal")):
        result = ss.solve(ss.Problem(form, sets, aims))
        assert result.choices["methods"] == one.choices["methods"]
        assert result.reason == "converged" and result.bound is not None
        assert result.total == pytest.approx(one.total, rel=1e-3)
