"""The table `cst`: its structures on the dose grid, and the terms that act on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from supersplit.core.errors import InputError, within
from supersplit.core.fields import IndexArray, Tree
from supersplit.formats.arrays.matlab import flat, number, struct
from supersplit.formats.plans.matrad.conventions import Conventions
from supersplit.formats.plans.matrad.terms import Goal
from supersplit.formats.plans.planning import Case, Structure, voxels
from supersplit.objectives.base import OBJECTIVES
from supersplit.objectives.voxelwise import SQUARES, worse_side

_ROBUST = {"STOCH": "expected", "PROB": "expected", "OWC": "worst"}
_ROBUST |= {"COWC": "composite", "VWWC": "voxelwise"}
_COVERED = 0.5
"""A target with more than this share of its voxels in targets that have goals needs none itself."""


@dataclass(frozen=True, eq=False)
class Entry:
    """One row of `cst`, with its voxels on the dose grid. None is a goal that cannot be read."""

    name: str
    kind: str
    rows: IndexArray
    priority: float
    goals: list[Goal | None]


def read_entries(cst: Any, count: int, nearest: IndexArray | None) -> list[Entry]:
    """`count` is the number of CT voxels, and `nearest` the one that each dose voxel lies in."""
    if not isinstance(cst, list) or any(len(row) < 5 for row in cst):
        raise InputError("cst is not a cell array with a row of 6 or 7 cells for each structure")
    entries = []
    for position, (_, name, kind, listed, properties, *rest) in enumerate(cst, start=1):
        name = (name.strip() if isinstance(name, str) else "") or f"structure {position}"
        with within(f"cst, {name}"):
            first = next(iter(flat(listed)), np.empty(0))  # the others are further CT scenarios
            rows = voxels(first, count, "CT grid")
        if nearest is not None:
            rows = np.flatnonzero(np.isin(nearest, rows))
        given = (g for g in flat(rest[:1]) if g is None or (g.size if hasattr(g, "size") else g))
        goals = [Goal.of(goal) if isinstance(goal, dict) else None for goal in given]
        priority = number(struct(properties).get("Priority"))
        entries.append(Entry(name, str(kind).strip().upper(), rows, priority, goals))
    return entries


def carry_over(entries: list[Entry], rules: Conventions, overlaps: bool, case: Case) -> None:
    """Add the structures and their terms. `overlaps` says whether priorities settle those."""
    claimants = [entry for entry in entries if overlaps and (entry.goals or rules.pyradplan)]
    proviso = "" if rules.pyradplan else " and some objective or constraint"
    case.notes.append(
        f"Overlaps: as in {rules.program}, a structure loses the voxels of any other that has a "
        f"lower Priority number{proviso}."
        if overlaps
        else "Overlaps: pln asks that each structure keep all its voxels."
    )
    served = []
    for entry in entries:
        rows = entry.rows
        for other in claimants:
            if other.priority < entry.priority:
                rows = np.setdiff1d(rows, other.rows, assume_unique=True)
        before = len(case.terms)
        _add(entry, rows, rules, case)
        if entry.kind == "TARGET" and len(case.terms) > before:
            served.append(entry)
    covered = np.concatenate([np.empty(0, np.intp), *(entry.rows for entry in served)])
    for entry in entries if case.terms else ():  # else the placeholders have their own warning
        if (
            entry.kind == "TARGET"
            and np.isin(entry.rows, covered).sum() <= _COVERED * entry.rows.size
        ):
            case.warnings.append(
                f"The target {entry.name} has no goal, so nothing asks for its dose."
            )


def _add(entry: Entry, rows: IndexArray, rules: Conventions, case: Case) -> None:
    remark = f"{entry.kind}, priority {entry.priority:g}: {entry.rows.size} voxels"
    remark += f", {rows.size} after overlaps." if rows.size < entry.rows.size else "."
    structure = Structure(entry.name, rows, entry.kind == "TARGET", remark)
    if rows.size:
        case.add(structure)
    else:
        cause = "after overlaps" if entry.rows.size else "on the dose grid"
        case.notes.append(f"Left out: {entry.name}, which has no voxel {cause}.")
    for goal in entry.goals:
        what = f"{goal or 'an unreadable goal'} on {entry.name}"
        if not rows.size or entry.kind == "IGNORED":  # the source passes over these too
            state = "IGNORED" if rows.size else "left out"
            case.notes.append(f"Not carried over: {what}: the structure is {state}.")
            continue
        try:
            if goal is None:
                raise InputError("if it is a MATLAB object, save it as struct(object)")
            terms = goal.terms(structure.name, rows.size, rules)
        except InputError as error:
            case.warnings.append(f"Not carried over: {what}: {error}.")
            continue
        divided = f", with doses divided by {rules.divisor:g}" if rules.divisor != 1 else ""
        if terms and goal.robustness != "none":
            terms = _made_robust(goal, terms, entry, rows.size, case)
        case.terms += [(goal.key, term, f"From {goal}{divided}.") for term in terms]
        if not terms:
            case.notes.append(f"Left out: {what}, which bounds nothing.")


def _made_robust(goal: Goal, terms: list[Tree], entry: Entry, size: int, case: Case) -> list[Tree]:
    """Whatever then differs from matRad's meaning gets a warning."""
    what, robust = f"{goal} on {entry.name} is {goal.robustness}", _ROBUST.get(goal.robustness)
    if not case.scenarios or robust is None:
        cause = "that has no counterpart" if case.scenarios else "there are no scenarios"
        case.warnings.append(f"{what}, but {cause}. It acts on the nominal dose alone here.")
        return terms
    if goal.key == "constraint":
        robust = "expected" if robust == "expected" else "worst"
        if goal.robustness == "VWWC":
            case.notes.append(f"Robustness: {what}. Here it holds in every scenario.")
    elif goal.robustness == "PROB":
        case.warnings.append(
            f"{what}. Here its expected value counts, as for STOCH, and not its value at the "
            "expected dose plus a variance."
        )
    elif robust == "voxelwise":
        side, taken = _worse_side(terms[0], size), "lowest" if entry.kind == "TARGET" else "highest"
        if side is None:
            robust, instead = "worst", "its worst scenario counts, as for OWC"
        else:
            instead = f"each voxel counts with its {side} dose"
        if side != taken:
            case.warnings.append(f"{what}. Here {instead}; matRad takes each voxel's {taken} dose.")
    return [term | {"robust": robust} for term in terms]


def _worse_side(tree: Tree, size: int) -> str | None:
    """Which of a voxel's doses a `voxelwise` objective takes, if it can be one."""
    term = OBJECTIVES.build(tree)
    try:
        side = term.side if isinstance(term, SQUARES) else np.max(worse_side(term, size))
    except InputError:
        return None
    return "worst" if not side else "highest" if side > 0 else "lowest"
