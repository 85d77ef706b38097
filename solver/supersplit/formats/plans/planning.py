"""A treatment planning case as an importer finds it, and the problem that is made of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import IndexArray, Tree, numeric
from supersplit.model.problem import Problem

_PLACEHOLDER_DOSE = 2.0
_PLACEHOLDER_WEIGHT = 100.0


@dataclass
class Structure:
    """`rows` are its voxels as rows of the dose matrix, counted from 0."""

    name: str
    rows: IndexArray
    is_target: bool
    remark: str = ""


@dataclass
class Case:
    """What an importer has found.

    Attributes:
        notes: the conventions, for the head of the problem file.
        warnings: what would mislead if it were not said with every result.
        plan: the keys of its `Plan`, but for the warnings.
        weights: the bounds of x.
        beams: each beam's columns. `maps` has the `shape` and `cells` of those that have a map.
        scenarios, probabilities: as for a Problem.
        terms: ("constraint" or "objective", the term's table, where it came from).
    """

    dose: Any
    shape: tuple[int, ...] | None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    plan: Tree = field(default_factory=dict)
    weights: Tree = field(default_factory=lambda: {"lower": 0})
    beams: dict[str, IndexArray] = field(default_factory=dict)
    maps: dict[str, Tree] = field(default_factory=dict)
    scenarios: dict[str, Any] = field(default_factory=dict)
    probabilities: dict[str, float] = field(default_factory=dict)
    structures: list[Structure] = field(default_factory=list)
    terms: list[tuple[str, Tree, str]] = field(default_factory=list)

    def add(self, structure: Structure) -> None:
        """Add a structure, under a name that no space or other block has."""
        taken = {"x", "y", *self.beams, *(other.name for other in self.structures)}
        wish, count = structure.name, 1
        while structure.name in taken:
            count += 1
            structure.name = f"{wish} ({count})"
        self.structures.append(structure)

    @property
    def remarks(self) -> list[str]:
        return [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]

    def problem(self) -> tuple[Problem, dict[str, str]]:
        """The problem, and the comments for its file."""
        if not self.terms:
            self._add_placeholders()
        tree: Tree = {
            "operator": self.dose,
            "scenarios": self.scenarios,
            "probabilities": self.probabilities,
            "y": {"unit": "Gy"} | ({"shape": self.shape} if self.shape else {}),
            "plan": self.plan | {"warnings": self.warnings},
            "blocks": {s.name: {"space": "y", "indices": s.rows} for s in self.structures}
            | {
                name: {"space": "x", "indices": at, **self.maps.get(name, {})}
                for name, at in self.beams.items()
            },
            "constraint": [{"kind": "box", "on": "x", **self.weights}],
            "objective": [],
        }
        comments = {
            "": "\n".join(self.remarks),
            "operator": "Dose per unit weight: voxels by beamlets.",
            "plan": "For summaries, reports and exports. Lengths are in mm, as [x, y, z].",
            "constraint.1": "Weights cannot be negative.",
        }
        if self.shape:
            comments["y"] = "The dose grid as (z, x, y) in C order, which is MATLAB's (y, x, z)."
        comments |= {f"blocks.{s.name}": s.remark for s in self.structures}
        for key, term, origin in self.terms:
            tree[key].append(term)
            comments[f"{key}.{len(tree[key])}"] = origin
        return Problem.from_tree(tree), comments

    def _add_placeholders(self) -> None:
        targets = [structure for structure in self.structures if structure.is_target]
        if not targets:
            self.warnings.append(
                "There is no prescription, and no structure is known as a target: add constraints "
                "or objectives, or the solution is no dose at all."
            )
            return
        self.warnings.append(
            "There is no prescription to carry over, so PLACEHOLDER objectives aim for "
            f"{_PLACEHOLDER_DOSE:g} Gy in {', '.join(target.name for target in targets)} and for "
            "little dose elsewhere. Replace them with your own, and delete this from [plan]."
        )
        for structure in self.structures:
            term = {"kind": "squared-overdose", "on": structure.name, "reference": 0.0}
            if structure.is_target:
                term |= {
                    "kind": "squared-deviation",
                    "reference": _PLACEHOLDER_DOSE,
                    "weight": _PLACEHOLDER_WEIGHT * len(self.structures),
                }
            self.terms.append(("objective", term, "PLACEHOLDER: not from the source."))


def voxels(listed: object, count: int, grid: str) -> IndexArray:
    """MATLAB's linear indices into `count` voxels, as distinct ones counted from 0."""
    indices = numeric(listed, "a list of voxels").ravel()
    wrong = ~((indices >= 1) & (indices <= count) & (indices == np.floor(indices)))
    if wrong.any():
        raise InputError(
            f"voxel {indices[wrong.argmax()]:.15g} is not on the {grid}, whose voxels are "
            f"numbered from 1 to {count}"
        )
    return np.unique(indices.astype(np.intp)) - 1
