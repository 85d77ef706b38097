"""Writes case.mat.xz: a phantom that pyRadPlan exported, with its own values and gradients.

Run it where pyRadPlan 0.5.0 is installed. The slices are oblong and the voxels uneven, so that no
mix-up of axes goes unseen.
"""

import lzma
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from pyRadPlan import PhotonPlan, calc_dose_influence, generate_stf
from pyRadPlan.cst import StructureSet, create_voi
from pyRadPlan.ct import create_ct
from pyRadPlan.io import save_data
from pyRadPlan.optimization import objectives as o
from pyRadPlan.optimization.problems import get_problem_from_pln


def image(array):
    out = sitk.GetImageFromArray(array)
    out.SetSpacing((4.0, 4.0, 5.0))
    out.SetOrigin((-58.0, -30.0, 10.0))
    return out


z, y, x = np.indices((24, 26, 34))
body = np.ones(z.shape, bool)
target = (abs(x - 17) <= 4) & (abs(y - 12) <= 4) & (abs(z - 12) <= 2)
organ = (abs(x - 10) <= 4) & (abs(y - 13) <= 3) & (abs(z - 11) <= 4)
marker = (x > 24) & (y < 6)
ct = create_ct(cube_hu=image(np.where(organ, 300.0, 0.0).astype(np.float32)))
goals = {
    "PTV": [
        o.SquaredDeviation(d_ref=50, priority=1000),
        o.SquaredUnderdosing(d_min=48, priority=70),
        o.MinDVH(d=70, v_min=95, priority=30),
        o.MinDVH(d=70, v_min=50, priority=30),
        o.EUD(eud_ref=55, k=-0.1, priority=20),
        o.EUD(eud_ref=55, k=-0.1, f_diff="linear", priority=20),
        o.MeanDose(d_ref=52, priority=9),
        o.MeanDose(d_ref=52, f_diff="linear", priority=8),
    ],
    "Organ": [
        o.SquaredOverdosing(d_max=10, priority=300),
        o.MaxDVH(d=5, v_max=30, priority=40),
        o.MaxDVH(d=5, v_max=25, priority=40),
        o.EUD(k=0.25, priority=5),
        o.EUD(k=0.25, f_diff="linear", priority=6),
        o.EUD(eud_ref=9, k=0.5, priority=5),
        o.MeanDose(priority=3),
        o.MeanDose(f_diff="linear", priority=4),
    ],
    "Marker": [],
    "Body": [o.SquaredOverdosing(d_max=20, priority=100)],
}
vois = [
    create_voi(
        name=n,
        voi_type=t,
        ct_image=ct,
        mask=image(m.astype(np.uint8)),
        overlap_priority=p,
        objectives=goals[n],
    )
    for n, t, m, p in [
        ("PTV", "TARGET", target, 1),
        ("Organ", "OAR", organ, 2),
        ("Marker", "OAR", marker, 3),
        ("Body", "OAR", body, 5),
    ]
]
cst = StructureSet(vois=vois, ct_image=ct)
plan = PhotonPlan(machine="Generic")
plan.prop_stf = {"gantry_angles": [0, 100], "couch_angles": [0, 0], "bixel_width": 20.0}
plan.prop_dose_calc = {"dose_grid": {"resolution": {"x": 9.0, "y": 8.0, "z": 10.0}}}
plan.prop_opt = {"solver": "scipy"}
stf = generate_stf(ct, cst, plan)
dij = calc_dose_influence(ct, cst, stf, plan)
problem = get_problem_from_pln(plan)
problem._ct, problem._cst, problem._stf, problem._dij = ct, cst, stf, dij
problem._initialize()
xp = problem._array_backend
w = np.random.default_rng(0).uniform(10, 40, dij.total_num_of_bixels)
dose = dij.physical_dose.flat[0] @ w
values, gradients = [], []
for mask, terms in problem._objective_list:
    for term in terms:
        values.append(term.priority * float(np.squeeze(term.compute_objective(dose[mask]))))
        full = np.zeros_like(dose)
        full[mask] = term.priority * term.compute_gradient(dose[mask])
        gradients.append(dij.physical_dose.flat[0].T @ full)
total = float(problem._objective_function(xp.asarray(w)))
cube = dose.reshape(dij.dose_grid.dimensions[::-1])
saved = Path(tempfile.mkdtemp(), "case.mat")
save_data(
    file_name=str(saved),
    ct=ct,
    cst=cst,
    dij=dij,
    pln=plan,
    w=w,
    values=np.array(values),
    gradients=np.array(gradients),
    total=total,
    dose_zyx=cube,
    origin=np.array(dij.dose_grid.origin),
)
Path(__file__).with_name("case.mat.xz").write_bytes(lzma.compress(saved.read_bytes()))
