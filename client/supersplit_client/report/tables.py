"""The tables of the page, as plain text in rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from supersplit.core.fields import Array
from supersplit.model.display import (
    LEVEL_HEADS,
    criteria_table,
    has_proof,
    level_rows,
    number,
    percent,
)
from supersplit.model.prices import prices
from supersplit.model.result import Status
from supersplit_client.report.bounds import definition, read, spelled
from supersplit_client.report.drawing import with_unit
from supersplit_client.report.grids import extent
from supersplit_client.report.study import Part, Study, Subject, reached_by

_MOST_ROWS = 300
_MOST_PRICES = 10
_MOST_BOUNDS = 4  # in one cell
_MOST_COLUMNS = 5  # of objectives


@dataclass(frozen=True)
class Cell:
    """`status` colours the text as that verdict is coloured; `swatch` is a block's colour."""

    text: str
    numeric: bool = False
    status: Status | None = None
    swatch: str | None = None


@dataclass(frozen=True)
class Table:
    """Each group is a heading cell with its rows. `left_out` counts the groups with no room."""

    heads: Sequence[str]
    groups: Sequence[tuple[Cell, Sequence[Sequence[Cell]]]]
    left_out: int = 0


def results(study: Study) -> Table:
    """The figures of each result, side by side."""
    names = study.objectives[:_MOST_COLUMNS]
    groups = []
    for subject in study.subjects:
        result = subject.result
        gap = percent(result.gap) if result.gap is not None and has_proof(result) else "not proved"
        row = [
            Cell(result.status, status=result.status),
            *(_figure(result.objectives.get(name), 6) for name in names),
            *[_figure(result.total, 6), Cell(gap, numeric=True)] * bool(names),
            _figure(result.proximity, 3),
            _figure(result.max_violation, 3),
            Cell(result.options["method"]),
            _count(result.iterations),
            _count(result.products),
            _figure(result.seconds, 3),
        ]
        groups.append((Cell(subject.label), [row]))
    costs = ("Method", "Iterations", "Products", "Seconds")
    aims = [*names, "Total", "Gap"] if names else []
    return Table(["Result", "Verdict", *aims, "Proximity", "Worst violation", *costs], groups)


def blocks(study: Study, space: str) -> Table:
    """The statistics and bounds of each block of a space, and of the whole space."""
    words = study.words(space)
    colours = {} if study.dose and space == "x" else study.colours(space)
    names = study.blocks(space, room(study))
    units = {subject.parts[space].unit for subject in study.subjects}
    groups = []
    for name in [*names, space]:
        rows = [
            [*label(study, subject), *_statistics(study, subject, part, len(units) > 1)]
            for subject, part in study.having(space, name)
        ]
        heading = Cell(
            words.whole.format(space) if name == space else name, swatch=colours.get(name)
        )
        groups.append((heading, rows))
    unit = units.pop() if len(units) == 1 else None
    figures = [with_unit(head, unit) for head in ("Min", "Mean", "Max", words.low, words.high)]
    heads = [words.block, *["Result"] * study.compares, words.entries.capitalize(), *figures]
    return Table([*heads, "Bounds", "Status"], groups, len(study.ranked(space)) - len(names))


def constraints(study: Study) -> Table:
    """Each constraint against what was achieved. The violated ones come first."""
    found: dict[str, list[tuple[Subject, dict[str, object]]]] = {}
    broken: dict[str, float] = {}
    for subject in study.subjects:
        for term in subject.constraints:
            name = term["name"]
            found.setdefault(name, []).append((subject, term))
            if (violation := subject.result.violations[name]) > subject.tolerance:
                broken[name] = max(broken.get(name, 0), violation)
    groups = []
    for name in sorted(found, key=lambda name: -broken.get(name, 0))[: room(study)]:
        rows = []
        for subject, term in found[name]:
            part, violation = subject.parts[str(term["on"])], subject.result.violations[name]
            reading = read(term, part, study.words(part.space))
            texts = map(Cell, (part.name, reading.asked, reading.achieved))
            judged = (_figure(violation, 3), _status(subject, violation))
            rows.append([*label(study, subject), *texts, *judged])
        groups.append((Cell(name), rows))
    heads = ["Constraint", *["Result"] * study.compares, "On", "Asked", "Achieved"]
    return Table([*heads, "Worst violation", "Status"], groups, len(found) - len(groups))


def criteria(subject: Subject) -> Table:
    """The protocol: each criterion with what was achieved, by structure."""
    heads, rows = criteria_table(subject.result)
    groups: dict[str, list[list[Cell]]] = {}
    for answer, (on, asked, achieved, verdict, *spread) in zip(
        subject.result.criteria, rows, strict=True
    ):
        status: Status = "feasible" if answer.passed else "infeasible"
        cells = [Cell(asked), Cell(achieved, numeric=True), Cell(verdict, status=status)]
        groups.setdefault(on, []).append([*cells, *(Cell(text, numeric=True) for text in spread)])
    return Table(["Structure", *heads[1:]], [(Cell(on), own) for on, own in groups.items()])


def scenarios(subject: Subject) -> Table:
    """Each scenario's probability, and the range of each block that has a term."""
    result, unit = subject.result, subject.parts["y"].unit
    blocks = (p for p in subject.parts.values() if p.is_block and p.space == "y")
    parts = [part for part in blocks if part.constraints or part.objectives][:_MOST_COLUMNS]
    doses = [result.in_scenarios(part.name) for part in parts]
    groups = []
    for name, probability in list(result.outline["probabilities"].items())[:_MOST_ROWS]:
        ranges = ([reached_by(np.sort(each[name]), p) for p in (95, 5)] for each in doses)
        texts = (" to ".join(aligned(ends, result.y)) for ends in ranges)
        groups.append((Cell(name), [[_figure(probability, 3), *(Cell(t, True) for t in texts)]]))
    heads = ["Scenario", "Probability", *(with_unit(part.name, unit) for part in parts)]
    return Table(heads, groups, len(result.scenarios) + 1 - len(groups))


def costliest(study: Study) -> Table:
    """The constraints that hold the total up, highest price first."""
    rows: dict[str, list[list[Cell]]] = {}
    for subject in study.subjects:
        terms = {term["name"]: term for term in subject.constraints}
        for name, price in prices(subject.result).items():
            part = subject.parts[terms[name]["on"]]
            asked = read(terms[name], part, study.words(part.space)).asked
            unit = part.unit or "unit"
            if "answer" in terms[name] and subject.plan.to_total != 1:
                unit += " of y"  # not of the course, in which the criterion is worded
            gain = Cell(f"{number(price, 3)} per {unit}", numeric=True)
            rows.setdefault(name, []).append([*label(study, subject), Cell(asked), gain])
    groups = [(Cell(name), rows[name]) for name in list(rows)[:_MOST_PRICES]]
    heads = ["Bound", *["Result"] * study.compares, "Asked", "Gain from easing it"]
    return Table(heads, groups, len(rows) - len(groups))


def objectives(study: Study) -> Table:
    terms = [{t["name"]: t for t in s.result.outline["objective"]} for s in study.subjects]
    groups = []
    for name in study.objectives[: room(study)]:
        rows = [
            [
                *label(study, subject),
                Cell(own[name]["on"]),
                Cell(definition(own[name])),
                _figure(own[name]["weight"], 6),
                _figure(subject.result.objectives[name], 6),
            ]
            for subject, own in zip(study.subjects, terms, strict=True)
            if name in own
        ]
        groups.append((Cell(name), rows))
    heads = ["Objective", *["Result"] * study.compares, "On", "Kind", "Weight", "Value"]
    return Table(heads, groups, len(study.objectives) - len(groups))


def levels(subject: Subject) -> Table:
    groups = [
        (Cell(priority), [[Cell(names), *(Cell(text, numeric=True) for text in row), Cell(reason)]])
        for priority, names, *row, reason in level_rows(subject.result)
    ]
    return Table(LEVEL_HEADS, groups[:_MOST_ROWS], len(groups) - _MOST_ROWS)


def spread(subject: Subject) -> Table:
    """The spread among the feasible starts, or among all if none is feasible."""
    result = subject.result
    runs = [run for run in result.runs if run.status == "feasible"] or list(result.runs)
    names = list(result.objectives)[:_MOST_ROWS]
    series = [(name, [run.objectives[name] for run in runs], 6) for name in names]
    if len(totals := [run.total for run in runs if run.total is not None]) > 1 < len(names):
        series.append(("Total", totals, 6))
    series.append(("Proximity", [run.proximity for run in runs], 3))
    series.append(("Iterations", [run.iterations for run in runs], 3))
    measures = (np.min, np.median, np.max, np.std)
    groups = [
        (Cell(name), [[_figure(float(measure(values)), digits) for measure in measures]])
        for name, values, digits in series
    ]
    heads = ["", "Least", "Median", "Greatest", "Standard deviation"]
    return Table(heads, groups, len(result.objectives) - len(names))


def settings(study: Study) -> Table:
    """The options as resolved, and what the solver chose by itself."""
    given = [
        {key: spelled(value) for key, value in subject.result.options.items()}
        | {f"{key} (chosen)": value for key, value in subject.result.choices.items()}
        for subject in study.subjects
    ]
    keys = dict.fromkeys(key for own in given for key in own)
    groups = [(Cell(key), [[Cell(own.get(key, "")) for own in given]]) for key in keys]
    labels = [subject.label for subject in study.subjects]
    return Table(["Option", *(labels if study.compares else ["Value"])], groups)


def aligned(figures: Sequence[float], whole: Array) -> list[str]:
    """Doses and weights line up in a column, with four digits of the highest in `whole`."""
    decimals = 3 - math.floor(math.log10(max(map(abs, extent([whole])))))
    return [f"{f:z.{decimals}f}" if 0 <= decimals <= 6 else number(f) for f in figures]


def room(study: Study) -> int:
    return max(_MOST_ROWS // len(study.subjects), 1)


def label(study: Study, subject: Subject) -> list[Cell]:
    return [Cell(subject.label)] * study.compares


def _figure(value: float | None, digits: int) -> Cell:
    return Cell("" if value is None else number(value, digits), numeric=True)


def _count(count: int) -> Cell:
    return Cell(f"{count:,}", numeric=True)


def _status(subject: Subject, violation: float) -> Cell:
    if violation <= subject.tolerance:
        return Cell("within tolerance" if violation else "met", status="feasible")
    return Cell("violated", status="infeasible")


def _statistics(study: Study, subject: Subject, part: Part, show_unit: bool) -> list[Cell]:
    ascending, words = np.sort(part.values), study.words(part.space)
    low, high = reached_by(ascending, 95), reached_by(ascending, 5)
    figures = [ascending[0], ascending.mean(), ascending[-1], low, high]
    texts = aligned(figures, part.whole) if study.dose else [*map(number, figures)]
    unit = f" {part.unit}" if show_unit and part.unit else ""
    asked = [read(term, part, words).asked for term in part.constraints[:_MOST_BOUNDS]]
    if others := len(part.constraints) - len(asked):
        asked.append(f"{others:,} more")
    return [
        _count(ascending.size),
        *(Cell(text + unit, numeric=True) for text in texts),
        Cell("; ".join(asked)),
        _status(subject, subject.violation(part)) if asked else Cell(""),
    ]
