import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import supersplit as ss
from formats.helpers import refusal, written
from supersplit.formats.native.result_folder import check_writable

STORED = Path(__file__).parent / "format-1" / "result"


@pytest.fixture(scope="module")
def proved():
    return ss.load_result(STORED)


@pytest.fixture(scope="module")
def other(proved):
    return replace(proved, status="feasible", certificate=None, x=proved.x + 1, options={})


def assert_same(first, second):
    np.testing.assert_equal(first.to_tree(), second.to_tree())


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_a_result_of_format_1_still_opens(proved):
    assert (proved.status, proved.reason, proved.format) == ("infeasible", "certificate", 1)
    assert np.allclose(proved.y[:3], [*proved.x, proved.x.sum()])
    assert set(proved.certificate.multipliers) >= {"box:target", "box:organ"}
    assert proved.certificate.margin > 0
    assert proved.options["start"].tolist() == [1, 2]
    assert proved.outline["constraint"][0]["upper"] == np.inf
    assert proved.history.objectives["tv:target"].shape == proved.history.iteration.shape


def test_a_solved_result_comes_back_whole_and_repeats(tmp_path):
    block = ss.Block("a/b\\ü", "y", [0, 2])
    problem = ss.Problem(np.eye(3), [ss.Box([1, 2], on=block)], [ss.Mean(on=block)])
    result = ss.solve(problem, method="alternating", steps="geometric", start=[3, 0, 1])
    result.save(tmp_path / "new" / "out")
    loaded = ss.load_result(tmp_path / "new" / "out")
    assert_same(loaded, result)
    assert np.array_equal(ss.solve(problem, **loaded.options).x, result.x)


def test_json_is_strict_and_numpy_alone_reads_the_rest(tmp_path, proved):
    result = replace(proved, proximity=np.inf, objectives={"number": np.nan, "file": -np.inf})
    result.save(tmp_path)
    figures = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    json.loads((tmp_path / "outline.json").read_text(), parse_constant=pytest.fail)
    assert (figures["format"], figures["proximity"]) == (1, {"number": "inf"})
    assert figures["certificate"]["conflicts"] == proved.certificate.conflicts
    with np.load(tmp_path / "certificate.npz") as arrays:
        name = str(arrays["names"][1])
        assert np.array_equal(arrays["multiplier_1"], proved.certificate.multipliers[name])
    assert_same(ss.load_result(tmp_path), result)


def test_a_new_result_takes_away_the_old_one_and_nothing_else(tmp_path, proved, other):
    written(tmp_path / "report.html", "mine: there was no result yet")
    written(tmp_path / "notes.txt", "mine")
    proved.save(tmp_path)
    assert (tmp_path / "report.html").exists()
    other.save(tmp_path)
    assert set(contents(tmp_path)) == {
        *("notes.txt", "result.json", "x.npy", "y.npy"),
        *("history.npz", "outline.json", "outline.npz"),
    }
    assert_same(ss.load_result(tmp_path), other)


@pytest.mark.parametrize("call", ["fsync", "link", "rename", "unlink", "replace"])
def test_no_failure_or_crash_spoils_the_earlier_result(tmp_path, monkeypatch, proved, other, call):
    folder, real = tmp_path / "out", getattr(os, call)
    for step in range(7):
        proved.save(folder)
        before, calls = contents(folder), []

        def failing(*arguments, step=step, calls=calls, **keywords):
            calls.append(arguments)
            if len(calls) != step + 1:
                return real(*arguments, **keywords)
            shutil.copytree(folder, tmp_path / f"crash {step}")  # what a kill would leave
            raise OSError(28, "No space left on device")

        with monkeypatch.context() as patch:
            patch.setattr(os, call, failing)
            try:
                other.save(folder)
            except ss.InputError as error:
                assert "No space left" in str(error)
                assert contents(folder) == before
                assert_same(ss.load_result(tmp_path / f"crash {step}"), proved)
                other.save(tmp_path / f"crash {step}")
                assert not (tmp_path / f"crash {step}" / "certificate.npz").exists()
            else:
                assert_same(ss.load_result(folder), other)


def test_writers_and_readers_of_one_folder_never_see_a_mixture(tmp_path, proved, other):
    def work(result):
        result.save(tmp_path / "out")
        return ss.load_result(tmp_path / "out")

    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(work, [proved, other] * 8):
            assert_same(found, proved if found.certificate else other)


def test_a_folder_is_checked_beforehand(tmp_path, proved):
    check_writable(tmp_path / "new" / "deep")
    assert not contents(tmp_path)
    written(tmp_path / "file", "")
    (tmp_path / "taken" / "x.npy").mkdir(parents=True)
    for folder in ("file", "file/below", "taken", "n" * 300):
        assert refusal(check_writable, tmp_path / folder) == refusal(proved.save, tmp_path / folder)


def test_later_keys_are_passed_over_but_a_later_format_is_refused(tmp_path, proved):
    assert "result.json: no such file" in refusal(ss.load_result, tmp_path)
    proved.save(tmp_path)
    figures = json.loads((tmp_path / "result.json").read_text())
    written(tmp_path / "result.json", json.dumps(figures | {"added": 1}))
    assert_same(ss.load_result(tmp_path), proved)
    written(tmp_path / "result.json", json.dumps(figures | {"format": 2}))
    assert "format 1, not 2" in refusal(ss.load_result, tmp_path)
