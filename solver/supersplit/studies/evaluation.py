"""The result of a point that was found elsewhere."""

import time
from dataclasses import replace

import numpy as np

from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.result import History, Result, Run
from supersplit.model.start import WarmStart
from supersplit.run.driver import Outcome
from supersplit.run.solver import Solver


def evaluated(problem: Problem, options: Options) -> Result:
    """That of `options.start`, which is neither clipped nor rounded."""
    solver, start, began = Solver(problem, options), options.start, time.perf_counter()
    x = np.full(problem.shape[1], start.x if isinstance(start, WarmStart) else start, np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        point = solver.setup.judge.measure(x)
        violations = problem.model.violations(x, point.y)
    run = Run(
        status="feasible" if point.feasible else "unfinished",
        reason="evaluated",
        proximity=point.proximity,
        max_violation=max(violations.values(), default=0.0),
        objectives=point.objectives,
        iterations=0,
        cg_iterations=0,
        products=1,
        seconds=time.perf_counter() - began,
        total=point.total,
    )
    curves = {name: np.array([value]) for name, value in point.objectives.items()}
    history = History(np.zeros(1), np.array([run.seconds]), np.array([run.proximity]), curves)
    result = solver.result([Outcome(run, x, point.y, violations, history, {}, [], None)])
    # Notes on convergence do not apply where nothing was solved.
    return replace(result, notes=tuple(n for n in result.notes if not n.startswith("Not convex")))
