"""Plain text for people and JSON for programs. Results go to stdout, all else to stderr."""

import json
import math
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import click


def printable(text: str) -> str:
    """`text` on one line, with nothing in it that a terminal would obey."""
    unsafe = ("Cc", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in text)


def say(text: str = "", **style: Any) -> None:
    """Print one line of the command's result. A style shows only on a terminal."""
    click.secho(printable(text), **style) if style else click.echo(printable(text))


def log(text: str) -> None:
    click.echo("\n".join(map(printable, text.split("\n"))), err=True)


def say_table(heads: Sequence[str], rows: Iterable[Sequence[str]], most: int | None = None) -> None:
    """Aligned columns that are never cut, so that ids can be copied. Past `most`, rows are."""
    listed = list(rows)
    lines = [[printable(cell) for cell in row] for row in (heads, *listed[:most])]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for position, line in enumerate(lines):
        text = "  ".join(map(str.ljust, line, widths)).rstrip()
        say(text) if position else say(text, bold=True)
    if hidden := len(listed) + 1 - len(lines):
        say(f"and {hidden:,} more")


def to_json(value: Any) -> str:
    """One line of strict JSON. That has no infinity, so the text "inf" stands for it."""

    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: strict(entry) for key, entry in item.items()}
        if isinstance(item, list):
            return [strict(entry) for entry in item]
        return str(item) if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(strict(value), allow_nan=False)


def figures(iteration: int, proximity: float, objectives: dict[str, float]) -> str:
    """An iterate in one phrase."""
    values = (f"{name} {value:.6g}" for name, value in objectives.items())
    return ", ".join([f"iteration {iteration:,}", f"proximity {proximity:.3g}", *values])
