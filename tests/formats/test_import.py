import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.optimize import minimize, nnls

import supersplit as ss
from formats.helpers import cell, dense, refusal, save_v5, save_v73, written
from supersplit.formats.importing import import_case
from supersplit.formats.matrad import save_weights

DOSE = sp.csc_array(np.random.default_rng(0).random((24, 5)) * 1e-2)
GRID = {"x": [0.0, 2, 4], "y": [0.0, 2, 4, 6], "z": [0.0, 2], "dimensions": [4, 3, 2]}


def goal(name, *parameters, **others):
    return {"className": f"Dose.matRad_{name}", "parameters": cell(parameters)} | others


def structure(name, kind, voxels, priority, *goals):
    listed = cell(goals) if goals else np.empty((0, 0))
    return [0, name, kind, cell([np.array(voxels, float)]), {"Priority": priority}, listed]


def workspace(*structures, ct=GRID, **others):
    dij = {"physicalDose": cell([DOSE]), "doseGrid": GRID, "ctGrid": ct, "RBE": 1.1}
    return {"dij": dij, "cst": cell(*structures)} | others


def imported(tmp_path, variables, save=save_v5):
    notes = import_case(save(tmp_path / "case.mat", variables), tmp_path / "out")
    return ss.load(tmp_path / "out" / "problem.toml"), "\n".join(notes)


def blocks(problem):
    return {block.name: block.indices.tolist() for block in problem.blocks}


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_structures_overlaps_fractions_and_terms(tmp_path, save):
    target = [
        goal("SquaredDeviation", 60, penalty=800),
        goal("MinMaxDose", 57, np.inf, 1),
        goal("MinDVH", 58, 95, penalty=5),
        goal("MinMaxEUD", -10, 59, np.inf),
    ]
    organ = [
        goal("MinMaxDVH", 30, 0, 20),
        goal("MinMaxMeanDose", 0, 26),
        goal("EUD", 0, 3.5, penalty=2),
        goal("MeanDose", 0, 1, penalty=3),
        {"type": "square underdosing", "dose": 4, "penalty": 7},
        goal("MeanVariance", 1, penalty=1),
        goal("SquaredOverdosing", 30, robustness="VWWC"),
    ]
    variables = workspace(
        structure("Rückenmark", "OAR", [2, 3, 4, 5], 2, *organ),
        structure("PTV", "TARGET", [1, 2], 1, *target),
        structure("y", "OAR", [4, 24], 0),
        structure("GTV", "TARGET", [1], 3, goal("MinMaxDose", 60, 66)),
        pln={"numOfFractions": 2},
    )
    problem, notes = imported(tmp_path, variables, save)
    assert np.array_equal(dense(problem.A), dense(DOSE))
    assert (problem.y_shape, problem.y_unit) == ((2, 3, 4), "Gy")
    assert blocks(problem) == {"Rückenmark": [2, 3, 4], "PTV": [0, 1], "y (2)": [3, 23]}
    organ, target = {"on": "Rückenmark"}, {"on": "PTV"}
    assert [term.to_tree() for term in problem.constraints] == [
        {"kind": "box", "on": "x", "lower": 0, "upper": np.inf},
        {"kind": "dose-volume", "dose": 15, "at_most": 0.2, **organ},
        {"kind": "mean", "upper": 13, **organ},
        {"kind": "box", "lower": 28.5, "upper": np.inf, **target},
        {"kind": "eud", "exponent": -10, "lower": 29.5, **target},
    ]
    assert [term.to_tree() for term in problem.objectives] == [
        {"kind": "eud", "exponent": 3.5, "weight": 2, **organ},
        {"kind": "mean", "weight": 3, **organ},
        {"kind": "squared-underdose", "reference": 2, "weight": 7, **organ},
        {"kind": "squared-deviation", "reference": 30, "weight": 800, **target},
        {"kind": "dose-volume", "dose": 29, "at_least": 0.95, "weight": 5, **target},
    ]
    for words in ("PER FRACTION", "MeanVariance(1)", "VWWC", "MinMaxDose(60, 66) on GTV"):
        assert words in notes
    assert "# Not carried over: MeanVariance" in (tmp_path / "out" / "problem.toml").read_text()


def test_masks_move_from_the_ct_grid_by_nearest_neighbour(tmp_path):
    ct = {"x": np.arange(-0.5, 4), "y": np.arange(-1.0, 8), "z": np.array([0.0, 1, 2])}
    mask = np.random.default_rng(1).random((9, 5, 3)) < 0.5
    listed = np.flatnonzero(mask.ravel("F")) + 1
    problem, _ = imported(tmp_path, workspace(structure("s", "OAR", listed, 1), ct=ct))
    expected = np.zeros((4, 3, 2), bool)  # x = 0 and 2 are ties, and x = 4 is outside the CT
    expected[:, :2] = mask[np.ix_([1, 3, 5, 7], [0, 2], [0, 2])]
    assert blocks(problem)["s"] == np.flatnonzero(expected.ravel("F")).tolist()


def test_a_constant_rbe_is_divided_out(tmp_path):
    target = structure("PTV", "TARGET", [1], 1, goal("SquaredDeviation", 66))
    plan = {"numOfFractions": 30, "propOpt": {"bioOptimization": "const_RBExD"}}
    problem, notes = imported(tmp_path, workspace(target, pln=plan))
    assert problem.objectives[0].reference == pytest.approx(2)
    assert "RBE" in notes


def test_a_case_with_no_prescription_gets_placeholders_that_solve(tmp_path):
    variables = workspace(structure("PTV", "TARGET", [1, 2], 1), structure("B", "OAR", [9, 10], 2))
    problem, notes = imported(tmp_path, variables)
    assert "PLACEHOLDER" in notes
    target, other = (term.weight**0.5 for term in problem.objectives)
    rows = dense(DOSE)[[0, 1, 8, 9]] * [[target], [target], [other], [other]]
    best = nnls(rows, [2 * target, 2 * target, 0, 0])[0]
    dose = ss.solve(problem).y[:2]
    assert dose == pytest.approx((DOSE @ best)[:2], rel=0.01)
    assert dose.mean() == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"ct": {"cubeDim": [1, 1, 1]}}, "has no dij and no cst, but 'ct'"),
        (workspace(structure("PTV", "TARGET", [25], 1)), "PTV: voxel 25 is not on the CT grid"),
        (workspace(structure("PTV", "TARGET", [0], 1)), "voxel 0"),
        (workspace([1, 2]), "6 or 7 cells"),
        (workspace(ct={"dimensions": [8, 8, 8]}), "lack axes"),
        (workspace(pln={"numOfFractions": 0}), "numOfFractions"),
    ],
)
def test_a_bad_workspace(tmp_path, variables, cause):
    assert cause in refusal(imported, tmp_path, variables)
    assert not (tmp_path / "out").exists()


def test_an_edited_problem_file_is_not_replaced_unasked(tmp_path):
    for _ in range(2):
        imported(tmp_path, workspace(structure("PTV", "TARGET", [1], 1)))
    edited = written(tmp_path / "out" / "problem.toml", "# an afternoon's work")
    assert "--overwrite" in refusal(import_case, tmp_path / "case.mat", tmp_path / "out")
    assert edited.read_text() == "# an afternoon's work"
    import_case(tmp_path / "case.mat", tmp_path / "out", overwrite=True)
    assert blocks(ss.load(edited)) == {"PTV": [0]}


def test_a_cort_folder(tmp_path):
    source = tmp_path / "TG119"
    source.mkdir()
    assert "not a CORT folder" in refusal(import_case, source, tmp_path / "out")
    for name, columns in (("8_Couch-10", [0]), ("8_Couch5", [1]), ("144_Couch0", [2, 3, 4])):
        save_v5(source / f"Gantry{name}_D.mat", {"D": DOSE[:, columns]})
    save_v5(source / "PTV_68_VOILIST.mat", {"v": [2, 1]})
    save_v73(source / "Core_VOILIST.MAT", {"v": [24]})
    written(source / "CTVOXEL_INFO.txt", "voxels in x = 3\r\nvoxels in y = 4\r\nslices = 2\r\n")
    import_case(source, tmp_path / "out")
    problem = ss.load(tmp_path / "out")
    assert np.array_equal(dense(problem.A), dense(DOSE))
    assert (blocks(problem), problem.y_shape) == ({"Core": [23], "PTV_68": [0, 1]}, (2, 3, 4))
    assert [term.label for term in problem.objectives][1] == "squared-deviation:PTV_68"
    save_v5(source / "Gantry200_Couch0_D.mat", {"D": DOSE[:9]})
    assert "has 9 voxels" in refusal(import_case, source, tmp_path / "other")


def test_weights_go_back_but_never_over_a_workspace(tmp_path):
    result = ss.solve(ss.Problem(np.eye(3), [ss.Box([1, 2, 3], on="x")]), method="alternating")
    for _ in range(2):
        save_weights(result, tmp_path / "w.mat")
    assert np.array_equal(scipy.io.loadmat(tmp_path / "w.mat")["w"], result.x[:, None])
    assert "'dij'" in refusal(save_weights, result, save_v5(tmp_path / "case.mat", workspace()))


@pytest.mark.parametrize("name", ["photons_testData", "protons_testData"])
def test_real_workspaces_give_matrads_own_dose(tmp_path, cases, name):
    source = cases / "matrad" / f"{name}.mat"
    import_case(source, tmp_path)
    problem, saved = ss.load(tmp_path), scipy.io.loadmat(source, simplify_cells=True)["resultGUI"]
    dose = (problem.operator @ saved["w"]).reshape(problem.y_shape)
    assert np.allclose(dose.T, saved["physicalDose"])


def test_tg119_has_its_reference_structures(tmp_path, cases):
    import_case(cases / "matrad" / "tg119-small.mat", tmp_path)
    problem = ss.load(tmp_path)
    core, target, body = (block.indices for block in problem.blocks)
    whole, dose = np.concatenate([core, target, body]), problem.operator @ np.ones(594)
    assert (core.size, target.size, np.unique(whole).size, whole.size) == (48, 340, 25803, 25803)
    means = [dose[rows].mean() for rows in (core, target, whole)]
    assert means == pytest.approx([3.75, 3.73, 0.749], rel=2e-3)


@pytest.mark.parametrize("name", ["photons_testData", "protons_testData", "tg119-small"])
def test_an_imported_case_solves_about_as_well_as_with_lbfgsb(tmp_path, cases, name):
    import_case(cases / "matrad" / f"{name}.mat", tmp_path)
    problem = ss.load(tmp_path)
    terms = [(term, problem.A[problem.regions[term.on].index]) for term in problem.objectives]

    def cost(x):
        value, gradient = 0, 0
        for term, rows in terms:
            excess = rows @ x - term.reference
            excess = excess.clip(0) if term.kind == "squared-overdose" else excess
            value += term.weight * np.mean(excess**2)
            gradient += 2 * term.weight / excess.size * (excess @ rows)
        return value, gradient

    zero = np.zeros(problem.shape[1])
    bounds, options = [(0, None)] * zero.size, {"maxiter": 150, "gtol": 0}
    peer = minimize(cost, zero, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    result = ss.solve(problem)
    assert result.status == "feasible"
    assert cost(result.x)[0] <= 1.05 * peer.fun
