"""What each constraint costs: its multipliers, read as the gain from easing it by one unit."""

from pkgutil import resolve_name

import numpy as np

from supersplit.core.fields import NO_BOUND, Array, Tree
from supersplit.model.result import NOMINAL, Result

_NEGLIGIBLE = 1e-4
"""Of the highest price. An interior-point method leaves a trace on bounds that do not bind."""


def prices(result: Result) -> dict[str, float]:
    """Constraint name -> the rate at which the total falls as it is eased, highest first.

    Left out are those that cost nothing, a mere x >= 0, and kinds with no one bound to ease.
    """
    if result.status != "feasible" or not result.objectives or result.reason == "unbounded":
        return {}
    found = {
        term["name"]: _price(term, result.multipliers[term["name"]], result)
        for term in result.outline["constraint"]
        if term["name"] in result.multipliers and not is_nonnegativity(term, result.outline)
    }
    least = _NEGLIGIBLE * max(found.values(), default=0.0)
    return {
        name: found[name] for name in sorted(found, key=lambda n: -found[n]) if found[name] > least
    }


def is_nonnegativity(term: Tree, outline: Tree) -> bool:
    """Whether a constraint says only that x, or a block of it, is not negative."""
    return (
        term["kind"] == "box"
        and "through" not in term
        and _space(term, outline) == "x"
        and not np.any(term["lower"])
        and bool(np.all(np.asarray(term["upper"]) >= NO_BOUND))
    )


def _space(term: Tree, outline: Tree) -> str:
    return str(outline["blocks"].get(term["on"], {"space": term["on"]})["space"])


def _price(term: Tree, w: Array, result: Result) -> float:
    """The derivative of the set's support function at w, with respect to its bound."""
    if term["kind"] == "criterion":
        term = resolve_name("supersplit.model.criteria:as_plain")(term, result)
    if term.get("robust", NOMINAL) == NOMINAL or not result.scenarios:
        at = result.outline["blocks"].get(term["on"], {}).get("indices", slice(None))
        return _rate(term, w, getattr(result, _space(term, result.outline))[at])
    each = result.in_scenarios(term["on"])
    pairs = zip(np.split(w, len(each)), each.values(), strict=True)
    return sum(_rate(term, own, z) for own, z in pairs)


def _rate(term: Tree, w: Array, z: Array) -> float:
    """In one scenario, whose entries are z."""
    match term["kind"]:
        case "box" | "dose-volume":
            return float(np.abs(w).sum())
        case "minimum-monitor-units":  # the spots that are off gain nothing from a lower minimum
            return float(np.abs(w[z > 0]).sum())
        case "mean":
            return abs(float(w.sum()))
        case "ball":
            return float(np.linalg.norm(w))
        case "halfspace" | "hyperplane" | "slab":
            normal = np.broadcast_to(np.ravel(term["normal"]), w.shape)
            return abs(float(normal @ w)) / float(normal @ normal)
        case "eud" if term["exponent"] == 1:
            return abs(float(w.sum()))
        case "eud" if "through" not in term:
            # w is a multiple of the gradient, and <gradient, z> is the EUD itself.
            return abs(float(w @ z)) / float(term.get("upper") or term["lower"])
    return 0.0
