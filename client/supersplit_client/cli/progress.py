"""A progress bar on standard error, if that is a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from supersplit_client.cli.output import printable


class Show(Protocol):
    def __call__(self, text: str, done: float = 0, total: float | None = None) -> None:
        """With no `total` the bar pulses: nobody knows how many iterations a start will take."""


def on_terminal() -> bool:
    # While a bar shows, rich stands in for the stream, and its older releases deny the terminal.
    stream = getattr(sys.stderr, "rich_proxied_file", sys.stderr)
    return stream is not None and stream.isatty()


@contextmanager
def progress_bar(text: str) -> Iterator[Show]:
    """The bar leaves no trace. Print no result while it shows."""
    if not on_terminal():
        yield lambda text, done=0, total=None: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
    from rich.table import Column

    words = Column(no_wrap=True, overflow="ellipsis", ratio=1)
    with Progress(
        BarColumn(bar_width=16),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False, table_column=words),
        console=Console(stderr=True),
        expand=True,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    ) as bar:
        task = bar.add_task(printable(text), total=None)

        def show(text: str, done: float = 0, total: float | None = None) -> None:
            bar.update(task, description=printable(text), completed=done, total=total)

        yield show
