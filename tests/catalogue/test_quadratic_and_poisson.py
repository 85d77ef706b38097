"""The two objectives whose data can be wrong in ways of their own: a matrix, and a domain."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import poisson

import supersplit as ss
from supersplit_client import report
from supersplit_proto.codec import decode_result, encode_result

P = np.array([[2.0, -1.0], [-1.0, 4.0]])
FORMS = pytest.mark.parametrize("form", [np.array, sp.csr_array])


@FORMS
@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([[1, 0, 0], [0, 1, 0]], "must be square, but is 2 x 3"),
        ([[2, 1], [0, 2]], r"not symmetric: entry \(0, 1\) is 1, but \(1, 0\) is 0"),
        ([[1e12, 0], [0, -1e-12]], "diagonal entry 1 is -1e-12"),
        ([[1, 1e-12], [1e-12, 0]], "row 1 has entries, but a 0 diagonal"),
        ([[1e12, 1.001], [1.001, 1e-12]], "negative eigenvalue"),
        ([[1e-320, 1e300], [1e300, 1e-320]], "negative eigenvalue"),
        ([[1, 1e308], [1e308, 1]], "negative eigenvalue"),
        ([[1, 1.00001], [1.00001, 1]], "negative eigenvalue"),
        (np.diag([0, 0, -1]), "diagonal entry 2 is -1"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
        (np.eye(3), "is 3 x 3, but x has 2 entries"),
    ],
)
def test_an_unfit_matrix_is_refused(form, matrix, cause):
    with pytest.raises(ss.InputError, match=f"matrix: .*{cause}"):
        ss.Problem(np.eye(2), [], [ss.Quadratic(form(matrix), on="x")])


@FORMS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_singular_matrix_with_rounding_errors_is_taken(form, dtype):
    random = np.random.default_rng(0)
    B = (random.normal(size=(5, 40)) * 10 ** random.uniform(-6, 6, 40)).astype(dtype)
    given = (B.T * random.random(5).astype(dtype)) @ B
    kept = sp.csr_array(ss.Quadratic(form(given), on="x").matrix).toarray()
    assert_array_equal(kept, kept.T)
    assert_allclose(kept, given, rtol=1e-3)


@FORMS
@pytest.mark.parametrize("rounded", [np.vectorize(lambda v: float(f"{v:.8g}")), np.float32])
def test_a_covariance_with_few_digits_gives_the_least_variance(form, rounded):
    exact = np.cov(np.random.default_rng(0).normal(size=(20, 50)).T)
    variance = ss.Quadratic(form(rounded(exact).astype(float)), on="x")
    sets = [ss.Box(0.5 / 50, on="x"), ss.Box(1, 1, on="y")]
    result = ss.solve(ss.Problem(np.ones((1, 50)), sets, [variance]))
    budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
    limits = {"bounds": [(0.01, 1)] * 50, "constraints": budget, "tol": 1e-14}
    least = minimize(lambda x: x @ exact @ x / 2, np.full(50, 0.02), **limits).fun
    assert result.reason == "converged" and result.total == pytest.approx(least, rel=2e-3)


def test_empty_rows_cost_the_check_no_more_than_their_pointers():
    matrix = sp.csr_array(([1.0], ([7], [7])), (10**6, 10**6))
    tracemalloc.start()
    ss.Quadratic(matrix, on="x")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * matrix.indptr.nbytes


def test_a_matrix_too_large_to_factor_is_checked_too():
    B = sp.random_array((8000, 10_000), density=4e-4, rng=0)
    singular = B.T @ B
    assert ss.Quadratic(singular, on="x").matrix.nnz == singular.nnz
    with pytest.raises(ss.InputError, match="negative eigenvalue"):
        ss.Quadratic(singular - 0.01 * sp.diags_array(singular.diagonal()), on="x")


@FORMS
def test_a_result_keeps_the_matrix_in_its_folder_and_on_the_wire(form, tmp_path):
    line = ss.Box(1, 1, on="y")
    result = ss.solve(ss.Problem(np.ones((1, 2)), [line], [ss.Quadratic(form(P), on="x")]))
    assert result.total == pytest.approx(7 / 16, rel=2e-3)  # at x = (5, 3) / 8
    result.save(tmp_path / "result")
    for kept in (ss.load_result(tmp_path / "result"), decode_result(encode_result(result))):
        assert_array_equal(kept.outline["objective"][0]["matrix"] @ np.eye(2), P)
        report.write_report(kept, tmp_path / "report.html")
        assert "quadratic:x" in (tmp_path / "report.html").read_text()


def test_a_file_gives_the_matrix_by_rows_or_by_name(tmp_path):
    np.save(tmp_path / "P.npy", P)
    path = tmp_path / "problem.toml"
    path.write_text(
        'operator = { file = "P.npy" }\n'
        'objective = [{ kind = "quadratic", on = "x", matrix = [[1, 0], [0, 3]] }]\n'
    )
    assert ss.load(path).objectives[0].value(np.ones(2)) == 2
    assert_array_equal(ss.load(path, {"objective.1.matrix": "P.npy"}).objectives[0].matrix, P)


def test_poisson_is_the_likelihood_less_its_best():
    counts, z = np.array([0, 1, 7]), np.array([0.5, 2.0, 3.0])
    loss = poisson.logpmf(counts, counts) - poisson.logpmf(counts, z + 0.25)
    assert ss.Poisson(counts, 0.25, on="y").value(z) == pytest.approx(loss.sum())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("z", [(-1e-300, 1), (1, 0), (1, -1), (1, np.inf), (1e308, 1e308)])
def test_poisson_is_infinite_outside_its_domain(z):
    objective = ss.Poisson([0, 2], on="y")
    assert objective.value(np.array(z, float)) == np.inf
    assert np.isfinite(objective.gradient(np.array(z, float))).all()


@pytest.mark.filterwarnings("error")
def test_the_proximal_point_of_poisson_lies_in_the_domain():
    objective = ss.Poisson([3, 3, 0, 0, 2], [0, 1e6, 1, 0, 0], on="y")
    point, _ = objective.prox(np.array([-1e12, -1e20, -5, 1, 2]), 1.0, None)
    assert_allclose(point, [3e-12, -1e6, -1, 0, 2])
    assert np.isfinite(objective.value(point))


@pytest.mark.parametrize("key", ["counts", "background"])
def test_poisson_refuses_negative_data(key):
    with pytest.raises(ss.InputError, match=f"{key}: must not be negative, but is -2 at index 1"):
        ss.Poisson(**{"counts": 1, key: [1, -2]}, on="y")
