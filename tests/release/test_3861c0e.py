"""What release 3861c0e stored still opens, whole. Its folder has the script that made it."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import supersplit as ss
from release.stored import assert_is_stored, assert_opens
from supersplit import state
from supersplit.driver import Hooks
from supersplit.options import Options
from supersplit.solver import Solver

RELEASE = Path(__file__).parent / "3861c0e"
INDEX = json.loads((RELEASE / "checkpoints.json").read_text())
with np.load(RELEASE / "checkpoints.npz") as archive:
    ARRAYS = dict(archive)


def resumed(problem, options, name, callback=None):
    solver = Solver(ss.load(RELEASE / problem / "problem.toml"), Options.merged({}, options))
    return solver.result([solver.run(0, Hooks(callback), ARRAYS[name].tobytes())])


@pytest.mark.parametrize("name", INDEX["named"])
def test_a_checkpoint_of_a_named_method_resumes_where_it_was(name):
    then, seen = INDEX["named"][name], []
    # With another seed, a run that began again would begin elsewhere. A random order needs its own.
    seed = {} if "order" in then["options"] else {"seed": 4}
    result = resumed("easy", then["options"] | seed, name, seen.append)
    assert [progress.iteration for progress in seen] == [*range(then["at"] + 1, 17)]
    assert (result.iterations, result.reason) == (then["iterations"], then["reason"])
    assert_allclose(result.x, ARRAYS[f"{name} x"], rtol=1e-7, atol=1e-9)
    assert result.history.iteration[0] == 0


@pytest.mark.parametrize("name", INDEX["auto"])
def test_a_checkpoint_of_auto_goes_on_from_its_best_point(name):
    then = INDEX["auto"][name]
    at_once = resumed(then["problem"], then["options"], name, lambda progress: True)
    assert at_once.iterations >= then["at"]
    if then["best"] is None:
        assert at_once.proximity <= 2 * then["proximity"]  # it has taken one more step
    else:
        assert at_once.status == "feasible"
        assert sum(at_once.objectives.values()) <= then["best"] * (1 + 1e-12)
    if then["status"] == "feasible":
        result = resumed(then["problem"], then["options"], name)
        assert (result.status, result.reason) == ("feasible", "converged")
        assert sum(result.objectives.values()) <= then["total"] * (1 + 2e-3)


@pytest.mark.parametrize("name", ["easy", "refuted"])
def test_a_saved_outcome_gives_the_result_that_it_gave(name):
    solver = Solver(ss.load(RELEASE / name / "problem.toml"), Options(tolerance=1e-5))
    result = solver.result([state.loads(ARRAYS[f"outcome of {name}"].tobytes())])
    assert_is_stored(result, RELEASE / f"{name}-result")


@pytest.mark.parametrize("name", ["easy", "refuted"])
def test_a_result_folder_opens_and_repeats_its_verdict(name, tmp_path):
    result = assert_opens(RELEASE / f"{name}-result", tmp_path)
    again = ss.solve(ss.load(RELEASE / name / "problem.toml"), **result.options)
    assert again.status == result.status
