import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import supersplit as ss
from supersplit import gallery
from supersplit.gallery.imaging import head

NAMES = list(gallery.EXAMPLES.entries())


def small(name):
    size = gallery.EXAMPLES[name].size
    return size and size.least


def least_excess(problem):
    """By HiGHS: how far every bound on y must give for a problem of boxes to have a solution."""
    x, y = problem.model.x, problem.model.y
    A, limits = sp.csr_array(problem.A, dtype=float), np.r_[y.upper, -y.lower]
    rows = sp.hstack([sp.vstack([A, -A]), -np.ones((limits.size, 1))], format="csr")
    bounded, bounds = np.isfinite(limits), [*zip(x.lower, x.upper, strict=True), (0, None)]
    return linprog(np.r_[np.zeros(x.size), 1], rows[bounded], limits[bounded], bounds=bounds).fun


@pytest.mark.parametrize("name", NAMES)
def test_each_example_is_written_and_solved_with_default_options(name, tmp_path):
    path = gallery.write(name, tmp_path / "example", small(name))
    assert path == tmp_path / "example" / "problem.toml"
    assert gallery.EXAMPLES[name].summary in path.read_text()
    problem, built = ss.load(path), gallery.build(name, small(name))
    x = np.arange(built.shape[1])
    assert np.array_equal(problem.operator @ x, built.operator @ x)
    wanted = "infeasible" if name.endswith("-infeasible") else "feasible"
    assert ss.solve(problem).status == wanted


@pytest.mark.parametrize(("size", "seed"), [(8, 0), (9, 1), (13, 2), (20, 3)])
def test_the_phantom_can_be_planned(size, seed):
    assert least_excess(gallery.build("planning", size, seed)) < 1e-9


def test_the_infeasible_phantom_cannot():
    assert least_excess(gallery.build("planning-infeasible", 24, 1)) > 1


def test_the_papers_dose_matrix_is_the_left_inverse_of_one_within_0_and_1():
    problem = gallery.build("paper-imrt", 10)
    V = np.linalg.pinv(problem.A)
    assert V.shape == (114, 100)
    assert -1e-9 < V.min() < 0.01 and 0.99 < V.max() < 1 + 1e-9
    assert least_excess(problem) < 1e-9


@pytest.mark.parametrize("name", ["ct", "deblurring"])
def test_the_picture_is_recovered(name):
    problem, truth = gallery.build(name, 32), head(32).ravel()
    image, result = problem.operator @ truth, ss.solve(problem)
    assert problem.model.proximity(truth, image) < 1e-9
    assert result.objectives["tv:x"] < problem.model.values(truth, image)["tv:x"]
    assert np.corrcoef(result.x, truth)[0, 1] > 0.8


def test_the_seed_decides_the_noise():
    first, again, other = (gallery.build("ct", 8, seed).constraints[1].center for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("planing",), "did you mean 'planning'"),
        (("planning", 2), r"size \(voxels across the body\): must be at least 8"),
        (("ct", 10**6), "must be at most"),
        (("paper-balls", 5), "one size only"),
        (("ct", 8, -1), "seed: must be at least 0"),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(ss.InputError, match=message):
        gallery.build(*arguments)
