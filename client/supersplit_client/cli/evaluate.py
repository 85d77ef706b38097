"""`supersplit evaluate`."""

import click

import supersplit
from supersplit.core.errors import within
from supersplit_client.cli.exits import Exit, exit_of_verdict
from supersplit_client.cli.problem_flags import Changes, option_flags, problem_flags, read_point
from supersplit_client.cli.summary import check_out, deliver, summarise


@click.command()
@click.argument("problem")
@click.argument("point", metavar="X")
@click.option("--out", metavar="DIR", help="Save the result in this folder, for a report.")
@problem_flags
@option_flags("tolerance")
def evaluate(
    problem: str,
    point: str,
    out: str | None,
    settings: tuple[str, ...],
    relax: bool,
    **flags: str | None,
) -> Exit:
    """Score a plan that was made elsewhere.

    X is a file with a vector, or a result folder. It is taken exactly as it is. The exit status is
    3 if it misses a constraint.
    """
    if out is not None:
        check_out(out)
    changes = Changes.of(settings, relax, flags)
    loaded, x = changes.load(problem), read_point(point)
    with within(problem):
        tolerance = changes.resolve(loaded).tolerance
    with within(point):
        result = supersplit.evaluate(loaded, x, tolerance=tolerance)
    if out is not None:
        return deliver(result, out)
    summarise(result)
    return exit_of_verdict(result.status)
