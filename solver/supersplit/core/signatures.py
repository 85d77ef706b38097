"""Signatures as `help` and `inspect.signature` show them: with short types and true defaults."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


class _Text(str):
    """A type's text, which a signature shows with no quotation marks."""

    def __repr__(self) -> str:
        return str(self)


def readable(hint: Any) -> Any:
    """A type without its check, its modules or an array's parameters."""
    if hint is inspect.Parameter.empty:
        return hint
    hint = hint.__origin__ if hasattr(hint, "__metadata__") else hint
    text = hint if isinstance(hint, str) else inspect.formatannotation(hint)
    return _Text(re.sub(r"\b(\w+\.)+", "", re.sub(r"(?<=ndarray)\[.*?dtype\[[^]]*]]", "", text)))


def readable_signature(subject: F) -> F:
    """Decorator of a function, or of a class for its constructor. Calls are not affected."""
    function: Any = subject.__init__ if isinstance(subject, type) else subject  # type: ignore[misc]
    given = inspect.signature(function)
    parameters = [p.replace(annotation=readable(p.annotation)) for p in given.parameters.values()]
    for position, p in enumerate(parameters):
        if repr(p.default) == "<factory>":  # as a dataclass shows a `default_factory`
            field = subject.__dataclass_fields__[p.name]  # type: ignore[attr-defined]
            parameters[position] = p.replace(default=field.default_factory())
    returned = given.empty if isinstance(subject, type) else readable(given.return_annotation)
    function.__signature__ = inspect.Signature(parameters, return_annotation=returned)
    return subject


class ConstructorSignature:
    """The `__signature__` of a base class, which gives each subclass a readable one.

    Of the keyword arguments, the required ones come first, and those that are inherited last.
    """

    def __get__(self, instance: object, cls: Any) -> inspect.Signature:
        if instance is not None:
            raise AttributeError("__signature__")

        def place(p: inspect.Parameter) -> tuple[int, bool, int]:
            if p.kind is not p.KEYWORD_ONLY:
                return p.kind, False, 0
            sharing = sum(p.name in getattr(c, "__dataclass_fields__", ()) for c in cls.__mro__)
            return p.kind, p.default is not p.empty, sharing

        _, *given = inspect.signature(readable_signature(cls).__init__).parameters.values()
        return inspect.Signature(sorted(given, key=place))
