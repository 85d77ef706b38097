from pathlib import Path

import pytest

import supersplit as ss
from studies.helpers import ORGAN, trade_off, wish_list
from supersplit.formats.native.problem_file import save


def test_loosen_slack_and_the_table_of_levels(run):
    save(wish_list(constraints=[ss.Box(upper=5, on=ORGAN)]), "wishes")
    done = run("solve wishes --loosen box:organ --loosen box:target --slack 0.1 --out out")
    loosened, first, *_ = ss.load_result("out").levels
    assert done.status == 4 and "misses box:organ, box:target by at most" in done.out
    assert loosened.names == ["box:organ", "box:target"]
    assert first.limit == pytest.approx(1.1 * first.reached)
    assert f"{first.reached:.6g}" in done.out and "Held to" in done.out


def test_a_front_has_its_folders_and_each_is_a_start(run):
    save(trade_off(), "plan")
    assert run("front plan --between a b --points 3 --out out").status == 0
    assert sorted(path.name for path in Path("out").iterdir()) == [
        *("plan-01", "plan-02", "plan-03", "report.html")
    ]
    a, b = (term["weight"] for term in ss.load_result("out/plan-02").outline["objective"])
    weights = f"--set objective.a.weight={a!r} --set objective.b.weight={b!r}"
    assert "0 iterations" in run(f"solve plan {weights} --start out/plan-02 --out again").out


def test_a_front_that_cannot_be_had(run):
    save(trade_off(constraints=[ss.Box(upper=5, on=ORGAN)]), "plan")
    assert run("front plan --between a b --out out").status == 4
    done = run("front plan --between a c --out out")
    assert done.status == 2 and "between" in done.err
