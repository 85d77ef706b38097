"""Changes single values of a problem file, addressed by dotted keys."""

from collections.abc import Mapping
from typing import Any

from supersplit.core.errors import InputError, within
from supersplit.core.fields import Tree
from supersplit.core.spec import parameters
from supersplit.formats.disk.naming import listing
from supersplit.model.options import Options

_LISTS = ("constraint", "objective")


def overridden(tree: Tree, overrides: Mapping[str, Any]) -> Tree:
    """A copy of `tree` with each key set, in order. A value of None removes the key.

    An item of a list is reached by its position, counted from 1 as in messages, and a constraint
    or an objective also by its name or its `kind:on` label.
    """
    for key, value in overrides.items():
        with within(f"override {key!r}"):
            if not isinstance(key, str) or "" in key.split("."):
                raise InputError("expected a dotted key, such as constraint.2.upper")
            tree = _changed(tree, key.split("."), value, "")
    return tree


def _changed(node: Any, parts: list[str], value: Any, own: str) -> Any:
    if not parts:
        return value
    if isinstance(node, list):
        items = list(node)
        position, rest = _item(items, parts, own)
        if value is None and not rest:
            del items[position]
        else:
            items[position] = _changed(items[position], rest, value, f"{own} {position + 1}")
        return items
    if isinstance(node, str):  # the short forms: a schedule by its kind, data by its file
        node = {"kind" if own == "steps" else "file": node}
    if not isinstance(node, Mapping):
        raise InputError(f"{own} is a single value, so has no {parts[0]!r}")
    key, rest = _longest(parts, list(node)) or (parts[0], parts[1:])
    if value is None and (not rest or key not in node):
        if key not in node:
            raise InputError(f"there is no {key!r} to remove")
        return {name: entry for name, entry in node.items() if name != key}
    if key not in node and own == "blocks" and rest:
        raise InputError(f"there is no block {key!r}; the file has {listing(node) or 'none'}")
    if key not in node and not own and key in parameters(Options):
        raise InputError(f"that is an option, so its key is solve.{'.'.join(parts)}")
    absent: Any = [] if not own and key in _LISTS else {}
    return {**node, key: _changed(node.get(key, absent), rest, value, key)}


def _longest(parts: list[str], names: list[str]) -> tuple[str, list[str]] | None:
    """The longest name that the key begins with, and the rest of the key. Names may hold dots."""
    for count in range(len(parts), 0, -1):
        if (name := ".".join(parts[:count])) in names:
            return name, parts[count:]
    return None


def _item(items: list[Any], parts: list[str], own: str) -> tuple[int, list[str]]:
    if parts[0].isdecimal() and 1 <= int(parts[0]) <= len(items):
        return int(parts[0]) - 1, parts[1:]
    tables = [item if isinstance(item, Mapping) else {} for item in items]
    labels = [f"{t.get('kind')}:{t['on']}" if "on" in t else "" for t in tables]
    names = [str(t.get("name", label)) for t, label in zip(tables, labels, strict=True)]
    numbered = [  # as results name terms whose labels repeat
        f"{name}#{names[:i].count(name) + 1}" for i, name in enumerate(names)
    ]
    for candidates in (names, labels, numbered):
        if found := _longest(parts, candidates):
            matches = [i for i, name in enumerate(candidates) if name == found[0]]
            if len(matches) > 1:
                positions = " and ".join(str(i + 1) for i in matches)
                raise InputError(f"{found[0]!r} fits {own} {positions}; give the position")
            return matches[0], found[1]
    known = f"give a position from 1 to {len(items)}" if items else "the file has none"
    named = f", or one of {listing(filter(None, names))}" if any(names) else ""
    raise InputError(f"there is no {own} {parts[0]!r}; {known}{named}")
