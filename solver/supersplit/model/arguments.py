"""The options as keyword arguments: their types for an editor, and their text for `help`."""

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar, get_type_hints

from numpy.typing import NDArray

from supersplit.core.fields import Choice
from supersplit.core.signatures import readable
from supersplit.core.spec import parameters
from supersplit.model.options import Options
from supersplit.model.result import Result
from supersplit.model.schedule import Steps

F = TypeVar("F", bound=Callable[..., Any])

_WIDTH = 88  # `help` indents it further


class OptionArguments(TypedDict, total=False):
    """What each field of `Options` may be given as. None leaves it as the problem has it."""

    method: str | None
    steps: str | Mapping[str, Any] | Steps | None
    tolerance: float | None
    gap: float | None
    max_iterations: int | None
    min_iterations: int | None
    time_limit: float | None
    loosen: str | Sequence[str] | None
    slack: float | None
    start: float | Sequence[float] | NDArray[Any] | Result | str | os.PathLike[str] | None
    starts: int | None
    seed: int | None
    shards: int | None
    libraries: bool | None
    preconditioner: str | None
    y_weight: float | None
    relaxation: float | None
    order: str | None
    groups: int | None


def with_options_listed(function: F) -> F:
    """Add a section on each option, with its type, its default and its help, to the docstring."""
    hints, types = get_type_hints(Options, include_extras=True), get_type_hints(OptionArguments)
    lines = [inspect.getdoc(function) or "", "", "Options:"]
    for name, (field, default) in parameters(Options).items():
        kind = readable(types.get(name, hints[name])).removesuffix(" | None")
        if isinstance(field, Choice):
            kind = " | ".join(map(repr, field.choices))
        stated = "" if default is None else f", by default {default!r}"
        text = f"{name} ({kind}){stated}: {hints[name].__metadata__[1]}"
        lines += textwrap.wrap(text, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
    function.__doc__ = "\n".join(lines)
    return function
