"""The method `auto`: a few features of the problem choose a recipe.

docs/explanation/auto.md has the table.
"""

import math
from dataclasses import replace

import numpy as np

from supersplit.auto.forecast import Forecast
from supersplit.auto.stage import Recipe, Stage
from supersplit.linalg import cost
from supersplit.methods.base import optimizes
from supersplit.model.model import Model, Placed
from supersplit.model.options import Options
from supersplit.objectives.base import Objective
from supersplit.optimizers.interior_point.method import InteriorPoint
from supersplit.optimizers.interior_point.settings import SETTINGS as INTERIOR_POINT
from supersplit.optimizers.multipliers import continuation, newton
from supersplit.optimizers.multipliers.merit import is_kink_on_x
from supersplit.presolve.workspace import bounds_rows, has_only_a_box

_SEARCH_STEPS = 400  # of L-BFGS, after which its slow approach to tight bounds is given up
_OPENING_STEPS = 100  # of L-BFGS, by which it has found most of the active rows and columns
_FIRST_STEPS = 20  # of L-BFGS, by which a point is near enough for a quadratic model
_NEWTON_STEPS = 40  # four times what they usually take
_HALVING = 5  # Newton steps for each halving of the proximity: slower, and an interior point wins
_OPENED = 0.05  # by then the multipliers have their size, and few interior-point steps are left
_PATIENT_STEPS = 2000  # of L-BFGS under constraints, after which splitting does better
_HOPEFUL_STEPS = 500  # of PDHG, by which it has usually met the sets if they can be met
_TRANSIENT = 60  # steps of PDHG, in which its total creeps even where it soon converges
_LAST_RESORT = 1000 * cost.MOMENT  # what a second exact method may cost, if the first was cheaper
_Y_WEIGHT = 30.0  # under a schedule: of y, against the squared norm of a usual column

_FINISH = Stage("newton", steps=_OPENING_STEPS, nearer=_OPENED, halving=_HALVING)
_ADMM = Stage("admm", when="feasible")


def is_scheduled(model: Model, options: Options) -> bool:
    """Whether the user has given the perturbations, so that there is nothing to choose."""
    return options.steps.kind != "auto" and optimizes(model, options)


def scheduled(model: Model) -> Stage:
    weight = _Y_WEIGHT / (float(np.mean(model.operator.column_squares())) or 1.0)
    return Stage("douglas-rachford", overrides={"y_weight": weight, "relaxation": 1.6})


def recipe(model: Model, options: Options, warm: bool = False) -> Recipe:
    """For the presolved model. `warm` says that the first point comes with earlier duals."""
    wanted, operator = optimizes(model, options), model.operator
    model = model if wanted else replace(model, objectives=())
    if not operator.exact_adjoint:
        return Recipe("splitting", "the adjoint is not exact", [Stage("pdhg")])
    costs = Forecast(model, replace(options, method="interior-point", start=None))
    if options.preconditioner == "amg":
        exact = [_interior_point(costs)] * (wanted and costs.is_conic)
        stages = [*exact, Stage("admm", "feasibility", when="infeasible"), *[_ADMM] * wanted]
        return Recipe("multigrid", "it was asked for", stages)
    if not wanted:
        return Recipe("feasibility", "there is no objective", _feasibility(costs))
    if costs.is_quick:
        return Recipe("cone program", "an exact solve is quick", _cone_program(costs, warm))

    objectives = [placed for placed in model.objectives if placed.term.weight]
    kinked = _kinked(model)
    filtered = not operator.stored and operator.y_inverse is not None
    splits = model.is_convex and options.preconditioner in ("auto", "filter")
    if has_only_a_box(model) and not kinked and not (splits and options.preconditioner == "filter"):
        return Recipe("smooth", "the only constraint is a box on x", _smooth(costs, warm))
    if splits and (filtered or any(not p.term.smooth for p in objectives)):
        on_x = any(p.region.space == "x" for p in kinked)
        bounded = bounds_rows(model) and costs.can_factorise
        # A kink can keep more columns off their bounds than a working set holds.
        few = operator.stored and model.x.size <= INTERIOR_POINT.most_columns
        if not ((bounded and not on_x) or ((bounded or few) and costs.on_working_sets)):
            why = "A has a filter" if filtered else "an objective has kinks"
            return Recipe("splitting", why, _splitting(costs))
    if costs.is_conic:
        return Recipe("cone program", "all terms have cone forms", _cone_program(costs, warm))
    return Recipe("multipliers", "no exact method applies", _multipliers(costs, not kinked))


def _interior_point(costs: Forecast) -> Stage:
    return Stage("interior-point", build=lambda: costs.interior_point)


def _searches(costs: Forecast) -> list[Stage]:
    """For a feasible point or a certificate, after L-BFGS has found neither."""
    crowded = costs.model.x.size > INTERIOR_POINT.most_columns and bool(costs.newton < math.inf)
    first = Stage("newton", "feasibility", _NEWTON_STEPS, pays=lambda: costs.prefers_newton)
    stages = [first] * crowded + [Stage("interior-point", "feasibility")] * costs.can_factorise
    return [replace(s, when="infeasible") for s in (*stages, Stage("admm", "feasibility"))]


def _library(costs: Forecast, first: bool) -> list[Stage]:
    """Before `interior-point` if it is foretold to be cheaper, and else in case that fails."""
    if not costs.is_conic:
        return []

    def pays() -> bool:
        cheaper = costs.library(costs.exact) < math.inf
        return cheaper if first else not cheaper and costs.library(_LAST_RESORT) < math.inf

    forms = (placed.term.conic(placed.region.size) for placed in costs.model.terms)
    return [Stage("highs" if all(f and f.is_linear for f in forms) else "clarabel", pays=pays)]


def _feasibility(costs: Forecast) -> list[Stage]:
    first = Stage("lbfgs", "feasibility", _SEARCH_STEPS)
    if costs.is_quick:
        return [replace(first, steps=2 * _FIRST_STEPS), *_library(costs, True), *_searches(costs)]
    return [replace(first, outbid=lambda n: costs.exact_within(n * costs.step)), *_searches(costs)]


def _cone_program(costs: Forecast, warm: bool) -> list[Stage]:
    exact, search = _interior_point(costs), Stage("lbfgs", "feasibility", _SEARCH_STEPS)
    *searches, last_search = _searches(costs)
    if costs.on_working_sets:
        all_rows = replace(
            exact,
            build=lambda: InteriorPoint(costs.model, costs.options, all_rows=True),
            pays=lambda: costs.interior_point.full_cost(_LAST_RESORT / 10) < math.inf,
        )
        opening = [search, *searches, *_opening(costs, with_newton=True)]
        first = replace(_FINISH, steps=_NEWTON_STEPS) if _newton_finishes(costs) else exact
        return [*[first] * warm, *opening, exact, all_rows, last_search, _ADMM]
    # A feasible point, in case a limit comes, is worth as much as one step.
    search = replace(search, steps=min(costs.interior_point.step_cost / costs.step, _SEARCH_STEPS))
    exactly = [*_library(costs, True), exact, *searches, *_library(costs, False)]
    # With no curvature, the inner solves grow much harder toward the end than is foretold.
    worth = _PATIENT_STEPS * (0.5 if costs.interior_point.program.is_linear else 2)
    cheap = Stage("lbfgs", steps=costs.exact / costs.step, when="feasible")
    return [search, *[cheap] * bool(cheap.steps > worth), *exactly, last_search, _ADMM]


def _kinked(model: Model) -> list[Placed[Objective]]:
    """The objectives whose kinks the method of multipliers must smooth."""
    return [p for p in model.objectives if p.term.weight and not (p.term.smooth or is_kink_on_x(p))]


def _newton_finishes(costs: Forecast) -> bool:
    """It does with curved objectives that have no kinks, unless the bounds are very tight."""
    terms = [placed.term for placed in costs.model.objectives if placed.term.weight]
    curved = any(term.smooth and not term.is_linear for term in terms)
    return curved and not _kinked(costs.model) and costs.newton < math.inf


def _opening(costs: Forecast, with_newton: bool) -> list[Stage]:
    """Find the active rows and columns cheaply, and a feasible point near them for a limit.

    Newton steps that cannot finish still pay where there are too many columns to choose among.
    """
    stages = [Stage("lbfgs", steps=_OPENING_STEPS)]
    most = INTERIOR_POINT.most_columns if _kinked(costs.model) else newton.SETTINGS.crowded
    if with_newton and _newton_finishes(costs):
        stages = [Stage("lbfgs", steps=2 * _FIRST_STEPS), _FINISH]
    elif with_newton and costs.newton < math.inf and costs.model.x.size > most:
        stages.append(Stage("newton", steps=_NEWTON_STEPS, nearer=_OPENED))
    return [*stages, Stage("lbfgs", "feasibility", _OPENING_STEPS)]


def _smooth(costs: Forecast, warm: bool) -> list[Stage]:
    def outbid(steps: float) -> bool:
        return costs.newton <= steps * costs.step or costs.exact_within(steps * costs.step)

    cheap = [Stage("lbfgs", fewest=_FIRST_STEPS, outbid=outbid, conclusive=True)]
    if costs.newton < math.inf and not costs.model.is_convex:  # a lower minimum is worth any cost
        cheap = [Stage("lbfgs", steps=_FIRST_STEPS)]
        cheap += [Stage("continuation", steps=continuation.STEPS)] * continuation.helps(costs.model)
    if warm:
        cheap = [replace(cheap[0], pays=lambda: costs.newton > _OPENING_STEPS * costs.step)]
    second_order = [
        Stage("newton", steps=_NEWTON_STEPS, pays=lambda: costs.prefers_newton),
        replace(_interior_point(costs), pays=lambda: costs.is_conic),
    ]
    last = Stage("lbfgs", when="feasible", conclusive=True)
    return [Stage("lbfgs", "feasibility", _SEARCH_STEPS), *cheap, *second_order, last, _ADMM]


def _splitting(costs: Forecast) -> list[Stage]:
    pdhg = Stage("pdhg", fewest=_TRANSIENT, outbid=lambda n: costs.exact_within(n * costs.step))
    searches = [Stage("lbfgs", "feasibility", _SEARCH_STEPS, "infeasible"), *_searches(costs)]
    opening = [
        replace(stage, pays=lambda: costs.on_working_sets)
        for stage in _opening(costs, with_newton=True)
    ]
    exact = replace(_interior_point(costs), pays=lambda: costs.is_conic)
    resumed = Stage("pdhg", when="feasible", pays=lambda: costs.on_working_sets)  # they overflowed
    first, again = replace(pdhg, unmet=_HOPEFUL_STEPS), replace(pdhg, when="just feasible")
    return [first, *searches, again, *opening, exact, resumed, _ADMM]


def _multipliers(costs: Forecast, smooth: bool) -> list[Stage]:
    """Newton steps follow the opening, unless all the patient steps of L-BFGS would cost less."""
    patient = Stage("lbfgs", steps=_PATIENT_STEPS, conclusive=True)
    pays = costs.model.is_convex and costs.newton <= _PATIENT_STEPS * costs.step
    quick = costs.newton <= 10 * cost.MOMENT
    stages = [Stage("lbfgs", steps=2 * _FIRST_STEPS)] * (not quick)
    stages += [Stage("newton", steps=_OPENING_STEPS), Stage("lbfgs", "feasibility", _OPENING_STEPS)]
    stages = stages if pays else _opening(costs, with_newton=False) * smooth
    lowering = [replace(stage, when="feasible") for stage in stages + [patient] * smooth]
    return [Stage("lbfgs", "feasibility", _SEARCH_STEPS), *_searches(costs), *lowering, _ADMM]
