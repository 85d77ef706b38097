"""How a result stands against its criteria, each in the unit that it was asked in."""

import math
import re
from dataclasses import dataclass

import numpy as np

from supersplit.core.fields import Array, Tree
from supersplit.model.plan import Plan
from supersplit.model.result import NOMINAL, Result
from supersplit.sets.criterion import Criterion, Units

_GRAY = re.compile(r"\s*(?:([cdm]?)gy(?:e|rbe)?|cge|gray)(?![a-z])[^/]*", re.IGNORECASE)
_PREFIXES = {"": 1.0, "d": 0.1, "c": 0.01, "m": 0.001}
_CUBIC_MM = 1000  # in one cc


def units_of(plan: Plan, y_unit: str | None) -> Units:
    """A y with no unit is taken to be in Gy."""
    found = _GRAY.fullmatch(y_unit or "Gy")
    gray = plan.to_total * _PREFIXES[(found[1] or "").lower()] if found else None
    return Units(gray, abs(math.prod(plan.spacing)) / _CUBIC_MM if plan.spacing else None)


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What a plan achieves of one `Criterion`. `Result.criteria` describes the fields."""

    name: str
    on: str
    text: str
    enforce: bool
    robust: str
    value: float
    unit: str
    passed: bool
    nominal: float
    worst: float
    worst_scenario: str
    passed_in: tuple[str, ...]


def criterion_of(term: Tree, outline: Tree) -> Criterion:
    """From a term of the outline."""
    units = units_of(Plan.of(outline), outline["y"].get("unit"))
    return Criterion(term["text"], on=term["on"]).in_units(units)


def as_plain(term: Tree, result: Result) -> Tree:
    """A criterion of the outline as the ordinary set that it stands for, in the units of y."""
    size = result.in_scenarios(term["on"])[NOMINAL].size
    kept = {key: term[key] for key in term if key in ("name", "robust")}
    return criterion_of(term, result.outline).as_set(size).to_tree() | kept


def answers(result: Result) -> list[Answer]:
    terms = (term for term in result.outline["constraint"] if term["kind"] == "criterion")
    return [_answer(term, result) for term in terms]


def _answer(term: Tree, result: Result) -> Answer:
    criterion, tolerance = criterion_of(term, result.outline), result.options["tolerance"]
    doses = result.in_scenarios(term["on"])
    values = {name: criterion.achieved(z) for name, z in doses.items()}
    passed_in = tuple(name for name, z in doses.items() if criterion.is_passed(z, tolerance))
    worst = (max if criterion.statement.at_most else min)(values, key=values.__getitem__)
    value, passed = values[NOMINAL], NOMINAL in passed_in
    if (robust := term.get("robust", NOMINAL)) == "expected":
        mean = expected_dose(doses, result.outline)
        value, passed = criterion.achieved(mean), criterion.is_passed(mean, tolerance)
    elif robust != NOMINAL:
        value, passed = values[worst], len(passed_in) == len(doses)
    return Answer(
        name=term["name"],
        on=term["on"],
        text=term["text"],
        enforce=term.get("enforce", True),
        robust=robust,
        value=value,
        unit=criterion.statement.unit,
        passed=passed,
        nominal=values[NOMINAL],
        worst=values[worst],
        worst_scenario=worst,
        passed_in=passed_in,
    )


def expected_dose(doses: dict[str, Array], outline: Tree) -> Array:
    probabilities = outline.get("probabilities", {NOMINAL: 1.0})
    mean: Array = np.array([probabilities[name] for name in doses]) @ np.array([*doses.values()])
    return mean
