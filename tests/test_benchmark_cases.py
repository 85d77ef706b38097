"""The benchmarks' own cases, and their checks. The dose engines are too slow to be run here."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from PIL import Image

import supersplit as ss

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


def make(out, *words):
    command = [sys.executable, "-m", "benchmarks.cases", *map(str, words)]
    environment = os.environ | {"SUPERSPLIT_CASES": str(out)}
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)


def test_a_family_is_the_same_problem_for_us_and_for_the_peers(module):
    families = module("cases.families")
    for name in families.FAMILIES:
        instance = families.draw(name, seed=0, scale=0.002)
        x = np.random.default_rng(1).normal(size=instance.A.shape[1])
        ours, theirs = ss.evaluate(instance.problem(), x), instance.judge(x)
        assert (ours.total, ours.proximity) == pytest.approx(tuple(theirs.values())), name


def test_the_patients_problems_load_and_are_judged_as_the_solver_does(module, tmp_path):
    neck, rng = module("cases.neck"), np.random.default_rng(0)
    names = ["rest", *neck.TARGETS, *neck.SERIAL, *neck.PARALLEL]
    voxels = dict(zip(names, np.arange(216).reshape(9, 24), strict=True)) | {"body": np.arange(216)}
    A, x = sp.csr_array(rng.random((216, 5))), rng.uniform(0, 40, 5)
    module("cases.planning").write(tmp_path, {"dose": A}, (6, 6, 6), voxels, neck.problems())
    for name in neck.problems():
        problem = ss.load(tmp_path / f"{name}.toml")
        judged, ours = module("judging").judge(problem, x), ss.evaluate(problem, x)
        assert judged.total == pytest.approx(ours.total)
        assert judged.missed == (list(neck.TARGETS) if name == "goals" else [])
        if name in ("feasible", "penalty"):  # those with boxes alone
            assert judged.proximity == pytest.approx(ours.proximity)


def test_a_case_is_made_whole_or_not_at_all(tmp_path):
    out, views = tmp_path / "cases", tmp_path / "public" / "data" / "360"
    views.mkdir(parents=True)
    picture = np.full((350, 350), 40_000, np.uint16)
    picture[10, 300] = 0
    for degree in range(0, 360, 2):
        Image.fromarray(picture + degree).save(views / f"Projection{degree}.png")
    done = make(out, "tooth", "cone", "--data", tmp_path / "public")
    assert done.returncode == 1
    assert "lacks tooth.h5" in done.stderr and "Traceback" not in done.stderr
    assert os.listdir(out) == ["cone"]
    expected = np.full((175, 175), 40_000)
    expected[150, 5] = 30_000
    scan = np.load(out / "cone" / "scan.npz")["intensity"]
    np.testing.assert_array_equal(scan, expected + np.arange(0, 360, 2)[:, None, None])
