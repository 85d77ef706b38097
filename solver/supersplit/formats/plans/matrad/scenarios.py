"""The error scenarios of a matRad workspace: dij.physicalDose{ct, shift, range} and multScen."""

from typing import Any

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Tree
from supersplit.formats.plans.planning import Case
from supersplit.model.result import NOMINAL


def matrices(cell: Any) -> dict[tuple[int, int], Any]:
    """(CT, error) -> matrix, counted from 0 and in MATLAB's order. The errors run shifts first."""
    rows = cell if isinstance(cell, list) else [[cell]]
    found = {(ct, error): dose for ct, row in enumerate(rows) for error, dose in enumerate(row)}
    kept = (at for at, dose in found.items() if getattr(dose, "ndim", 0) == 2 and all(dose.shape))
    return {at: found[at] for at in sorted(kept, key=lambda at: at[::-1])}


def carry_over(doses: dict[tuple[int, int], Any], model: Tree, case: Case) -> None:
    """`model` is pln.multScen. The first matrix is the nominal one, which the case has already."""
    nominal, mask = next(iter(doses)), model.get("scenMask")
    if isinstance(mask, np.ndarray) and mask.ndim > 1 and mask.size:
        used = mask.reshape(len(mask), -1, order="F").nonzero()
        wanted = {nominal, *zip(used[0].tolist(), used[1].tolist(), strict=True)}
        doses = {at: dose for at, dose in doses.items() if at in wanted}
    if len(doses) == 1:
        return
    places = _numbered(list(doses), model)
    if any(ct != nominal[0] for ct, _ in places):
        case.warnings.append(
            "The source plans on several CT phases, each with structures of its own. Only the "
            "scenarios of the first CT are carried over."
        )
    names = {
        at: NOMINAL if at == nominal else f"scenario {number}"
        for number, at in enumerate(places, start=1)
        if at[0] == nominal[0]
    }
    for at, name in names.items():
        if doses[at].shape != case.dose.shape:
            raise InputError(f"dij.physicalDose: {name} has another size than the first matrix")
    case.scenarios = {name: doses[at] for at, name in names.items() if at != nominal}
    if not case.scenarios:
        return
    given = np.ravel(stated if isinstance(stated := model.get("scenProb"), np.ndarray) else [])
    chances = dict(zip(places, np.asarray(given, float), strict=False))
    total = sum(chances.get(at, 0.0) for at in names)
    note = f"Scenarios: {len(names)}, numbered as in matRad"
    if len(given) == len(places) and min(given) >= 0 and 0 < total < np.inf:
        case.probabilities = {name: float(chances[at] / total) for at, name in names.items()}
        case.notes.append(f"{note}, with pln.multScen.scenProb scaled to add up to 1.")
    else:
        case.notes.append(f"{note}. All count as equally likely: no pln.multScen.scenProb fits.")


def _numbered(places: list[tuple[int, int]], model: Tree) -> list[tuple[int, int]]:
    """In the order of `linearMask`, which has a row (CT, shift, range) for each, if that fits."""
    rows, mask = model.get("linearMask"), model.get("scenMask")
    if not (isinstance(rows, np.ndarray) and isinstance(mask, np.ndarray) and mask.ndim > 1):
        return places
    if rows.shape != (len(places), 3) or not np.isfinite(rows).all():
        return places
    ct, shift, error = (rows.astype(np.int64) - 1).T
    listed = list(zip(ct.tolist(), (shift + mask.shape[1] * error).tolist(), strict=True))
    return listed if set(listed) == set(places) else places
