import numpy as np
import pytest

import supersplit as ss
from planning.helpers import CHANCES, ORGAN, POSITIVE, TARGET, A, aims, plan, rows
from supersplit.model import display

RAMP = np.random.default_rng(0).permutation(100) + 1.0
"""Doses of 1 to 100 Gy, in voxels of 0.02 cc."""


def scored(text, per_fraction=False, y_unit="Gy", **others):
    course = ss.Plan(fractions=4, rbe=2, per_fraction=True, spacing=(2, -2, 5))
    course = course if per_fraction else ss.Plan(spacing=(2, -2, 5))
    criterion = ss.Criterion(text, on="y", **others)
    problem = ss.Problem(np.eye(100), [criterion], y_shape=(4, 5, 5), y_unit=y_unit, plan=course)
    return ss.evaluate(problem, RAMP / course.to_total * (100 if y_unit == "cGy" else 1))


@pytest.mark.parametrize("units", [{}, {"per_fraction": True}, {"y_unit": "cGy"}])
@pytest.mark.parametrize(
    ("figure", "value", "unit", "step"),
    [
        ("D95%", 6, "Gy", 0.01),
        ("D7%", 94, "Gy", 0.01),
        ("D2.5%", 98, "Gy", 0.01),
        ("D100%", 1, "Gy", 0.01),
        ("D0.03cc", 99, "Gy", 0.01),
        ("D0.01cc", 100, "Gy", 0.01),
        ("D0.14cc", 9400, "cGy", 1),
        ("V20Gy", 81, "%", 0.5),
        ("V7200cGy", 29, "%", 0.5),
        ("V60Gy", 0.82, "cc", 0.01),
        ("Dmean", 50.5, "Gy", 0.01),
        ("Dmax", 100, "Gy", 0.01),
        ("Dmin", 1, "Gy", 0.01),
    ],
)
def test_a_criterion_passes_up_to_the_figure_that_is_achieved(figure, value, unit, step, units):
    for sign, worse in (("<=", value - step), (">=", value + step)):
        for limit, passed in ((value, True), (worse, False)):
            result = scored(f"{figure} {sign} {limit:g} {unit}", **units)
            (answer,) = result.criteria
            assert (answer.value, answer.unit) == (pytest.approx(value), unit)
            assert (answer.passed, result.status == "feasible") == (passed, passed)


@pytest.mark.parametrize(
    "spellings",
    [
        ["D95% >= 5 Gy", "d95>=5", "D_95 % ≥ 5.0Gy", "D(95%) => 5 Gy(RBE)", "D95%[Gy] > 5"],
        ["D0.03cc <= 99 Gy", "D0.03 cm³ ≤ 99 GyE", "D.03ml<99", "D_{0.03cc}\u00a0=< 99 Gy"],
        ["V20Gy <= 30%", "V20 < 30 %", "V(20 Gy) ≤ 30%", "V20Gy[%] <= 30", "V20GyRBE<=30%"],
        ["Dmean <= 26 Gy", "mean < 26", "Mean dose ≤ 26 Gy", "D_mean<=26", "gEUD(1) <= 26"],
        ["Dmax <= 45 Gy", "Max <= 45", "maximum dose < 45 Gy", "D(max) <= 45"],
        ["D50% >= 5", "Dmedian >= 5"],
        ["gEUD(-10) >= 26 Gy", "EUD(a=-10) ≥ 26", "gEUD(a = \u221210) > 26 Gy"],
    ],
)
def test_the_usual_spellings(spellings):
    assert len({ss.Criterion(text, on="y").statement for text in spellings}) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("D95% 50 Gy", "one <= or >="),
        ("D95% = 50 Gy", "one <= or >="),
        ("45 < Dmean < 50", "one <= or >="),
        ("D95% >= 95%", "No prescription is known"),
        ("V95% >= 98%", "No prescription is known"),
        ("V20 <= 30", "with % or cc"),
        ("V20Gy <= 30 Gy", "with % or cc"),
        ("Dmax <= 3 cc", "in Gy or cGy"),
        ("D95%[%] >= 50 Gy", "no unit that is known"),
        ("D0,03cc <= 45 Gy", "decimal point"),
        ("Dmax <= 4 500 cGy", "decimal point"),
        ("D120% >= 1 Gy", "cannot be 120%"),
        ("Dmax <= -1", "from 0 up"),
        ("Dmax <= 45 Gu", "'gu' is no unit"),
        ("CI >= 0.8", "'ci' is no figure"),
        ("gEUD <= 20", "needs its exponent"),
        ("gEUD(8) >= 20", "enforce = false"),
        ("D5cc >= 20", "more than the structure's 2 cc"),
    ],
)
def test_what_cannot_be_read_or_met_is_refused(text, message):
    with pytest.raises(ss.InputError, match=message):
        scored(text)


@pytest.mark.parametrize(("exponent", "sign"), [(8, "<="), (-10, ">=")])
def test_a_geud_is_held_in_the_dose_of_the_course(exponent, sign):
    value = np.mean(RAMP**exponent) ** (1 / exponent)
    for limit in (0.99 * value, 1.01 * value):
        result = scored(f"gEUD({exponent}) {sign} {limit:.5f}", per_fraction=True)
        assert result.criteria[0].value == pytest.approx(value)
        assert result.criteria[0].passed == (result.status == "feasible")
        assert result.criteria[0].passed == ((limit > value) == (sign == "<="))


def test_a_criterion_needs_a_dose_and_a_voxel_size():
    for criterion, others, message in (
        (ss.Criterion("D1cc <= 5", on="y", enforce=False), {}, "spacing"),
        (ss.Criterion("Dmax <= 5", on="x"), {}, "must be on y"),
        (ss.Criterion("Dmax <= 5", on="y"), {"y_unit": "Gy/s"}, "must be Gy or cGy"),
    ):
        with pytest.raises(ss.InputError, match=message):
            ss.Problem(A, [criterion], **others)


def test_one_that_is_not_enforced_is_only_reported():
    result = scored("gEUD(2) >= 60 Gy", enforce=False)
    (answer,) = result.criteria
    assert answer.value == pytest.approx(np.mean(RAMP**2) ** 0.5)
    assert (answer.passed, result.status, result.violations) == (False, "feasible", {})
    row = ["y", "gEUD(2) >= 60 Gy, not enforced", "58.168 Gy", "FAIL"]
    assert display.criteria_table(result)[1] == [row]


def test_a_protocol_is_met_in_the_dose_of_the_whole_course():
    texts = {"D80% >= 250 Gy": TARGET, "V225Gy <= 30%": ORGAN, "Dmean <= 220 Gy": ORGAN}
    protocol = [ss.Criterion(text, on=on) for text, on in texts.items()]
    course = ss.Plan(fractions=5, per_fraction=True)
    result = ss.solve(ss.Problem(A, [POSITIVE, *protocol], aims(), plan=course))
    target, organ = (5 * result.y[block.indices] for block in (TARGET, ORGAN))
    assert np.sort(target)[1] >= 250 and np.count_nonzero(organ >= 225) <= 3
    assert organ.mean() <= 220.01
    assert [answer.passed for answer in result.criteria] == [True] * 3


def test_each_criterion_has_its_worst_case():
    x = np.full(14, 15.0)
    means = (rows(ORGAN) @ x).mean(axis=1)
    text = f"Dmean <= {(np.sort(means)[-2] + means.max()) / 2:.4f}"
    kinds = "nominal", "expected", "worst"
    result = ss.evaluate(plan([ss.Criterion(text, on=ORGAN, robust=k) for k in kinds]), x)
    values = [answer.value for answer in result.criteria]
    assert values == pytest.approx([means[0], CHANCES @ means, means.max()])
    worst = result.criteria[2]
    assert worst.worst_scenario == ["nominal", *result.scenarios][means.argmax()]
    assert (worst.passed, len(worst.passed_in), result.status) == (False, 3, "unfinished")


def test_evaluate_takes_the_point_as_it_is(tmp_path):
    problem = ss.Problem(A, [ss.MinimumMonitorUnits(2, on="x")], aims())
    x = np.r_[-1.0, 1.5, np.full(12, 9.0)]
    result = ss.evaluate(problem, x)
    assert (result.status, result.reason, result.bound) == ("unfinished", "evaluated", None)
    assert result.x.tolist() == x.tolist() and result.max_violation == 1
    assert result.objectives["rest"] == pytest.approx(np.mean(A[12:] @ x))
    assert display.verdict(result).startswith("Not feasible") and not display.advice(result)
    result.save(tmp_path)
    assert ss.evaluate(problem, tmp_path).total == result.total
    for wrong, message in ((x[1:], "x: has 13 values"), (x * np.nan, "x: is NaN"), (None, "as x")):
        with pytest.raises(ss.InputError, match=message):
            ss.evaluate(problem, wrong)
