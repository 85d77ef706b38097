"""The options as keyword arguments: their types for an editor, and their signature for `help`."""

import inspect
import os
from collections.abc import Mapping, Sequence
from inspect import Parameter
from typing import Any, TypedDict

from numpy.typing import NDArray

from supersplit.core.signatures import F, readable, readable_signature
from supersplit.core.spec import parameters
from supersplit.model.options import Options
from supersplit.model.result import Result
from supersplit.model.schedule import Steps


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


def with_options(function: F) -> F:
    """Show each option, with its type and its default, in place of the function's `**options`.

    A second call changes nothing, since a client's threads may each make the first.
    """
    given = inspect.signature(readable_signature(function))
    shown = [
        p for p in given.parameters.values() if p.name not in ("options", *parameters(Options))
    ]
    for name, (_, default) in parameters(Options).items():
        hint = readable(OptionArguments.__annotations__[name])
        hint = hint if default is None else readable(hint.removesuffix(" | None"))
        shown.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=hint))
    function.__signature__ = given.replace(parameters=shown)  # type: ignore[attr-defined]
    return function
