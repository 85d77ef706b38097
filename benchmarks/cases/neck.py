"""Plans for patient 108 of OpenKBP, a head-and-neck case. Doses are in Gy."""

import numpy as np
import scipy.sparse as sp

from .planning import coplanar, engine, term, write
from .public import find

PATIENT, GRID = "pt_108", (128, 128, 128)
ANGLES = {"photons": range(0, 360, 40), "protons": (60, 180, 300)}
TARGETS = {"PTV70": 70, "PTV63": 63, "PTV56": 56}
# For each organ: where its penalty begins, its usual bound and its tight one. The bounds are on the
# highest dose in a serial organ, and on the mean dose in a parallel one. The patient's esophagus
# lies outside the region that can receive dose.
SERIAL = {"Brainstem": (35, 50, 28), "SpinalCord": (30, 45, 25)}
PARALLEL = {"LeftParotid": (16, 26, 15.6), "RightParotid": (16, 26, 15.6), "Larynx": (35, 45, 27)}


def problems():
    def penalty(on, reference, weight):
        kind = "squared-deviation" if on in TARGETS else "squared-overdose"
        return term(kind, on, reference=reference, weight=weight)

    def ceilings(kind, organs, column):
        return [term(kind, on, upper=doses[column]) for on, doses in organs.items()]

    penalties = [
        penalty("rest", 35, 100),
        *(penalty(on, dose, 1000) for on, dose in TARGETS.items()),
        *(penalty(on, doses[0], 100) for on, doses in SERIAL.items()),
        *(penalty(on, doses[0], 30) for on, doses in PARALLEL.items()),
    ]
    usual = [term("box", "body", upper=77), *ceilings("box", SERIAL, 1)]
    tight = [term("box", "body", upper=75), *ceilings("box", SERIAL, 2)[::-1]]
    floors = [term("box", on, lower=dose * 90 / 100) for on, dose in TARGETS.items()]
    coverage = [
        term("dose-volume", on, dose=dose * 95 / 100, at_least=0.99) for on, dose in TARGETS.items()
    ]
    means = [term("mean", on) for on in (*PARALLEL, "rest")]
    return {
        "penalty": ([], penalties),
        "constrained": (tight + ceilings("mean", PARALLEL, 2) + floors, penalties),
        "feasible": (usual + floors, []),
        "mean": (usual + floors, means),
        "tv": (usual + floors, [term("tv", "PTV70")]),
        "goals": (usual + ceilings("mean", PARALLEL, 1) + coverage, means),
    }


def volume(path):
    """OpenKBP lists voxels by their place in a (y, x, z) array, with no value if it is a mask.

    pyRadPlan's order is (z, y, x).
    """
    places, values = np.loadtxt(
        path, delimiter=",", skiprows=1, converters=lambda text: float(text or 1), ndmin=2
    ).T
    whole = np.zeros(GRID)
    whole.flat[places.astype(int)] = values
    return np.moveaxis(whole, -1, 0)


def structures(patient):
    """Masks within the body. Where two overlap, a target wins, and of two targets the higher."""
    body = volume(patient / "possible_dose_mask.csv") > 0
    masks, rest = {"body": body}, body
    for name in (*TARGETS, *SERIAL, *PARALLEL):
        masks[name] = rest & (volume(patient / f"{name}.csv") > 0)
        if name in TARGETS:
            rest = rest & ~masks[name]
    return masks | {"rest": rest}


def dose(patient, masks, plan):
    """The matrix on the CT's own grid, with entries in the body alone."""
    pyradplan, spacing = engine(), np.loadtxt(patient / "voxel_dimensions.csv").tolist()
    import SimpleITK

    def picture(voxels):
        image = SimpleITK.GetImageFromArray(voxels)
        image.SetSpacing(spacing)
        return image

    hounsfield = volume(patient / "ct.csv").clip(0, 2**12 - 1) - 1024  # stored in 12 bits, from 0
    ct = pyradplan.validate_ct(cube_hu=picture(hounsfield))
    outlines = [
        pyradplan.cst.create_voi(
            name=name,
            voi_type="TARGET" if name in TARGETS else "EXTERNAL",
            mask=picture(masks[name].astype(np.uint8)),
            ct_image=ct,
        )
        for name in ("body", *TARGETS)
    ]
    anatomy = ct, pyradplan.StructureSet(ct_image=ct, vois=outlines)
    plan.prop_dose_calc = {"dose_grid": ct.grid}
    dij = pyradplan.calc_dose_influence(*anatomy, pyradplan.generate_stf(*anatomy, plan), plan)
    A = sp.csr_array(dij.physical_dose.flat[0])
    A.data *= masks["body"].ravel().repeat(np.diff(A.indptr))
    A.eliminate_zeros()
    return A


def make(particle, out, data, beamlet=5.0):
    patient = find(data, [f"{PATIENT}/ct.csv"])[0].parent
    masks = structures(patient)
    A = dose(patient, masks, coplanar(particle, ANGLES[particle], beamlet))
    voxels = {name: np.flatnonzero(mask) for name, mask in masks.items()}
    write(out, {"dose": A}, GRID, voxels, problems())
