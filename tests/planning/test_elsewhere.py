"""Protocols and robust plans from the command line and in the report."""

import numpy as np
import pytest

import supersplit as ss
from commands.conftest import run  # noqa: F401
from planning.helpers import ORGAN, OTHERS, TARGET, A, aims, plan, protocol, rows
from report.helpers import Page
from supersplit.formats.native.problem_file import save
from supersplit_client import report


def test_solve_and_evaluate_answer_each_criterion(run):  # noqa: F811
    save(protocol(), "case")
    solved = run("solve case --out plan")
    assert solved.status == 0 and "V25Gy <= 30%, in every scenario" in solved.out
    assert run("evaluate case plan").status == run("check case plan").status == 0
    np.save("twice.npy", 2 * ss.load_result("plan").x)
    scored = run("evaluate case twice.npy --out scored")
    (line,) = (line for line in scored.out.splitlines() if "V25Gy" in line)
    hottest = 10 * (rows(ORGAN) @ np.load("twice.npy") >= 25).sum(axis=1).max()
    assert scored.status == 3 and "FAIL" in line and f" {hottest}% in " in line
    assert ss.load_result("scored").reason == "evaluated" and run("report scored").status == 0
    refused = run("evaluate case twice.npy --set constraint.2.text=V25<3")
    assert refused.status == 2 and "% or cc" in refused.err


def test_the_band_covers_the_histogram_of_every_scenario():
    result = ss.evaluate(plan([ss.Box(0, on=TARGET)]), x := np.full(14, 15.0))
    (shaded,) = report.plot_histograms(result, ["organ"]).axes[0].collections
    level, share = shaded.get_paths()[0].vertices.T
    reached = 100 * (rows(ORGAN) @ x >= level[:, None, None]).mean(axis=2)
    on_an_edge = np.isclose(share, reached.min(axis=1)) | np.isclose(share, reached.max(axis=1))
    assert on_an_edge[1:-1].mean() > 0.98
    assert (level.min(), level.max()) == pytest.approx(np.quantile(rows(ORGAN) @ x, [0, 1]))


def test_a_conflict_names_the_scenario_of_each_bound(tmp_path):
    bounds = [
        ss.Criterion(text, on=TARGET, robust="worst") for text in ("Dmin >= 49", "Dmax <= 50")
    ]
    result = ss.solve(plan(bounds, aims(), scenarios=dict.fromkeys(OTHERS, A) | {"short": 1.1 * A}))
    page = Page(report.write_report(result, tmp_path))
    assert result.status == "infeasible" and "≤ 50 in short" in page.text
