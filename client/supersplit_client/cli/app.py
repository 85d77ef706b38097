"""Finds the command, runs it, and turns what goes wrong into a message and an exit status."""

import io
import logging
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from supersplit.core.errors import InputError, unknown
from supersplit_client.cli.exits import Exit, exit_of_error
from supersplit_client.cli.output import log
from supersplit_client.errors import ServiceError

_SECTIONS = {
    "On this machine": {
        "example": "files:example",
        "import": "files:import_",
        "check": "check:check",
        "solve": "solve:solve",
        "front": "front:front",
        "evaluate": "evaluate:evaluate",
        "report": "files:report",
        "export": "files:export",
    },
    "On a server": {
        "submit": "submit:submit",
        "status": "jobs:status",
        "watch": "jobs:watch",
        "result": "jobs:result",
        "list": "jobs:list_",
        "gather": "gather:gather",
        "cancel": "jobs:cancel",
        "delete": "jobs:delete",
    },
}
_COMMANDS = {name: place for section in _SECTIONS.values() for name, place in section.items()}


def _load(name: str) -> click.Command:
    command: click.Command = pkgutil.resolve_name(f"{__package__}.{_COMMANDS[name]}")
    return command


class _Commands(click.Group):
    """Imports only the command that is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS and not ctx.resilient_parsing:
            ctx.fail(str(unknown("command", cmd_name, _COMMANDS)))
        return _load(cmd_name) if cmd_name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name, _load(name).get_short_help_str(80)) for name in names])

    def invoke(self, ctx: click.Context) -> NoReturn:
        try:
            ctx.exit(super().invoke(ctx) or Exit.SUCCESS)
        except BrokenPipeError:
            raise  # click ends quietly, as `supersplit list | head` expects
        except KeyboardInterrupt:
            ctx.exit(Exit.INTERRUPTED)
        except (InputError, ServiceError, OSError, MemoryError) as error:
            cause = "out of memory" if isinstance(error, MemoryError) else str(error)
            log(f"error: {cause}")
            ctx.exit(exit_of_error(error))


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 success (for a result: feasible), 1 internal failure, 2 bad input, "
    "3 unfinished, 4 infeasible, 5 server unreachable or refusing.",
)
@click.version_option(package_name="supersplit", message="%(prog)s %(version)s")
@click.option("--server", metavar="HOST:PORT", help="As the same flag after a command.")
def supersplit(server: str | None) -> None:
    """Find x in C with Ax in Q, and lower objectives on either.

    \b
    To begin:
      supersplit example planning plan
      supersplit solve plan/problem.toml --out result
      supersplit report result
    """


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _show_warning(record.getMessage())


_WARNINGS = _Warnings(logging.WARNING)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    log(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, and exit."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    logging.getLogger("supersplit").addHandler(_WARNINGS)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        supersplit.main(arguments, prog_name="supersplit")
