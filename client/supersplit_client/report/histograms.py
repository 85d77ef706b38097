"""Cumulative histograms of blocks, with their bounds marked: for dose, the DVH."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import count

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from supersplit.core.fields import Array
from supersplit_client.report.bounds import Mark, Role, marks
from supersplit_client.report.drawing import DASHES, INK, LITERAL, dress, legend, panels, with_unit
from supersplit_client.report.grids import extent
from supersplit_client.report.study import COLOURS, Part, Shown, Study, Subject
from supersplit_client.report.words import Words

_POINTS = 200
_BAND = 0.22  # its opacity
_MOST_MARKS = 12  # of one block
_MARKERS: dict[Role, tuple[str, str]] = {
    "lower": ("^", "lower bound"),
    "upper": ("v", "upper bound"),
    "mean": ("D", "mean bound"),
    "eud": ("s", "gEUD bound"),
    "aim": ("o", "aim of an objective"),
}


def default_curves(study: Study, space: str) -> dict[str, str]:
    """Name -> colour: the blocks of a space, and the space itself if its bounds need a curve."""
    curves = study.colours(space)
    words = study.words(space)
    wholes = (subject.parts[space] for subject in study.drawn)
    marked = any(marks(part, words) for part in wholes)
    return curves | {space: INK} if marked or not curves else curves


def chosen_curves(study: Study, names: list[str]) -> dict[str, str]:
    usual = study.colours("x") | study.colours("y")
    colours: dict[str, str] = {}
    for name in names:
        if not any(name in subject.parts for subject in study.drawn):
            study.drawn[0].part(name)  # raises, and suggests a name
        free = [c for c in (usual.get(name), *COLOURS) if c and c not in colours.values()]
        colours[name] = free[0] if free else INK
    return colours


def histograms(
    study: Study, colours: Mapping[str, str], space: str | None = None, named: bool = True
) -> Figure:
    """Colour tells the block and dashes the result. Each space and unit has its own axes.

    What is drawn for the i-th block has an id that begins `curve-i-`, by which a page hides it.
    """
    groups: dict[tuple[str, str | None], Shown] = defaultdict(list)
    for subject in study.drawn:
        for part in map(subject.parts.get, colours):
            if part and space in (None, part.space):
                groups[part.space, part.unit].append((subject, part))
    figure, all_axes = panels(len(groups), 1, (10, 4.4))
    roles: set[Role] = set()
    serial = count()
    for axes, ((on, unit), members) in zip(all_axes, groups.items(), strict=True):
        words = study.words(on)
        placed = _placed(members, words)
        left, right = _limits(members, [mark for _, mark in placed], words)
        drawn: list[tuple[str, Artist]] = []
        for subject, part in members:
            across, up = curve(part.values)
            dashes = DASHES[study.drawn.index(subject)]
            (line,) = axes.plot([left, *across], [100, *up], ls=dashes, lw=1.8, label=part.name)
            drawn.append((part.name, line))
            if part.scenarios:
                shaded = axes.fill_between(
                    *band(part), alpha=_BAND, lw=0, label=f"band of {part.name}"
                )
                drawn.append((part.name, shaded))
        sharing = Counter(mark for _, mark in placed)
        for (name, mark), subject in placed.items():
            sharing[mark] -= 1
            if left <= mark.level <= right:
                roles.add(mark.role)
                artists = _draw_mark(axes, mark, study.drawn.index(subject), sharing[mark])
                drawn += [(name, artist) for artist in artists]
        for name, artist in drawn:
            artist.update({"color": colours[name]})
            artist.set_gid(f"curve-{[*colours].index(name)}-{on}{next(serial)}")
        axes.set(xlim=(left, right), ylim=(0, 104), yticks=range(0, 101, 10))
        axes.tick_params(axis="x", pad=7)
        dress(axes, with_unit(words.quantity, unit), words.share)
        if words.dose:
            _total_axis(axes, members)
    keys: list[tuple[Artist, str]] = []
    if named:
        keys += [(Line2D([], [], color=colour), name) for name, colour in colours.items()]
    if study.compares:
        styles = zip(study.drawn, DASHES, strict=False)
        keys += [(Line2D([], [], color=INK, ls=dashes), s.label) for s, dashes in styles]
    if any(part.scenarios for members in groups.values() for _, part in members):
        keys.append((Patch(color=INK, alpha=_BAND, lw=0), "range over the scenarios"))
    for role, (marker, label) in _MARKERS.items():
        if role in roles:
            keys.append((Line2D([], [], color=INK, marker=marker, ls=""), label))
    legend(figure, keys, 5)
    return figure


def curve(values: Array) -> tuple[Array, Array]:
    """Corners of the staircase "so many per cent of the entries are at or above this value".

    A long staircase is sampled evenly along both axes, so that its tails stay exact.
    """
    ascending = np.sort(values[np.isfinite(values)])
    size = ascending.size
    if size <= _POINTS:
        ranks = np.arange(size)
    else:
        by_value = ascending.searchsorted(np.linspace(ascending[0], ascending[-1], _POINTS))
        by_rank = np.linspace(0, size - 1, _POINTS).astype(np.intp)
        ranks = np.unique(np.r_[by_rank, by_value, by_value - 1].clip(0, size - 1))
    above = np.stack([size - ranks, size - ranks - 1], axis=1).reshape(-1)
    return np.repeat(ascending[ranks], 2), 100 * above / max(size, 1)


def band(part: Part) -> tuple[Array, Array, Array]:
    """Values, with the least and the greatest share that reaches each in any scenario."""
    each = [np.sort(whole[part.index]) for whole in (part.whole, *part.scenarios)]
    levels = np.linspace(*extent(each), 2 * _POINTS)
    shares = 100 - 100 * np.array([own.searchsorted(levels) for own in each]) / each[0].size
    return levels, shares.min(axis=0), shares.max(axis=0)


def _total_axis(axes: Axes, members: Shown) -> None:
    """The dose of the whole course along the top, if it differs, and by one factor for all."""
    factor, *others = {subject.plan.to_total for subject, _ in members}
    if factor != 1 and not others:
        subject, part = members[0]
        top = axes.secondary_xaxis(
            "top", (lambda y: np.multiply(y, factor), lambda d: np.divide(d, factor))
        )
        quantity = "Total dose" if subject.plan.rbe == 1 else "Total RBE-weighted dose"
        top.set_xlabel(with_unit(quantity, part.unit), **LITERAL)


def _placed(members: Shown, words: Words) -> dict[tuple[str, Mark], Subject]:
    """Each block's marks, with the first result that has them."""
    placed: dict[tuple[str, Mark], Subject] = {}
    for subject, part in members:
        for mark in marks(part, words)[:_MOST_MARKS]:
            placed.setdefault((part.name, mark), subject)
    return placed


def _limits(members: Shown, marked: list[Mark], words: Words) -> tuple[float, float]:
    """Room for the values and the marks, but not for a mark so far off as to crush the curves."""
    values = (whole[part.index] for _, part in members for whole in (part.whole, *part.scenarios))
    low, high = extent(values, from_zero=words.dose)
    reach = 3 * (high - low)
    met_by_far = {"lower": (low - reach, np.inf), "upper": (-np.inf, high + reach)}
    for mark in marked:
        least, most = met_by_far.get(mark.role, (-np.inf, np.inf))
        if least <= mark.level <= most:
            low, high = min(low, mark.level), max(high, mark.level)
    margin = 0.04 * (high - low)
    return low if words.dose and low == 0 else low - margin, high + margin


def _draw_mark(axes: Axes, mark: Mark, style: int, covered_by: int) -> list[Artist]:
    """A mark grows with the number of others that will lie on top of it."""
    marker, size = _MARKERS[mark.role][0], 10 + 7 * min(covered_by, 2)
    drawn: list[Artist] = [
        *axes.plot(mark.level, mark.percent, marker, ms=size, mec="white", clip_on=False, zorder=4)
    ]
    if (mark.role, mark.percent) in (("lower", 100), ("upper", 0)):  # it holds for every entry
        drawn += axes.plot([mark.level] * 2, [0, 100], ls=DASHES[style], lw=0.8, alpha=0.5)
    return drawn
