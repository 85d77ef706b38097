"""Pictures of x, y and blocks: heat maps where there is a grid, and profiles elsewhere."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from supersplit.core.errors import InputError, within
from supersplit.core.fields import Array, Integer
from supersplit.model.plan import Ruler
from supersplit_client.report.anatomy import FAINTEST, WASH, Plane
from supersplit_client.report.bounds import entry_bounds
from supersplit_client.report.drawing import (
    INK,
    LITERAL,
    RESULT_COLOURS,
    dress,
    legend,
    panels,
    printable,
    with_unit,
)
from supersplit_client.report.grids import Grid, Mask, extent, occupied
from supersplit_client.report.study import Part, Shown, Study

_MOST_POINTS = 5000
_MOST_EDGES = 50_000  # a block more ragged than this has no outline to speak of
_MOST_ELONGATED = 4
_FADED = 24


def palette(name: str) -> Colormap:
    """Turbo fades to black at its foot here, so that no dose is told from a low one."""
    colours = matplotlib.colormaps[name](np.linspace(0, 1, 256))
    if name == "turbo":
        colours[:_FADED, :3] *= np.linspace(0.25, 1, _FADED)[:, None]
    return ListedColormap(colours, name)


def heat_maps(
    study: Study, shown: Shown, axis: int | None = None, index: int | None = None
) -> Figure:
    """One slice of each part, side by side and on one colour scale."""
    parts = [part for _, part in shown]
    if len({(part.space, part.unit) for part in parts}) > 1:
        raise InputError(f"{parts[0].name} differs in its unit; plot these results one by one")
    figure, all_axes = panels(len(parts), 3, (5.6 if len(parts) == 1 else 4.4, 4.2))
    scale = _scale(study, parts)
    colours = study.colours(parts[0].space)
    keys: dict[str, Artist] = {}
    for axes, (subject, part) in zip(all_axes, shown, strict=True):
        grid = Grid.of(subject, part, colours)
        plane, cell = _slice(grid, axis, index)
        title = ", ".join([printable(subject.label)] * study.compares + _place(grid, plane, cell))
        axes.set_title(title, fontsize="medium", **LITERAL)
        keys |= _draw_slice(axes, grid, plane, cell, scale, colours)
    _colour_bar(study, all_axes, scale, parts[0])
    legend(figure, [(handle, label) for label, handle in keys.items()])
    return figure


def _draw_slice(
    axes: Axes,
    grid: Grid,
    plane: Plane,
    cell: tuple[int, ...],
    scale: ScalarMappable,
    colours: dict[str, str],
) -> dict[str, Artist]:
    """Draw the plane through `cell`. Returns what a legend should explain."""
    free = (plane.down, plane.across)
    rulers = [grid.anatomy.rulers[i] if grid.anatomy else Ruler(str(grid.axes[i])) for i in free]
    down, across = (ruler.at for ruler in rulers)

    def cut(array: Any, at: Sequence[int] = cell) -> Any:
        flat = array[tuple(slice(None) if i in free else index for i, index in enumerate(at))]
        return flat if plane.down < plane.across else flat.T

    rows, columns = (occupied([grid])[i] for i in free)
    values = cut(grid.values)
    image = _image(axes, values, scale, 1 if grid.anatomy else len(rows) / len(columns))
    box = (across(-0.5), across(values.shape[1] - 0.5), down(values.shape[0] - 0.5), down(-0.5))
    image.set_extent(box)
    if behind := grid.ct([range(length) for length in grid.values.shape]):
        greys = cut(behind[0], [at * n + n // 2 for at, n in zip(cell, behind[1], strict=True)])
        axes.imshow(greys, "gray", vmin=0, vmax=255, extent=box, zorder=-1)
        image.set_alpha(np.where(np.asarray(scale.norm(values)) < FAINTEST, 0, WASH))
    keys: dict[str, Artist] = {}
    casing = [withStroke(linewidth=3.2, foreground="white", capstyle="projecting")]
    for name, mask in grid.masks.items():
        if 0 < (edges := _edges(cut(mask))).shape[1] <= 3 * _MOST_EDGES:
            line = across(edges[0]), down(edges[1])
            axes.plot(*line, color=colours[name], linewidth=1.9, path_effects=casing)
            keys[name] = Line2D([], [], color=colours[name])
    if (beyond := np.nonzero(cut(grid.beyond)))[0].size:
        dots = across(beyond[1]), down(beyond[0])
        (keys["beyond a bound"],) = axes.plot(*dots, "o", ms=3, color="white", mec=INK, mew=0.6)
    axes.set_xlim(*sorted(across(np.array([columns[0] - 0.5, columns[-1] + 0.5]))))
    ends = down(np.array([rows[0] - 0.5, rows[-1] + 0.5]))
    axes.set_ylim(*sorted(ends, reverse=rulers[0].name != "z"))
    label = "{} (mm)" if grid.anatomy else "Axis {}"
    axes.set(ylabel=label.format(rulers[0].name), xlabel=label.format(rulers[1].name))
    return {name: keys[name] for name in [*colours, *keys] if name in keys}


def tiles(study: Study, shown: Shown) -> Figure:
    """Two-dimensional blocks, such as fluence maps, on one colour scale."""
    columns = min(len(shown), 7)
    figure, all_axes = panels(len(shown), columns, (min(10 / columns, 3.4), 11 / max(columns, 4)))
    scale = _scale(study, [part for _, part in shown])
    for axes, (subject, part) in zip(all_axes, shown, strict=True):
        values = part.on_grid(part.values, np.nan)
        _image(axes, values, scale, values.shape[0] / values.shape[1])
        lines = [subject.label] * study.compares + [part.name]
        title = "\n".join(printable(line, 18) for line in lines)
        axes.set_title(title, fontsize="small", **LITERAL)
        axes.set(xticks=[], yticks=[])
    _colour_bar(study, all_axes, scale, shown[0][1])
    return figure


def profiles(study: Study, shown: Shown) -> Figure:
    """Entries against their index, with the bounds that are near enough to be seen."""
    figure, all_axes = panels(len(shown), 1, (10, 2.6 if len(shown) == 1 else 2.0))
    keys: dict[str, Artist] = {}
    for axes, (subject, part) in zip(all_axes, shown, strict=True):
        colour = RESULT_COLOURS[study.drawn.index(subject)]
        keys |= _draw_profile(axes, part.values, *entry_bounds(subject, part), colour)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        quantity = with_unit(study.words(part.space).quantity, part.unit)
        dress(axes, f"Index in {printable(part.name)}", quantity)
        if study.compares:
            axes.set_title(printable(subject.label), loc="left", fontsize="medium", **LITERAL)
    legend(figure, [(handle, label) for label, handle in keys.items()])
    return figure


def _draw_profile(
    axes: Axes, values: Array, lower: Array, upper: Array, colour: str
) -> dict[str, Artist]:
    """Dots; or, for more entries than dots can show, a band from the least to the greatest."""
    starts = np.unique(np.linspace(0, values.size, _MOST_POINTS, endpoint=False).astype(int))
    edges = np.append(starts, values.size) - 0.5
    if starts.size == values.size:
        axes.plot(values, "o", color=colour, markersize=3.5 if values.size < 150 else 1.8, zorder=3)
    else:
        least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        axes.stairs(most, edges, baseline=least, fill=True, color=colour, linewidth=0.8)
    axes.use_sticky_edges = False
    axes.set_ylim(axes.get_ylim())
    lower, upper = np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts)
    keys: dict[str, Artist] = {}
    for label, bound, applies, shade in (
        ("lower bound", lower, lower != upper, "#0f8a4c"),
        ("upper bound", upper, lower != upper, "#d62839"),
        ("required value", upper, lower == upper, INK),
    ):
        if (at := np.flatnonzero(applies & np.isfinite(bound))).size:
            keys[label] = axes.hlines(bound[at], edges[at], edges[at + 1], shade, linewidth=1.2)
            _widen(axes, bound[at])
    return keys


def _widen(axes: Axes, levels: Array) -> None:
    """Take in the levels that are near the values, without letting far ones flatten them."""
    low, high = axes.get_ylim()
    reach = high - low
    near = levels[(levels > low - reach) & (levels < high + reach)]
    if near.size:
        axes.set_ylim(min(low, near.min() - reach / 25), max(high, near.max() + reach / 25))


def _slice(grid: Grid, axis: int | None, index: int | None) -> tuple[Plane, tuple[int, ...]]:
    """The plane across `axis`, or else the main one, and a cell in it."""
    plane, cell = grid.planes()[0], list(grid.focus())
    if plane.through is None:
        if axis is not None or index is not None:
            raise InputError("axis and index choose a slice, but this grid is a single plane")
        return plane, tuple(cell)
    if axis is not None and axis not in grid.axes:
        raise InputError(f"axis: expected one of {', '.join(map(str, grid.axes))}, got {axis!r}")
    through = plane.through if axis is None else grid.axes.index(axis)
    if index is not None:
        with within("index"):
            cell[through] = Integer(most=grid.values.shape[through] - 1).check(index)
    return next((other for other in grid.planes() if other.through == through), plane), tuple(cell)


def _place(grid: Grid, plane: Plane, cell: tuple[int, ...]) -> list[str]:
    """Where a slice lies, in words."""
    fixed = [i for i in range(len(cell)) if i not in (plane.down, plane.across)]
    if grid.anatomy is None:
        return [f"slice {cell[i]} of axis {grid.axes[i]}" for i in fixed]
    rulers = grid.anatomy.rulers
    return [plane.name, *(f"{rulers[i].name} = {rulers[i].at(cell[i]):.4g} mm" for i in fixed)]


def _scale(study: Study, parts: Sequence[Part]) -> ScalarMappable:
    norm = Normalize(*extent((part.values for part in parts), from_zero=study.dose))
    return ScalarMappable(norm, palette(study.words(parts[0].space).palette))


def _image(axes: Axes, values: Array, scale: ScalarMappable, elongation: float) -> AxesImage:
    square_cells = 1 / _MOST_ELONGATED <= elongation <= _MOST_ELONGATED
    aspect = 1.0 if square_cells else 0.5 / elongation
    image = axes.imshow(values, scale.get_cmap(), aspect=aspect, interpolation="nearest")
    image.set_norm(scale.norm)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    return image


def _colour_bar(study: Study, beside: list[Axes], scale: ScalarMappable, part: Part) -> None:
    bar = beside[0].figure.colorbar(scale, ax=beside, shrink=0.8, pad=0.02)
    bar.set_label(with_unit(study.words(part.space).quantity, part.unit), **LITERAL)


def _edges(mask: Mask) -> Array:
    """The cell edges around a mask, as the x and y of one line that NaNs break up."""
    padded = np.pad(mask, 1)
    segments = []
    for axis, step in ((0, (1, 0)), (1, (0, 1))):
        down, across = np.nonzero(np.diff(padded, axis=axis))
        start = np.stack([across - step[0], down - step[1]], axis=1) - 0.5
        segments.append(np.stack([start, start + step, start * np.nan], axis=1))
    return np.concatenate(segments).reshape(-1, 2).T
