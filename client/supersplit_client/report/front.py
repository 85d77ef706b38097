"""The report of a front: its curve, and a slider that moves the histograms and the dose."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from supersplit.core.errors import InputError, unknown
from supersplit.core.signatures import readable_signature
from supersplit.model import display
from supersplit_client.report import histograms, maps, tables
from supersplit_client.report.drawing import INK, dress, panels, printable
from supersplit_client.report.page import write_page
from supersplit_client.report.pictures import Picture, bitmap, svg
from supersplit_client.report.study import Sources, Study, as_list
from supersplit_client.report.viewer import viewer

_VIEWER_BYTES = 12_000_000  # of all plans together
_ACCENT = "#d62839"


@readable_signature
def write_front_report(
    plans: Sources,
    between: Sequence[str],
    out: str | os.PathLike[str] = ".",
    *,
    dose: bool | None = None,
    title: str | None = None,
) -> Path:
    """Write one self-contained HTML page on the plans of a front, and return its path.

    Parameters
    ----------
    plans : list or dict
        The results of `supersplit.front`, or their folders; or a table of them by their labels.
    between : list of str
        The names of the two objectives of the curve.
    out : str or path, default "."
        The file, or a folder for report.html.
    dose, title
        As for `write_report`, whose errors it raises too.

    Examples
    --------
    >>> from supersplit_client import report
    >>> aims = [ss.SquaredDeviation(d, on="y", name=f"near {d}") for d in (1, 5)]
    >>> plans = ss.front(ss.Problem([[1.0]], objectives=aims), ["near 1", "near 5"], points=3)
    >>> report.write_front_report(plans, ["near 1", "near 5"], "front.html").name
    'front.html'
    """
    if not isinstance(plans, Mapping):
        plans = {f"plan {number}": plan for number, plan in enumerate(as_list(plans), start=1)}
    study = Study.of(plans, dose)
    if isinstance(between, str) or len(between) != 2:
        raise InputError("between: give the names of two objectives")
    for subject in study.subjects:
        for name in between:
            if name not in subject.result.objectives:
                raise unknown("objective", name, subject.result.objectives)
    if (
        len(
            {
                tuple((p.name, p.shape, p.whole.size) for p in s.parts.values())
                for s in study.subjects
            }
        )
        > 1
    ):
        raise InputError("the plans of a front must have the same grids and blocks")
    return write_page("front.html", lambda: _content(study, between), title, out, "report.html")


def _content(study: Study, between: Sequence[str]) -> dict[str, Any]:
    singles = [replace(study, subjects=(subject,)) for subject in study.subjects]
    space = "x" if study.ranked("x") and not (study.dose or study.ranked("y")) else "y"
    curves = histograms.default_curves(study, space)
    notes = (note for subject in study.subjects for note in display.notes(subject.result))
    return {
        "study": study,
        "between": between,
        "singles": singles,
        "space": space,
        "notes": list(dict.fromkeys(notes)),
        "curve": svg(_curve(study, between), "The front"),
        "curves": curves,
        "histograms": [
            svg(figure, f"{study.words(space).histogram} of {subject.label}")
            for subject, figure in zip(
                study.subjects, _histograms(singles, curves, space), strict=True
            )
        ],
        "pictures": _pictures(study),
        "figures": _figures(study, between),
    }


def _curve(study: Study, between: Sequence[str]) -> Figure:
    """The mark of the i-th plan has the id `plan-i`, by which the page shows it."""
    figure, (axes,) = panels(1, 1, (4.2, 4.4))
    across, up = ([s.result.objectives[name] for s in study.subjects] for name in between)
    axes.plot(across, up, "o-", color=INK, lw=1.2, ms=5)
    for i, point in enumerate(zip(across, up, strict=True)):
        axes.plot(*point, "o", color=_ACCENT, ms=12, mec="white", gid=f"plan-{i}")
        axes.annotate(str(i + 1), point, (7, 7), textcoords="offset points", color=INK)
    axes.margins(0.08)
    dress(axes, *map(printable, between))
    return figure


def _histograms(singles: list[Study], curves: dict[str, str], space: str) -> list[Figure]:
    """All on the same axes, so that only the curves move. Those of the two ends stay, faintly."""
    figures = [histograms.histograms(single, curves, space, named=False) for single in singles]
    lefts, rights = zip(*(figure.axes[0].get_xlim() for figure in figures), strict=True)
    ends = [
        (i, colour, histograms.curve(single.subjects[0].parts[name].values))
        for single in (singles[0], singles[-1])
        for i, (name, colour) in enumerate(curves.items())
    ]
    for figure in figures:
        figure.set_figwidth(6.4)
        for serial, (i, colour, points) in enumerate(ends):
            figure.axes[0].plot(
                *points, color=colour, lw=0.8, alpha=0.3, gid=f"curve-{i}-end{serial}"
            )
        figure.axes[0].set_xlim(min(lefts), max(rights))
    return figures


def _pictures(study: Study) -> list[Picture]:
    """A viewer of each space that has a grid. It holds all plans, and shows one at a time."""
    spaces = [s for s in ("yx" if study.dose else "xy") if study.subjects[0].parts[s].axes > 1]
    pictures = []
    for space in spaces:
        shown = study.having(space, space)
        heading = f"{space}, on a grid of {shown[0][1].grid}"
        packed = viewer(study, shown, _VIEWER_BYTES // len(spaces))
        single = replace(packed, layers=[""], scales=packed.scales[:1])
        still = bitmap(maps.heat_maps(study, [shown[0], shown[-1]]), heading, 1)
        pictures.append(Picture(heading, still, single))
    return pictures


def _figures(study: Study, between: Sequence[str]) -> tables.Table:
    groups = []
    for subject in study.subjects:
        result = subject.result
        weights = {term["name"]: term["weight"] for term in result.outline["objective"]}
        numbers = [display.number(result.objectives[name], 6) for name in between]
        numbers.append(" : ".join(display.number(weights[name], 3) for name in between))
        numbers.append("not proved" if result.gap is None else display.percent(result.gap))
        cells = [tables.Cell(text, numeric=True) for text in numbers]
        verdict = [tables.Cell(result.status, status=result.status), tables.Cell(result.reason)]
        groups.append((tables.Cell(subject.label), [[*cells, *verdict]]))
    return tables.Table(["Plan", *between, "Weights", "Gap", "Verdict", "Reason"], groups)
