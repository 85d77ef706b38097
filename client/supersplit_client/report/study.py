"""The results that a report is about, each split into the parts that it shows."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

import supersplit
from supersplit.core.errors import InputError, unknown
from supersplit.core.fields import Array, IndexArray, Tree, expected
from supersplit.model.criteria import as_plain
from supersplit.model.plan import Plan
from supersplit.model.result import Result
from supersplit_client.report.words import DOSE, NEUTRAL, WEIGHT, Words, is_dose

Source: TypeAlias = Result | str | os.PathLike[str]
Sources: TypeAlias = Source | Iterable[Source] | Mapping[str, Source]

COLOURS = (
    *("#d62839", "#0f8a4c", "#1f6fd0", "#e58a00", "#8e44c2", "#00a3b4", "#e0559f", "#8a5a2b"),
    *("#7f9400", "#5c677d", "#7b1030", "#4fc27a", "#152f80", "#d1b000", "#b790ee", "#00615e"),
    *("#ff8266", "#6cb4f5", "#4a4a00", "#1c1c1c"),
)
MOST_DRAWN = 6
"""Results in one plot. More cannot be told apart."""


@dataclass(frozen=True, eq=False)
class Part:
    """A block of one result, or a whole space. `shape` is its own grid, if it has one.

    If the entries do not fill that grid, `cells` are their places. Among the `constraints`, a
    criterion is the ordinary set that it stands for. `scenarios` has the whole of each other y.
    """

    name: str
    space: str
    whole: Array
    index: IndexArray | slice
    shape: tuple[int, ...] | None
    unit: str | None
    constraints: list[Tree]
    objectives: list[Tree]
    cells: IndexArray | None = None
    scenarios: tuple[Array, ...] = ()

    def on_grid(self, values: Any, empty: float = 0) -> Any:
        """A value for each entry, on the axes of the grid that are longer than one cell."""
        full = self.shape or (values.size,)
        if self.cells is not None:
            placed = np.full(math.prod(full), empty, values.dtype)
            placed[self.cells], values = values, placed
        return values.reshape([length for length in full if length > 1])

    @property
    def values(self) -> Array:
        return self.whole[self.index]

    @property
    def is_block(self) -> bool:
        return self.name != self.space

    @property
    def axes(self) -> int:
        """How many axes of its own grid are longer than one cell."""
        return sum(length > 1 for length in self.shape or ())

    @property
    def grid(self) -> str:
        return " \N{MULTIPLICATION SIGN} ".join(map(str, self.shape or ()))


@dataclass(frozen=True, eq=False)
class Subject:
    """One result, with the label that tells it from the others."""

    label: str
    result: Result

    @property
    def tolerance(self) -> float:
        return float(self.result.options["tolerance"])

    @cached_property
    def plan(self) -> Plan:
        return Plan.of(self.result.outline)

    @cached_property
    def constraints(self) -> list[Tree]:
        """Those that are enforced. A criterion is its ordinary set, with its `answer`."""
        answers = {answer.name: answer for answer in self.result.criteria}
        return [
            as_plain(term, self.result) | {"answer": answers[term["name"]]}
            if term["name"] in answers
            else term
            for term in self.result.outline["constraint"]
            if term.get("enforce", True)
        ]

    @cached_property
    def parts(self) -> dict[str, Part]:
        """The blocks in their order, then y and x."""
        outline = self.result.outline
        terms = defaultdict(list)
        for role, listed in (("constraint", self.constraints), ("objective", outline["objective"])):
            for term in listed:
                if "through" not in term:  # else it says nothing of single entries
                    terms[role, term["on"]].append(term)
        spaces = {space: outline[space] | {"space": space} for space in "yx"}
        return {
            name: Part(
                name,
                table["space"],
                getattr(self.result, table["space"]),
                np.asarray(table["indices"], np.intp) if "indices" in table else slice(None),
                tuple(map(int, table["shape"])) if "shape" in table else None,
                outline[table["space"]].get("unit"),
                terms["constraint", name],
                terms["objective", name],
                np.asarray(table["cells"], np.intp) if "cells" in table else None,
                tuple(self.result.scenarios.values()) if table["space"] == "y" else (),
            )
            for name, table in (outline["blocks"] | spaces).items()
        }

    def part(self, name: str) -> Part:
        if name not in self.parts:
            raise unknown("block", name, self.parts)
        return self.parts[name]

    def violation(self, part: Part) -> float:
        return max((self.result.violations[term["name"]] for term in part.constraints), default=0)


Shown: TypeAlias = list[tuple[Subject, Part]]


@dataclass(frozen=True, eq=False)
class Study:
    """One result, or several to compare. Blocks of one name and space count as the same."""

    subjects: tuple[Subject, ...]
    dose: bool

    @classmethod
    def of(cls, sources: Sources, dose: bool | None = None) -> "Study":
        if isinstance(sources, Mapping):
            labels, listed = [str(label) for label in sources], list(sources.values())
        else:
            listed = as_list(sources)
            labels = _labels(listed)
        if not listed:
            raise InputError("there is no result to report")
        subjects = tuple(map(Subject, labels, map(_loaded, listed)))
        if dose is None:
            dose = all(is_dose(subject.result.outline) for subject in subjects)
        return cls(subjects, dose)

    @property
    def compares(self) -> bool:
        return len(self.subjects) > 1

    @property
    def drawn(self) -> tuple[Subject, ...]:
        return self.subjects[:MOST_DRAWN]

    def words(self, space: str) -> Words:
        if not self.dose or space == "x":
            return WEIGHT if self.dose else NEUTRAL
        plans = [subject.plan for subject in self.subjects]
        quantity = "Physical dose" if any(plan.rbe != 1 for plan in plans) else DOSE.quantity
        return replace(
            DOSE, quantity=quantity + " per fraction" * all(p.per_fraction for p in plans)
        )

    def ranked(self, space: str) -> list[str]:
        """The blocks of a space, those first that a report with little room must not leave out."""
        rank: dict[str, int] = {}
        for subject in self.subjects:
            for name, part in subject.parts.items():
                if part.is_block and part.space == space:
                    broken = subject.violation(part) > subject.tolerance
                    used = bool(part.constraints or part.objectives)
                    rank[name] = max(rank.get(name, 0), broken + used)
        return sorted(rank, key=lambda name: -rank[name])

    def blocks(self, space: str, most: int) -> list[str]:
        """The highest ranked blocks of a space, in the user's order."""
        kept = set(self.ranked(space)[:most])
        names = (name for subject in self.subjects for name in subject.parts if name in kept)
        return list(dict.fromkeys(names))

    def colours(self, space: str) -> dict[str, str]:
        """The blocks that plots show, each with the colour that it has throughout."""
        names = self.blocks(space, len(COLOURS))
        order = list(names)
        if names and self.words(space).dose:  # planners expect the target to be red
            target = max(names, key=lambda name: self.having(space, name)[0][1].values.mean())
            order.sort(key=lambda name: name != target)
        return {name: COLOURS[order.index(name)] for name in names}

    def having(self, space: str, name: str) -> Shown:
        found = ((subject, subject.parts.get(name)) for subject in self.subjects)
        return [(subject, part) for subject, part in found if part and part.space == space]

    @property
    def objectives(self) -> list[str]:
        return list(dict.fromkeys(name for s in self.subjects for name in s.result.objectives))


def as_list(sources: Sources) -> list[Source]:
    if isinstance(sources, Mapping):
        return list(sources.values())
    if isinstance(sources, Iterable) and not isinstance(sources, str | bytes):
        return list(sources)
    return [sources]


def reached_by(ascending: Array, percent: float) -> float:
    """The highest value that `percent` of the entries reach: D95 for 95.

    It is counted, not interpolated, so it agrees with the histogram and with dose-volume bounds.
    """
    return float(ascending[-max(1, math.ceil(percent * ascending.size / 100))])


def _loaded(source: object) -> Result:
    if isinstance(source, Result):
        return source
    if not isinstance(source, str | os.PathLike):
        raise expected("a Result or the folder of one", source)
    return supersplit.load_result(source)


def _labels(sources: list[Source]) -> list[str]:
    """Each folder's name, with as many of its parents as tell the folders apart."""
    paths = [
        Path(os.path.abspath(source)).parts[1:] if isinstance(source, str | os.PathLike) else ()
        for source in sources
    ]
    depth = 1
    while len({path[-depth:] for path in paths}) < len(set(paths)):
        depth += 1
    labels = ["/".join(path[-depth:]) or f"result {i}" for i, path in enumerate(paths, start=1)]
    counts = Counter(labels)
    return [f"{name} ({i})" if counts[name] > 1 else name for i, name in enumerate(labels, start=1)]
