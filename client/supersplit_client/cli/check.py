"""`supersplit check`."""

from typing import TYPE_CHECKING, Any

import click
import numpy as np

from supersplit.core.errors import within
from supersplit.core.fields import Array, Tree, Vector, flattened
from supersplit.model.display import counted, number
from supersplit_client.cli.exits import Exit
from supersplit_client.cli.output import say, say_table, to_json
from supersplit_client.cli.problem_flags import Changes, option_flags, problem_flags, read_point
from supersplit_client.cli.summary import say_plan

if TYPE_CHECKING:
    from supersplit.model.model import Placed
    from supersplit.model.problem import Problem


@click.command()
@click.argument("problem")
@click.argument("point", metavar="[X]", required=False)
@problem_flags
@option_flags("tolerance")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(
    problem: str,
    point: str | None,
    settings: tuple[str, ...],
    relax: bool,
    as_json: bool,
    **flags: str | None,
) -> Exit:
    """Validate and summarise a problem, and judge a point.

    X is a file with a vector, or a result folder. The exit status is 3 if the point is not within
    the tolerance.
    """
    changes = Changes.of(settings, relax, flags)
    loaded = changes.load(problem)
    with within(problem):
        tolerance = changes.resolve(loaded).tolerance or 0.0
    rows, columns = loaded.shape
    facts: Tree = {"rows": rows, "columns": columns, "tolerance": tolerance}
    if loaded.plan and loaded.plan.warnings:
        facts["warnings"] = list(loaded.plan.warnings)
    if point is not None:
        facts |= _judge(loaded, _point(loaded, point), tolerance)
    if as_json:
        say(to_json(facts))
    else:
        _say_problem(problem, loaded, facts)
        if point is not None:
            _say_verdict(facts)
    return Exit.SUCCESS if facts.get("feasible", True) else Exit.UNFINISHED


def _point(problem: "Problem", reference: str) -> Array:
    given, size = read_point(reference), problem.shape[1]
    with within(reference):
        x = Vector().check(getattr(given, "x", given))
        return np.full(size, x) if isinstance(x, float) else flattened(x, size, problem.x_shape)


def _judge(problem: "Problem", x: Array, tolerance: float) -> Tree:
    model = problem.model
    with np.errstate(over="ignore", invalid="ignore"):
        y = model.operator.matvec(x)
        proximity, violations = model.proximity(x, y), model.violations(x, y)
        return {
            "feasible": bool(proximity <= tolerance) and model.counts_hold(x, y),
            "proximity": proximity,
            "max_violation": max(violations.values(), default=0.0),
            "violations": violations,
            "objectives": model.values(x, y),
        }


def _say_problem(path: str, problem: "Problem", facts: Tree) -> None:
    say(f"{path} is valid.", bold=True)
    say(f"A is {facts['rows']:,} x {facts['columns']:,}, {_storage(problem)}.")
    say(f"The tolerance is {number(facts['tolerance'])}.")
    if problem.plan:
        say_plan(problem.plan)
    say()
    say_table(
        ("Block", "Space", "Entries", "Grid"),
        [
            (name, region.space, f"{region.size:,}", " x ".join(map(str, region.grid or ())))
            for name, region in problem.regions.items()
        ],
    )
    if sets := list(problem.model.sets()):
        say()
        heads, rows = ["Constraint", "Parameters"], [_row(placed) for placed in sets]
        if "violations" in facts:
            heads += ["Worst violation", "Within tolerance"]
            for row in rows:
                excess = facts["violations"][row[0]]
                row += [number(excess, 3), "yes" if excess <= facts["tolerance"] else "NO"]
        say_table(heads, rows)
    if objectives := problem.model.objectives:
        say()
        heads, rows = ["Objective", "Parameters"], [_row(placed) for placed in objectives]
        if "objectives" in facts:
            heads.append("Value")
            rows = [[*row, number(facts["objectives"][row[0]], 6)] for row in rows]
        say_table(heads, rows)


def _say_verdict(facts: Tree) -> None:
    feasible, near = facts["feasible"], facts["proximity"] <= facts["tolerance"]
    say()
    say(
        f"The point is {'' if feasible else 'not '}feasible: its proximity of "
        f"{number(facts['proximity'], 6)} is {'within' if near else 'above'} the tolerance"
        + (", but it fails a count of voxels or a minimum weight." if near != feasible else "."),
        fg="green" if feasible else "red",
        bold=True,
    )


def _storage(problem: "Problem") -> str:
    from supersplit.operators.deferred import unread
    from supersplit.operators.matrix import Matrix

    operator = problem.operator
    if problem.scenarios:
        return f"in {len(problem.scenarios) + 1} scenarios"
    if not isinstance(operator, Matrix):
        return f"the matrix-free operator {operator.kind}"
    if deferred := unread(operator):  # it may well be larger than this machine
        deferred.source.check(packed_too=True)
        dense, size, dtype = deferred.source.dense, deferred.source.entries, deferred.source.dtype
    else:
        dense, size, dtype = operator.dense, operator.size, operator.matrix.dtype
    return f"{'dense' if dense else 'sparse'}, with {counted(size, 'entry', 'entries')} in {dtype}"


def _row(placed: "Placed[Any]") -> list[str]:
    described = [
        f"{key} {_brief(value)}"
        for key, value in placed.term.outline().items()
        if key not in ("kind", "on", "name") and not (isinstance(value, float) and np.isinf(value))
    ]
    if placed.term.name:  # the usual name says this already
        described.insert(0, f"{placed.term.kind} on {placed.region.name}")
    return [placed.name, ", ".join(described)]


def _brief(value: object) -> str:
    if len(shape := getattr(value, "shape", ())) == 2:  # a matrix, dense or sparse
        return " x ".join(map(str, shape))
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key} {_brief(item)}" for key, item in value.items()) + ")"
    if isinstance(value, np.ndarray):
        return " to ".join(dict.fromkeys(number(v, 6) for v in (value.min(), value.max())))
    return number(value, 6) if isinstance(value, float) else str(value)
