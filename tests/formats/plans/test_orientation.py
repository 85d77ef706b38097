"""Grids whose axes are not the patient's, as pyRadPlan saves them."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.transform import Rotation

from formats.helpers import cell
from formats.plans.test_import import blocks, imported, one_reader, structure, workspace  # noqa: F401
from supersplit import InputError

PRONE, FEET_FIRST = np.diag([-1.0, -1, 1]), np.diag([-1.0, 1, -1])
ON_ONE_SIDE = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
TILTED = Rotation.from_euler("xz", [17, -8], degrees=True).as_matrix()


def grid(origin, steps, counts, direction):
    axes = {
        n: o + s * np.arange(c) for n, o, s, c in zip("xyz", origin, steps, counts, strict=True)
    }
    return axes | {"resolution": dict(zip("xyz", steps, strict=True)), "direction": direction}


def centres(origin, steps, counts, direction):
    """In the patient, as ITK defines them, and in the order of a workspace's voxels."""
    z, x, y = np.indices((counts[2], counts[0], counts[1])).reshape(3, -1)
    return origin + (np.c_[x, y, z] * steps) @ direction.T


@pytest.mark.parametrize(
    ("of_ct", "of_dose"),
    [*((d, d) for d in (PRONE, FEET_FIRST, ON_ONE_SIDE, TILTED)), (PRONE, np.eye(3))],
)
def test_a_dose_voxel_is_in_the_structure_of_the_nearest_ct_voxel(tmp_path, of_ct, of_dose):
    ct = np.array([-20.0, 7, 3]), (1.0, 1.5, 2.0), (14, 11, 9), of_ct
    middle = centres(*ct).mean(axis=0)
    dose = middle - of_dose @ [3.3, 3.4, 3.7], (3.1, 2.3, 2.4), (3, 3, 4), of_dose
    mask = np.random.default_rng(0).random(14 * 11 * 9) < 0.5
    variables = workspace(structure("s", "OAR", np.flatnonzero(mask) + 1, 1))
    matrix = cell([sp.csc_array(np.ones((36, 2)))])
    variables["dij"] = {"physicalDose": matrix, "ctGrid": grid(*ct), "doseGrid": grid(*dose)}
    problem, _ = imported(tmp_path, variables)
    distances = np.linalg.norm(centres(*dose)[:, None] - centres(*ct), axis=2)
    assert blocks(problem)["s"] == np.flatnonzero(mask[distances.argmin(axis=1)]).tolist()


@pytest.mark.parametrize("direction", [np.ones((3, 3)), np.eye(2), np.full((3, 3), np.nan)])
def test_a_direction_that_is_none_is_refused(tmp_path, direction):
    variables = workspace(ct=grid((0, 0, 0), (2, 2, 2), (3, 4, 2), direction))
    variables["cst"] = cell(structure("s", "OAR", [1], 1))
    with pytest.raises(InputError, match=r"dij\.ctGrid: its direction"):
        imported(tmp_path, variables)


def test_objectives_that_may_be_on_another_quantity_get_a_warning(tmp_path):
    plan = {"prescribedDose": 60.0, "propOpt": {"convert_dose_objectives": 0}}
    problem, _ = imported(tmp_path, workspace(structure("s", "OAR", [1], 1), pln=plan))
    assert any("LET x dose" in warning for warning in problem.plan.warnings)
