"""Frozen, self-checking parameter sets, and the registries that name them.

Each set, objective, operator and step schedule is a `Spec`. Files, the wire and the command line
know only trees (`Spec.to_tree`, `Registry.build`), so none of them lists kinds or fields.
"""

import dataclasses
import importlib
import threading
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, ClassVar, Generic, Self, TypeVar, get_type_hints

from supersplit.core.errors import InputError, unknown, within
from supersplit.core.fields import Field, Files, Tree, expected
from supersplit.core.signatures import ConstructorSignature


def parameters(cls: type) -> dict[str, tuple[Field, Any]]:
    """Name -> (field, default) of a Spec class. A required one has `dataclasses.MISSING`."""
    return _parameters(cls)


@cache
def _parameters(cls: type) -> dict[str, tuple[Field, Any]]:
    hints = get_type_hints(cls, include_extras=True)
    return {
        declared.name: (hints[declared.name].__metadata__[0], declared.default)
        for declared in dataclasses.fields(cls)
        if isinstance(getattr(hints[declared.name], "__metadata__", [None])[0], Field)
    }


def table(value: object, known: Iterable[str] | None = None) -> Mapping[str, Any]:
    """`value`, which must be a table with no keys but the `known` ones."""
    if not isinstance(value, Mapping):
        raise expected("a table", value)
    if known is not None:
        names = list(known)
        for key in value:
            if key not in names:
                raise unknown("key", key, names)
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.to_tree() if isinstance(value, Spec) else value


@dataclasses.dataclass(frozen=True, eq=False)
class Spec:
    """Base of the frozen dataclasses whose annotated fields are checked on construction."""

    kind: ClassVar[str] = ""
    __signature__ = ConstructorSignature()

    def __post_init__(self) -> None:
        for name, (field, default) in parameters(type(self)).items():
            value = getattr(self, name)
            if value is not None or default is not None:
                with within(name):
                    object.__setattr__(self, name, field.check(value))
        self.validate()

    def validate(self) -> None:
        """Raise InputError if parameters that are valid alone do not fit together."""

    def to_tree(self) -> Tree:
        tree: Tree = {"kind": self.kind} if self.kind else {}
        for name in parameters(type(self)):
            if (value := getattr(self, name)) is not None:
                tree[name] = _plain(value)
        return tree

    @classmethod
    def from_tree(cls, tree: object, files: Files | None = None) -> Self:
        declared = parameters(cls)
        given = table(tree, [*declared, "kind"] if cls.kind else declared)
        arguments = {}
        for name, (field, default) in declared.items():
            if name in given:
                with within(name):
                    arguments[name] = field.read(given[name], files)
            elif default is dataclasses.MISSING:
                raise InputError(f"the key {name!r} is missing")
        return cls(**arguments)


S = TypeVar("S", bound=Spec)
T = TypeVar("T")
C = TypeVar("C", bound=type)


def submodules(package: str) -> None:
    """Import each public module of a package, so that what it registers is registered."""
    import pkgutil

    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"{package}.{module.name}")


class Catalogue(Generic[T]):
    """Entries by name. The modules of `packages` are imported when one is first looked up."""

    def __init__(self, noun: str, *packages: str) -> None:
        self.noun = noun
        self._packages = packages
        self._entries: dict[str, T] = {}
        self._loaded = False
        self._lock = threading.RLock()

    def add(self, name: str, entry: T) -> None:
        self._entries[name] = entry

    def load(self) -> None:
        for package in self._packages:
            submodules(package)

    def entries(self) -> Mapping[str, T]:
        with self._lock:
            if not self._loaded:
                self.load()
                self._loaded = True
        return self._entries

    def __getitem__(self, name: object) -> T:
        entries = self.entries()
        if not isinstance(name, str) or name not in entries:
            raise unknown(self.noun, name, entries)
        return entries[name]


class Registry(Catalogue[type[S]]):
    """A catalogue of Spec classes, by their `kind`."""

    def register(self, cls: C) -> C:
        """Class decorator."""
        self.add(cls.kind, cls)  # type: ignore[attr-defined]
        return cls

    def build(self, tree: object, files: Files | None = None) -> S:
        given = table(tree)
        if "kind" not in given:
            raise InputError(f"the key 'kind' is missing; known: {', '.join(self.entries())}")
        return self[given["kind"]].from_tree(given, files)
