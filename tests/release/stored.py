"""Checks a result against the files of its folder."""

import json

import numpy as np
from numpy.testing import assert_array_equal, assert_equal

import supersplit as ss
from supersplit_client import report


def assert_is_stored(result, folder):
    """Against the folder's files, read without the product."""
    stored = json.loads((folder / "result.json").read_text())
    figures = "status", "reason", "proximity", "objectives", "violations", "iterations", "choices"
    for key in figures:
        assert getattr(result, key) == stored[key]
    plain = {key: value for key, value in stored["options"].items() if key != "start"}
    assert plain.items() <= result.options.items()
    assert [run.products for run in result.runs] == [run["products"] for run in stored["runs"]]
    for name in "xy":
        assert_array_equal(getattr(result, name), np.load(folder / f"{name}.npy"))
    with np.load(folder / "history.npz") as history:
        assert_array_equal(result.history.proximity, history["proximity"])
    if stored["certificate"]:
        assert result.certificate.conflicts == stored["certificate"]["conflicts"]
        with np.load(folder / "certificate.npz") as kept:
            multipliers = {str(n): kept[f"multiplier_{i}"] for i, n in enumerate(kept["names"])}
        assert_equal(result.certificate.multipliers, multipliers)


def assert_opens(folder, scratch):
    result = ss.load_result(folder)
    assert_is_stored(result, folder)
    result.save(scratch / "again")
    assert_is_stored(ss.load_result(scratch / "again"), folder)
    assert_equal(ss.load_result(scratch / "again").outline, result.outline)
    report.write_report(result, scratch / "report.html")
    assert next(iter(result.violations)) in (scratch / "report.html").read_text()
    return result
