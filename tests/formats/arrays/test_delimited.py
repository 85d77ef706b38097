"""Tables as people and programs save them."""

import math

import numpy as np
import pytest

from formats.helpers import refusal, written
from supersplit.formats.arrays.references import Folder, Grid, read_matrix, read_vector

LOWER, UPPER = [47.5, 0, -1.5], [55, 28.25, 1234.5]
BOUNDS = {
    "plain": "lower,upper\n47.5,55\n0,28.25\n-1.5,1234.5",
    "labels": "name,lower,upper\nPTV 1,47.5,55\nMoelle épinière,0,28.25\n3,-1.5,1234.5\n",
    "semicolons": "lower;upper\r\n47,5;55\r\n0;28,25\r\n-1,5;1.234,5\r\n;\r\n",
    "quoted commas": '"lower","upper"\n"47,5","55"\n"0","28,25"\n"\u22121,5","1\u00a0234,5"\n',
    "thousands": 'lower,upper\n47.5,55\n0,28.25\n-1.5,"1,234.5"\n',
    "title": "Plan 7 of 2024,\nExported,2024-01-31\n\nLower (Gy),UPPER [Gy]\n47.5,55\n\n0,28.25\n"
    "-1.5,1234.5\n",
    "units": "lower\tupper\nGy\tGy\n47.5\t55\n0\t28.25\n-1.5\t1234.5\n",
    "totals": "n,lower,upper\n,-,-\na,47.5,55\nb,0,28.25\nc,-1.5,1234.5\nTotal,46,1317\n",
    "sep": "sep=|\nupper|lower|\n55|47.5|\n28.25|0|\n1234.5|-1.5|\n",
    "numpy": "# lower upper\n4.75e+01 55\n0.0   28.25 # core\n-1.5 1234.5\n",
    "r": '"lower" "upper"\n"1" 47.5 55\n"2" 0 28.25\n"3" -1.5 1234.5\n',
    "old mac": "lower, upper\r47.5, 55\r0, 28.25\r-1.5, 1234.5\r",
}


@pytest.mark.parametrize("form", BOUNDS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_bounds_table(tmp_path, form, encoding):
    text = BOUNDS[form].replace("\u2212", "-") if encoding == "cp1252" else BOUNDS[form]
    written(tmp_path / "B.CSV", text.encode(encoding))
    for column, values in (("lower", LOWER), ("upper", UPPER)):
        reference = {"file": "B.CSV", "column": column}
        assert Folder(tmp_path).vector(reference, Grid(3)).tolist() == values


@pytest.mark.parametrize(
    "text",
    [
        "1.5,0,2\n0,-3,4\n",
        "1,5;0;2\n0;-3;4\n",
        "1,5 0 2\n0 -3 4\n",
        "  1.5D0   0\t2.0\n  0 -3.0\t4\n",
        "My matrix\n\n1.5,0,2,\n0,-3,4,\n",
        ",,,\n,1.5,0,2\n,0,-3,4\n",
        "a,b,c\n1.5,0,2\n0,-3,4\n",
        "0,1,2\n1.5,0.0,2.0\n0.0,-3.0,4.0\n",
        ",0,1,2\n0,1.5,0.0,2.0\n1,0.0,-3.0,4.0\n",
        "name,0,1,2\np,1.5,0.0,2.0\nq,0.0,-3.0,4.0\n",
        '"","V1","V2","V3"\n"1",1.5,0,2\n"2",0,-3,4\n',
        '"V1" "V2" "V3"\n"1" 1.5 0 2\n"2" 0 -3 4\n',
        "Dose of 2 voxels by 3 beamlets\n1.5 0 2\n0 -3 4\n",
        ",10,20,30\np,1.5,0,2\nq,0,-3,4\n",
        "voxel,a,b,c\n1,1.5,0,2\n2,0,-3,4\n",
    ],
)
def test_a_matrix(tmp_path, text):
    assert read_matrix(written(tmp_path / "A.txt", text)).tolist() == [[1.5, 0, 2], [0, -3, 4]]


@pytest.mark.parametrize("text", ["0,1\n1,0\n", "0,1,2\n3,4,5\n", "1,2\n3,4\n", "1,234\n5,678\n"])
def test_whole_numbers_between_commas_are_columns(tmp_path, text):
    path = written(tmp_path / "A.csv", text)
    assert np.array_equal(read_matrix(path), np.loadtxt(path, delimiter=","))


@pytest.mark.parametrize(
    "text",
    [
        "47.5\n0.25\n",
        "47.5,0.25",
        "47,5;0,25",
        "[47.5, 0.25]\n",
        "upper bound\n47,5\n0,25\n",
        '"47,50"\n0,250\n\n',
        "name;upper\na;47,5\nb;0,25\n",
        ",0\n0,47.5\n1,0.25\n",
    ],
)
def test_a_vector(tmp_path, text):
    assert read_vector(written(tmp_path / "v.csv", text)).tolist() == [47.5, 0.25]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_a_long_table_equals_what_was_written(tmp_path, delimiter):
    values = np.random.default_rng(0).standard_normal((500, 3))
    np.savetxt(tmp_path / "A.csv", values, delimiter=delimiter, header="a b c", comments="")
    assert np.array_equal(read_matrix(tmp_path / "A.csv"), values)
    written(tmp_path / "A.csv", (tmp_path / "A.csv").read_text() + delimiter.join("1x3"))
    assert "line 502, column 2" in refusal(read_matrix, tmp_path / "A.csv")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n6,7,8\n", "line 2 has 2 cells"),
        ("1,2\n3\n4,5\n", "line 2 has 1 cells"),
        ("l,2,3\n4,5,6\n7,8,9\n", "line 1, column 1: 'l'"),
        ("1,2,3\na,b,c\n7,8,9\n", "line 2, column 1: 'a'"),
        ("spinal cord 1 2\nptv 3 4\nbody 5 6\n", "line 1 has 4 cells"),
        ("1,,3\n4,5,6\n", "line 1, column 2 is empty"),
        ("#N/A,2,3\n4,5,6\n", "'#N/A' is not a number"),
        ("1.5;2\n3,5;4\n", "mixes decimal points and commas"),
        ("1.234;2\n3;4\n", "could have decimals or be in thousands"),
        ("0,1,2\n1.5,2.5,3.5\n", "header = true"),
        ("0,1,2,3\n1,0,0,1\n0,1,1,0\n", "header = true"),
        ("a,b,c\n1,2,\n3,4,\n", "line 2, column 3 is empty"),
        ("a,b,c\n,1,2\n,3,4\n", "line 2, column 1 is empty"),
        ("a,b,c\n" + "1,2,\n" * 300, "line 2, column 3 is empty"),
        ("a,b,c\n1,2\n3,4\n", "line 1 names a column 'c'"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "totals"),
        ("row,col,value\n1,1,2.5\n", "Matrix Market"),
        ("lower,upper\n", "no column of numbers"),
    ],
)
def test_a_faulty_or_ambiguous_matrix_names_the_cause(tmp_path, text, cause):
    assert cause in refusal(read_matrix, written(tmp_path / "A.csv", text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("47,5\n55,25\n", "one number or two"),
        ("lower,upper\n1,2\n3,4\n", "'lower', 'upper'"),
        ("lower,upper\n1,\n3,\n", "'lower', 'upper'"),
        ("4x.5\n2\n", "line 1"),
        ("upper\nabout 55\n2\n", "may be a value"),
        ("1,2,abc", "'abc' is not a number"),
        ("1\n1,200\n", "thousands"),
    ],
)
def test_a_faulty_or_ambiguous_vector_names_the_cause(tmp_path, text, cause):
    assert cause in refusal(read_vector, written(tmp_path / "v.csv", text))


@pytest.mark.parametrize(
    ("text", "stated", "values"),
    [
        ("47,5\n55,25\n", {"decimal": ","}, [47.5, 55.25]),
        ("47,5\n55,25\n", {"column": 2}, [5, 25]),
        ("1.234;a\n2;b\n", {"decimal": "."}, [1.234, 2]),
        ("1.234;a\n2;b\n", {"decimal": ","}, [1234, 2]),
        ("0\n1.5\n2.5\n", {"header": True}, [1.5, 2.5]),
        ("Доза;x\n1;2\n3;4\n", {"encoding": "cp1251", "column": "доза"}, [1, 3]),
    ],
)
def test_what_the_user_states_settles_it(tmp_path, text, stated, values):
    written(tmp_path / "v.csv", text.encode(stated.get("encoding", "utf-8")))
    assert read_vector({"file": "v.csv", **stated}, tmp_path).tolist() == values


def test_an_empty_cell_is_no_bound_and_nothing_else(tmp_path):
    written(tmp_path / "b.csv", "lower,upper\n1,\n,2\n-\u221e,Inf\n")
    assert Folder(tmp_path).vector("b.csv:upper", blank=math.inf).tolist() == [
        math.inf,
        2,
        math.inf,
    ]
    written(tmp_path / "c.csv", "name,lower,upper\nskin,,\ncore,,2\nptv,1,3\n")
    assert Folder(tmp_path).vector("c.csv:upper", blank=math.inf).tolist() == [math.inf, 2, 3]
    assert "line 2, column 2 is empty" in refusal(read_vector, "b.csv:upper", tmp_path)
