"""The commands that need no server."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import supersplit as ss
from commands.problems import COMMANDS, ENDLESS_FLAGS
from supersplit import gallery
from supersplit.core.spec import parameters
from supersplit.model.options import Options
from supersplit_client.cli.problem_flags import parsed


def saved(folder="r"):
    return json.loads(Path(folder, "result.json").read_text())


def test_solve_saves_and_summarises(run):
    done = run("solve p.toml --out r")
    assert (done.status, done.err) == (0, "")
    np.testing.assert_allclose(np.load("r/x.npy"), [1, 1], atol=0.1)
    assert done.out.startswith("Feasible")
    assert re.search(r"^\[bold\]range\[/\] +0$", done.out, re.MULTILINE)
    assert f"{saved()['objectives']['=size']:.6g}" in done.out


def test_an_infeasible_problem_names_its_conflict(run):
    done = run("solve p.toml --out r --set constraint.box:sum.lower=7")
    assert (done.status, saved()["status"]) == (4, "infeasible")
    conflict, advice = done.out.split("In conflict")[1].split("What to try next")
    assert "box:sum" in conflict and "Loosen" in advice


def test_an_unfinished_solve_says_what_to_try_and_can_go_on(run):
    done = run("solve p.toml --out r --method alternating --steps none --max-iterations 1")
    assert (done.status, saved()["reason"]) == (3, "iteration-limit")
    assert "Raise max_iterations" in done.out
    run("solve p.toml --out s --start r --method alternating --max-iterations 0")
    np.testing.assert_array_equal(np.load("s/x.npy"), np.load("r/x.npy"))


def test_flags_override_settings_which_override_the_file(run):
    steps = "--set 'solve.steps={kind=restarted, window=[3, 4]}' --steps {kernel=0.5}"
    run(f"solve p.toml --out r --method alternating {steps} --set solve.seed=1 --seed 2")
    options = saved()["options"]
    assert (options["seed"], options["tolerance"]) == (2, 1e-4)
    assert (
        options["steps"] | {"kind": "restarted", "kernel": 0.5, "window": [3, 4]}
        == options["steps"]
    )


@pytest.mark.parametrize("command", ["solve", "submit"])
def test_every_option_has_a_flag(run, command):
    flags = set(re.findall(r"--([\w-]+)", run(f"{command} --help").out))
    assert {name.replace("_", "-") for name in parameters(Options)} <= flags


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("28", 28),
        (".5", 0.5),
        ("-inf", -np.inf),
        ("true", True),
        ("[1, 2.5]", [1, 2.5]),
        ("2026-01-01", "2026-01-01"),
        ("'12'", "12"),
        ("bounds.csv:upper", "bounds.csv:upper"),
        ("{kind=restarted, count = 2}", {"kind": "restarted", "count": 2}),
        ('{"kind": "geometric", "kernel": 1e-1}', {"kind": "geometric", "kernel": 0.1}),
        ('{file="a=b:c.npy", header=false}', {"file": "a=b:c.npy", "header": False}),
    ],
)
def test_values_on_the_command_line(text, value):
    assert parsed(text) == value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve q.toml --out r", "q.toml: no such file"),
        ("solve p.toml", "--out"),
        ("solve p.toml --out r --tolerance x", "--tolerance: expected a number"),
        ("solve p.toml --out r --tolerance nan", "NaN"),
        ("solve p.toml --out r --starts 0", "--starts: must be at least 1"),
        ("solve p.toml --out r --method alternatng", "did you mean 'alternating'"),
        ("solve p.toml --out r --steps {kind=geometric,kernel=1.5}", "--steps: kernel: must lie"),
        ("solve p.toml --out r --steps {kind", "--steps: cannot read"),
        ("solve p.toml --out r --start [1,2,3]", "start: has 3 values"),
        ("solve p.toml --out r --set constraint.2.lower", "expected KEY=VALUE"),
        ("solve p.toml --out r --set constraint.2.lower=", "the value is missing"),
        ("solve p.toml --out r --set constraint.2.lowr=1", "did you mean 'lower'"),
        (f"solve p.toml --out p.toml/r {ENDLESS_FLAGS}", "p.toml is a file"),
        (f"solve p.toml --out '' {ENDLESS_FLAGS}", "--out"),
        ("check p.toml A.npy", "A.npy: has 4 values"),
        ("check p.toml [1,nan]", "NaN"),
        ("example planing d", "did you mean 'planning'"),
        ("example planning", "give a folder"),
        ("report r", "result.json"),
        ("export r w.mat", "result.json"),
        ("import A.npy d", "A.npy"),
        ("slove", "did you mean 'solve'"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(run, line, message):
    done = run(line)
    assert (done.status, done.out) == (2, "")
    assert message in done.err and done.err.lower().count("error:") == 1
    assert sorted(os.listdir()) == ["A.npy", "p.toml"]


def test_a_result_is_rescued_if_its_folder_goes_bad_during_the_solve(run, monkeypatch, tmp_path):
    def spoil_then_solve(*arguments, solve=ss.solve, **options):
        Path("r").touch()
        return solve(*arguments, **options)

    monkeypatch.setattr(ss, "solve", spoil_then_solve)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    done = run("solve p.toml --out r")
    assert done.status == 2
    assert ss.load_result(re.search("is in (.*) instead", done.err)[1]).status == "feasible"


def test_names_cannot_steer_the_terminal(run):
    done = run(r"""solve p.toml --out r --set 'constraint.1.name="a\u001b[2Jb\nc"'""")
    assert r"a\x1b[2Jb\nc" in done.out


def test_check_judges_each_constraint(run):
    assert "2 x 2" in run("check p.toml").out
    np.savetxt("x.csv", [-0.5, 1.0])
    done = run("check p.toml x.csv --json")
    assert done.status == 3
    assert json.loads(done.out) == {
        "rows": 2,
        "columns": 2,
        "tolerance": 1e-4,
        "feasible": False,
        "proximity": 2.0,
        "max_violation": 1.5,
        "violations": {"[bold]range[/]": 0.5, "box:sum": 1.5},
        "objectives": {"=size": 1.25},
    }
    assert re.search(r"box:sum +lower 2 +1.5 +NO", run("check p.toml x.csv").out)
    assert run("check p.toml x.csv --tolerance 2").status == 0


def test_examples_are_listed_and_an_edited_one_is_kept(run):
    assert all(name in run("example").out for name in gallery.EXAMPLES.entries())
    assert run("example paper-balls d").out == "d/problem.toml\n"
    assert run("example paper-balls d").status == 0
    with open("d/problem.toml", "a") as file:
        file.write("# mine\n")
    assert run("example paper-balls d").status == 2
    assert "# mine" in Path("d/problem.toml").read_text()
    assert run("example paper-balls d --overwrite").status == 0


def test_from_a_workspace_to_a_report_and_back(run, cases):
    assert run(f"import '{cases}/matrad/photons_testData.mat' d").status == 0
    assert run("solve d/problem.toml --out r --max-iterations 3").status in (0, 3)
    assert run("report r --title Plan7").out == "r/report.html\n"
    assert "Plan7" in Path("r/report.html").read_text()
    assert run("export r w.mat").status == 0
    np.testing.assert_array_equal(scipy.io.loadmat("w.mat")["w"].ravel(), np.load("r/x.npy"))


def test_a_terminal_shows_a_bar_and_sigterm_saves_the_best_point(run):
    ours, theirs = pty.openpty()
    line = f"solve p.toml --out r --starts 3 --set objective.1.name='[/]' {ENDLESS_FLAGS}"
    with subprocess.Popen(
        [COMMANDS / "supersplit", *line.split()],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "200"},
    ) as process:
        os.close(theirs)
        try:
            shown = b""
            while not re.search(rb"of 3: iteration .*, \[/\] ", shown):
                shown += os.read(ours, 4096)
            process.send_signal(signal.SIGTERM)
            with suppress(OSError):  # how Linux ends a terminal's output
                while os.read(ours, 4096):
                    pass
            assert process.wait(60) in (0, 3)
        finally:
            process.kill()
            os.close(ours)
        assert b"\x1b" not in process.stdout.read()
    assert saved()["reason"] == "cancelled"


HEAVY = {"dask", "distributed", "h5py", "matplotlib", "numba", "rich", "scipy"}


@pytest.mark.parametrize(
    ("line", "status", "spared"),
    [
        ("--help", 0, HEAVY),
        ("status JOB --retry-seconds 0 --server {}", 5, {*HEAVY, "numpy"}),
        ("solve p.toml --out r", 0, {"dask", "distributed", "matplotlib", "rich"}),
    ],
)
def test_commands_load_only_what_they_need(run, unused_address, line, status, spared):
    python = [sys.executable, "-X", "importtime", "-m", "supersplit_client"]
    command = [*python, *line.format(unused_address).split()]
    done = subprocess.run(command, capture_output=True, text=True)
    loaded = set(re.findall(r"^import time:.*\| +(\w+)", done.stderr, re.MULTILINE))
    assert done.returncode == status
    assert "click" in loaded and not loaded & spared
