"""The method `auto`: which methods run, in which order, and for how long. It does not iterate."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from supersplit.core.fields import NO_BOUND
from supersplit.linalg import entries
from supersplit.methods.base import optimizes
from supersplit.model.model import Model
from supersplit.model.options import Options
from supersplit.optimizers.interior_point.method import can_factorise, is_sparse
from supersplit.optimizers.newton.continuation import has_quotas
from supersplit.optimizers.newton.settings import SETTINGS as NEWTON
from supersplit.presolve.program import not_conic

_LIBRARY_ENTRIES = 300_000  # beyond, or with fuller rows, our dense factors beat sparse ones
_LIBRARY_ROW = 30
_LIBRARY_DENSE = 20_000  # entries, up to which they are quicker however full the rows are
_READ_OUT = 1000  # products that reading the entries out of an operator may take
_FEWEST_STEPS = 50  # of L-BFGS, before anything is factorised
_SEARCH_STEPS = 400  # of L-BFGS, after which its slow approach to tight bounds is given up
_OPENING_STEPS = 100  # of L-BFGS, by which it has found most of the active rows and columns
_FIRST_STEPS = 20  # of L-BFGS, by which the dose is near enough for a quadratic model
_NEWTON_STEPS = 40  # they take about ten where the diagonal Hessian is the true one
_OPENED = 0.05  # by then the multipliers have their size, and few interior-point steps are left
_QUOTA_STEPS = NEWTON.quota_steps * len(NEWTON.quotas)
_PATIENT_STEPS = 2000  # of L-BFGS under constraints, after which splitting does better
_HOPEFUL_STEPS = 500  # of PDHG, by which it has usually met the sets if they can be met
_Y_WEIGHT = 30.0  # under a schedule: of y, against the squared norm of a usual column


@dataclass(frozen=True)
class Stage:
    """One method's turn. It ends early once the judge has a verdict.

    In the feasibility phase the objectives are left out, and a feasible point ends the stage.
    `when` says whether the stage needs a feasible point to have been found, or none.
    A nonconvex problem's run ends where a `conclusive` stage comes to rest at a feasible point.
    A stage also ends once its proximity is under the share `nearer` of its highest.
    """

    method: str
    phase: Literal["feasibility", "optimality"] = "optimality"
    steps: float = math.inf
    when: Literal["always", "feasible", "infeasible"] = "always"
    conclusive: bool = False
    nearer: float = 0.0
    overrides: dict[str, Any] = field(default_factory=dict)

    def options(self, options: Options) -> Options:
        steps = "none" if self.phase == "feasibility" else options.steps
        return replace(options, method=self.method, steps=steps, start=None, **self.overrides)  # type: ignore[arg-type]


def is_scheduled(model: Model, options: Options) -> bool:
    """Whether the user has given the perturbations, so that there is nothing to choose."""
    return options.steps.kind != "auto" and optimizes(model, options)


def scheduled(model: Model) -> Stage:
    weight = _Y_WEIGHT / (float(np.mean(model.operator.column_squares())) or 1.0)
    return Stage("douglas-rachford", overrides={"y_weight": weight, "relaxation": 1.6})


def stages(model: Model, options: Options, warm: bool = False) -> list[Stage]:
    """For the presolved model. docs/auto.md has the same as a table.

    `warm` says that the first point comes with the duals of an earlier solve.
    """
    wanted = optimizes(model, options)
    model = model if wanted else replace(model, objectives=())
    operator = model.operator
    if not operator.exact_adjoint:
        return [Stage("pdhg")]
    readable = operator.stored or min(operator.shape) <= _READ_OUT
    direct = readable and options.preconditioner == "auto"
    factor = direct and can_factorise(model)
    conic = factor and not not_conic(model)  # asked last: a large problem's cones take much memory
    small = factor and is_sparse(model)
    smooth = all(placed.term.smooth for placed in model.objectives)
    lone = _has_only_a_box(model)

    searches = [Stage("interior-point", "feasibility", when="infeasible")] if factor else []
    if factor and not small and model.x.size > NEWTON.crowded:
        searches.insert(0, Stage("newton", "feasibility", _NEWTON_STEPS, "infeasible"))

    plan = [Stage("lbfgs", "feasibility", _FEWEST_STEPS if small and conic else _SEARCH_STEPS)]
    if options.libraries and direct and _suits_a_library(model) and not not_conic(model):
        plan.append(Stage("highs" if _is_linear(model) else "clarabel"))
    if wanted and factor and smooth and lone and not (small and conic):
        plan += [] if warm else [Stage("lbfgs", steps=_FIRST_STEPS)]
        plan += (
            [Stage("continuation", steps=_QUOTA_STEPS)] if has_quotas(model) and not warm else []
        )
        plan.append(Stage("newton", steps=_NEWTON_STEPS))
    elif wanted and conic and not small:
        plan = [Stage("interior-point")] * warm + plan + searches + _opening(model, newton=True)
        searches = []
    if wanted and conic:
        plan.append(Stage("interior-point"))
    plan += [*searches, Stage("admm", "feasibility", when="infeasible")]
    if wanted and not conic and _suits_pdhg(model, options):
        before = [replace(stage, when="infeasible") for stage in plan]
        plan = [Stage("pdhg", steps=_HOPEFUL_STEPS), *before, Stage("pdhg", when="feasible")]
    if wanted and smooth and (lone or not conic):
        if not lone:
            plan += [replace(stage, when="feasible") for stage in _opening(model, newton=False)]
        steps = math.inf if lone else _PATIENT_STEPS
        plan.append(Stage("lbfgs", steps=steps, when="feasible", conclusive=True))
    if wanted:
        plan.append(Stage("admm", when="feasible"))
    return plan


def _opening(model: Model, newton: bool) -> list[Stage]:
    """Find the active rows and columns cheaply, and a feasible point near them for a limit.

    Newton steps pay if the objectives are curved, or there are too many columns to choose among.
    """
    curved = any(p.term.smooth and not p.term.is_linear for p in model.objectives if p.term.weight)
    plan = [Stage("lbfgs", steps=_OPENING_STEPS)]
    if newton and (curved or model.x.size > NEWTON.crowded):
        plan = [Stage("lbfgs", steps=2 * _FIRST_STEPS)] if curved else plan
        plan.append(Stage("newton", steps=_NEWTON_STEPS, nearer=_OPENED))
    return [*plan, Stage("lbfgs", "feasibility", _OPENING_STEPS)]


def _has_only_a_box(model: Model) -> bool:
    """On x, and no other constraint."""
    bounded = (model.y.lower > -NO_BOUND).any() or (model.y.upper < NO_BOUND).any()
    return not (bounded or model.x.others or model.y.others)


def _suits_a_library(model: Model) -> bool:
    count, longer = entries.count(model.operator), max(model.operator.shape)
    return count <= min(_LIBRARY_ENTRIES, max(_LIBRARY_ROW * longer, _LIBRARY_DENSE))


def _suits_pdhg(model: Model, options: Options) -> bool:
    """Without a filter, L-BFGS does better on smooth objectives."""
    if model.operator.stored or options.preconditioner not in ("auto", "filter"):
        return False
    convex = all(placed.term.is_convex for placed in model.terms)
    smooth = all(placed.term.smooth for placed in model.objectives)
    return convex and (model.operator.y_inverse is not None or not smooth)


def _is_linear(model: Model) -> bool:
    forms = [placed.term.conic(placed.region.size) for placed in model.terms]
    return all(form and form.is_linear for form in forms)
