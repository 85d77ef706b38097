"""`supersplit submit`."""

from typing import Any

import click

from supersplit.core.errors import InputError, within
from supersplit_client.cli.exits import Exit, exit_of_job, gravest
from supersplit_client.cli.jobs import describe, wait_for
from supersplit_client.cli.output import log, say
from supersplit_client.cli.pairs import pairs
from supersplit_client.cli.problem_flags import Changes, option_flags, problem_flags
from supersplit_client.cli.progress import progress_bar
from supersplit_client.cli.server_flags import server_flags
from supersplit_client.client import Client
from supersplit_client.job import Job

_LABEL_LENGTH = 256


@click.command()
@click.argument("problems", metavar="PROBLEM...", nargs=-1, required=True)
@click.option(
    "--request-id",
    metavar="ID",
    help="Makes it safe to run this command again: it then finds the same jobs. Several problems "
    "get ID/1, ID/2 and so on.",
)
@click.option(
    "--label",
    "labels",
    metavar="KEY=VALUE",
    multiple=True,
    help="For list and gather. May be repeated.",
)
@click.option("--wait", is_flag=True, help="Wait for the jobs, and exit with the worst verdict.")
@problem_flags
@option_flags()
@server_flags
def submit(
    client: Client,
    problems: tuple[str, ...],
    request_id: str | None,
    labels: tuple[str, ...],
    wait: bool,
    settings: tuple[str, ...],
    relax: bool,
    **flags: str | None,
) -> Exit:
    """Send problems to a server, and print one job id a line.

    Each --set also becomes a label, and so does the file's name, as "problem", if there are
    several. A matrix that the server holds already is not sent again.
    """
    from supersplit.formats.disk.isolated import shared_child

    if request_id == "":  # most likely an unset shell variable, and retries would double the jobs
        raise InputError("--request-id is empty")
    changes, own_labels = Changes.of(settings, relax, flags), pairs("--label", labels)
    several = len(problems) > 1
    click.get_current_context().with_resource(shared_child())
    if several:
        _check_all(problems, changes)
    jobs = []
    for position, path in enumerate(problems, start=1):
        automatic = changes.settings | ({"problem": path} if several else {})
        job = _send(
            client,
            path,
            changes,
            request_id=f"{request_id}/{position}" if request_id and several else request_id,
            labels={key: _as_label(text) for key, text in automatic.items()} | own_labels,
        )
        say(job.id)
        jobs.append(job)
    return gravest([_finish(job) for job in jobs if wait])


def _as_label(text: str) -> str:
    """A file's name need not be UTF-8, and the user did not ask for this label."""
    return text.encode(errors="backslashreplace").decode()[:_LABEL_LENGTH]


def _check_all(problems: tuple[str, ...], changes: Changes) -> None:
    """So that one bad file does not leave half a batch queued. Together they may not fit memory."""
    with progress_bar("checking") as show:
        for done, path in enumerate(problems):
            show(f"checking {path}", done, len(problems))
            problem = changes.load(path)
            with within(path):
                changes.resolve(problem)


def _send(client: Client, path: str, changes: Changes, **naming: Any) -> Job:
    with progress_bar(f"reading {path}") as show:

        def on_upload(sent: int, total: int) -> None:
            show(f"sending {path}: {sent / 1e6:,.0f} of {total / 1e6:,.0f} MB", sent, total)

        problem = changes.load(path)
        with within(path):
            return client.submit(problem, on_upload=on_upload, **naming, **changes.options)


def _finish(job: Job) -> Exit:
    status = wait_for(job)
    log(f"{job.id}: {describe(status)}")
    return exit_of_job(status)
