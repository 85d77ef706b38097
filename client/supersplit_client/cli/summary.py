"""What becomes of a result: it is saved, and summarised in the terminal."""

import shlex
import tempfile
from collections.abc import Mapping
from pathlib import Path

from supersplit.core.errors import InputError
from supersplit.model import display
from supersplit.model.plan import Plan
from supersplit.model.prices import prices
from supersplit.model.result import Result
from supersplit_client.cli.exits import Exit, exit_of_verdict
from supersplit_client.cli.output import say, say_table

MOST_ROWS = 20
_MOST_PRICES = 5
COLOURS = {"feasible": "green", "infeasible": "red", "unfinished": "yellow"}


def check_out(folder: str) -> None:
    """Find out before the work, not after it, that its result cannot be written."""
    from supersplit.formats.native.result_folder import check_writable

    if not folder:
        raise InputError("--out: the folder's name is empty")
    check_writable(folder)


def save(result: Result, folder: str) -> None:
    """If the folder has gone bad, save elsewhere."""
    try:
        result.save(folder)
    except InputError as error:
        try:
            result.save(rescue := Path(tempfile.mkdtemp(prefix="supersplit-result-")))
        except (InputError, OSError):
            raise error from None
        raise InputError(f"{error}; the result is in {rescue} instead") from None


def deliver(result: Result, folder: str) -> Exit:
    """Save first, because printing can fail too."""
    save(result, folder)
    summarise(result)
    say()
    say(f"Saved in {folder}. For pictures: supersplit report {shlex.quote(folder)}")
    return exit_of_verdict(result.status)


def summarise(result: Result) -> None:
    say(display.verdict(result), fg=COLOURS[result.status], bold=True)
    if optimality := display.optimality(result):
        say(optimality)
    feasible = sum(run.status == "feasible" for run in result.runs)
    among = f"; {feasible:,} ended feasible" if len(result.runs) > 1 else ""
    say(f"It took {display.cost(result)}{among}.")
    if spread := display.spread(result):
        say(spread)
    say_plan(Plan.of(result.outline))
    if result.levels:
        say()
        say_table(display.LEVEL_HEADS, display.level_rows(result), MOST_ROWS)
    if criteria := result.criteria:
        say()
        say_table(*display.criteria_table(result), len(criteria))
    _say_figures(("Constraint", "Worst violation"), _largest_first(result.violations), 3)
    _say_figures(("Objective", "Value"), result.objectives, 6)
    _say_figures(display.PRICE_HEADS, prices(result), 3, _MOST_PRICES)
    if result.certificate:
        say()
        shares = [(name, f"{share:.1%}") for name, share in display.conflicts(result).items()]
        say_table(("In conflict", "Share"), shares, MOST_ROWS)
    remarks = {"Notes": display.notes(result), "What to try next": display.advice(result)}
    for title, lines in remarks.items():
        if lines:
            say()
            say(title, bold=True)
            for line in lines:
                say(f"- {line}")


def say_plan(plan: Plan) -> None:
    if course := display.course(plan):
        say(course)
    for warning in display.warnings(plan):
        say(warning, fg="yellow", bold=True)


def _largest_first(values: Mapping[str, float]) -> Mapping[str, float]:
    """In the problem's order if all will be shown."""
    if len(values) <= MOST_ROWS:
        return values
    return dict(sorted(values.items(), key=lambda item: -item[1]))


def _say_figures(
    heads: tuple[str, str], values: Mapping[str, float], digits: int, most: int = MOST_ROWS
) -> None:
    if values:
        say()
        rows = [(name, display.number(value, digits)) for name, value in values.items()]
        say_table(heads, rows, most)
