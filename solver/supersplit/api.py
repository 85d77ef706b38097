"""The entry functions: `solve`, `front` for a series of plans, and `evaluate`."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from supersplit.core.errors import InputError, within
from supersplit.core.fields import expected
from supersplit.core.signatures import readable_signature
from supersplit.model.arguments import OptionArguments, with_options
from supersplit.model.options import Options
from supersplit.model.problem import Problem
from supersplit.model.result import Result
from supersplit.operators.deferred import read_all
from supersplit.parallel.checkpoints import CheckpointFolder
from supersplit.parallel.cluster import local_cluster, worker_count
from supersplit.parallel.multistart import run_starts
from supersplit.parallel.shards.scope import notes_on, sharded, wanted_shards
from supersplit.parallel.signals import gentle_interrupt
from supersplit.run.defaults import resolve
from supersplit.run.driver import Progress
from supersplit.studies.evaluation import evaluated
from supersplit.studies.front import Front
from supersplit.studies.rounds import Rounds, remove_checkpoints
from supersplit.studies.study import solver_for

if TYPE_CHECKING:
    from supersplit.parallel.cluster import Scheduler


@with_options
def solve(
    problem: Problem,
    *,
    callback: Callable[[Progress], object] | None = None,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **options: Unpack[OptionArguments],
) -> Result:
    """Find a point that meets a problem's constraints, and lower its objectives::

        minimise  Σ weight · f(z)    subject to  x in C  and  y = A x in Q

    The parameters from `method` on are the options. They have the same names in a problem file's
    [solve] table, as flags and on the wire. One that is left out, or None, has the value in the
    problem's `options`, or else its default. A limit, Ctrl-C or the callback ends a run early, with
    the answer so far.

    Parameters
    ----------
    problem : Problem
        What to solve.
    callback : callable, optional
        Is called in this thread with a `Progress` for each iterate, and ends all starts by
        returning True. Of a start on a worker it sees a few iterates a second, and the last.
    workers : int, optional
        How many local processes share several starts: at most, and by default, one for each core.
        With 1 they run in this process, one after another.
    scheduler : str, path, distributed.Client or cluster, optional
        Runs the starts on your own dask cluster instead: a scheduler's address or file, a client,
        or a cluster object such as `SLURMCluster`. With `shards`, its workers hold the rows of A,
        and the starts run here.
    checkpoint : str or path, optional
        A folder in which the starts save their state as they go.
    resume : bool, default False
        Go on from `checkpoint`, if anything is saved there.
    method : str or CustomMethod, default "auto"
        "auto" chooses among the optimizers, and `Result.choices` lists those that it ran. They
        minimise the total, and have multipliers. Name one to run it alone::

            lbfgs           the method of multipliers, with projected L-BFGS steps
            newton          the same, with projected Newton steps
            continuation    newton, whose first steps vary the shares of dose-volume objectives
            interior-point  Mehrotra's predictor and corrector
            admm            restarted Douglas-Rachford splitting
            pdhg            the primal-dual hybrid gradient method; the adjoint may be inexact
            highs           the dual simplex method of HiGHS
            clarabel        Clarabel's interior-point method

        "lbfgs", "admm" and "pdhg" need only products with A. The others need its entries, so A
        must be stored or small enough to write out. "highs" needs a linear program.
        "interior-point" and "clarabel" need a cone program, in which every term has a linear,
        quadratic or second-order cone form.

        A basic algorithm seeks a feasible point, and is perturbed toward a lower total as `steps`
        says. It proves nothing. "superiorized" is the one that needs no tuning. The others are
        "alternating", "douglas-rachford", "cq", "cq-adaptive", "sequential", "simultaneous",
        "string-averaged", "block-iterative", "kaczmarz" (or "art"), "ams", "arm", "art3+",
        "cimmino", "sart", "drop", "extrapolated-landweber", "adaptive-landweber", "em", and a
        `CustomMethod`.
    steps : str or dict, default "auto"
        The sizes of a basic algorithm's perturbations: a kind, or a table with `kind` and its
        parameters. "auto" finds them by itself. With "none", any method leaves the objectives out.
        The schedules are "geometric", "restarted", "adaptive" and "adaptive-restarted". The
        optimizers take no schedule, and with one the method "auto" is a weighted
        "douglas-rachford".
    tolerance : float, optional
        The proximity, dist(x, C) + dist(A x, Q), that counts as feasible, in your units. The
        default comes from the data, and is usually 1e-5 times the median size of the bounds on y.
    gap : float, default 0.001
        The share of the total by which it may exceed the bound, in [0, 1).
    max_iterations : int, default 100000
        The most iterations of each start.
    min_iterations : int, default 0
        The iterations that a basic algorithm takes even if it is feasible sooner.
    time_limit : float, optional
        The most seconds of each start, its setup included.
    loosen : str or list of str, optional
        The names of constraints that give way if not all can be met. x then meets the others, and
        the largest violation among these is as small as can be found, so their units should agree.
        The objectives are lowered in the little room that is left. The status is still that of
        the problem as stated, and `Result.levels` has the violation that was reached.
    slack : float, default 0.03
        The share by which a level of a wish list may worsen for later ones; see `Objective`. A
        slack below `gap` counts as `gap`.
    start : float, array, Result, str or path, optional
        The first point of the first start. With neither this nor `seed`, it is the point of the
        box on x that is nearest to the origin.

        A `Result`, or its folder, makes a warm start. Bounds, weights and terms may have changed,
        but not the length of x. If there is one start, the multipliers and subgradients are
        matched to the terms by name, and those that no longer fit are passed over. The answer is
        judged like any other, so on a convex problem a poor start costs only time.
    starts : int, default 1
        The number of independent starts. Several run on dask, and the best is returned.
    seed : int, optional
        Of the random starts. It is 0 if there are several. A random start depends on the seed and
        its own number alone. It is uniform in the box on x or, where that is open, over a width at
        which A x is about as large as the bounds on y.

        On a problem that is not convex, "auto" and "superiorized" keep the point nearest to the
        origin as the first of several starts. If every entry of x has a lower bound and no upper
        one, each other start is a few steps downhill from there, along randomly scaled gradients.
    shards : int, optional
        The number of dask workers over which the rows of A are split.
    libraries : bool, default True
        Whether "auto" may hand a program to HiGHS or Clarabel.
    preconditioner : str, default "auto"
        For the conjugate gradients of the inner solves: "none", "jacobi", "filter", "amg" or
        "cholesky". If you name one, every inner solve uses it, and the method "auto" leaves out
        the optimizers that factorise in other ways. "amg" is used or refused, never passed over.
    y_weight : float, optional
        For "alternating" and "douglas-rachford": the weight of y against x in the projection onto
        {A x = y}. It is above 0, and 1 unless given. A method refuses this option and the next
        three if it does not take them. "auto" and the optimizers take none of them.
    relaxation : float, optional
        The factor on a basic algorithm's step, in (0, 2]. Convergence needs less than 2. Unless
        given it is 1, or 1.6 for "douglas-rachford".
    order : str, optional
        The order of a basic algorithm's rows, sets or blocks: "cyclic" unless given, "symmetric"
        for there and back, or "random", which follows `seed`.
    groups : int, optional
        The number of blocks or strings of consecutive rows in a basic algorithm. Unless given it
        is 1, or 4 for "block-iterative" and "string-averaged".

    Returns
    -------
    Result
        The point, its `status`, and the `reason` why the run stopped.

    Raises
    ------
    InputError
        If an option is invalid, the method cannot take this problem, or the checkpoint is that of
        another problem.
    ConnectionError
        If the scheduler cannot be reached, or its workers finish no start.

    Notes
    -----
    When a run stops depends on the method and on `steps`:

    - "auto" and the optimizers stop within the `gap` of a bound, with a certificate or a ray, or
      when they can get no further. They return the best feasible point, or else the nearest.
    - A basic algorithm with `steps="auto"` stops when more perturbations gain too little, and
      returns likewise. With a `Denoiser`, and for "em" with a level, the next rule holds instead.
    - Under a schedule, a run stops at its first feasible iterate, and returns its last.
    - With `steps="none"`, or with no objectives, every method stops at its first feasible point.

    Only "auto" and the optimizers can end `infeasible`, and not under a schedule. A method that you
    name ends as `stalled` once x has not moved in 200 iterations.

    The first solve compiles kernels, which are cached beside the package or in the user's cache
    folder. Where neither is writable, set `NUMBA_CACHE_DIR`, or each process compiles them again.

    Examples
    --------
    The least a + 2b with a + b ≥ 10 and a ≤ 4:

    >>> rows = ss.Box([10, -np.inf], [np.inf, 4], on="y", name="rows")
    >>> problem = ss.Problem([[1, 1], [1, 0]], [rows], [ss.Linear([1, 2], on="x")])
    >>> result = ss.solve(problem, gap=1e-6)
    >>> result.status, result.reason, result.x.round(2)
    ('feasible', 'converged', array([4., 6.]))

    A start from that result has nothing left to do:

    >>> ss.solve(problem, start=result).iterations
    0
    """
    resolved = _resolved(problem, options, callback, checkpoint, resume)
    with _placed(problem, resolved, workers, scheduler) as (placed, workers, scheduler):
        solver = solver_for(placed, resolved)
        folder = CheckpointFolder(checkpoint, solver, resume) if checkpoint else None
        result = run_starts(solver, callback, workers, scheduler, folder)
        return replace(result, notes=(*result.notes, *notes_on(placed)))


@with_options
def front(
    problem: Problem,
    between: Sequence[str],
    points: int = 9,
    *,
    callback: Callable[[Progress], object] | None = None,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    **options: Unpack[OptionArguments],
) -> list[Result]:
    """Well-spread plans that trade two objectives f₁ and f₂ off. Each has its own weights in::

        minimise  w₁ f₁ + w₂ f₂ + the other objectives,    subject to the constraints

    None is better than another in all of these. The weights are in each plan's `outline`, and its
    `total`, `bound` and `gap` are those of that sum. Priorities and goals are set aside.

    Any other objectives keep their weights. Your problem as it stands is then one of the plans, if
    there are more than two. Before it f₂ has less than its weight, and after it f₁. Where the two
    conflict more with the others than with each other, a plan can be worse than its neighbour in
    both, and better only in the others.

    The other parameters and the errors are those of `solve`, but `loosen` is refused. Limits hold
    for each plan. The plans are solved in this process unless `workers` or a `scheduler` is given,
    and the front is the same either way.

    Parameters
    ----------
    problem : Problem
        With at least two objectives.
    between : list of str
        The names of f₁ and f₂.
    points : int, default 9
        The number of plans, at least 2.

    Returns
    -------
    list of Result
        From the best in f₁ to the best in f₂. There are fewer than `points` if the run is cancelled
        or the objectives hardly conflict, and a weighted sum finds no plan where a front is not
        convex. If the problem is infeasible or unbounded, there is just one, which says so.

    Examples
    --------
    >>> aims = [ss.SquaredDeviation(d, on="y", name=f"near {d}") for d in (1, 5)]
    >>> plans = ss.front(ss.Problem([[1.0]], objectives=aims), ["near 1", "near 5"], points=3)
    >>> np.round([plan.y[0] for plan in plans])
    array([1., 3., 5.])
    """
    resolved = _resolved(problem, options, callback, checkpoint, resume)
    plans = Front(problem, between, points, resolved)
    folder = Path(checkpoint) if checkpoint else None
    if workers is not None and scheduler is not None:
        raise InputError("give either workers or scheduler, not both")
    if folder and not resume:
        remove_checkpoints(folder)
    with ExitStack() as stack:
        stack.enter_context(gentle_interrupt())
        placing = _placed(problem, resolved, workers, scheduler)
        placed, workers, scheduler = stack.enter_context(placing)
        if workers is not None and (count := worker_count(workers)) > 1:
            scheduler = stack.enter_context(local_cluster(count))
        return plans.trace(Rounds(placed, resolved, callback, scheduler, folder))


@readable_signature
def evaluate(problem: Problem, x: Any, *, tolerance: float | None = None) -> Result:
    """Score a point that was found elsewhere, such as another program's plan, exactly as it is.

    Parameters
    ----------
    problem : Problem
        What the point is judged by.
    x : array, Result, str or path
        The point, flat or in the shape of its grid; or a result, or its folder.
    tolerance : float, optional
        As for `solve`.

    Returns
    -------
    Result
        Its status is `feasible` or `unfinished`, and its reason is `evaluated`. It has the
        violations, objectives, criteria and scenarios of x, so it can be reported and compared
        like any other.

    Raises
    ------
    InputError
        If x does not fit the problem.

    Examples
    --------
    >>> problem = ss.Problem([[1, 2]], [ss.Box(upper=4, on="y")], [ss.Mean(on="x")])
    >>> scored = ss.evaluate(problem, [1, 2])
    >>> scored.status, scored.violations, scored.objectives
    ('unfinished', {'box:y': 1.0}, {'mean:x': 1.5})
    """
    if x is None:
        raise expected("a vector as x", x)
    try:
        options = _resolved(problem, {"start": x, "tolerance": tolerance}, None, None, False)
    except InputError as error:
        raise InputError(re.sub("^start:", "x:", str(error))) from None
    with _placed(problem, options, None, None) as (placed, _, _):
        return evaluated(placed, options)


def _resolved(
    problem: Problem, options: Mapping[str, Any], callback: object, checkpoint: object, resume: bool
) -> Options:
    if not isinstance(problem, Problem):
        raise expected("a Problem", problem)
    if callback is not None and not callable(callback):
        raise expected("a function as the callback", callback)
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise expected("a folder as the checkpoint", checkpoint)
    if resume and not checkpoint:
        raise InputError("resume: needs a checkpoint folder")
    return resolve(problem, Options.merged(problem.options, options))


@contextmanager
def _placed(
    problem: Problem, options: Options, workers: int | None, scheduler: "Scheduler | None"
) -> Iterator[tuple[Problem, int | None, "Scheduler | None"]]:
    """The problem with A loaded, here or on shards; and where its starts then run."""
    if shards := wanted_shards(options):
        if workers not in (None, 1):
            raise InputError("give either workers or shards, not both")
        with sharded(problem, shards, scheduler) as split:
            yield split, 1, None
    else:
        with within("operator"):
            read_all(problem.model.operator)  # before the clock of a start runs
        yield problem, workers, scheduler
