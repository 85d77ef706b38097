"""Where a workspace's voxels are: the dose grid in the patient, and the CT behind it."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError, within
from supersplit.core.fields import IndexArray, Tree
from supersplit.formats.arrays import matlab
from supersplit.formats.arrays.matlab import flat, struct
from supersplit.formats.disk import isolated
from supersplit.formats.plans.matrad.conventions import PYRADPLAN_FIELDS, Conventions
from supersplit.formats.plans.matrad.grids import VoxelGrid
from supersplit.formats.plans.planning import Case
from supersplit.model.plan import Plan

_AIR = -1000
_MOST_CT_VOXELS = 4_000_000
"""The CT travels with each job and each result, so no more of it is kept than a report can show."""


def place(path: Path, dij: Tree, rules: Conventions, case: Case) -> tuple[int, IndexArray | None]:
    """Give the case its grid, its coordinates and its CT.

    Returns the number of CT voxels and, if the grids differ, the one that each dose voxel lies in.
    """
    fields = {"ct": ["cubeDim", "x", "y", "z", "cubeHU", "cube", "dicomMeta"]}
    scan = struct(isolated.call(matlab.read_variables, path, fields).get("ct"))
    with within("dij.doseGrid"):
        dose = VoxelGrid.of(dij.get("doseGrid", dij))
    with within("dij.ctGrid"):
        ct = VoxelGrid.of(dij.get("ctGrid"))
    with within("ct"):
        ct = ct or VoxelGrid.of(scan)
    if ct is None and "doseGrid" in dij:
        raise InputError("has neither dij.ctGrid nor ct, so the voxels of cst cannot be placed")
    dose, ct = dose or ct, ct or dose
    if dose is None or ct is None:
        raise InputError("has no dij.doseGrid")
    if dose.size != case.dose.shape[0]:
        raise InputError(f"the dose grid is {dose}, but the matrix has {case.dose.shape[0]} rows")
    case.shape, nearest = dose.shape, dose.nearest(ct, to_edges=rules.pyradplan)
    moved = f" They come from the CT grid ({ct}) by nearest neighbour, ties to the upper index."
    case.notes.append(
        f"Grid: structures, and so every verdict, are on the dose grid ({dose})."
        + ("" if nearest is None else moved)
    )
    if any(name in dij for name in PYRADPLAN_FIELDS):
        _sort_rows(dose.shape, case)
    located = dose if dose.axes or nearest is not None else ct
    if coordinates := located.coordinates():
        case.plan |= coordinates
        _keep_scan(scan, located, ct if ct.axes else located, case)
    else:
        case.notes.append(
            "No coordinates: the grid is not known to be even and along the patient's axes, so "
            "pictures are not to scale, and the dose cannot be exported as DICOM."
        )
    return ct.size, nearest


def _sort_rows(shape: tuple[int, ...], case: Case) -> None:
    """Undo pyRadPlan 0.5.0's shuffle of the rows on slices that are not square.

    It means to transpose each slice, but takes its width for its height. No file says which
    release wrote it, so the dose decides: in the wrong order it is noise.
    """
    slices, wide, high = shape
    if wide == high:
        return
    x, y = np.indices((wide, high))
    stored = (y * wide + x) % high * wide + (y * wide + x) // high
    order = (np.arange(slices)[:, None] * wide * high + stored.ravel()).ravel()
    dose = case.dose @ np.ones(case.dose.shape[1])

    def roughness(values: Any) -> float:
        return sum(float(np.abs(np.diff(values.reshape(shape), axis=a)).sum()) for a in (1, 2))

    if roughness(dose[order]) < roughness(dose):
        case.dose = sp.csr_array(case.dose)[order]
        case.scenarios = {name: sp.csr_array(own)[order] for name, own in case.scenarios.items()}
        case.notes.append(
            "Rows: pyRadPlan shuffled the matrix's rows as it saved these oblong slices. They are "
            "put back in the order of the grid."
        )


def _keep_scan(scan: Tree, dose: VoxelGrid, ct: VoxelGrid, case: Case) -> None:
    for key, attribute, is_valid in (
        ("frame_of_reference", "FrameOfReferenceUID", Plan.is_uid),
        ("study", "StudyInstanceUID", Plan.is_uid),
        ("patient_id", "PatientID", Plan.is_id),
    ):
        text = struct(scan.get("dicomMeta")).get(attribute)
        if isinstance(text, str) and is_valid(text := text.strip("\0 ")):
            case.plan[key] = text
    name = next((name for name in ("cubeHU", "cube") if name in scan), None)
    if name is None:
        return
    cube = next(iter(flat(scan[name])), None)
    fits = isinstance(cube, np.ndarray) and (*cube.shape, 1)[:3] == ct.shape[::-1]
    if cube is None or not fits or cube.size != ct.size:
        case.notes.append(f"Left out: ct.{name}, which does not fit the CT grid ({ct}).")
        return
    fine = dose.refined(ct, _MOST_CT_VOXELS)
    at = fine.nearest(ct, to_edges=True)
    values = (cube.T.ravel() if at is None else cube.T.ravel()[at]).astype(np.float32)
    if name == "cube":  # relative electron density, of which water has 1
        values = _AIR * (1 - values)
    outside = ~np.isfinite(values) | (False if at is None else at < 0)
    case.plan["ct"] = np.where(outside, _AIR, values)
    if fine.shape != dose.shape:
        case.plan["ct_shape"] = fine.shape
