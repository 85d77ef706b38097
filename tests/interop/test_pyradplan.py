"""Against pyRadPlan's own objective and structures. Skipped where it is not installed."""

import numpy as np
import pytest

import supersplit as ss

prp = pytest.importorskip("pyRadPlan")
sitk = pytest.importorskip("SimpleITK")

from pyRadPlan.cst import StructureSet, create_voi  # noqa: E402
from pyRadPlan.ct import create_ct  # noqa: E402
from pyRadPlan.io import save_data  # noqa: E402
from pyRadPlan.optimization import objectives as o  # noqa: E402
from pyRadPlan.optimization.problems import get_problem_from_pln  # noqa: E402

from supersplit.formats.plans.importing import import_case  # noqa: E402
from supersplit.interop import pyradplan  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")
Z, Y, X = np.indices((20, 26, 34))
RESOLUTION = {"x": 9.0, "y": 8.0, "z": 10.0}
MASKS = {
    "PTV": (abs(X - 17) <= 4) & (abs(Y - 12) <= 4) & (abs(Z - 10) <= 2),
    "Organ": (abs(X - 10) <= 4) & (abs(Y - 13) <= 3) & (abs(Z - 9) <= 4),
    "Marker": (X > 24) & (Y < 6),
    "Body": X >= 0,
}


def image(array, direction=(1, 1, 1)):
    out = sitk.GetImageFromArray(array)
    out.SetSpacing((4.0, 4.0, 5.0))
    out.SetOrigin((-58.0, -30.0, 10.0))
    out.SetDirection(np.diag(direction).astype(float).ravel().tolist())
    return out


def usual():
    return {
        "PTV": [o.SquaredDeviation(d_ref=50, priority=1000)],
        "Organ": [o.SquaredOverdosing(d_max=10, priority=300)],
        "Body": [o.SquaredOverdosing(d_max=20, priority=100)],
    }


def patient(goals, direction=(1, 1, 1)):
    ct = create_ct(cube_hu=image(np.zeros(X.shape, np.float32), direction))
    vois = [
        create_voi(
            name=name,
            voi_type="TARGET" if name == "PTV" else "OAR",
            ct_image=ct,
            mask=image(mask.astype(np.uint8), direction),
            overlap_priority=priority,
            objectives=goals.get(name, []),
        )
        for priority, (name, mask) in enumerate(MASKS.items(), start=1)
    ]
    return ct, StructureSet(vois=vois, ct_image=ct)


def case(goals, plan):
    ct, cst = patient(goals)
    plan.prop_stf = {"gantry_angles": [0, 100], "couch_angles": [0, 0], "bixel_width": 12.0}
    plan.prop_dose_calc = {"dose_grid": {"resolution": RESOLUTION}}
    plan.prop_opt = {"solver": "scipy"}
    stf = prp.generate_stf(ct, cst, plan)
    return ct, cst, stf, prp.calc_dose_influence(ct, cst, stf, plan), plan


def their_objective(ct, cst, stf, dij, plan):
    host = get_problem_from_pln(plan.model_copy(update={"prop_opt": {"solver": "scipy"}}))
    host._ct, host._cst, host._stf, host._dij = ct, cst, stf, dij
    host._initialize()
    return lambda x: float(host._objective_function(host._array_backend.asarray(x)))


def optimized(inputs, **prop_opt):
    info, plan = {}, inputs[-1].model_copy(update={"prop_opt": prop_opt})
    return prp.fluence_optimization(*inputs[:-1], plan, opt_info=info), info


@pytest.fixture(scope="module", params=["photons", "protons"])
def inputs(request):
    protons = request.param == "protons"
    return case(usual(), prp.IonPlan(radiation_mode="protons") if protons else prp.PhotonPlan())


def test_every_objective_has_the_value_that_pyradplan_gives_it():
    goals = usual()
    goals["PTV"] += [
        o.SquaredUnderdosing(d_min=48, priority=70),
        o.MinDVH(d=70, v_min=95, priority=30),
        o.EUD(eud_ref=55, k=-0.1, priority=20),
        o.DoseUniformity(priority=900),
    ]
    goals["Organ"] += [
        o.MaxDVH(d=5, v_max=30, priority=40),
        o.MeanDose(f_diff="linear", priority=400),
        o.SquaredMimicking(d_ref=image((X + 2.0 * Y + Z).astype(np.float32)), priority=50),
    ]
    inputs = case(goals, prp.PhotonPlan())
    problem = pyradplan.problem(*inputs)
    x = np.random.default_rng(0).uniform(10, 40, problem.shape[1])
    assert ss.evaluate(problem, x).total == pytest.approx(their_objective(*inputs)(x), rel=1e-6)
    found, _ = optimized(inputs, problem="supersplit")
    theirs, _ = optimized(inputs, solver="scipy")
    assert their_objective(*inputs)(found) <= 1.01 * their_objective(*inputs)(theirs)


def test_one_line_makes_it_the_solver(inputs):
    x, info = optimized(inputs, problem="supersplit")
    result, objective = info["result_info"]["result"], their_objective(*inputs)
    assert (result.reason, info["num_iter"]) == ("converged", result.iterations)
    assert info["obj_history"][-1] == pytest.approx(objective(x), rel=1e-3)
    assert result.bound <= objective(x) <= 1.001 * objective(optimized(inputs, solver="scipy")[0])
    dose = sitk.GetArrayFromImage(inputs[3].compute_result_dose_grid(x)["physical_dose"])
    np.testing.assert_allclose(result.y.reshape(result.outline["y"]["shape"]), dose, atol=1e-3)


def test_constraints_go_on_top_and_a_conflict_is_a_warning(inputs):
    wanted = [ss.Criterion("Dmean <= 1 Gy", on="Marker"), ss.Criterion("V10Gy <= 20%", on="Organ")]
    _, info = optimized(inputs, problem="supersplit", constraints=wanted)
    assert [answer.passed for answer in info["result_info"]["result"].criteria] == [True, True]
    impossible = [ss.Criterion("Dmin >= 50 Gy", on="PTV"), ss.Box(upper=1, on="Body")]
    with pytest.warns(UserWarning, match="Infeasible"):
        optimized(inputs, problem="supersplit", constraints=impossible)


def test_another_quantity_is_refused():
    goals = usual() | {"Organ": [o.MeanDose(quantity="let_dose")]}
    inputs = case(goals, prp.IonPlan(radiation_mode="protons"))
    with pytest.raises(ss.InputError, match=r"Organ: .*let_dose"):
        optimized(inputs, problem="supersplit", convert_dose_objectives=False)


def test_each_beamlet_has_its_place_on_the_map(inputs):
    beam, region = inputs[2].beams[1], pyradplan.problem(*inputs).regions["beam 2"]
    spots = np.array([(*ray.ray_pos_bev, s.energy) for ray in beam.rays for s in ray.beamlets])
    down, across = np.unravel_index(region.cells, region.grid)
    layer = spots[:, 3] == np.median(spots[:, 3][: len(spots) // 2 * 2 - 1])
    assert (
        np.ptp(spots[layer, 0] - 12 * across[layer])
        == np.ptp(spots[layer, 2] + 12 * down[layer])
        == 0
    )


@pytest.mark.parametrize("direction", [(1, 1, 1), (-1, -1, 1), (-1, 1, -1)])
def test_a_saved_case_has_the_same_structures(tmp_path, inputs, direction):
    """pyRadPlan aims no beam at such a patient, so the doses are those of the supine one."""
    (ct, cst), (stf, dij, pln) = patient(usual(), direction), inputs[2:]
    dij = dij.model_copy(update={"ct_grid": ct.grid, "dose_grid": ct.grid.resample(RESOLUTION)})
    inputs = ct, cst, stf, dij, pln
    save_data(file_name=str(tmp_path / "case.mat"), ct=ct, cst=cst, dij=dij, pln=pln)
    import_case(tmp_path / "case.mat", tmp_path / "case")
    saved, here = ss.load(tmp_path / "case"), pyradplan.problem(*inputs)
    swapped = np.arange(here.shape[0]).reshape(saved.y_shape).swapaxes(1, 2).ravel()
    for name in MASKS:
        assert sorted(swapped[here.regions[name].index]) == saved.regions[name].index.tolist()
