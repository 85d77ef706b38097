"""The flags that change a problem and its options. The latter are generated from `Options`."""

import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, get_type_hints

import click

from supersplit.core.errors import InputError, within
from supersplit.core.fields import Choice, Field, Flag, Integer, Number, Several, Text
from supersplit.core.spec import parameters
from supersplit.model.options import Options
from supersplit.model.start import FirstPoint
from supersplit_client.cli.pairs import pairs

if TYPE_CHECKING:
    from supersplit.model.problem import Problem

F = TypeVar("F", bound=Callable[..., Any])

# In a table, a bare word after = or : is text; shells eat quotes. Quoted text is passed over.
_TABLE_PART = re.compile(r"""("[^"]*"|'[^']*')|[=:](?:\s*(?!(?:true|false|inf)\b)([a-z][\w-]*))?""")


def parsed(text: str) -> Any:
    """A number, a boolean, a list or an inline table, as in TOML or JSON. Else the text itself."""
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    source = text.strip()
    if source.startswith("{"):
        source = _TABLE_PART.sub(lambda m: m[1] or (f'="{m[2]}"' if m[2] else "="), source)
    if source.startswith(("{", "[", '"', "'")) or source in ("true", "false"):
        try:
            return tomllib.loads(f"value = {source}")["value"]
        except (ValueError, RecursionError):
            raise InputError(f"cannot read {text[:80]!r} as a TOML value") from None
    return text


def read_point(text: str) -> Any:
    """The vector in a file, the result in a folder, or the number or list that is written out."""
    from supersplit import load_result
    from supersplit.formats.arrays.references import read_vector

    if os.path.isdir(text):
        return load_result(text)
    value = text if os.path.exists(text) else parsed(text)
    return read_vector(value) if isinstance(value, str | dict) else value


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _form(field: Field) -> tuple[str, Callable[[Any], Any]]:
    """How help shows a flag's value, and how the value is read."""
    if isinstance(field, Choice):
        return "|".join(field.choices), str
    forms: dict[type, tuple[str, Callable[[Any], Any]]] = {
        Text: ("NAME", str),
        Flag: ("true|false", parsed),
        Integer: ("N", parsed),
        Number: ("NUMBER", parsed),
        Several: ("NAME", list),
        FirstPoint: ("FILE|DIR", read_point),
    }
    return forms.get(type(field), ("KIND|TABLE", parsed))


def option_flags(*names: str) -> Callable[[F], F]:
    """Give a command a flag for each of these options, or for all. They arrive as text."""
    hints = get_type_hints(Options, include_extras=True)

    def decorate(command: F) -> F:
        for name, (field, default) in reversed(parameters(Options).items()):
            if name in names or not names:
                shown = getattr(default, "kind", default)
                shown = str(shown).lower() if shown is True else shown
                text = hints[name].__metadata__[1] + (f"  [default: {shown}]" if shown else "")
                form: Any = {"metavar": _form(field)[0], "multiple": isinstance(field, Several)}
                command = click.option(_flag(name), help=text, **form)(command)
        return command

    return decorate


def problem_flags(command: F) -> F:
    """Give a command the arguments `settings` and `relax`."""
    command = click.option(
        "--relax", is_flag=True, help="Take an MPS or LP file's integer variables as continuous."
    )(command)
    return click.option(
        "--set",
        "settings",
        metavar="KEY=VALUE",
        multiple=True,
        help="Replace a value of the problem file, as in constraint.box:core.upper=28.5 or "
        "constraint.3.upper=28.5. May be repeated.",
    )(command)


@dataclass(frozen=True)
class Changes:
    """What the flags lay over a problem file."""

    settings: dict[str, str]
    relax: bool
    options: dict[str, Any]

    @classmethod
    def of(cls, settings: Iterable[str], relax: bool, flags: Mapping[str, Any]) -> "Changes":
        """Checks what it can, so that a mistyped flag is found before a large matrix is read."""
        options = {}
        for name, text in flags.items():
            if text not in (None, ()):
                field = parameters(Options)[name][0]
                with within(_flag(name)):
                    value = options[name] = _form(field)[1](text)
                    if not isinstance(value, dict) or "kind" in value:  # else the file has the rest
                        field.check(value)
        given = pairs("--set", settings)
        for key, text in given.items():
            if not text.strip():  # most likely an unset shell variable
                raise InputError(f"--set {key}: the value is missing")
        return cls(given, relax, options)

    def load(self, path: str) -> "Problem":
        from supersplit import load

        overrides = {}
        for key, text in self.settings.items():
            with within(f"--set {key}"):
                overrides[key] = parsed(text)
        return load(path, overrides, relax=self.relax)

    def resolve(self, problem: "Problem") -> Options:
        """The options that a solve would use. Raises InputError if they do not fit the problem."""
        from supersplit.run.defaults import resolve

        return resolve(problem, Options.merged(problem.options, self.options))
