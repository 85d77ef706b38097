"""`solve`, the one entry function."""

from collections.abc import Callable
from typing import Any

from supersplit.driver import Hooks, Progress, Solver
from supersplit.fields import expected
from supersplit.options import Options
from supersplit.problem import Problem
from supersplit.result import Result


def solve(
    problem: Problem, *, callback: Callable[[Progress], object] | None = None, **options: Any
) -> Result:
    """Solve a problem. `options` override the problem's own; see `Options`.

    `callback` sees each iterate, and stops the run by returning True.

    Raises:
        InputError: if an option is invalid, or the method cannot take this problem.
    """
    if not isinstance(problem, Problem):
        raise expected("a Problem", problem)
    solver = Solver(problem, Options.merged(problem.options, options))
    return solver.result([solver.run(i, Hooks(callback)) for i in range(solver.options.starts)])
