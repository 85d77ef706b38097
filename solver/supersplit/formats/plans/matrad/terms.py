"""The objectives and constraints of matRad and pyRadPlan, as terms with the same values."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from supersplit.core.errors import InputError
from supersplit.core.fields import Tree
from supersplit.formats.arrays.matlab import flat, number, struct
from supersplit.formats.plans.matrad.conventions import Conventions
from supersplit.objectives.base import OBJECTIVES
from supersplit.objectives.quota import Quota
from supersplit.sets.base import SETS

_LINEAR, _QUADRATIC = 1, 2  # as matRad numbers the options that pyRadPlan spells out
_FAR_ABOVE = 1000
"""Times a lower bound of an EUD: what stands for no upper bound, in a set that needs one."""


@dataclass(frozen=True)
class Goal:
    """One entry of `cst{i, 6}`. `inner` is the objective that a constraint holds down."""

    name: str
    parameters: tuple[float, ...]
    penalty: float = 1.0
    robustness: str = "none"
    inner: "Goal | None" = None

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> "Goal":
        if "className" in entry:
            name = str(entry["className"]).rpartition(".")[2].removeprefix("matRad_")
            parameters = _numbers(entry.get("parameters", []))
        else:
            name, *sources = _BEFORE_CLASSES.get(str(entry.get("type")), (str(entry.get("type")),))
            parameters = [number(entry.get(s)) if isinstance(s, str) else s for s in sources]
        robustness, inner = entry.get("robustness"), struct(entry.get("objective"))
        return cls(
            name,
            tuple(parameters),
            number(entry.get("penalty"), 1.0),
            robustness if isinstance(robustness, str) and robustness else "none",
            cls.of(inner) if inner else None,
        )

    def __str__(self) -> str:
        return f"{self.name}({', '.join(f'{value:g}' for value in self.parameters)})"

    @property
    def key(self) -> str:
        return "constraint" if self.name in _CONSTRAINTS or self.inner else "objective"

    def terms(self, on: str, size: int, rules: Conventions) -> list[Tree]:
        """The terms on a block of this size. Raises InputError to say why it has none."""
        if self.inner:
            function = self.inner._made(_OBJECTIVES, size, rules)
            level = sum(self.parameters) / rules.rbe ** _degree(function)  # a bound and its slack
            terms = [{"kind": "sublevel", "function": function, "level": level}]
        elif self.key == "constraint":
            terms = self._made(_CONSTRAINTS, size, rules)
        else:
            # The source weighs RBE times y. So that one factor, RBE^2, is left between its sum
            # and ours, a term that is not squared gives up the other RBE.
            term = self._made(_OBJECTIVES, size, rules)
            terms = [term | {"weight": self.penalty / rules.rbe ** (2 - _degree(term))}]
        terms = [term | {"on": on} for term in terms]
        for term in terms:
            (SETS if self.key == "constraint" else OBJECTIVES).build(term)
        return terms

    def _made(self, makers: Mapping[str, "_Maker"], size: int, rules: Conventions) -> Any:
        if self.name not in makers:
            raise InputError("it has no counterpart")
        least, most, make = makers[self.name]
        given = self.parameters[:most]
        if len(given) < least or np.isnan(given).any():
            raise InputError(f"it needs {most} numbers as parameters")
        return make(_Setting(rules.divisor, size, rules.pyradplan), *given)


@dataclass(frozen=True)
class _Setting:
    """What turns a goal into terms: the `divisor` of its doses, and the `size` of its block."""

    divisor: float
    size: int
    pyradplan: bool


_Maker = tuple[int, int, Callable[..., Any]]
"""The fewest and the most parameters of a class, and what makes its terms of them."""


def _numbers(value: Any) -> list[float]:
    """pyRadPlan saves a list that has a word in it as rows of text."""
    found: list[float] = []
    for leaf in flat(value):
        if isinstance(leaf, np.ndarray):
            found += leaf.astype(float).ravel().tolist()
            continue
        for word in str(leaf).lower().split():
            try:
                found.append({"linear": _LINEAR, "quadratic": _QUADRATIC}.get(word) or float(word))
            except ValueError:
                found.append(math.nan)
    return found


def _degree(term: Tree) -> int:
    """The power of the dose by which an objective grows."""
    return 1 if term["kind"] in ("mean", "eud") or not term.get("squared", True) else 2


def _squares(kind: str) -> _Maker:
    return 1, 1, lambda at, dose: {"kind": kind, "reference": dose / at.divisor}


def _deviation(at: _Setting, kind: str, dose: float, form: float, **others: float) -> Tree:
    if form not in (_LINEAR, _QUADRATIC):
        raise InputError("its difference is neither linear nor quadratic")
    if form == _LINEAR and not dose and others.get("exponent", 1) >= 1:  # no dose is negative
        return {"kind": kind, **others}
    aim = {"reference": dose / at.divisor, "squared": form == _QUADRATIC}
    return {"kind": f"{kind}-deviation", **aim, **others}


def _mean(at: _Setting, dose: float = 0.0, form: float = _LINEAR) -> Tree:
    return _deviation(at, "mean", dose, form)


def _eud(at: _Setting, dose: float, k: float, form: float = _QUADRATIC) -> Tree:
    return _deviation(at, "eud", dose, form, exponent=1 / k if at.pyradplan and k else k)


def _histogram_point(at: _Setting, dose: float, percent: float, most: bool) -> Tree:
    """Each program exempts the voxels beyond its own kind of quantile. So many are exempt here."""
    share, size = percent / 100, at.size
    if not 0 <= share <= 1:
        raise InputError("its volume is not between 0 and 100%")
    # The quantile's place among the ascending doses, counted from 0.
    place = (1 - share) * (size - 1) if at.pyradplan else size - max(1, math.ceil(share * size))
    exempt = size - 1 - math.floor(place) if most else math.ceil(place)
    if Quota(dose, 1, share if most else 1 - share).exempt(size) != exempt:
        share = exempt / size if most else 1 - exempt / size
    return {
        "kind": "dose-volume",
        "dose": dose / at.divisor,
        "at_most" if most else "at_least": share,
    }


def _between(kind: str, at: _Setting, low: float, high: float, **others: float) -> list[Tree]:
    """No dose is negative, so a lower bound of 0 is none."""
    bounds = {"lower": low / at.divisor} if low > 0 else {}
    bounds |= {"upper": high / at.divisor} if high < math.inf else {}
    return [{"kind": kind, **others, **bounds}] if bounds else []


def _eud_bounds(at: _Setting, exponent: float, low: float, high: float) -> list[Tree]:
    """The kind `eud` has the convex side. The other bounds the EUD's distance from a reference."""
    if low > high:
        raise InputError("its lower bound is above its upper one")
    convex = (low if exponent <= 1 else 0, high if exponent >= 1 else math.inf)
    terms = _between("eud", at, *convex, exponent=exponent)
    if exponent < 1 and high < math.inf:
        reference, reach = 0.0, high
    elif exponent > 1 and low > 0:
        reference = min(high, _FAR_ABOVE * low)
        reach = reference - low
    else:
        return terms
    function = {"kind": "eud-deviation", "exponent": exponent, "squared": False}
    function["reference"] = reference / at.divisor
    return [*terms, {"kind": "sublevel", "function": function, "level": reach / at.divisor}]


def _volumes(at: _Setting, dose: float, least: float, most: float) -> list[Tree]:
    term = {"kind": "dose-volume", "dose": dose / at.divisor}
    terms = [term | {"at_least": least / 100}] if least > 0 else []
    return terms + ([term | {"at_most": most / 100}] if most < 100 else [])


_CONSTRAINTS: dict[str, _Maker] = {
    "MinMaxDose": (2, 2, lambda at, low, high: _between("box", at, low, high)),
    "MinMaxMeanDose": (2, 2, lambda at, low, high: _between("mean", at, low, high)),
    "MinMaxEUD": (3, 3, _eud_bounds),
    "MinMaxDVH": (3, 3, _volumes),
}
_OBJECTIVES: dict[str, _Maker] = {
    "SquaredDeviation": _squares("squared-deviation"),
    "SquaredOverdosing": _squares("squared-overdose"),
    "SquaredUnderdosing": _squares("squared-underdose"),
    "MeanDose": (0, 2, _mean),
    "EUD": (2, 3, _eud),
    "MinDVH": (2, 2, lambda at, dose, volume: _histogram_point(at, dose, volume, most=False)),
    "MaxDVH": (2, 2, lambda at, dose, volume: _histogram_point(at, dose, volume, most=True)),
}
# Early releases of matRad had a `type` and named fields: type -> class name and parameters.
_BEFORE_CLASSES: dict[str, tuple[Any, ...]] = {
    "square deviation": ("SquaredDeviation", "dose"),
    "square overdosing": ("SquaredOverdosing", "dose"),
    "square underdosing": ("SquaredUnderdosing", "dose"),
    "mean": ("MeanDose", 0.0),
    "EUD": ("EUD", 0.0, "EUD", _LINEAR),
    "min DVH objective": ("MinDVH", "dose", "volume"),
    "max DVH objective": ("MaxDVH", "dose", "volume"),
    "min dose constraint": ("MinMaxDose", "dose", math.inf),
    "max dose constraint": ("MinMaxDose", 0.0, "dose"),
    "min mean dose constraint": ("MinMaxMeanDose", "dose", math.inf),
    "max mean dose constraint": ("MinMaxMeanDose", 0.0, "dose"),
    "min EUD constraint": ("MinMaxEUD", "EUD", "dose", math.inf),
    "max EUD constraint": ("MinMaxEUD", "EUD", 0.0, "dose"),
    "min DVH constraint": ("MinMaxDVH", "dose", "volume", 100.0),
    "max DVH constraint": ("MinMaxDVH", "dose", 0.0, "volume"),
}
