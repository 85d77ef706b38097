from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from catalogue.test_round_trips import comparable
from planning.helpers import (
    CHANCES,
    MATRICES,
    ORGAN,
    OTHERS,
    POSITIVE,
    REST,
    TARGET,
    A,
    Program,
    aims,
    assert_proved,
    plan,
    rows,
)
from supersplit.formats.native.problem_file import save
from supersplit.model.prices import prices

KINDS = ["nominal", "expected", "worst", "composite", "voxelwise"]


@pytest.mark.parametrize("libraries", [True, False])
@pytest.mark.parametrize("robust", KINDS)
def test_each_kind_of_objective_agrees_with_clarabel(robust, libraries):
    result, program = ss.solve(plan(objectives=aims(robust)), libraries=libraries), Program()
    assert_proved(result, program.least(program.total(robust)))
    assert list(result.objectives) == list(result.history.objectives) == ["target", "organ", "rest"]
    assert np.dot([10, 2, 1], list(result.objectives.values())) == pytest.approx(result.total)
    np.testing.assert_allclose([result.y, *result.scenarios.values()], MATRICES @ result.x)
    assert list(result.scenarios) == list(OTHERS)


@pytest.mark.parametrize("libraries", [True, False])
@pytest.mark.parametrize("robust", ["nominal", "expected", "worst", "voxelwise"])
def test_each_kind_of_constraint_agrees_with_clarabel(robust, libraries):
    def least(ease):
        program = Program()
        for block, limit in ((TARGET, np.linspace(46, 51, 6)), (ORGAN, 25 + ease)):
            doses = np.array(program.doses(block))
            held = {"nominal": doses[:1], "expected": [np.tensordot(CHANCES, doses, 1)]}
            for dose in held.get(robust, doses):
                dose = dose if block is TARGET else dose.mean(axis=0, keepdims=True)
                program.nonnegative(np.reshape(limit, (-1, 1)) * program.one - dose)
        return program.least(program.total("composite"))

    bounds = [
        ss.Box(upper=np.linspace(46, 51, 6), on=TARGET, robust=robust),
        ss.MeanBound(upper=25, on=ORGAN, robust=robust),
    ]
    result = ss.solve(plan(bounds, aims("composite")), libraries=libraries)
    assert_proved(result, least(0))
    assert list(result.violations) == ["box:x", "box:target", "mean:organ"]
    assert prices(result)["mean:organ"] == pytest.approx(
        (least(-0.05) - least(0.05)) / 0.1, rel=0.1
    )


def test_a_worst_case_is_not_unbounded_because_a_weighted_sum_is():
    aim = ss.Mean(on="y", robust="worst")
    problem = ss.Problem(np.eye(1), [], [aim], scenarios={"opposite": -2 * np.eye(1)})
    result = ss.solve(problem)
    assert (result.reason, result.ray) == ("stalled", None)
    assert_proved(ss.solve(replace(problem, constraints=[ss.Box(1, 5, on="x")])), 1)


def test_a_worst_case_whose_least_is_zero():
    aims = [ss.SquaredUnderdose(40, on=TARGET, robust="composite")]
    aims += [ss.SquaredOverdose(200, on=ORGAN, robust="composite")]
    for libraries in (True, False):
        result = ss.solve(plan(objectives=aims), libraries=libraries)
        assert result.reason == "converged" and result.total < 1e-6


def test_a_worst_case_that_falls_for_ever_is_unbounded():
    result = ss.solve(plan(objectives=[ss.Linear(1, maximize=True, on=TARGET, robust="worst")]))
    assert result.reason == "unbounded"


def test_a_raised_objective_takes_its_least_value():
    aim = ss.Linear(1, maximize=True, on=TARGET, robust="worst")
    result, program = ss.solve(plan([ss.Box(upper=30, on=ORGAN)], [aim])), Program()
    program.nonnegative(30 * program.one - program.doses(ORGAN)[0])
    worst = program.greatest([-dose.sum(axis=0, keepdims=True) for dose in program.doses(TARGET)])
    assert_proved(result, program.least(worst))


def test_a_voxelwise_eud_is_that_of_the_hottest_doses():
    aim = ss.EUD(2, on=ORGAN, robust="voxelwise")
    result, program = ss.solve(plan([ss.Box(lower=50, on=TARGET)], [aim])), Program()
    program.nonnegative(program.doses(TARGET)[0] - 50 * program.one)
    least = program.least(program.mean_square(program.greatest(program.doses(ORGAN))))
    assert result.total == pytest.approx(least**0.5, rel=2e-3)
    assert result.bound is None or result.bound <= least**0.5 * (1 + 1e-6)


def test_bounds_that_conflict_only_across_scenarios_get_a_certificate():
    def bounds(robust):
        own = {"robust": robust}
        return [ss.Box(lower=49, on=TARGET, **own), ss.MeanBound(upper=49.5, on=TARGET, **own)]

    few = {"scenarios": OTHERS | {"short": 1.1 * A}}
    assert ss.solve(plan(bounds("nominal"), aims("composite"), **few)).status == "feasible"
    result = ss.solve(plan(bounds("worst"), aims("composite"), **few))
    low, mean = (result.certificate.multipliers[name] for name in ("box:target", "mean:target"))
    stacked = np.vstack([matrix[:6] for matrix in (A, *few["scenarios"].values())])
    assert (stacked.T @ (low + mean) >= -1e-9).all() and (low <= 0).all() and (mean >= 0).all()
    assert 49 * low.sum() + 49.5 * mean.sum() < 0
    loosened = ss.solve(plan(bounds("worst"), **few), loosen="mean:target")
    limits = np.r_[
        np.c_[-stacked, np.zeros(24)], np.c_[stacked.reshape(4, 6, -1).mean(1), -np.ones(4)]
    ]
    least = linprog(np.eye(15)[-1], limits, np.r_[np.full(24, -49), np.full(4, 49.5)])
    assert loosened.levels[0].final == pytest.approx(least.fun, rel=5e-3)


@pytest.mark.parametrize("robust", KINDS[1:])
def test_a_wish_list_holds_a_robust_level(robust):
    first = aims(robust)[:2] if robust == "composite" else aims(robust)[:1]
    result = ss.solve(plan(objectives=[*first, ss.Mean(on=REST, priority=2)]), slack=0.2)
    level, program = result.levels[0], Program()
    if robust == "voxelwise":
        held = program.aims(range(4))[0] / 10
    else:
        each = np.array([program.aims([s]) for s in range(4)])
        each = each[:, :2].sum(axis=1) if robust == "composite" else each[:, 0] / 10
        held = np.tensordot(CHANCES, each, 1) if robust == "expected" else program.greatest(each)
    assert level.reached == pytest.approx(program.least(held), rel=2e-3)
    assert level.final <= level.limit * (1 + 1e-3)
    program.nonnegative(level.limit * program.one - held)
    least = program.least(program.doses(REST)[0].mean(axis=0, keepdims=True))
    assert result.levels[1].final == pytest.approx(least, rel=3e-3)


def test_a_result_is_a_warm_start_and_a_cut_run_resumes(tmp_path):
    problem, seen = plan(objectives=aims("composite"), options={"libraries": False}), []
    whole = ss.solve(problem, callback=seen.append)
    assert all(list(progress.objectives) == list(whole.objectives) for progress in seen)
    assert ss.solve(problem, start=whole).iterations <= whole.iterations / 4
    calls = iter(range(len(seen) * 2 // 3))
    cut = ss.solve(problem, checkpoint=tmp_path, callback=lambda _: next(calls, None) is None)
    assert (cut.status, cut.reason) == ("feasible", "cancelled") and cut.bound <= whole.total
    np.testing.assert_array_equal(ss.solve(problem, checkpoint=tmp_path, resume=True).x, whole.x)


def test_a_front_of_robust_objectives():
    objectives = [aims("worst")[0], aims("expected")[1]]
    results = ss.front(plan(objectives=objectives), ["target", "organ"], 3)
    weights = [term["weight"] for term in results[1].outline["objective"]]
    program = Program()
    each = np.array([program.aims([s]) for s in range(4)])
    worst, expected = program.greatest(each[:, 0]) / 10, np.tensordot(CHANCES, each[:, 1], 1) / 2
    assert_proved(results[1], program.least(weights[0] * worst + weights[1] * expected))


def test_operators_as_scenarios_and_a_method_by_name():
    free = {name: aslinearoperator(matrix) for name, matrix in OTHERS.items()}
    bounds = [
        ss.Box(40, 60, on=TARGET, robust="worst"),
        ss.MeanBound(upper=60, on=ORGAN, robust="worst"),
    ]
    result = ss.solve(plan(bounds, scenarios=free), method="cq-adaptive", tolerance=1e-3)
    assert result.status == "feasible"
    assert np.abs(rows(TARGET) @ result.x - 50).max() <= 10.001
    assert (rows(ORGAN) @ result.x).mean(axis=1).max() <= 60.001


def test_nominal_terms_on_all_of_y_and_through_a_matrix_keep_to_the_nominal_rows():
    steps, x = np.diff(np.eye(30), axis=0), np.arange(14.0)
    terms = [ss.L1Norm(through=steps, on="y"), ss.Mean(on="y"), ss.Mean(on="y", robust="worst")]
    result = ss.evaluate(plan(objectives=terms), x)
    wanted = np.abs(steps @ A @ x).sum(), np.mean(A @ x), (MATRICES @ x).mean(axis=1).max()
    assert list(result.objectives.values()) == pytest.approx(wanted)
    np.testing.assert_allclose([result.y, *result.scenarios.values()], MATRICES @ x)


def test_no_matrix_is_copied():
    matrices = [sp.csr_array(matrix) for matrix in MATRICES[:2]]
    problem = ss.Problem(matrices[0], [POSITIVE], aims("worst"), scenarios={"b": matrices[1]})
    for part, matrix in zip(problem.operator.operators, matrices, strict=True):
        assert np.shares_memory(part.matrix.data, matrix.data)
    assert problem.shape == A.shape


def test_with_no_scenarios_a_robust_term_is_nominal():
    plain, robust = (ss.solve(ss.Problem(A, [POSITIVE], aims(k))) for k in ("nominal", "composite"))
    np.testing.assert_array_equal(plain.x, robust.x)


def test_problems_and_results_come_back_from_files(tmp_path):
    problem = plan([ss.Criterion("Dmax <= 55", on=TARGET, robust="worst")], aims("expected"))
    loaded = ss.load(save(problem, tmp_path / "problem"))
    np.testing.assert_equal(comparable(loaded.to_tree()), comparable(problem.to_tree()))
    (result := ss.solve(loaded)).save(tmp_path / "result")
    stored = ss.load_result(tmp_path / "result")
    np.testing.assert_equal(stored.scenarios, result.scenarios)
    assert stored.criteria == result.criteria


def test_probabilities_by_default():
    assert set(plan(probabilities={}).outline()["probabilities"].values()) == {0.25}
    given = plan(probabilities=dict.fromkeys(OTHERS, 0.1)).outline()["probabilities"]
    assert given["nominal"] == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios": {"b": A[1:]}}, r"scenarios: b: has shape \(29, 14\), but A has \(30, 14\)"),
        ({"scenarios": {"nominal": A}}, "A itself is the scenario"),
        ({"scenarios": [A]}, "scenarios: expected a table"),
        ({"scenarios": {"b": A * np.nan}}, "scenarios: b: .*NaN"),
        ({"probabilities": {"lefft": 0.5}}, "probabilities: .*'lefft'.*left"),
        ({"probabilities": {"left": 0.5}}, "'right' has none"),
        ({"probabilities": dict.fromkeys(OTHERS, 0.5)}, "add up to 1.5"),
        ({"probabilities": dict.fromkeys(OTHERS, -0.1)}, "left: must lie in"),
        ({"constraints": [replace(POSITIVE, robust="worst")]}, "only a term on y"),
        ({"constraints": [ss.Box(0, on="y", robust="composite")]}, "use 'worst'"),
        ({"objectives": [ss.Mean(through=A.T, on="y", robust="worst")]}, "only be nominal"),
        ({"objectives": [ss.Denoiser(abs, on="y", robust="worst")]}, "denoiser has no value"),
        ({"objectives": aims("composite", goal=1)}, "goal: a 'composite'"),
        ({"objectives": [ss.TotalVariation(on="y", robust="voxelwise")]}, "cannot be 'voxelwise'"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ss.InputError, match=message):
        plan(**changes)
