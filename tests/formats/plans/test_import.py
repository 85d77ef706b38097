import lzma
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.optimize import minimize, nnls

import supersplit as ss
from formats.helpers import cell, dense, refusal, save_v5, save_v73, written
from supersplit.formats.disk import isolated
from supersplit.formats.plans.importing import import_case
from supersplit.formats.plans.matrad.workspace import save_weights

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


def blocks(problem, space="y"):
    return {block.name: block.indices.tolist() for block in problem.blocks if block.space == space}


@pytest.fixture(scope="module", autouse=True)
def one_reader():
    with isolated.shared_child():
        yield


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
        {"kind": "eud-deviation", "reference": 0, "exponent": 3.5, "squared": True, "weight": 2}
        | organ,
        {"kind": "mean", "weight": 3, **organ},
        {"kind": "squared-underdose", "reference": 2, "weight": 7, **organ},
        {"kind": "squared-overdose", "reference": 15, "weight": 1, **organ},
        {"kind": "squared-deviation", "reference": 30, "weight": 800, **target},
        {"kind": "dose-volume", "dose": 29, "at_least": 0.95, "weight": 5, **target},
    ]
    for words in ("PER FRACTION", "MeanVariance(1)", "VWWC", "MinMaxDose(60, 66) on GTV"):
        assert words in notes
    assert problem.plan.warnings == (
        "Not carried over: MeanVariance(1) on Rückenmark: it has no counterpart.",
        "SquaredOverdosing(30) on Rückenmark is VWWC, but there are no scenarios. It acts on the "
        "nominal dose alone here.",
    )


def test_masks_move_from_the_ct_grid_by_nearest_neighbour(tmp_path):
    ct = {"x": np.arange(-0.5, 4), "y": np.arange(-1.0, 8), "z": np.array([0.0, 1, 2])}
    mask = np.random.default_rng(1).random((9, 5, 3)) < 0.5
    listed = np.flatnonzero(mask.ravel("F")) + 1
    problem, _ = imported(tmp_path, workspace(structure("s", "OAR", listed, 1), ct=ct))
    expected = np.zeros((4, 3, 2), bool)  # x = 0 and 2 are ties, and x = 4 is outside the CT
    expected[:, :2] = mask[np.ix_([1, 3, 5, 7], [1, 3], [0, 2])]
    assert blocks(problem)["s"] == np.flatnonzero(expected.ravel("F")).tolist()


def sixty_six(**plan):
    target = structure("PTV", "TARGET", [1], 1, goal("SquaredDeviation", 66))
    return workspace(target, pln={"numOfFractions": 30, **plan})


@pytest.mark.parametrize(
    ("plan", "rbe"),
    [
        ({"propOpt": {"bioOptimization": "const_RBExD"}}, 1.1),
        ({"bioOptimization": "const_RBExD"}, 1.1),
        ({"bioModel": "constRBE"}, 1.1),
        ({"bioModel": {"model": "constRBE", "RBE": 1.1}}, 1.1),
        ({"bioParam": {"model": "constRBE", "quantityOpt": "RBExD"}}, 1.1),
        ({"bioModel": "constRBE", "propOpt": {"quantityOpt": "physicalDose"}}, 1),
        ({"bioModel": "none"}, 1),
        ({"propOpt": {"bioOptimization": "none"}}, 1),
    ],
)
def test_a_constant_rbe_is_divided_out(tmp_path, plan, rbe):
    problem, _ = imported(tmp_path, sixty_six(**plan))
    assert problem.objectives[0].reference == pytest.approx(2.2 / rbe)
    assert (problem.plan.to_total, problem.plan.warnings) == (30 * rbe, ())


@pytest.mark.parametrize(
    ("plan", "word"),
    [
        ({"bioModel": "constRBE", "propOpt": {"quantityOpt": "BED"}}, "BED"),
        ({"bioModel": "none", "propOpt": {"quantityOpt": "effect"}}, "effect"),
        ({"bioModel": "MCN", "propOpt": {"quantityOpt": "RBExDose"}}, "MCN"),
        ({"propOpt": {"bioOptimization": "LEMIV_RBExD"}}, "LEMIV"),
        ({"prescribedDose": 60, "radiationMode": "carbon"}, "carbon"),
    ],
)
def test_any_other_biology_is_a_warning(tmp_path, plan, word):
    problem, _ = imported(tmp_path, sixty_six(**plan))
    (warning,) = problem.plan.warnings
    assert word in warning
    assert problem.plan.rbe == 1


def test_the_program_can_be_named(tmp_path):
    source = save_v5(tmp_path / "case.mat", sixty_six())
    import_case(source, tmp_path, program="pyradplan")
    assert ss.load(tmp_path).objectives[0].reference == 66
    assert "did you mean" in refusal(import_case, source, tmp_path, program="matRad")


def between(dose, level, percent, most):
    """The deviations that matRad counts: those from the level to the dose at that volume."""
    limit = np.sort(dose)[::-1][max(1, int(np.ceil(percent / 100 * dose.size))) - 1]
    counted = (level <= dose) & (dose <= limit) if most else (limit <= dose) & (dose <= level)
    return np.sum((dose - level)[counted] ** 2) / dose.size


def test_the_total_is_matrads_objective_over_the_rbe_squared(tmp_path):
    """Its formulas take the RBE-weighted dose of one of two fractions."""
    x = np.arange(1, 6) * 100.0
    d = 1.1 * (DOSE @ x)[:20]
    expected = [
        (goal("SquaredDeviation", 20), np.mean((d - 10) ** 2)),
        (goal("MeanDose"), d.mean()),
        (goal("MeanDose", 30, 1), abs(d.mean() - 15)),
        (goal("MeanDose", 30, 2), (d.mean() - 15) ** 2),
        (goal("EUD", 0, 3.5), np.mean(d**3.5) ** (2 / 3.5)),
        (goal("EUD", 40, -10), (np.mean(d**-10) ** -0.1 - 20) ** 2),
        *((goal("MaxDVH", 4, v), between(d, 2, v, True)) for v in (0, 25, 33, 100)),
        *((goal("MinDVH", 40, v), between(d, 20, v, False)) for v in (0, 25, 33, 100)),
    ]
    goals = [given | {"penalty": 7} for given, _ in expected]
    plan = {"numOfFractions": 2, "bioModel": "constRBE"}
    variables = workspace(structure("PTV", "TARGET", range(1, 21), 1, *goals), pln=plan)
    problem, notes = imported(tmp_path, variables)
    ours = [1.21 * term.weight * term.value(d / 1.1) for term in problem.objectives]
    assert ours == pytest.approx([7 * value for _, value in expected], rel=1e-12)
    assert "RBE^2 = 1.21 times the total" in notes


def test_each_value_and_gradient_is_pyradplans_own(tmp_path):
    packed = Path(__file__).with_name("pyradplan") / "case.mat.xz"
    source = written(tmp_path / "case.mat", lzma.decompress(packed.read_bytes()))
    import_case(source, tmp_path)
    problem, theirs = ss.load(tmp_path), scipy.io.loadmat(source, simplify_cells=True)
    y = problem.operator @ theirs["w"]
    assert np.allclose(y.reshape(problem.y_shape).transpose(0, 2, 1), theirs["dose_zyx"])
    figures = zip(problem.objectives, theirs["values"], theirs["gradients"], strict=True)
    for term, value, gradient in figures:
        rows = problem.regions[term.on].index
        assert term.weight * term.value(y[rows]) == pytest.approx(value, rel=1e-10)
        ours = term.weight * term.gradient(y[rows]) @ problem.A[rows]
        assert ours == pytest.approx(gradient, rel=1e-9, abs=1e-9)
    plan = problem.plan
    assert (plan.fractions, plan.to_total, plan.spacing) == (30, 1, (9, 8, 10))
    assert plan.origin == tuple(theirs["origin"])
    assert [len(columns) for columns in blocks(problem, "x").values()] == [25, 25]
    organ = np.argwhere(plan.ct.reshape(plan.ct_shape) == 300).mean(axis=0)  # two cells to a voxel
    middle = [ruler.at(at / 2 - 0.25) for ruler, at in zip(plan.rulers, organ, strict=True)]
    assert middle == pytest.approx([65, -18, 22], abs=2.5)


@pytest.mark.parametrize("exponent", [-10, 1, 4])
def test_both_sides_of_an_eud_constraint_hold(tmp_path, exponent):
    target = structure("PTV", "TARGET", [1, 2], 1, goal("MinMaxEUD", exponent, 58, 70))
    problem, _ = imported(tmp_path, workspace(target))
    for dose, miss in ((50, 8), (58, 0), (70, 0), (75, 5)):
        violations = problem.model.violations(np.zeros(5), np.full(24, float(dose)))
        assert max(violations.values()) == pytest.approx(miss, abs=1e-9)


def test_an_objective_held_down_as_a_constraint_and_bounds_on_monitor_units(tmp_path):
    held = goal("DoseConstraintFromObjective", 12, 0.1, objective=goal("SquaredOverdosing", 22))
    plan = {"numOfFractions": 2, "bioModel": "constRBE", "propOpt": {"boundMU": 1}}
    variables = workspace(structure("Cord", "OAR", [1], 1, held), pln=plan)
    variables["dij"] |= {"minMU": [1, 1, 1, 1, 2], "maxMU": 50, "numParticlesPerMU": 2e6}
    weights, bound = imported(tmp_path, variables)[0].constraints
    assert (weights.lower.tolist(), weights.upper) == ([2, 2, 2, 2, 4], 100)
    assert (bound.function.reference, bound.level) == pytest.approx((10, 10))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_objects_are_read(tmp_path, version):
    import matio
    from matio.utils.matclass import MatlabCanonicalEmpty, MatlabOpaque

    variables = matio.load_from_mat(save_v5(tmp_path / "plain.mat", sixty_six(bioModel="")))
    properties = {"parameters": cell([np.array([[72.0]])]), "penalty": np.array([[800.0]])}
    wish = MatlabOpaque(properties, "DoseObjectives.matRad_SquaredDeviation")
    variables["cst"][0, 5] = cell([wish, MatlabCanonicalEmpty()])
    variables["dij"]["RBE"][0, 0] = np.empty((0, 0))
    model = MatlabOpaque({"RBE": np.array([[1.2]])}, "matRad_ConstantRBE")
    variables["pln"]["bioModel"][0, 0] = model
    kept = {name: variables[name] for name in ("dij", "cst", "pln")}
    matio.save_to_mat(tmp_path / "case.mat", kept, version=version)
    import_case(tmp_path / "case.mat", tmp_path)
    (term,) = (problem := ss.load(tmp_path)).objectives
    assert problem.plan.warnings == ()
    assert (term.reference, term.weight) == (pytest.approx(2), 800)


def test_a_target_with_no_goal_is_a_warning_unless_another_covers_it(tmp_path):
    variables = workspace(
        structure("PTV", "TARGET", [1, 2], 1, goal("SquaredDeviation", 60)),
        structure("GTV", "TARGET", [1], 0, {}),
        structure("Boost", "TARGET", [7], 1, goal("SquaredDeviation", "sixty")),
        structure("Nodes", "TARGET", [9], 1),
    )
    lost, *bare = imported(tmp_path, variables)[0].plan.warnings
    assert lost.startswith("Not carried over: SquaredDeviation(nan) on Boost")
    assert [warning.split()[2] for warning in bare] == ["Boost", "Nodes"]


@pytest.mark.parametrize(
    ("grid", "spacing"),
    [
        ({"z": [5.0, 2]}, (2, 2, -3)),
        ({"x": [0.0, 2, 5]}, None),
        ({"direction": np.diag([-1, -1, 1])}, None),
    ],
)
def test_only_an_even_grid_along_the_patients_axes_has_coordinates(tmp_path, grid, spacing):
    variables = sixty_six() | {"ct": {"cube": cell([np.full((4, 3, 2), 1.5)])}}
    variables["dij"] |= {"doseGrid": GRID | grid, "ctGrid": GRID | grid}
    problem, notes = imported(tmp_path, variables)
    assert (problem.plan.spacing, "No coordinates" in notes) == (spacing, spacing is None)
    assert spacing is None or set(problem.plan.ct) == {500}


@pytest.mark.parametrize(("anonymous", "kept"), [(False, ["P7", "1.2.4"]), (True, [None, None])])
def test_the_patient_is_kept_unless_the_import_is_anonymous(tmp_path, anonymous, kept):
    scan = GRID | {"dicomMeta": {"PatientID": "P7", "StudyInstanceUID": "1.2.4"}}
    variables = workspace(structure("PTV", "TARGET", [1], 1, goal("SquaredDeviation", 60)))
    path = save_v5(tmp_path / "case.mat", variables | {"ct": scan})
    import_case(path, tmp_path / "out", anonymous=anonymous)
    plan = ss.load(tmp_path / "out").plan
    assert [plan.patient_id, plan.study] == kept
    assert ("P7" in (tmp_path / "out" / "problem.toml").read_text()) != anonymous


def test_a_linear_program_is_sent_to_solve(tmp_path):
    assert "supersplit solve" in refusal(import_case, written(tmp_path / "model.mps", ""), tmp_path)


def test_a_case_with_no_prescription_gets_placeholders_that_solve(tmp_path):
    variables = workspace(structure("PTV", "TARGET", [1, 2], 1), structure("B", "OAR", [9, 10], 2))
    problem, notes = imported(tmp_path, variables)
    assert "PLACEHOLDER" in notes
    assert "PLACEHOLDER" in problem.plan.warnings[0]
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
    assert blocks(problem, "x")["gantry 144, couch 0"] == [2, 3, 4]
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


def test_tg119_has_pyradplans_structures(tmp_path, cases):
    import_case(cases / "matrad" / "tg119-small.mat", tmp_path)
    sizes = [len(rows) for rows in blocks(ss.load(tmp_path)).values()]
    assert (sizes[:2], sum(sizes)) == ([72, 370], 25813)


def test_structures_are_matrads_own_on_another_grid(tmp_path, cases):
    source = cases / "matrad" / "protons-2mm-5mm.mat"
    import_case(source, tmp_path)
    theirs = [(rows.ravel() - 1).tolist() for rows in scipy.io.loadmat(source)["vox"].ravel()]
    assert list(blocks(ss.load(tmp_path)).values()) == theirs


def test_a_biological_model_saved_as_an_object_is_named(tmp_path, cases):
    import_case(cases / "matrad" / "carbon-object.mat", tmp_path)
    assert "KernelBasedLEM" in ss.load(tmp_path).plan.warnings[0]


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
