import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import supersplit as ss
from formats.helpers import dense, refusal, save_v5, save_v73, written
from supersplit.formats.native.problem_file import save

A = np.arange(48.0).reshape(12, 4)
TEXT = """# Größe
[operator]
file = "A.npy"

[blocks]
"Rückenmark 1.5" = { space = "y", indices = [0, 5] }

[[constraint]]
kind = "box"
on = "x"
lower = 0

[[constraint]]
kind = "box"
on = "Rückenmark 1.5"
upper = 30

[[constraint]]
kind = "box"
on = "x"
name = "cap"
upper = [1, 2, 3, 4]

[solve]
steps = "geometric"
"""


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "A.npy", A)
    written(tmp_path / "p.toml", TEXT)
    return tmp_path


def plain(problem):
    return json.loads(json.dumps(problem.to_tree(), default=lambda array: dense(array).tolist()))


def load(folder, **tables):
    tree = {"operator": {"file": "A.npy"}} | tables
    return ss.load(written(folder / "p.json", json.dumps(tree)))


def positions(folder, indices, y=None, **keys):
    block = {"space": "y", "indices": indices, **keys}
    return load(folder, y=y or {}, blocks={"b": block}).regions["b"].index.tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("language", ["TOML", "JSON"])
def test_saved_forms_give_the_clean_file(folder, encoding, language):
    text = TEXT if language == "TOML" else json.dumps(tomllib.loads(TEXT), ensure_ascii=False)
    path = written(folder / f"mein Plän.{language}", text.replace("\n", "\r\n").encode(encoding))
    assert plain(ss.load(path)) == plain(ss.load(folder / "p.toml"))


def test_a_code_page_is_declared_or_else_its_guess_is_announced(folder, caplog):
    text = TEXT.replace("Rückenmark", "Ядро").replace("Größe", "coding: cp1251")
    assert ss.load(written(folder / "p.toml", text.encode("cp1251"))).blocks[0].name == "Ядро 1.5"
    assert not caplog.text
    ss.load(written(folder / "p.toml", TEXT.encode("cp1252")))
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("upper = 30", "upper = 30,5", "write decimals with a point"),
        ('"A.npy"', "\u201cA.npy\u201d", "use straight quotes"),
        ('"A.npy"', '"C:\\Users\\A.npy"', "forward slashes"),
        ('"A.npy"', '"B.npy"', "B.npy: no such file"),
        ("upper = 30", "uper = 30", "did you mean 'upper'"),
        ("upper = 30", "upper = nan", "constraint 2 (on Rückenmark 1.5): upper: is NaN"),
        ("upper = 30", 'upper = "u.csv"', "constraint 2 (on Rückenmark 1.5): upper: "),
        ("[0, 5]", "[1, 12]", "state base = 1"),
        ("[0, 5]", "[0, 5], base = 1", "index 0 is out of range"),
        ("[0, 5]", "[0, 5], bas = 1", "did you mean 'base'"),
        ("[solve]", "[y]\nshape = [5, 2]\norder = 'F'\n[solve]", "(5, 2) has 10 cells"),
        ("[solve]", "[slove]", "did you mean 'solve'"),
        ("# Größe", "format = 2", "reads format 1"),
    ],
)
def test_a_mistake_names_the_file_the_field_and_the_cause(folder, old, new, cause):
    message = refusal(ss.load, written(folder / "p.toml", TEXT.replace(old, new)))
    assert message.startswith(str(folder / "p.toml"))
    assert cause in message


def test_json_takes_infinity_as_text_and_no_key_twice(folder):
    problem = load(folder, constraint=[{"kind": "box", "on": "x", "lower": ["-inf", 0, 0, 0]}])
    assert problem.constraints[0].lower.tolist() == [-np.inf, 0, 0, 0]
    assert "twice" in refusal(ss.load, written(folder / "p.json", '{"x": {}, "x": {}}'))


def test_files_nest_in_operators_and_paths_may_come_from_windows(folder):
    (folder / "data").mkdir()
    np.savetxt(folder / "data" / "B.csv", A[:2], delimiter=",")
    scaled = {"kind": "scaled", "factor": 2, "operator": {"file": "data\\B.csv"}}
    problem = load(folder, operator={"kind": "stack", "operators": [{"file": "A.npy"}, scaled]})
    for each in (problem, ss.load(save(problem, folder / "again"))):
        assert np.array_equal(each.operator @ np.ones(4), np.vstack([A, 2 * A[:2]]).sum(axis=1))


def test_indices_and_masks_in_every_form(folder, caplog):
    mask = np.isin(np.arange(12), [2, 11])
    np.save(folder / "mask.npy", mask.astype(np.uint8))
    np.savetxt(folder / "mask.txt", mask, "%d")
    written(folder / "mask.csv", "inside\n" + "\n".join(str(m).upper() for m in mask))
    written(folder / "ones.csv", "voxel\r\n3\r\n12\r\n")
    save_v5(folder / "m.mat", {"mask": mask, "v": np.array([3, 12], np.uint8), "low": [2, 11]})
    for given in ("mask.npy", "mask.txt", "mask.csv", "m.mat:mask", [2, 11], mask.tolist()):
        assert positions(folder, given) == [2, 11]
    for given in ([3, 12], "ones.csv", "m.mat:v", "mask.txt"):
        assert positions(folder, given, base=1) == [2, 11]
    assert positions(folder, {"file": "ones.csv", "base": 1}) == [2, 11]
    assert not caplog.text
    assert positions(folder, "m.mat:low") == [2, 11]
    assert "MATLAB counts from 1" in caplog.text
    assert "mask of 3 values" in refusal(positions, folder, str(written(folder / "s", "0 1 1")))


@pytest.mark.parametrize("save_mat", [save_v5, save_v73])
@pytest.mark.parametrize("order", ["C", "F"])
def test_arrays_on_a_grid_follow_its_order(folder, save_mat, order):
    cube = np.arange(12.0).reshape(2, 3, 2)  # the same shape when reversed: only order tells
    save_mat(folder / "m.mat", {"cube": cube, "mask": cube < 3})
    np.save(folder / "cube.npy", cube)
    y = {"shape": [2, 3, 2], "order": order}
    for upper in ("m.mat:cube", "cube.npy", cube.tolist()):
        problem = load(folder, y=y, constraint=[{"kind": "box", "on": "y", "upper": upper}])
        assert np.array_equal(problem.model.y.upper, cube.ravel(order))
    assert positions(folder, "m.mat:mask", y) == np.flatnonzero(cube.ravel(order) < 3).tolist()
    assert 'order = "F"' in refusal(positions, folder, "m.mat:mask")
    assert positions(folder, {"file": "m.mat:mask", "order": "F"}) == [0, 2, 6]


def test_total_variation_on_fortran_grids(folder):
    def variation(image):
        down, right = (
            np.diff(image, axis=0, append=image[-1:]),
            np.diff(image, append=image[:, -1:]),
        )
        return np.hypot(down, right).sum()

    problem = load(
        folder,
        y={"shape": [3, 4], "order": "F"},
        blocks={"b": {"space": "y", "indices": list(range(1, 7)), "base": 1, "shape": [2, 3]}},
        objective=[{"kind": "tv", "on": "y"}, {"kind": "tv", "on": "b"}],
    )
    y = np.random.default_rng(0).random(12)
    assert problem.model.values(np.zeros(4), y) == {
        "tv:y": pytest.approx(variation(y.reshape(3, 4, order="F"))),
        "tv:b": pytest.approx(variation(y[:6].reshape(2, 3, order="F"))),
    }


def test_a_table_of_bounds_with_gaps(folder):
    written(folder / "b.csv", "beamlet;lower;upper\n1;0;\n2;;2,5\n3;1;2\n4;0;1\n")
    box = {"kind": "box", "on": "x", "lower": "b.csv:lower", "upper": "b.csv:upper"}
    space = load(folder, constraint=[box]).model.x
    assert space.lower.tolist() == [0, -np.inf, 1, 0]
    assert space.upper.tolist() == [np.inf, 2.5, 2, 1]
    assert "'lower', 'upper'" in refusal(load, folder, constraint=[box | {"lower": "b.csv"}])


@pytest.mark.parametrize(
    ("key", "value", "path"),
    [
        ("constraint.2.upper", 28.5, ("constraint", 1, "upper")),
        ("constraint.box:Rückenmark 1.5.upper", 28.5, ("constraint", 1, "upper")),
        ("constraint.box:x.lower", -1, ("constraint", 0, "lower")),
        ("constraint.cap.upper.4", 9, ("constraint", 2, "upper", 3)),
        ("blocks.Rückenmark 1.5.indices", [1], ("blocks", "Rückenmark 1.5", "indices")),
        ("solve.steps.kernel", 0.5, ("solve", "steps", "kernel")),
        ("y.unit", "Gy", ("y", "unit")),
    ],
)
def test_an_override_changes_its_value_and_no_other(folder, key, value, path):
    expected = node = plain(ss.load(folder / "p.toml"))
    for step in path[:-1]:
        node = node[step]
    node[path[-1]] = value
    assert plain(ss.load(folder / "p.toml", {key: value})) == expected


def test_an_override_of_none_removes(folder):
    problem = ss.load(folder / "p.toml", {"constraint.cap": None, "solve.steps": None})
    assert (len(problem.constraints), problem.options) == (2, {})


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("constraint.0.upper", "a position from 1 to 3"),
        ("constraint.box:y.upper", "'box:x', 'box:Rückenmark 1.5', 'cap'"),
        ("objective.1.weight", "the file has none"),
        ("constraint.2.uper", "did you mean 'upper'"),
        ("constraint.2.upper.x", "upper is a single value"),
        ("constraints.2.upper", "did you mean 'constraint'"),
        ("blocks.core.indices", "there is no block 'core'"),
        ("tolerance", "solve.tolerance"),
        ("solve..seed", "dotted key"),
    ],
)
def test_a_bad_override(folder, key, cause):
    assert cause in refusal(ss.load, folder / "p.toml", {key: 1})


def test_an_ambiguous_label_asks_for_the_position(folder):
    path = written(folder / "p.toml", TEXT.replace('name = "cap"', ""))
    assert "1 and 3" in refusal(ss.load, path, {"constraint.box:x.upper": 5})
    assert ss.load(path, {"constraint.box:x#2.upper": 5}).constraints[2].upper == 5


@pytest.mark.parametrize("matrix", [A, sp.csr_array(A.astype(np.float32))])
def test_save_and_load_agree_whatever_the_names(tmp_path, matrix):
    names = ["A", "a", "../up", 'say "x"\n', "мозг", "a.b"]
    blocks = [ss.Block(name, "y", np.roll(np.arange(12), i)[:10]) for i, name in enumerate(names)]
    problem = ss.Problem(
        matrix,
        [
            ss.Box(upper=[np.inf, *range(9)], on=blocks[2]),
            ss.Ball(center=[1, 2, 3, 4], radius=1e-30, on="x"),
        ],
        [ss.Linear(np.arange(12), maximize=True, on="y", weight=2)],
        blocks=blocks,
        y_shape=(3, 4),
        options={"steps": {"kind": "restarted", "window": [2, 3]}, "start": 1},
    )
    path = save(problem, tmp_path / "p", comments=["first", "second\n[x] \x7f"])
    assert path.read_text().startswith("# first\n# second\n# [x]\n")
    assert plain(ss.load(path)) == plain(problem)
    assert [entry.name for entry in tmp_path.iterdir()] == ["p"]


def test_a_problem_file_of_format_1_still_opens():
    problem = ss.load(Path(__file__).parent / "format-1" / "problem.toml")
    assert dense(problem.A).tolist() == [[1, 0], [0, 1], [1, 1], [1, -1], [2, 0], [0, 2]]
    assert (problem.y_shape, problem.y_unit) == ((3, 2), "Gy")
    assert problem.regions["target"].index.tolist() == [0, 1]
    assert problem.model.y.upper.tolist() == [2.5, np.inf, 1, np.inf, np.inf, np.inf]
    assert problem.options["tolerance"] == 0.001
