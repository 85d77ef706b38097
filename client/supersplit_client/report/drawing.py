"""What all plots share: figures that stay clear of pyplot, and names that stay text."""

import io
import math
import unicodedata
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties for whatever holds a user's name."""

INK = "#30363d"
DASHES = ("-", (0, (5, 2)), (0, (1, 1.4)), (0, (6, 2, 1, 2)), (0, (11, 3)), (0, (3, 1, 1, 1, 1, 1)))
RESULT_COLOURS = ("#1f6fd0", "#e58a00", "#8e44c2", "#00a3b4", "#e0559f", "#5c677d")


class Plot(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure of `count` axes, each `size` inches wide and high, in at most so many columns."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Plot(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def printable(text: str, most: int = 40) -> str:
    """`text` on one line of bounded length, without what no font or encoding can hold."""
    kept = text if len(text) <= most else f"{text[: most * 2 // 3]}…{text[-(most // 3 - 1) :]}"
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in kept)


def with_unit(quantity: str, unit: str | None) -> str:
    return f"{quantity} ({printable(unit)})" if unit else quantity


def dress(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(across, **LITERAL)
    axes.set_ylabel(up, **LITERAL)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#8b949e", alpha=0.25, linewidth=0.6)
    axes.set_axisbelow(True)


def legend(figure: Figure, entries: Sequence[tuple[Artist, str]], columns: int = 4) -> None:
    """A legend below the plots."""
    if not entries:
        return
    # Labels are set afterwards, as matplotlib drops those that begin with an underscore.
    handles = [handle for handle, _ in entries]
    box = figure.legend(
        handles,
        ["-"] * len(entries),
        loc="outside lower center",
        ncols=columns if max(len(label) for _, label in entries) < 24 else (columns + 1) // 2,
        frameon=False,
        handlelength=2.4,
        handletextpad=0.4,
        columnspacing=1.3,
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=printable(label), **LITERAL)
    figure.set_figheight(figure.get_figheight() + 0.22 * math.ceil(len(entries) / columns))
