"""A front on a server: the client chooses each round's weights, and its plans are jobs."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

from supersplit.core.fields import expected
from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.result import Result
from supersplit.studies.front import Front, Subproblem
from supersplit_client.errors import ServiceError
from supersplit_client.job import Job
from supersplit_proto.contract import Reason


def trace(
    send: Callable[..., Job],
    problem: Problem,
    between: Sequence[str],
    points: int,
    request_id: str | None,
    labels: Mapping[str, str] | None,
    options: dict[str, Any],
) -> list[Result]:
    """`send` is a client's `submit`."""
    if not isinstance(problem, Problem):
        raise expected("a Problem", problem)
    front = Front(problem, between, points, Options.merged(problem.options, options))
    numbers = count(1)
    causes: list[BaseException] = []  # of a front that ends early

    def submit(subproblem: Subproblem) -> Job:
        name = request_id and f"{request_id}/{next(numbers)}"
        own = options | subproblem.options
        while True:
            job = send(subproblem.problem(problem), request_id=name, labels=labels, **own)
            if not name or job.status().state != "cancelled":
                return job
            name += "+"  # an earlier run of the script was cancelled here

    def fetch(job: Job) -> Result | None:
        try:
            return job.result()
        except ServiceError as error:
            if error.reason not in (Reason.NO_RESULT, Reason.JOB_NOT_FOUND):
                raise
            causes.append(error)
            return None

    def solve_all(subproblems: list[Subproblem]) -> tuple[list[Result], bool]:
        """Once a job is cancelled or deleted, the others are stopped with what they have."""
        jobs: list[Job] = []
        results: list[Result | None] = []
        try:
            jobs.extend(map(submit, subproblems))
            for job in jobs:
                results.append(result := fetch(job))
                if result is None or result.reason == "cancelled":
                    break
            else:
                return list(filter(None, results)), False
        except KeyboardInterrupt as interrupt:
            causes.append(interrupt)
        for job in (rest := jobs[len(results) :]):
            with suppress(ServiceError):
                job.cancel()
        return list(filter(None, [*results, *map(fetch, rest)])), True

    try:
        return front.trace(solve_all)
    except KeyboardInterrupt as interrupt:  # as it is, too, if there was no plan yet
        raise (causes[0] if causes else interrupt) from None
