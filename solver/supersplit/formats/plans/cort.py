"""Folders of the CORT data set (Craft et al., GigaScience 3:37, 2014)."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError
from supersplit.formats.arrays import matlab
from supersplit.formats.disk import isolated
from supersplit.formats.disk.paths import reading
from supersplit.formats.disk.text import read_text
from supersplit.formats.plans.planning import Case, Structure, voxels

_BEAM = re.compile(r"(?i)Gantry(-?\d+(?:\.\d+)?)_Couch(-?\d+(?:\.\d+)?)_D\.mat")
_STRUCTURE = re.compile(r"(?i)([^.].*)_VOILIST\.mat")
_TARGET = re.compile(r"(?i)[pcg]tv|target|tumou?r")


def read_case(folder: Path) -> Case:
    files = sorted(folder.iterdir())
    beams = sorted(
        (float(named[1]), float(named[2]), file)
        for file in files
        if (named := _BEAM.fullmatch(file.name))
    )
    if not beams:
        raise InputError(f"{folder}: is not a CORT folder: it has no Gantry*_Couch*_D.mat")
    matrices: list[Any] = []
    for _, _, file in beams:
        with reading(file):
            matrices.append(sp.csc_array(isolated.call(matlab.read_array, file, "D")))
            if (found := matrices[-1].shape[0]) != (rows := matrices[0].shape[0]):
                raise InputError(f"has {found} voxels, but {beams[0][2].name} has {rows}")
    names = [f"gantry {gantry:g}, couch {couch:g}" for gantry, couch, _ in beams]
    ends = np.cumsum([matrix.shape[1] for matrix in matrices])
    columns = dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    case = Case(sp.hstack(matrices, format="csc"), _grid(files, rows), beams=columns)
    case.notes += [
        f"Imported from the CORT folder {folder.resolve().name}: {len(beams)} beams, in order of "
        "gantry angle, then couch angle.",
        "Fractions: CORT states none. y is the dose that the weights x give, so your bounds decide "
        "whether both are per fraction or in total.",
        "Overlaps: CORT has no priorities, so each structure keeps all its voxels.",
    ]
    if case.shape is None:
        case.notes.append("No CTVOXEL_INFO.txt gives a grid that fits: add [y] shape for pictures.")
    for file in files:
        if named := _STRUCTURE.fullmatch(file.name):
            with reading(file):
                at = voxels(isolated.call(matlab.read_array, file, "v"), rows, "dose grid")
            if at.size:
                is_target = bool(_TARGET.search(named[1]))
                case.add(Structure(named[1], at, is_target, f"{at.size} voxels."))
            else:
                case.notes.append(f"Left out: {named[1]}, which has no voxel.")
    return case


def _grid(files: list[Path], rows: int) -> tuple[int, ...] | None:
    """The first three lines of CTVOXEL_INFO.txt end in the numbers of voxels along x, y and z."""
    for file in files:
        if file.name.lower() == "ctvoxel_info.txt":
            with reading(file):
                lengths = [int(n) for n in re.findall(r"(?m)\b(\d{1,9})\s*$", read_text(file).text)]
            if len(lengths) >= 3 and math.prod(lengths[:3]) == rows:
                return lengths[2], lengths[0], lengths[1]
    return None
