"""Choosing one of the arrays, or one of the columns, that a file holds."""

from collections.abc import Iterable

from supersplit.core.errors import InputError

_SHOWN = 60


def listing(names: Iterable[str]) -> str:
    listed = [repr(name[:80]) for name in names]
    more = f" and {len(listed) - _SHOWN} more" if len(listed) > _SHOWN else ""
    return ", ".join(listed[:_SHOWN]) + more


def choose(names: Iterable[str], name: str | None) -> str:
    """`name` if the file has it, or the file's only array if no name is given."""
    known = list(names)
    if not known:
        raise InputError("holds no array of numbers")
    if name is None and len(known) > 1:
        raise InputError(f"holds several arrays; choose one with `name`: {listing(known)}")
    if name is not None and name not in known:
        raise InputError(f"has no array named {name!r}; it has {listing(known)}")
    return known[0] if name is None else name
