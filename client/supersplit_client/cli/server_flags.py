"""The flags that name a server, and those that pick out jobs on it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import click

from supersplit_client.client import Client
from supersplit_client.status import STATES
from supersplit_proto.contract import DEFAULT_ADDRESS

F = TypeVar("F", bound=Callable[..., Any])

# By the names of `Client`'s arguments. There is no --token: other users can read a command line.
_FLAGS: dict[str, dict[str, Any]] = {
    "token_file": {"metavar": "FILE", "help": "Holds your token; or set SUPERSPLIT_TOKEN."},
    "tls": {"is_flag": True, "help": "Use TLS, trusting the usual authorities."},
    "tls_ca": {"metavar": "FILE", "help": "Use TLS, trusting this authority."},
    "tls_cert": {"metavar": "FILE", "help": "Your client certificate."},
    "tls_key": {"metavar": "FILE", "help": "Its private key."},
    "insecure": {"is_flag": True, "help": "Allow a token to leave this machine without TLS."},
    "retry_seconds": {
        "type": click.FloatRange(min=0),
        "metavar": "SECONDS",
        "help": "How long to keep trying a server that is out of reach.",
    },
}


def server_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command these flags, and as its first argument a `Client`, which connects lazily."""

    @functools.wraps(command)
    def connected(server: str | None, **arguments: Any) -> Any:
        address = server or click.get_current_context().find_root().params.get("server")
        with Client(address, **{name: arguments.pop(name) for name in _FLAGS}) as client:
            return command(client, **arguments)

    for name, details in reversed(_FLAGS.items()):
        click.option(f"--{name.replace('_', '-')}", **details)(connected)
    where = f"[default: SUPERSPLIT_SERVER, or {DEFAULT_ADDRESS}]"
    return click.option("--server", metavar="HOST:PORT", help=where)(connected)


def filter_flags(command: F) -> F:
    """Give a command the arguments `state` and `labels`."""
    command = click.option(
        "--label",
        "labels",
        metavar="KEY=VALUE",
        multiple=True,
        help="Only jobs with this label. May be repeated.",
    )(command)
    return click.option("--state", type=click.Choice(STATES), help="Only jobs in this state.")(
        command
    )
