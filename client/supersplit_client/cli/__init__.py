"""The `supersplit` command.

A command imports the solver only when it runs, so that `--help` and `status` start at once.
"""

from supersplit_client.cli.app import main

__all__ = ["main"]
