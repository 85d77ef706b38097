"""Workspaces of matRad and pyRadPlan: the case in, and the weights out."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Tree
from supersplit.formats.arrays import matlab
from supersplit.formats.arrays.matlab import number, struct
from supersplit.formats.disk import isolated, publishing
from supersplit.formats.disk.naming import listing
from supersplit.formats.disk.paths import Location, reading
from supersplit.formats.plans.matrad import beams, scenarios
from supersplit.formats.plans.matrad.conventions import (
    PYRADPLAN_FIELDS,
    is_pyradplan,
    read_conventions,
)
from supersplit.formats.plans.matrad.geometry import place
from supersplit.formats.plans.matrad.structures import carry_over, read_entries
from supersplit.formats.plans.planning import Case
from supersplit.model.result import Result

_BIOLOGY = ["bioOptimization", "bioModel", "bioParam", "radiationMode"]
_MONITOR_UNITS = ["minMU", "maxMU", "numParticlesPerMU"]
_MATRIX = ["physicalDose", "doseGrid", "ctGrid", "dimensions", "beamNum", "rayNum", "RBE"]
_WANTED = {
    "dij": [*_MATRIX, *_MONITOR_UNITS, *PYRADPLAN_FIELDS],
    "cst": None,
    "pln": ["numOfFractions", "prescribedDose", "propOpt", "multScen", *_BIOLOGY],
    "stf": None,
}
_PARTICLES = 1e6  # in one unit of matRad's weights


def save_weights(result: Result, path: Location) -> None:
    """Write a result's x as the column `w`, for matRad's `matRad_calcCubes(w, dij)`.

    Parameters
    ----------
    result : Result
        Its `status` is written too.
    path : str or path
        The .mat file. A workspace with other variables is never replaced.

    Raises
    ------
    InputError
        If the file cannot or may not be written.
    """
    from scipy.io import savemat

    file, variables = Path(path), {"w": result.x.reshape(-1, 1), "status": result.status}
    if file.is_file() and file.stat().st_size:
        with reading(file):
            if others := set(isolated.call(matlab.variable_names, file)) - set(variables):
                raise InputError(f"holds {listing(sorted(others))}, which would be lost")
    contents = io.BytesIO()
    savemat(contents, variables)
    publishing.publish_file(file, contents.getvalue())


def read_case(path: Path, program: str | None = None) -> Case:
    """By the conventions of `program`, or else of the one that the workspace looks to be from."""
    workspace = _read(path)
    dij, options = struct(workspace["dij"]), struct(struct(workspace.get("pln")).get("propOpt"))
    if not (doses := scenarios.matrices(dij.get("physicalDose"))):
        raise InputError("dij.physicalDose is missing or empty")
    case = Case(next(iter(doses.values())), None)
    pyradplan = program == "pyradplan" if program else is_pyradplan(workspace)
    rules = read_conventions(workspace, pyradplan, case)
    case.notes.insert(0, f"Imported from {path.name}, by the conventions of {rules.program}.")
    scenarios.carry_over(doses, struct(struct(workspace.get("pln")).get("multScen")), case)
    beams.carry_over(dij, workspace.get("stf"), case)
    entries = read_entries(workspace["cst"], *place(path, dij, rules, case))
    overlaps = not pyradplan or bool(number(options.get("apply_overlap"), 1))
    carry_over(entries, rules, overlaps, case)
    if any(key == "objective" for key, _, _ in case.terms):
        factor = f"RBE^2 = {rules.rbe**2:g} times " if rules.rbe != 1 else ""
        case.notes.append(
            f"Objective: for the same x, {rules.program}'s is {factor}the total here."
        )
    if number(options.get("boundMU"), 0):
        case.weights |= _monitor_units(dij, case)
    return case


def _read(path: Path) -> Tree:
    workspace: Tree = isolated.call(matlab.read_variables, path, _WANTED)
    if missing := [name for name in ("dij", "cst") if name not in workspace]:
        found = listing(isolated.call(matlab.variable_names, path)) or "nothing"
        raise InputError(
            f"has no {' and no '.join(missing)}, but {found}; in matRad, calculate the dose "
            "influence, then save('case.mat', 'dij', 'cst', 'pln')"
        )
    for name in ("cst", "pln"):
        if _has_objects(workspace.get(name, [])):
            with suppress(InputError):  # each object that matters then gets a warning
                workspace[name] = isolated.call(matlab.read_objects, path, name)
    return workspace


def _has_objects(value: Any) -> bool:
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return value is None or any(map(_has_objects, parts))


def _monitor_units(dij: Tree, case: Case) -> Tree:
    """The bounds that matRad puts on the weights if pln.propOpt.boundMU asks for them."""
    sizes = (1, case.dose.shape[1])
    low, high, particles = (
        given.ravel().astype(float)
        if isinstance(given, np.ndarray) and given.size in sizes
        else None
        for given in map(dij.get, _MONITOR_UNITS)
    )
    if particles is None or (low is None and high is None):
        case.notes.append("Left out: pln.propOpt.boundMU, as dij has no limits to go with it.")
        return {}
    case.notes.append("Weights: they are bounded by dij.minMU and dij.maxMU, as pln asks.")
    sides = {"lower": low, "upper": high}
    return {
        side: np.squeeze(units * particles / _PARTICLES)
        for side, units in sides.items()
        if units is not None
    }
