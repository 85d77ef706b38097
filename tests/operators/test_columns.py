"""Some columns of an operator, against the same columns of an array."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from supersplit.operators.foreign import as_operator

FORMS = {
    "dense": np.asarray,
    "sparse": sp.csr_array,
    "single": lambda array: sp.csr_array(array, dtype=np.float32),
    "matrix-free": aslinearoperator,
}


@pytest.mark.parametrize("index", [[0, 3, 4, 8], [7, 1, 2], range(9), []], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_columns_are_those_of_the_array(form, index):
    rng, index = np.random.default_rng(0), np.array(index, int)
    array = rng.integers(-9, 9, (12, 9)) * (rng.random((12, 9)) < 0.5) / 4
    whole = as_operator(FORMS[form](array))
    some, expected = whole.columns(index), array[:, index]
    x, y = rng.random(index.size), rng.random(12)
    assert (some.shape, some.stored) == (expected.shape, whole.stored)
    assert_allclose(some.matvec(x), expected @ x, atol=1e-12)
    assert_allclose(some.rmatvec(y), y @ expected, atol=1e-12)
    if some.stored:
        gram = some.part(np.arange(12), np.arange(index.size)).gram(y, np.float64)
        assert_allclose(np.triu(gram), np.triu(expected.T * y @ expected), atol=1e-12)


def test_columns_of_a_matrix_that_threads_share():
    rng = np.random.default_rng(0)
    matrix = sp.csr_array(rng.random((4000, 500)) * (rng.random((4000, 500)) < 0.7))
    index = np.flatnonzero(rng.random(500) < 0.1)
    assert (as_operator(matrix).columns(index).matrix != matrix[:, index]).nnz == 0
