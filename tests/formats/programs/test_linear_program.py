import gzip
import re

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import supersplit as ss
from formats.helpers import dense, refusal, written

MPS = """NAME EXAMPLE
OBJSENSE
    MAX
ROWS
 N GAIN
 L R1
 G R2
COLUMNS
    X GAIN 2 R1 1
    X R2 1
    Y GAIN 3 R1 2.5
    Y R2 -1
RHS
    RHS R1 4 R2 -1
    RHS GAIN -4
BOUNDS
 UP BND X 3
ENDATA
"""
LP = """\\ Größe
Maximize
 gain: 2 x + 3 y + 4
Subject To
 r1: x + 2.5 y <= 4
 r2: x - y >= -1
Bounds
 x <= 3
End
"""
FIXED = """NAME          EXAMPLE
OBJSENSE
  MAX
ROWS
 N  GAIN
 L  ROW 1
 G  ROW 2
COLUMNS
    X 1       GAIN               2.0   ROW 1              1.0
    X 1       ROW 2              1.0
    Y 1       GAIN               3.0   ROW 1           0.25D1
    Y 1       ROW 2             -1.0
RHS
              ROW 1              4.0   ROW 2             -1.0
              GAIN              -4.0
BOUNDS
 UP BND       X 1                3.0
ENDATA
"""
FORMS = {
    "a.mps": MPS.encode(),
    "ä b.MPS.GZ": gzip.compress(MPS.replace("\n", "\r\n").encode("utf-16")),
    "one line.mps": MPS.replace("\n    MAX", " MAXIMIZE").encode(),
    "pulp.mps": ("*SENSE:Maximize\n" + MPS.replace("OBJSENSE\n    MAX\n", "")).encode(),
    "alternatives.mps": MPS.replace("ENDATA", " UP NEXT X 5\n UP NEXT Y 6\nENDATA")
    .replace("BOUNDS", "    NEXT R1 7\nBOUNDS")
    .encode(),
    "renamed.mps": MPS.replace("RHS GAIN", "RHS2 GAIN").encode(),
    "spaces.mps": FIXED.encode(),
    "titles.mps": MPS.replace(" Y ", " name ").replace(" X", " RHS").encode(),
    "late.mps": MPS.replace("OBJSENSE\n    MAX\n", "").replace("END", "OBJSENSE MAX\nEND").encode(),
    "named.mps": MPS.replace("ROWS\n", "OBJNAME\n GAIN\nROWS\n N OTHER\n").encode(),
    "flush.mps": re.sub(
        r"\n +", "\n", MPS.replace(" BND", "").replace("R2 1", "R2 1 $ a")
    ).encode(),
    "indices.lp": LP.replace(" x", " x[0,-1]").replace(" y", " y(2)").encode(),
    "titles.lp": LP.replace("r2: x", "0 y + x")
    .replace(" x", " bin")
    .replace(" y", " end")
    .encode(),
    "moved.lp": LP.replace("x - y >= -1", "2 x + 5 - y - x => 4")
    .replace("x <= 3", "3 >= x")
    .encode(),
    "one line.lp": b"max 2x+3y+4 st r1: x+2.5y<4 r2: x-y>-1 bounds x<=3 end",
    "a.lp": LP.encode("cp1252"),
    "b.LP": LP.encode("utf-8-sig"),
}
OPTIMA = {
    "afiro": -464.753143,
    "sc50a": -64.575077,
    "kb2": -1749.900130,
    "adlittle": 225494.963,
    "share2b": -415.732241,
    "boeing2": -315.018728,
    "e226": -11.638929,
}


@pytest.mark.parametrize("name", FORMS)
def test_bounds_cost_sense_and_constant(tmp_path, name):
    problem = ss.load(written(tmp_path / name, FORMS[name]))
    x, y, cost = problem.model.x, problem.model.y, problem.objectives[0]
    assert dense(problem.A).tolist() == [[1, 2.5], [1, -1]]
    assert (x.lower.tolist(), x.upper.tolist()) == ([0, 0], [3, np.inf])
    assert (y.lower.tolist(), y.upper.tolist()) == ([-np.inf, -1], [4, np.inf])
    assert (cost.coefficients.tolist(), cost.constant, cost.maximize) == ([2, 3], 4, True)
    assert problem.options == {"tolerance": 1e-5}


@pytest.mark.parametrize(
    ("section", "lower"), [("General\n y\n", 2), ("Semi-continuous\n y\n", 0)], ids=["int", "semi"]
)
def test_discrete_variables_need_the_relaxation(tmp_path, section, lower):
    path = written(tmp_path / "a.lp", LP.replace("End", f" 2 <= y <= 5\n{section}End"))
    assert "--relax" in refusal(ss.load, path)
    assert ss.load(path, relax=True).model.x.lower.tolist() == [0, lower]


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("a.mps", "ENDATA", "QUADOBJ\n    X X 2\nENDATA", "not convex"),
        ("a.mps", "ENDATA", "QUADOBJ\n    X Y 1\n    Y X 1\nENDATA", "Y X twice"),
        ("a.mps", "ENDATA", "QCMATRIX R1\n    X X 2\nENDATA", "Quadratic"),
        ("a.mps", "ENDATA", "", "cut short"),
        ("a.mps", "2.5", "2,5", "2,5"),
        ("a.mps", "RHS R1", "RHS R9", "R9"),
        ("a.mps", "ROWS\n", "OBJNAME\n R1\nROWS\n", "OBJNAME"),
        ("a.mps", "BND X", "BND XX", "line 17: there is no column 'XX'; did you mean 'X'?"),
        ("a.mps", "X R2", "X R3", "line 10: there is no row 'R3'"),
        ("a.mps", "X R2", "X R1", "line 10: the column 'X' has a second entry in row 'R1'"),
        ("a.mps", "X R2 1", "X R2 1 R1", "line 10"),
        ("a.mps", "RHS GAIN", "RHS R1", "line 15: RHS has a second value for 'R1'"),
        ("a.mps", "G R2", "G R1", "line 7: there are two rows called 'R1'"),
        ("a.mps", "BOUNDS", "BOUND", "line 16: there is no section 'BOUND'"),
        ("a.mps", "MAX", "MOST", "line 3"),
        ("a.mps", "X 3", "X nan", "line 17: 'nan' is not a number"),
        ("a.mps", "X 3", "X 3\n LO BND X 4", "column 'X', which are 4 and 3"),
        ("a.mps", "ENDATA", "ENDATA\nQUADOBJ\n    X X -2", "line 19"),
        ("a.mps", "ENDATA", "SOS\n S1 SOS s 1\nENDATA", "line 19: SOS"),
        ("a.lp", "+ 4", "+ [ x^2 ] / 2", "not convex"),
        ("a.lp", "x - y", "x - y + [ x^2 ]", "quadratic"),
        ("a.lp", "x - y", "2 (x - y)", "line 6: '(x': the format has no parentheses"),
        ("a.lp", "x - y", "x/2 - y", "line 6: 'x/2'"),
        ("a.lp", "x - y", "x y", "line 6"),
        ("a.lp", "2.5", "2,5", "line 5"),
        ("a.lp", "<= 4", "<= 4 + y", "line 5: expected one number on the right"),
        ("a.lp", "r2: x", "r2: 1 <= x", "line 6: the two signs"),
        ("a.lp", "r2: x", "r2: y = 1 -> x", "line 6: indicator"),
        ("a.lp", "x <= 3", "x <= -3", "column 'x', which are 0 and -3"),
        ("a.lp", "x <= 3", "2 x <= 3", "line 8"),
        ("a.lp", "x <= 3", "x <= 3,5", "line 8"),
        ("a.lp", "End", "End\n y <= 1", "line 10"),
        ("a.lp", "End", "", "cut short"),
    ],
)
def test_nothing_is_dropped_in_silence(tmp_path, name, old, new, cause):
    text = (MPS if name.endswith("mps") else LP).replace(old, new)
    assert cause in refusal(ss.load, written(tmp_path / name, text), relax=True)


@pytest.mark.parametrize("sign", [1, -1], ids=["min", "max"])
@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("a.qps", "QUADOBJ\n    X X {0}\n    X Y {1}\n    Y Y {2}\n"),
        ("a.mps", "QUADOBJ\n    X X {0}\n    Y X {1}\n    Y Y {2}\n"),
        ("a.mps", "QMATRIX\n    X X {0}\n    X Y {1}\n    Y X {1}\n    Y Y {2}\n"),
        ("a.mps", "QSECTION GAIN\n    X X {0}\n    X Y {1}\n    Y Y {2}\n"),
        ("a.lp", "+ [ {0:+} x^2 {3:+} x * y {2:+} y^2 ] / 2"),
    ],
)
def test_a_quadratic_objective(tmp_path, name, form, sign):
    form = form.format(*(sign * entry for entry in (2, -1, 4, -2)))
    text = LP.replace("+ 4", form) if name == "a.lp" else MPS.replace("ENDATA", f"{form}ENDATA")
    text = text.replace("MAX", "MIN").replace("Max", "Min") if sign > 0 else text
    cost, square = ss.load(written(tmp_path / name, text)).objectives
    assert (cost.coefficients.tolist(), cost.factor) == ([2, 3], sign)
    assert (dense(square.matrix).tolist(), square.factor) == ([[2, -1], [-1, 4]], 1)


@pytest.mark.parametrize(
    ("kind", "span", "expected"),
    [("L", 3, [1, 4]), ("L", -3, [1, 4]), ("G", -3, [4, 7]), ("E", 3, [4, 7]), ("E", -3, [1, 4])],
)
def test_a_range_may_come_before_its_right_side(tmp_path, kind, span, expected):
    text = MPS.replace("L R1", f"{kind} R1").replace("RHS\n", f"RANGES\n RNG R1 {span}\nRHS\n")
    y = ss.load(written(tmp_path / "a.mps", text)).model.y
    assert [y.lower[0], y.upper[0]] == expected


@pytest.mark.parametrize(
    ("kinds", "value", "expected", "discrete"),
    [
        (["UP"], -3, [-np.inf, -3], False),
        (["UP", "LO"], -3, [-3, -3], False),
        (["MI", "UP"], 2, [-np.inf, 2], False),
        (["UP"], 1e30, [0, np.inf], False),
        (["FR"], "", [-np.inf, np.inf], False),
        (["BV"], "", [0, 1], True),
        (["BV"], 1, [0, 1], True),
        (["UI"], 5, [0, 5], True),
        (["LO", "SC"], 5, [0, 5], True),
    ],
)
def test_each_type_of_bound_in_the_fixed_format(tmp_path, kinds, value, expected, discrete):
    lines = "".join(f" {kind} BND       X 1       {value:>12}\n" for kind in kinds)
    path = written(tmp_path / "a.mps", re.sub(" UP BND.*\n", lines, FIXED))
    x = ss.load(path, relax=discrete).model.x
    assert [x.lower[0], x.upper[0]] == expected
    assert not discrete or "'X 1'" in refusal(ss.load, path)


def test_a_bound_on_an_unused_variable_draws_a_warning(tmp_path, caplog):
    assert ss.load(written(tmp_path / "a.lp", LP.replace("x <= 3", "xx <= 3"))).shape == (2, 3)
    assert "Line 8: there is no other use of 'xx'; did you mean 'x'?" in caplog.text


def assert_as_highs_reads(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    theirs, problem = highs.getLp(), ss.load(path, relax=True)
    x, y, A = problem.model.x, problem.model.y, theirs.a_matrix_
    assert (x.lower.tolist(), x.upper.tolist()) == (theirs.col_lower_, theirs.col_upper_)
    assert (y.lower.tolist(), y.upper.tolist()) == (theirs.row_lower_, theirs.row_upper_)
    assert abs(sp.csc_array((A.value_, A.index_, A.start_), problem.shape) - problem.A).max() < 1e-9
    if theirs.col_cost_.any():
        cost = problem.objectives[0]
        assert (cost.coefficients == theirs.col_cost_).all() and cost.constant == theirs.offset_


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["a.mps", "a.lp"])
def test_what_highs_writes_is_read_as_highs_reads_it(tmp_path, name, seed):
    rng, highs = np.random.default_rng(seed), highspy.Highs()

    def bounds():
        low, high = np.sort(rng.normal(size=2))
        return [(low, high), (low, low), (-np.inf, high), (low, np.inf), (0, 1)][rng.integers(5)]

    highs.silent()
    for column in range(30):
        highs.addCol(rng.normal(), *(bounds() if column else (-np.inf, np.inf)), 0, [], [])
        highs.changeColIntegrality(column, highspy.HighsVarType(int(column > 25)))
    for count in rng.integers(1, 20, 20):
        values = rng.normal(size=count) * 10.0 ** rng.integers(-6, 7, count)
        highs.addRow(*bounds(), count, rng.choice(30, count, replace=False), values)
    highs.writeModel(str(tmp_path / name))
    assert_as_highs_reads(tmp_path / name)


def test_a_model_with_no_rows_takes_overrides_too(tmp_path):
    path = written(tmp_path / "a.lp", "Minimize\n x\nSubject To\nBounds\n x >= 2\nEnd\n")
    problem = ss.load(path, {"solve.tolerance": 0.1, "constraint.box:x.upper": 7})
    assert (problem.shape, problem.options["tolerance"]) == ((1, 1), 0.1)
    assert (problem.model.x.lower[0], problem.model.x.upper[0]) == (2, 7)


@pytest.mark.parametrize("name", OPTIMA)
def test_netlib_models_have_their_published_optimum(cases, name):
    problem = ss.load(cases / "netlib" / "feasible" / f"{name}.mps.gz")
    x, y, cost = problem.model.x, problem.model.y, problem.objectives[0]
    rows = LinearConstraint(sp.csr_array(problem.A), y.lower, y.upper)
    best = milp(cost.coefficients, constraints=rows, bounds=Bounds(x.lower, x.upper)).x
    assert cost.value(best) == pytest.approx(OPTIMA[name], rel=1e-7)
