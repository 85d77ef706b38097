"""How a constraint reads in a table, and where it is marked on a histogram.

Kinds that planners have a notation for get it here. Any other is shown by its parameters.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from supersplit.core.fields import NO_BOUND, Array, Tree
from supersplit.model.display import amount, number
from supersplit_client.report.study import Part, Subject
from supersplit_client.report.words import Words

Role = Literal["lower", "upper", "mean", "eud", "aim"]

# Where on the histogram each objective's reference belongs, in per cent.
_AIMS = {"squared-underdose": 100, "squared-deviation": 50, "squared-overdose": 0}
_COVERING = 0.95
"""Of the dose that an objective aims at: the isodose that by custom should cover a target."""


@dataclass(frozen=True)
class Mark:
    """A point of a histogram, which the curve must pass above (`lower`) or below (`upper`).

    A bound on the mean or the EUD is no point of the curve, and is marked on the axis. An `aim`
    is where an objective draws the curve to.
    """

    role: Role
    level: float
    percent: float = 0.0


@dataclass(frozen=True)
class Reading:
    """What a constraint asks, and what the point achieves in the same terms."""

    asked: str
    achieved: str = ""
    marks: tuple[Mark, ...] = ()


def read(term: Tree, part: Part, words: Words) -> Reading:
    reading = _NOTATIONS.get(term["kind"], _by_parameters)(term, part, words)
    if answer := term.get("answer"):
        reading = replace(reading, asked=answer.text, achieved=amount(answer.value, answer.unit))
    if not (part.scenarios and (robust := term.get("robust"))):
        return reading
    where = "of the expected values" if robust == "expected" else "in every scenario"
    nominal = " (nominal)" if reading.achieved and not answer else ""
    return replace(reading, asked=f"{reading.asked}, {where}", achieved=reading.achieved + nominal)


def marks(part: Part, words: Words) -> list[Mark]:
    """The marks of a part's constraints, then those of its objectives."""
    found = [mark for term in part.constraints for mark in read(term, part, words).marks]
    for term in part.objectives:
        if term["kind"] == "dose-volume":
            found += [replace(mark, role="aim") for mark in read(term, part, words).marks]
        elif term["kind"] in _AIMS and np.ptp(reference := np.ravel(term["reference"])) == 0:
            found.append(Mark("aim", float(reference[0]), _AIMS[term["kind"]]))
        elif term["kind"] in ("mean-deviation", "eud-deviation") and term["reference"]:
            found.append(Mark("aim", term["reference"]))
    return found


def prescription(part: Part) -> float:
    """The isodose that should cover a structure; 0 if no term asks for dose there."""
    aims, least = [0.0], [0.0]
    for term in part.objectives:
        targeted = term["kind"] == "eud-deviation" and term["exponent"] < 1
        if targeted or term["kind"] in ("squared-deviation", "squared-underdose"):
            aims.append(_COVERING * float(np.min(term["reference"])))
    for term in (*part.constraints, *part.objectives):
        if term["kind"] == "dose-volume" and "at_least" in term:
            least.append(term["dose"])
        elif term["kind"] in ("box", "eud") and "lower" in term:
            least.append(float(np.min(term["lower"])))
    return max(aims) or max(least)


def entry_bounds(subject: Subject, part: Part) -> tuple[Array, Array]:
    """The bounds that all boxes together put on each entry of a part."""
    lower, upper = np.full(part.whole.size, -np.inf), np.full(part.whole.size, np.inf)
    for term in subject.constraints:
        on, of_entries = subject.parts[term["on"]], "through" not in term
        of_entries &= term.get("robust") != "expected"
        if term["kind"] == "box" and of_entries and on.space == part.space:
            lower[on.index] = np.maximum(lower[on.index], _side(term, "lower"))
            upper[on.index] = np.minimum(upper[on.index], _side(term, "upper"))
    return lower[part.index], upper[part.index]


def _side(term: Tree, side: Role) -> Array:
    """A lower or upper bound as a flat array, infinite where there is none."""
    sign = -1 if side == "lower" else 1
    bound = np.ravel(term.get(side, sign * np.inf))
    return np.where(sign * bound < NO_BOUND, bound, sign * np.inf)


def _levels(term: Tree) -> dict[Role, float] | None:
    """The finite ones of `lower` and `upper`; None if they differ from entry to entry."""
    roles: tuple[Role, ...] = ("lower", "upper")
    sides = {side: _side(term, side) for side in roles}
    if any(bound.min() != bound.max() for bound in sides.values()):
        return None
    return {side: float(bound[0]) for side, bound in sides.items() if np.isfinite(bound[0])}


def _amount(value: float, part: Part, digits: int = 6) -> str:
    return number(value, digits) + (f" {part.unit}" if part.unit else "")


def _interval(levels: dict[Role, float], part: Part) -> str:
    if not levels:
        return "none"
    if len(levels) == 1:
        ((side, level),) = levels.items()
        return f"{'≥' if side == 'lower' else '≤'} {_amount(level, part)}"
    low, high = levels["lower"], levels["upper"]
    return f"{'=' if low == high else number(low, 6) + ' to'} {_amount(high, part)}"


def _box(term: Tree, part: Part, words: Words) -> Reading:
    values, levels = part.values, _levels(term)
    achieved = f"{number(values.min(), 5)} to {_amount(values.max(), part, 5)}"
    if levels is None:
        return Reading(f"bounds for each {words.entry}", achieved)
    marked = (Mark(side, level, 100 * (side == "lower")) for side, level in levels.items())
    return Reading(_interval(levels, part), achieved, tuple(marked))


def _ball(term: Tree, part: Part, words: Words) -> Reading:
    distance = float(np.linalg.norm(part.values - np.ravel(term["center"])))
    asked = f"distance from the center ≤ {_amount(term['radius'], part)}"
    return Reading(asked, _amount(distance, part))


def _mean(term: Tree, part: Part, words: Words) -> Reading:
    return _average("mean", "mean", float(part.values.mean()), term, part)


def _eud(term: Tree, part: Part, words: Words) -> Reading:
    from supersplit.objectives.power_mean import power_mean  # it loads numba, which takes a second

    exponent = term["exponent"]
    value = part.values.mean() if exponent == 1 else power_mean(part.values, exponent)
    return _average("eud", f"gEUD (a = {number(exponent)})", float(value), term, part)


def _average(role: Role, name: str, value: float, term: Tree, part: Part) -> Reading:
    levels = _levels(term) or {}
    marked = tuple(Mark(role, level) for level in levels.values())
    return Reading(f"{name} {_interval(levels, part)}", _amount(value, part, 5), marked)


def _dose_volume(term: Tree, part: Part, words: Words) -> Reading:
    level, values, at_most = term["dose"], part.values, "at_most" in term
    percent = 100 * term["at_most" if at_most else "at_least"]
    counted = values > level if at_most else values >= level
    share, amount = f"{'≤' if at_most else '≥'} {number(percent)}%", _amount(level, part)
    asked = f"{share} {'above' if at_most else 'at or above'} {amount}"
    mark = Mark("upper" if at_most else "lower", level, percent)
    achieved = f"{number(100 * float(counted.mean()))}%"
    return Reading(f"V({amount}) {share}" if words.dose else asked, achieved, (mark,))


def _by_parameters(term: Tree, part: Part, words: Words) -> Reading:
    return Reading(definition(term))


def definition(term: Tree) -> str:
    """A constraint's or an objective's kind, with the parameters of its own."""
    return spelled({key: term[key] for key in term if key not in ("on", "name", "weight")})


def spelled(value: Any) -> str:
    """A parameter or an option in a few words. Arrays are counted, not listed."""
    if isinstance(value, Mapping):
        given = ", ".join(f"{key} {spelled(item)}" for key, item in value.items() if key != "kind")
        kind = str(value.get("kind", ""))
        return f"{kind} ({given})" if kind and given else kind or given
    if isinstance(value, np.ndarray | list | tuple):
        return f"of {np.size(value):,} values"
    return number(value, 6) if isinstance(value, float) else str(value)


_NOTATIONS: dict[str, Callable[[Tree, Part, Words], Reading]] = {
    "box": _box,
    "ball": _ball,
    "mean": _mean,
    "eud": _eud,
    "dose-volume": _dose_volume,
}
