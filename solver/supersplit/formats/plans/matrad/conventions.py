"""What the numbers of a workspace mean. matRad and pyRadPlan write one layout, and differ here."""

import math
from dataclasses import dataclass
from typing import Any

from supersplit.core.errors import InputError
from supersplit.core.fields import Tree
from supersplit.formats.arrays.matlab import flat, number, struct
from supersplit.formats.plans.planning import Case

PROGRAMS = ("matrad", "pyradplan")
PYRADPLAN_FIELDS = ("physicalDoseVar", "quantities")
"""Fields of `dij` that only pyRadPlan writes."""

_USUAL_RBE = 1.1  # what matRad's constant model takes if it is given none
_NO_MODELS = ("", "none", "matRad_EmptyBiologicalModel")
_CONSTANT_MODELS = ("constRBE", "const", "matRad_ConstantRBE")


@dataclass(frozen=True)
class Conventions:
    """A dose in `cst` is `fractions` times `rbe` times the physical dose that the matrix gives."""

    pyradplan: bool
    fractions: int = 1
    rbe: float = 1.0

    @property
    def program(self) -> str:
        return "pyRadPlan" if self.pyradplan else "matRad"

    @property
    def divisor(self) -> float:
        return self.fractions * self.rbe


def is_pyradplan(workspace: Tree) -> bool:
    """`pln` and the objectives go before `dij`, which may have been made for the other program."""
    plan = struct(workspace.get("pln"))
    goals = (item for item in flat(workspace["cst"]) if isinstance(item, dict))
    if "prescribedDose" in plan or any(isinstance(goal.get("parameters"), str) for goal in goals):
        return True
    return not plan and any(name in struct(workspace["dij"]) for name in PYRADPLAN_FIELDS)


def read_conventions(workspace: Tree, pyradplan: bool, case: Case) -> Conventions:
    """Also says in the case's notes and its plan what they are."""
    plan, dij = struct(workspace.get("pln")), struct(workspace["dij"])
    if "numOfFractions" in plan:
        count = number(plan["numOfFractions"])
        if not (1 <= count < math.inf and count.is_integer()):
            raise InputError("pln.numOfFractions is not a positive whole number")
        case.plan |= {"fractions": int(count), "per_fraction": not pyradplan}
    if pyradplan:
        case.notes.append(
            "Fractions: x, y and all doses here are for the WHOLE COURSE, as in pyRadPlan's "
            "optimizer, which does not divide by the fractions."
        )
        if not number(struct(plan.get("propOpt")).get("convert_dose_objectives"), 1):
            case.warnings.append(
                "pln turns convert_dose_objectives off, so an objective may be on another "
                "quantity, such as LET x dose. pyRadPlan does not save which. All objectives are "
                "applied to PHYSICAL dose here: delete those that are not meant for it."
            )
        elif _text(plan.get("radiationMode")) == "carbon":
            _warn_of_biology("RBExDose, as pyRadPlan does for carbon", case)
        return Conventions(True)
    if fractions := case.plan.get("fractions"):
        case.notes.append(
            f"Fractions: {fractions}. x, y and all doses here are PER FRACTION, as in matRad's "
            f"optimizer: the totals of cst are divided by {fractions}."
        )
    else:
        case.notes.append(
            "Fractions: the workspace has no pln.numOfFractions. Doses here are the totals of cst, "
            "and x gives the whole course: divide x by your number of fractions for one of them."
        )
    rbe = case.plan["rbe"] = _effectiveness(plan, dij, case)
    return Conventions(False, fractions or 1, rbe)


def _effectiveness(plan: Tree, dij: Tree, case: Case) -> float:
    quantity, model = _biology(plan)
    models = (struct(plan.get(key)) for key in ("bioModel", "bioParam"))
    stated = (number(table.get("RBE")) for table in (dij, *models))
    rbe = next((factor for factor in stated if 0 < factor < math.inf), None)
    if quantity == "physicalDose" or (not quantity and model in _NO_MODELS):
        if rbe not in (None, 1):
            case.notes.append(f"RBE: {rbe:g} is not applied, as pln asks for physical dose.")
        return 1.0
    constant = model in _CONSTANT_MODELS or (not model and rbe)
    if not constant or quantity not in ("", "RBExD", "RBExDose"):
        _warn_of_biology(", ".join(filter(None, (quantity, model))), case)
        return 1.0
    rbe = rbe or _USUAL_RBE
    case.notes.append(f"RBE: y is physical dose, so the doses of cst are divided by {rbe:g} too.")
    return rbe


def _biology(plan: Tree) -> tuple[str, str]:
    """The quantity to optimize and the biological model, wherever a release has kept them."""
    options = struct(plan.get("propOpt"))
    given = plan.get("bioModel", plan.get("bioParam", ""))
    table = struct(given)
    model = "an unreadable object" if given is None else _text(given)
    model = model or _text(table.get("model")) or _text(table.get("className"))
    quantity = _text(options.get("quantityOpt")) or _text(table.get("quantityOpt"))
    both = _text(options.get("bioOptimization")) or _text(plan.get("bioOptimization"))
    old_model, _, old_quantity = both.partition("_")  # such as const_RBExD
    return quantity or old_quantity, model or old_model


def _warn_of_biology(what: str, case: Case) -> None:
    case.warnings.append(
        f"The source plans with a biological model ({what}), which is not carried over. Its "
        "prescription is applied to PHYSICAL dose here, so the biological dose may be far higher."
    )


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""
