"""Bounds, and the repair of duals, on problems that can be worked by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import supersplit as ss
from supersplit.model.duals import Duals
from supersplit.verdict import bound, repair, rounding
from supersplit.verdict.lagrangian import Lagrangian
from verdict.recheck import dual_objective

POSITIVE = ss.Box(lower=0, on="x")
# The least of a + 2b, with a + b >= 10 and a <= 4, is 16 at (4, 6). The multipliers are (-2, 1).
A = np.array([[1.0, 1], [1, 0]])
ROWS, COST = ss.Box([10, -np.inf], [np.inf, 4], on="y"), ss.Linear([1, 2], on="x")
FREE = ss.Problem(A, [ROWS], [COST])


def point(problem, x):
    x = np.array(x, float)
    return x, problem.model.operator.matvec(x)


def bounds(problem, w, x, entries=lambda: None):
    duals, effort = Duals(np.array(w, float)), repair.Effort(lambda _: entries(), np.inf)
    return list(bound.candidates(problem.model, duals, point(problem, x), lambda _: effort))


def test_exact_multipliers_give_the_optimum():
    (found,) = bounds(FREE, [-2, 1], [4, 6])
    assert found.proved
    assert 16 - 1e-11 < found.value <= 16
    assert found.multipliers["box:y"].tolist() == [-2, 1]


def test_the_box_on_x_pays_for_the_residual():
    """r = (1 - 3, 2 - 3), so the bound is 30 - 2 * 5 - 1 * 7."""
    problem = ss.Problem(A, [ROWS, ss.Box(0, [5, 7], on="x")], [COST])
    found = bounds(problem, [-3, 0], [4, 6])[0]
    assert found.proved
    assert found.value == pytest.approx(13)
    assert found.multipliers["box:x"].tolist() == [2, 1]


def test_a_multiplier_on_a_side_with_no_bound_is_dropped():
    found = bounds(ss.Problem(A, [ROWS, POSITIVE], [COST]), [5, -1], [4, 6])[0]
    assert (found.proved, found.value) == (True, pytest.approx(0, abs=1e-11))
    assert not found.multipliers["box:y"].any()


@pytest.mark.parametrize("entries", [None, sp.csr_array(A)])
def test_a_residual_on_a_free_column_proves_nothing_until_it_is_repaired(entries):
    rough, repaired = bounds(FREE, [-2.001, 0.998], [4, 6], entries=lambda: entries)
    assert not rough.proved
    assert repaired.proved
    assert repaired.multipliers["box:y"] == pytest.approx([-2, 1], rel=1e-10)
    duals, at = Duals(np.array([-2.001, 0.998])), point(FREE, [4, 6])
    assert len(list(bound.candidates(FREE.model, duals, at, lambda _: None))) == 1


def test_a_large_number_for_no_bound_does_not_spoil_the_bound():
    problem = ss.Problem(A, [ROWS, ss.Box(-1e15, 1e15, on="x")], [COST])
    first, *_, last = bounds(problem, [-2.001, 0.998], [4, 6])
    assert first.value < -1e12
    assert (last.proved, last.value) == (True, pytest.approx(16))


def test_one_shift_mends_the_signs_where_all_entries_are_positive():
    """The least of a + b with a + 2b >= 2 is 1, and w = -0.6 would make b's price negative."""
    problem = ss.Problem([[1.0, 2]], [POSITIVE, ss.Box(lower=2, on="y")], [ss.Linear(1, on="x")])
    lagrangian = Lagrangian(problem.model, Duals(np.array([-0.6])), point(problem, [0, 1]))
    assert lagrangian.unheld.tolist() == [False, True]
    assert repair.quickly(lagrangian)
    assert lagrangian.sets[0].slope == pytest.approx([-0.5], rel=1e-5)


def test_a_ball_on_x_takes_up_the_residual():
    problem = ss.Problem(A, [ss.Ball(radius=2, on="x")], [ss.Linear([3, 4], on="x")])
    duals = Duals(np.zeros(2), {"ball:x": np.array([-2.0, -5])})
    found = next(bound.candidates(problem.model, duals, point(problem, [0, -2])))
    assert (found.proved, found.value) == (True, pytest.approx(-10))


def test_a_quadratic_is_touched_at_another_point():
    """The least of a^2 + b^2 - 2a - 4b is -5, at (1, 2)."""
    terms = [ss.Quadratic(2 * np.eye(2), on="x"), ss.Linear([-2, -4], on="x")]
    found = bounds(ss.Problem(A, [], terms), [0, 0], [1.01, 1.98])[-1]
    assert (found.proved, found.value) == (True, pytest.approx(-5))


def test_a_multiplier_that_only_tends_to_zero_is_dropped():
    problem = ss.Problem(np.eye(2), [ss.Box([1, -5], on="y")], [ss.Linear([1, 0], on="x")])
    found = bounds(problem, [-1, -1e-14], [1, 0], entries=lambda: sp.eye_array(2).tocsr())[-1]
    assert found.proved
    assert found.multipliers["box:y"].tolist() == [-1, 0]


@pytest.mark.parametrize("form", [np.array, aslinearoperator])
@pytest.mark.parametrize("size", [1e12, 1e15, 1e30])
def test_multipliers_that_cancel_cannot_hide_a_cost(size, form):
    """a - b is held to 0 from both sides, and -a falls without end."""
    rows = form(np.array([[1.0, -1], [-1, 1]]))
    problem = ss.Problem(rows, [ss.Box(upper=0, on="y")], [ss.Linear([-1, 0], on="x")])
    assert not any(found.proved for found in bounds(problem, [size, size], [0, 0]))


def test_a_small_column_is_not_lost_in_the_rounding_of_a_large_one():
    rows = aslinearoperator(np.diag([1e9, 1e-9]))
    problem = ss.Problem(rows, [ss.Box(lower=1, on="y")], [ss.Linear([1e9, -1e-9], on="x")])
    assert not any(found.proved for found in bounds(problem, [-1, 0], [1e-9, 1e9]))


def test_the_rounding_of_a_transform_spreads_and_that_of_a_matrix_does_not():
    spike, terms = np.r_[np.random.default_rng(0).random(5), np.zeros(395)], np.ones(400)
    assert not rounding.spread(lambda v: 3 * v, spike, terms)[5:].any()
    there_and_back = rounding.spread(lambda v: np.fft.irfft(np.fft.rfft(v)), spike, terms)
    assert np.count_nonzero(there_and_back) > 300
    assert there_and_back.max() < 1e-13


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_multipliers_that_overflow_prove_nothing_false(bad):
    with np.errstate(all="ignore"):
        found = bounds(FREE, [-bad, bad], [4, 6])
    assert all(each.value <= 16 for each in found if each.proved)


def test_tangents_give_an_estimate_and_no_proof():
    own = ss.CustomObjective(lambda x: x @ [1, 2], lambda x: np.array([1.0, 2]), on="x")
    (found,) = bounds(ss.Problem(A, [ROWS], [own]), [-2, 1], [4, 6])
    assert (found.proved, found.value) == (False, pytest.approx(16))


@pytest.mark.parametrize("form", [np.array, aslinearoperator])
def test_there_is_no_estimate_while_a_small_cost_is_unopposed(form):
    sets, cost = [POSITIVE, ss.Box(upper=100, on="y")], ss.Linear([-1, -1e-9], on="x")
    found = bounds(ss.Problem(form(np.array([[1.0, 0]])), sets, [cost]), [1], [100, 0])
    assert {each.value for each in found} == {-np.inf}


def test_the_floor_counts_only_what_is_lowered_and_has_weight():
    def floor(*terms):
        return bound.floor(ss.Problem(A, [], terms).model)

    assert floor(ss.L1Norm(on="x"), ss.Linear(1, weight=0, on="x")) == 0
    assert floor(ss.L1Norm(on="x"), COST) == floor(ss.EUD(-2, on="y")) == -np.inf


RNG = np.random.default_rng(0)
TALL, ROOT = RNG.standard_normal((14, 6)), RNG.standard_normal((3, 6))
DATA = TALL @ np.abs(RNG.standard_normal(6))
BAND, RAISED = ss.Box(DATA - 1, DATA + 1, on="y"), ss.Linear(ROOT[0], 5, True, weight=2, on="x")
PROGRAMS = {
    "linear": ([BAND, POSITIVE], [RAISED]),
    "on y": ([BAND], [ss.Linear(DATA, on="y")]),
    "quadratic": ([BAND], [RAISED, ss.Quadratic(ROOT.T @ ROOT, weight=3, on="x")]),
    "lasso": ([], [ss.SquaredDeviation(DATA, on="y"), ss.L1Norm(weight=0.3, on="x")]),
    "ball": ([ss.Ball(DATA, radius=2, on="y"), ss.HalfSpace(ROOT[1], 0.5, on="x")], [RAISED]),
    "overdose": ([BAND, ss.Box(-9, 9, on="x")], [ss.SquaredOverdose(0.5, on="y")]),
    "floor": ([BAND], [ss.SquaredOverdose(99, on="y")]),
}


@pytest.mark.parametrize("libraries", [True, False])
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_user_can_work_the_bound_out_from_the_result(name, libraries):
    problem = ss.Problem(TALL, *PROGRAMS[name])
    result = ss.solve(problem, libraries=libraries)
    assert result.reason == "converged"
    assert result.gap <= 1e-3
    assert set(result.multipliers) == {term.label for term in problem.constraints}
    assert dual_objective(problem, result, TALL) == pytest.approx(result.bound, rel=1e-5, abs=1e-12)
