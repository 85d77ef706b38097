"""Checkpoints of a local solve, and the signals that end one."""

import signal
from pathlib import Path

import numpy as np
import pytest

import supersplit as ss
from commands.problems import PROBLEM, planted
from supersplit.model.options import Options
from supersplit.parallel import local, steering
from supersplit.parallel.messages import Timing
from supersplit.run import tolerance

SLOW = "--method cq --steps none --min-iterations 20"


class Killed(BaseException):
    """Ends a solve with no chance to save anything more."""


@pytest.fixture(autouse=True)
def a_checkpoint_at_each_iteration(monkeypatch):
    monkeypatch.setattr(local, "TIMING", Timing(0.0, 0.0))
    monkeypatch.setattr(steering, "_CHECKPOINT_SHARE", np.inf)


def iterates(problem, **arguments):
    seen = []
    result = ss.solve(problem, workers=1, callback=seen.append, **arguments)
    return result, [(progress.start, progress.iteration) for progress in seen]


@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_five_kills_give_the_result_of_an_unbroken_run(tmp_path, method, starts):
    options = {"method": method, "starts": starts, "max_iterations": 30, "libraries": False}
    options = {key: value for key, value in options.items() if hasattr(Options, key)}
    unbroken, expected = iterates(planted(), **options)
    options |= {"checkpoint": tmp_path, "resume": True}
    seen, doomed = [], expected[len(expected) // 6 :: len(expected) // 6][:5]

    def kill(progress):
        if doomed and (progress.start, progress.iteration) == doomed[0]:
            raise Killed(doomed.pop(0))
        seen.append((progress.start, progress.iteration))

    for _ in range(5):
        with pytest.raises(Killed):
            ss.solve(planted(), workers=1, callback=kill, **options)
    resumed, rest = iterates(planted(), **options)
    assert seen + rest == expected
    np.testing.assert_array_equal(resumed.x, unbroken.x)
    assert [run.total for run in resumed.runs] == [run.total for run in unbroken.runs]
    again, repeated = iterates(planted(), **options)
    assert (again.total, repeated) == (unbroken.total, [])


def test_limits_and_the_number_of_starts_may_change(tmp_path):
    options = {"method": "cq", "min_iterations": 99, "checkpoint": tmp_path, "resume": True}
    iterates(planted(), starts=2, max_iterations=3, time_limit=50, **options)
    result, seen = iterates(planted(), starts=3, max_iterations=4, **options)
    assert seen == [(0, 3), (0, 4), (1, 3), (1, 4), *((2, i) for i in range(5))]
    unbroken, _ = iterates(planted(), starts=3, max_iterations=4, method="cq", min_iterations=99)
    np.testing.assert_array_equal(result.x, unbroken.x)
    assert len(iterates(planted(), starts=2, max_iterations=4, **options)[0].runs) == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("entry", "another problem"),
        ("bound", "another problem"),
        ("--tolerance 0.5", "another tolerance"),
        ("--seed 3", "another seed"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_kept(run, change, cause):
    run(f"solve p.toml --out r {SLOW} --max-iterations 5")
    before = Path("r/checkpoint/0.npz").read_bytes()
    if change == "entry":
        np.save("A.npy", [[1.0, 1.0], [1.0, -1.000001]])
    if change == "bound":
        Path("p.toml").write_text(PROBLEM.replace("lower = 2", "lower = 2.001"))
    line = f"solve p.toml --out r {SLOW} {change if change[0] == '-' else ''}"
    done = run(f"{line} --resume")
    assert done.status == 2 and cause in done.err
    assert Path("r/checkpoint/0.npz").read_bytes() == before
    assert run(line).status == 0
    assert not Path("r/checkpoint").exists()  # nothing is left to go on with


def floored(least, aim=0.0):
    floor = ss.CustomSet(lambda z: np.maximum(z, least), on="y")
    fit = ss.CustomObjective(lambda z: np.sum((z - aim) ** 2), lambda z: 2 * (z - aim), on="x")
    return ss.Problem(np.eye(2), [floor], [fit])


@pytest.mark.parametrize("changed", [floored(5.0), floored(0.5), floored(1.0, aim=3.0)])
def test_a_changed_function_makes_another_problem(tmp_path, changed):
    saving = {"checkpoint": tmp_path, "resume": True}
    ss.solve(floored(1.0), **saving)
    assert iterates(floored(1.0), **saving)[1] == []
    with pytest.raises(ss.InputError, match="another problem"):
        ss.solve(changed, **saving)


def test_a_kept_outcome_is_rechecked(tmp_path, caplog):
    def gapped(least):
        """The sets differ only between 0 and `least`, where no sample falls."""
        keep = ss.CustomSet(lambda z: np.where((z >= 0) & (z < least), least, z), on="y")
        return ss.Problem(np.eye(2), [keep])

    saving = {"checkpoint": tmp_path, "resume": True, "tolerance": 1e-6}
    ss.solve(gapped(0.25), **saving)
    result = ss.solve(gapped(0.5), **saving)
    assert result.status == "feasible" and result.x.min() > 0.499
    assert "fails its recheck" in caplog.text


def test_a_checkpoint_outlives_a_change_of_the_default_tolerance(tmp_path, monkeypatch):
    options = {"method": "cq", "min_iterations": 9, "checkpoint": tmp_path, "resume": True}
    earlier = ss.solve(planted(), max_iterations=3, **options)
    monkeypatch.setattr(tolerance, "_SHARE", 3e-5)
    result, seen = iterates(planted(), max_iterations=4, **options)
    assert result.options["tolerance"] > earlier.options["tolerance"] and seen[0] == (0, 3)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-40], bytes.swapcase])
def test_with_no_checkpoint_or_a_damaged_one_it_starts_afresh(run, damage):
    assert run(f"solve p.toml --out r {SLOW} --resume")[::2] == (0, "")
    x, file = np.load("r/x.npy"), Path("r/checkpoint/0.npz")
    file.write_bytes(damage(file.read_bytes()))
    done = run(f"solve p.toml --out r {SLOW} --resume")
    assert done.status == 0 and "0.npz is damaged" in done.err
    np.testing.assert_array_equal(np.load("r/x.npy"), x)


def test_a_checkpoint_that_cannot_be_written_costs_a_warning(run):
    Path("r").mkdir()
    Path("r/checkpoint").write_text("mine")
    done = run(f"solve p.toml --out r {SLOW} --resume")
    assert done.status == 0 and done.err.count("No checkpoint can be kept") == 1
    assert Path("r/checkpoint").read_text() == "mine"


@pytest.mark.parametrize(
    ("first", "second", "saved"),
    [("SIGTERM", "SIGTERM", True), ("SIGINT", "SIGTERM", True), ("SIGINT", "SIGINT", False)],
)
def test_only_a_second_ctrl_c_aborts_the_saving(run, monkeypatch, first, second, saved):
    monkeypatch.setattr(local, "TIMING", Timing(1000.0, 1000.0))
    solve, save = ss.solve, ss.Result.save

    def signal_at_the_third(progress):
        if progress.iteration == 3:
            signal.raise_signal(getattr(signal, first))

    def save_under_a_signal(*arguments):
        signal.raise_signal(getattr(signal, second))
        save(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(ss, "solve", lambda p, **k: solve(p, **k | {"callback": signal_at_the_third}))
        patch.setattr(ss.Result, "save", save_under_a_signal)
        done = run(f"solve p.toml --out r {SLOW}")
    assert (done.status == 130, Path("r/result.json").exists()) == (not saved, saved)
    options = {"method": "cq", "steps": "none", "min_iterations": 20}
    _, seen = iterates(ss.load("p.toml"), checkpoint="r/checkpoint", resume=True, **options)
    assert seen[0] == (0, 4)  # the first signal made a checkpoint
