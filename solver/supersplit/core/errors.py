"""The exceptions, and helpers that make their message name the cause."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A problem, an option or a file is not valid. The message names the place and the cause.

    It is the one exception for bad input, and a `ValueError`.

    Examples
    --------
    >>> try:
    ...     ss.Problem(np.array([[1, np.nan]]))
    ... except ss.InputError as error:
    ...     print(error)
    operator: matrix: the entry at row 0, column 1 is NaN
    """


class BreakdownError(ArithmeticError):
    """An algorithm cannot go on. The run ends as `stalled`, with this message among its notes."""


@contextmanager
def within(place: object) -> Iterator[None]:
    """Prefix the message of any InputError raised inside with a file or field name."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise


def unknown(what: str, given: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest one."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(given)[:80], names, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"known: {', '.join(names) or 'none'}"
    return InputError(f"unknown {what} {str(given)[:80]!r}; {hint}")
