"""What release 364cb52 stored still opens, whole. Its folder has the script that made it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import supersplit as ss
from release.stored import assert_opens
from supersplit.core import state
from supersplit.model.options import Options
from supersplit.run.driver import Hooks
from supersplit.studies.study import solver_for

RELEASE = Path(__file__).parent / "364cb52"
INDEX = json.loads((RELEASE / "checkpoints.json").read_text())
with np.load(RELEASE / "checkpoints.npz") as archive:
    ARRAYS = dict(archive)


def solver_of(then):
    return solver_for(ss.load(RELEASE / then["problem"]), Options.merged({}, then["options"]))


def assert_ends_alike(result, then):
    assert (result.status, result.reason) == (then["status"], then["reason"])
    assert result.total == pytest.approx(then["total"], rel=2e-3)


@pytest.mark.parametrize("name", INDEX)
def test_a_checkpoint_keeps_its_best_point_and_ends_as_the_unbroken_run_did(name):
    then, saved, seen = INDEX[name], ARRAYS[name].tobytes(), []
    solver = solver_of(then)
    if then["best"] is not None:
        at_once = solver.run(0, Hooks(lambda progress: True), saved).run
        assert at_once.status == "feasible" and at_once.total <= then["best"] * (1 + 1e-12)
    result = solver.result([solver.run(0, Hooks(seen.append), saved)])
    assert_ends_alike(result, then)
    assert all(progress.iteration >= then["iterations"] // 2 for progress in seen)
    if "steps" in then["options"]:  # a basic algorithm goes on exactly
        assert result.iterations == then["iterations"]


@pytest.mark.parametrize("name", INDEX)
def test_a_saved_outcome_gives_the_result_that_it_gave(name):
    result = solver_of(INDEX[name]).result([state.loads(ARRAYS[f"{name} outcome"].tobytes())])
    assert_ends_alike(result, INDEX[name])
    assert result.iterations == INDEX[name]["iterations"]


@pytest.mark.parametrize("name", ["plan", "wishes", "strict"])
def test_a_result_folder_opens_and_repeats_its_verdict(name, tmp_path):
    result = assert_opens(RELEASE / f"{name}-result", tmp_path)
    again = ss.solve(ss.load(RELEASE / name), **result.options)
    assert (again.status, again.reason) == (result.status, result.reason)


def test_a_checkpoint_folder_is_taken_up(tmp_path, caplog):
    saving = {"checkpoint": shutil.copytree(RELEASE / "cut", tmp_path / "cut"), "resume": True}
    problem = ss.load(RELEASE / "plan")
    same = ss.solve(problem, libraries=False, max_iterations=8, callback=pytest.fail, **saving)
    assert (same.reason, same.iterations) == ("iteration-limit", 8)
    result = ss.solve(problem, libraries=False, **saving)
    assert not caplog.records
    assert_ends_alike(result, INDEX["plan, {'libraries': False}"])
