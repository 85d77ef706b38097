"""Puts the page together, and writes it."""

import os
import warnings
from collections.abc import Callable
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
from markupsafe import Markup

from supersplit.core.errors import InputError
from supersplit.core.signatures import readable_signature
from supersplit.formats.disk.publishing import check_writable, publish
from supersplit.model import display
from supersplit.model.result import Result
from supersplit_client.report import conflicts, convergence, histograms, quality, tables
from supersplit_client.report.drawing import printable
from supersplit_client.report.pictures import pictures, svg
from supersplit_client.report.study import Sources, Study, Subject, as_list

_LONGEST_TEXT = 1000

Content = Callable[[], dict[str, Any]]
"""Makes what a template lays out."""


@readable_signature
def write_report(
    results: Sources,
    out: str | os.PathLike[str] | None = None,
    *,
    dose: bool | None = None,
    title: str | None = None,
) -> Path:
    """Write one self-contained HTML page on a result, or on several to compare.

    Parameters
    ----------
    results : Result, path, list or dict
        A result or its folder, a list of those, or a table of them by their labels.
    out : str or path, optional
        The file, or a folder for it. By default that is the first result's folder, or the current
        one. In a folder, the file is report.html, or comparison.html for several results.
    dose : bool, optional
        Whether to speak of dose, structures and voxels. By default the problem decides.
    title : str, optional
        The page's heading.

    Returns
    -------
    Path
        That of the page.

    Raises
    ------
    InputError
        If a result cannot be read or the page cannot be written.

    Examples
    --------
    >>> from supersplit_client import report
    >>> report.write_report(ss.solve(ss.gallery.build("paper-balls"))).name
    'report.html'
    """
    if not hasattr(results, "items"):
        results = as_list(results)  # an iterator can be read only once
    study = Study.of(results, dose)
    sources = as_list(results)
    if out is None:
        first = Path() if isinstance(sources[0], Result) else Path(sources[0])
        out = first if first.is_dir() else first.parent
    name = "comparison.html" if len(sources) > 1 else "report.html"
    return write_page("page.html", lambda: _content(study), title, out, name)


def write_page(
    template: str, content: Content, title: str | None, out: str | os.PathLike[str], name: str
) -> Path:
    """`name` is that of the file if `out` is a folder."""
    path = _destination(out, name)
    check_writable(path.parent, [path.name])
    page = _render(template, content, title).encode()

    def write(folder: Path) -> None:
        (folder / path.name).write_bytes(page)

    publish(path.parent, path.name, write)
    return path


def _destination(out: str | os.PathLike[str], name: str) -> Path:
    path = Path(out)
    if os.path.isdir(path) or os.fspath(out).endswith(("/", os.sep)):
        return path / name
    if os.path.exists(path) and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: exists, and is not an HTML file; name another")
    return path


def _render(template: str, content: Content, title: str | None) -> str:
    files = resources.files(__package__)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        finalize=_bounded,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # The page looks the same whatever the user's style, and the browser supplies the glyphs.
    with matplotlib.style.context("default"), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        return environment.get_template(template).render(
            content(),
            display=display,
            tables=tables,
            title=title,
            style=Markup((files / "page.css").read_text("utf-8")),
            script=Markup((files / "page.js").read_text("utf-8")),
            version=metadata.version("supersplit"),
        )


def _bounded(value: object) -> object:
    plain = isinstance(value, str) and not isinstance(value, Markup)
    return printable(str(value), _LONGEST_TEXT) if plain else value


def _content(study: Study) -> dict[str, Any]:
    return {
        "study": study,
        "spaces": "yx" if study.dose else "xy",
        "scope": {subject: _scope(study, subject) for subject in study.subjects},
        "conflicts": {
            subject: (svg(conflicts.bars(study, subject), "Conflicts"), conflicts.entries(subject))
            for subject in study.drawn
            if subject.result.certificate
        },
        "histograms": {space: _histogram(study, space) for space in "xy"},
        "quality": quality.table(study) if study.dose else None,
        "pictures": pictures(study),
        "progress": svg(convergence.progress(study), "Progress"),
        "starts": {
            subject: svg(convergence.starts(subject), f"Starts of {subject.label}")
            for subject in study.drawn
            if len(subject.result.runs) > 1
        },
        "most": {
            "objectives": convergence.MOST_OBJECTIVES,
            "conflicts": conflicts.MOST_BARS,
        },
    }


def _histogram(study: Study, space: str) -> tuple[Markup, dict[str, str]] | None:
    """A plan has one of its dose. Any other problem has one of each space with blocks."""
    if not (space == "y" if study.dose else study.ranked(space)):
        return None
    curves = histograms.default_curves(study, space)
    figure = histograms.histograms(study, curves, space, named=False)
    return svg(figure, f"{study.words(space).histogram} of {space}"), curves


def _scope(study: Study, subject: Subject) -> str:
    """Which grid the verdict covers."""
    x, y = subject.parts["x"], subject.parts["y"]
    if study.dose:
        voxels = display.counted(y.whole.size, "voxel")
        grid = f"the dose grid of {y.grid} ({voxels})" if y.shape else f"the matrix's {voxels}"
        return f"This verdict covers {grid} only: not the CT grid, nor a recalculated dose."
    sizes = (
        f"{display.counted(part.whole.size, 'entry', 'entries')} of {part.name}"
        + (f" (a grid of {part.grid})" if part.shape else "")
        for part in (x, y)
    )
    return f"This verdict covers the {' and the '.join(sizes)}."
