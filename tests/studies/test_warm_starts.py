from dataclasses import replace

import numpy as np
import pytest

import supersplit as ss
from studies.helpers import ORGAN, REST, plan, trade_off
from supersplit.formats.native.problem_file import save


def test_a_result_or_its_folder_is_optimal_at_once(tmp_path):
    problem = trade_off()
    first = ss.solve(problem)
    first.save(tmp_path / "first")
    file = save(problem, tmp_path / "problem")
    warm = ss.solve(problem, start=first)
    copied = save(replace(problem, options={"start": first}), tmp_path / "copy")
    for again in (
        warm,
        ss.solve(problem, start=tmp_path / "first"),
        ss.solve(problem, **warm.options),
        ss.solve(ss.load(file, {"solve.start": "../first"})),
        ss.solve(ss.load(copied)),
    ):
        assert (again.reason, again.iterations) == ("converged", 0)
        assert again.gap <= 1e-3 and np.array_equal(again.x, first.x)


def test_a_small_change_takes_few_steps_and_a_large_one_does_not_jam(cases):
    file = cases / "tg119-small" / "mean.toml"
    first, moved = ss.solve(ss.load(file)), ss.load(file, {"constraint.box:core.upper": 29.5})
    warm, cold = ss.solve(moved, start=first), ss.solve(moved)
    assert warm.reason == "converged" and warm.total == pytest.approx(cold.total, rel=1e-3)
    assert 3 * warm.products < cold.products
    other = replace(moved, objectives=[ss.TotalVariation(on="target")])
    assert ss.solve(other, start=first, max_iterations=45).reason == "converged"


def test_duals_of_other_terms_do_no_harm():
    """The names stay, while the kinds, sizes and sides change."""
    before = plan([ss.Box(upper=70, on=ORGAN, name="c")], [ss.TotalVariation(on=REST, name="f")])
    after = plan([ss.Ball(radius=400, on=REST, name="c")], [ss.SquaredNorm(on=REST, name="f")])
    for one, other in ((before, after), (after, before)):
        warm, cold = ss.solve(other, start=ss.solve(one)), ss.solve(other)
        assert warm.reason == "converged" and warm.total == pytest.approx(cold.total, rel=2e-3)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("nowhere", "start.*nowhere"),
        ({"x": [1, 2], "multipliers": {}, "subgradients": {}}, "start: has 2 values"),
        ({"x": 0, "multipliers": {"c": [np.nan]}, "subgradients": {}}, "multipliers: c: is NaN"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(ss.InputError, match=message):
        ss.solve(trade_off(), start=start)
