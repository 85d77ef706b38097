"""What users stored with each release, from the archives beside this checkout."""

import tarfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import supersplit as ss
from release.stored import assert_opens


@pytest.fixture(scope="module", params=["3861c0e", "364cb52"])
def released(request, cases, tmp_path_factory):
    path = cases.parent / "released" / f"{request.param}.tar.gz"
    if not path.exists():
        pytest.skip("what the release stored is not beside this checkout")
    with tarfile.open(path) as files:
        files.extractall(folder := tmp_path_factory.mktemp("released"), filter="data")
    return folder


def test_the_released_results_open(released, tmp_path):
    folders = [path.parent for path in released.rglob("result.json")]
    assert len(folders) >= 3
    for number, folder in enumerate(folders):
        (scratch := tmp_path / str(number)).mkdir()
        assert_opens(folder, scratch)


def test_the_released_problems_mean_what_they_meant(released):
    plan, result = (
        ss.load(released / "plan" / "problem.toml"),
        ss.load_result(released / "plan-result"),
    )
    assert_allclose(plan.operator @ result.x, result.y, atol=1e-9)
    for key in ("blocks", "constraint", "objective", "x", "y"):
        assert_equal(plan.outline()[key], result.outline[key])
    scan = ss.load(released / "ct" / "problem.toml")
    side = scan.x_shape[0]
    assert (scan.shape, scan.x_shape) == ((30 * side, side * side), (side, side))
    assert ss.solve(scan, steps="none").status == "feasible"


@pytest.mark.parametrize("released", ["364cb52"], indirect=True)
@pytest.mark.parametrize(("name", "cut"), [("plan", "cut-auto"), ("ct", "cut-named")])
def test_the_released_checkpoints_are_taken_up(released, name, cut, caplog):
    then, seen = ss.load_result(released / cut), []
    more = {"method": then.options["method"], "max_iterations": then.iterations + 40}
    problem, folder = ss.load(released / name), released / cut / "checkpoint"
    result = ss.solve(problem, checkpoint=folder, resume=True, callback=seen.append, **more)
    assert not caplog.records
    if then.status == "feasible":
        assert not seen
        assert (result.reason, result.bound) == (then.reason, pytest.approx(then.bound))
    else:
        assert_allclose(result.x, ss.solve(problem, **more).x, atol=1e-9 * np.abs(then.x).max())
