"""What the treatment plans share: beams for pyRadPlan's dose engines, and the files of a case."""

import numpy as np
import scipy.sparse as sp
import tomli_w

TOLERANCE = 0.01  # Gy


def engine():
    """pyRadPlan, which is optional, on plain NumPy.

    Its compiled ray tracer gives a few other entries, and a case should be the same everywhere.
    """
    from supersplit.interop import pyradplan  # noqa: F401, I001  (says how to install it)
    import pyRadPlan

    pyRadPlan.settings.xp.jit_backends, pyRadPlan.settings.xp.prefer_gpu = "", False
    return pyRadPlan


def coplanar(particle, angles, beamlet):
    """A plan on pyRadPlan's generic machine. Angles are in degrees, and the width is in mm."""
    kind = engine().PhotonPlan if particle == "photons" else engine().IonPlan
    beams = {"gantry_angles": np.array(angles, float), "couch_angles": np.zeros(len(angles))}
    return kind(
        radiation_mode=particle, machine="Generic", prop_stf=beams | {"bixel_width": beamlet}
    )


def term(kind, on, **parameters):
    """A constraint or an objective, as a problem file has it."""
    return {"kind": kind, "on": on, **parameters}


def write(out, matrices, grid, structures, problems):
    """One problem file for each name -> (constraints, objectives), with x >= 0 added.

    The problems share their arrays. The first matrix is A, and any others are its scenarios.
    """
    for name, matrix in matrices.items():
        sp.save_npz(out / f"{name}.npz", matrix, compressed=False)
    for name, voxels in structures.items():
        np.save(out / f"{name}.npy", voxels.astype(np.int32))
    nominal, *others = matrices
    head = {
        "operator": {"file": f"{nominal}.npz"},
        "y": {"shape": [int(length) for length in grid]},
        "blocks": {name: {"space": "y", "indices": f"{name}.npy"} for name in structures},
        "solve": {"tolerance": TOLERANCE},
    }
    if others:
        head["scenarios"] = {name: {"file": f"{name}.npz"} for name in others}
    for name, (constraints, objectives) in problems.items():
        terms = {"constraint": [term("box", "x", lower=0), *constraints], "objective": objectives}
        (out / f"{name}.toml").write_text(tomli_w.dumps(head | terms))
