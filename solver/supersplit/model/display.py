"""A result in words: what the terminal, the report and a notebook all say of it."""

import shlex
import statistics
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from html import escape

from supersplit.model.picture import picture_html
from supersplit.model.plan import Plan
from supersplit.model.prices import is_nonnegativity, prices
from supersplit.model.result import Result

COLOURS = {"feasible": "#1a7f4b", "infeasible": "#b3261e", "unfinished": "#a86400"}

LEVEL_HEADS = ("Level", "Of", "Goal", "Reached", "Proved bound", "Held to", "Final", "Stopped")
PRICE_HEADS = ("Costliest bounds", "Gain per unit eased")

_STOPS = {
    "iteration-limit": "reached its iteration limit",
    "time-limit": "reached its time limit",
    "stalled": "stopped making progress",
    "cancelled": "was cancelled",
}
_LIMITS = {"iteration-limit": "max_iterations", "time-limit": "time_limit"}
_SIGNED = ("linear", "quadratic", "poisson", "custom")  # objectives for which 0 is not a floor
_JUDGED = {"expected": "of the expected dose"}
_JUDGED |= dict.fromkeys(("worst", "voxelwise"), "in every scenario")
_NAMED_CONFLICTS = 3
_NOTEBOOK_ROWS = 12


def number(value: float, digits: int = 4) -> str:
    """`value` to so many significant digits; whole digits are kept up to a billion."""
    if 10**digits <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"  # adding 0.0 turns -0.0 into 0.0


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def verdict(result: Result) -> str:
    """One sentence of plain text: the status, and what it rests on."""
    if result.certificate:
        margin = _proved(result.certificate.margin, 3, ROUND_FLOOR)
        return (
            "Infeasible: a checked certificate proves that the constraints cannot all be met "
            f"(the gap between them is at least {margin})."
        )
    proximity, tolerance = _told_apart(result.proximity, result.options["tolerance"])
    if result.reason == "evaluated" and result.status != "feasible":
        if result.proximity <= result.options["tolerance"]:
            return "Not feasible: this point fails a count of voxels or a minimum weight."
        return (
            f"Not feasible: this point misses the constraints (proximity {proximity}, above the "
            f"tolerance of {tolerance})."
        )
    if result.status == "feasible":
        return (
            f"Feasible: all constraints are met to within the tolerance of {tolerance} "
            f"(proximity {proximity})."
        )
    near = result.proximity <= result.options["tolerance"]
    miss = "where a count is not met" if near else f"above the tolerance of {tolerance}"
    return (
        f"Unfinished: the solver {_STOPS.get(result.reason, 'stopped')} at proximity {proximity}, "
        f"{miss}, without settling whether a solution exists."
    )


def optimality(result: Result) -> str:
    """Why a feasible run stopped, and how far from the optimum it is at most.

    Of any other run, what loosening has found; or else nothing.
    """
    if result.reason == "evaluated":
        total = f" Its total is {number(result.total or 0.0, 6)}." if result.objectives else ""
        return f"It was evaluated as it is, and nothing was solved.{total}"
    if result.status != "feasible":
        return _loosened(result)
    if not result.objectives:
        return "There is no objective, so it stopped at a point that meets them."
    if result.reason == "unbounded":
        falling = "one level of the wish list" if result.levels else "the total"
        return (
            "The problem is unbounded: along a checked ray from this point, the constraints hold "
            f"and {falling} falls without end."
        )
    stop = f"The solver {_STOPS.get(result.reason, result.reason)}"
    if result.levels:
        return f"{stop}. The objectives were lowered level by level, not as one total."
    if result.total is not None:
        stop += f" at a total of {number(result.total, 6)}"
    if not has_proof(result) or result.bound is None:
        return f"{stop}. Nothing is proved about how far that is from the optimum."
    bound = _proved(result.bound, 6, ROUND_FLOOR)
    if result.gap is None or not result.gap < 1:  # a share of a total near 0 says nothing
        return f"{stop}. The optimum is proved to be at least {bound}."
    return f"{stop}, at most {percent(result.gap)} above the optimum (proved bound {bound})."


def has_proof(result: Result) -> bool:
    """Whether the bound says anything. That a sum of squares or of doses is at least 0 does not."""
    if result.bound is None:
        return False
    signed = any(term["kind"] in _SIGNED for term in result.outline["objective"])
    return signed or result.bound > 0 or (result.total or 0.0) <= result.options["tolerance"]


def criteria_table(result: Result) -> tuple[list[str], list[list[str]]]:
    """The heads and the rows. With scenarios, each criterion's worst case is there too."""
    heads, rows = ["On", "Criterion", "Achieved", "Verdict"], []
    for answer in result.criteria:
        remarks = [_JUDGED.get(answer.robust, "")] * bool(result.scenarios)
        remarks += ["not enforced"] * (not answer.enforce)
        asked = ", ".join(filter(None, [answer.text, *remarks]))
        row = [answer.on, asked, amount(answer.value, answer.unit)]
        row.append("pass" if answer.passed else "FAIL")
        if result.scenarios:
            worst = f"{amount(answer.worst, answer.unit)} in {answer.worst_scenario}"
            passes = f"{len(answer.passed_in)} of {len(result.scenarios) + 1}"
            row += [amount(answer.nominal, answer.unit), worst, passes]
        rows.append(row)
    return heads + ["Nominal", "Worst case", "Scenarios passed"] * bool(result.scenarios), rows


def amount(value: float, unit: str) -> str:
    return number(value, 5 if unit.endswith("Gy") else 4) + ("" if unit == "%" else " ") + unit


def _loosened(result: Result) -> str:
    if not result.levels or (level := result.levels[0]).priority:
        return ""
    if level.reached is None:
        unmet = "Loosening did not help: "
        if level.reason == "certificate":
            return unmet + "the other constraints conflict by themselves."
        return unmet + f"the search {_STOPS[level.reason]} before it met the other constraints."
    missed = (
        f"Loosened: this point meets the other constraints, and misses {', '.join(level.names)} "
        f"by at most {_proved(level.final, 4, ROUND_CEILING)}."
    )
    if not level.bound:
        return f"{missed} It is not proved that less would not do."
    return f"{missed} No point does with less than {_proved(level.bound, 4, ROUND_FLOOR)}."


def level_rows(result: Result) -> list[list[str]]:
    """Under LEVEL_HEADS."""
    rows = []
    for level in result.levels:
        figures = level.goal, level.reached, level.bound, level.limit, level.final
        texts = ["" if figure is None else number(figure, 6) for figure in figures]
        if level.bound is not None and level.reached is not None:
            raised = level.bound > level.reached
            texts[2] = _proved(level.bound, 6, ROUND_CEILING if raised else ROUND_FLOOR)
        names = (" + " if level.priority else ", ").join(level.names)
        rows.append([str(level.priority or "loosened"), names, *texts, level.reason])
    return rows


def percent(gap: float) -> str:
    return f"{_proved(100 * gap, 2, ROUND_CEILING)}%"


def course(plan: Plan) -> str:
    """What the doses of y are, in a sentence. Empty if the plan does not say."""
    if plan.fractions is None and plan.rbe == 1:
        return ""
    fractions = counted(plan.fractions or 1, "fraction")
    if plan.per_fraction:
        span = f"of one fraction, in a course of {fractions}"
    else:
        span = "of the whole course" + (f" of {fractions}" if plan.fractions else "")
    rbe = "no RBE is applied" if plan.rbe == 1 else f"the RBE is {plan.rbe:g}"
    total = "total dose" if plan.rbe == 1 else "total RBE-weighted dose"
    factor = f" The {total} is {plan.to_total:g} times y." if plan.to_total != 1 else ""
    return f"y and its bounds are the physical dose {span}; {rbe}.{factor}"


def warnings(plan: Plan) -> list[str]:
    return [f"Warning: {warning}" for warning in plan.warnings]


def notes(result: Result) -> list[str]:
    """The result's notes, without the warnings, which are shown apart."""
    warned = warnings(Plan.of(result.outline))
    return [note for note in result.notes if note not in warned]


def advice(result: Result) -> list[str]:
    """What to try next, as sentences of plain text. Empty if there is nothing to improve."""
    if result.reason == "evaluated":
        return []
    if result.status != "feasible" and result.levels and result.levels[0].reached is not None:
        return _after_loosening(result)
    if result.certificate:
        return _remedies(result)
    if result.reason == "unbounded":
        return ["Add a bound that stops the ray (ray.npy, or result.ray), or check the signs."]
    limit = _LIMITS.get(result.reason)
    if result.status == "feasible":
        may_gain = limit and result.objectives
        return [f"The objectives may still gain: raise {limit}."] if may_gain else []
    steps = []
    if limit:
        steps.append(f"Raise {limit} (now {number(result.options[limit])}).")
    if result.reason != "stalled":
        steps.append("To go on from this point, give its x as the option start.")
    if result.options["method"] != "auto":
        steps.append("Try the method auto, which can also prove that there is no solution.")
    if result.reason != "cancelled" and result.max_violation > 0:
        worst = max(result.violations, key=result.violations.__getitem__)
        steps.append(
            f"The worst violation is {number(result.max_violation, 3)}, in {worst}. Loosen that "
            "constraint, or raise the tolerance if this is near enough."
        )
    return steps


def _after_loosening(result: Result) -> list[str]:
    steps = [
        "If that excess is acceptable, ease the loosened bounds by it. A little more leaves the "
        "objectives room. If not, loosen other constraints too, so that they share it."
    ]
    reasons = {level.reason for level in result.levels}
    limits = [option for reason, option in _LIMITS.items() if reason in reasons]
    return steps + [f"The search was cut short: raise {limit}." for limit in limits]


def _remedies(result: Result) -> list[str]:
    """For an infeasible result."""
    terms = {term["name"]: term for term in result.outline["constraint"]}
    names = [*conflicts(result)]
    names = [n for n in names if not is_nonnegativity(terms[n], result.outline)] or names
    steps = [f"Loosen one of the constraints that conflict: {_either([*names])}."]
    if not result.options.get("loosen"):
        flags = " ".join(f"--loosen {shlex.quote(n)}" for n in names[: _NAMED_CONFLICTS + 1])
        steps.append(
            f"To find the least by which they must give way, solve again with {flags} (in Python, "
            "the option loosen). Leave out any that must hold."
        )
    return [
        *steps,
        "More iterations or other methods cannot help. The point returned is no solution.",
    ]


def conflicts(result: Result) -> dict[str, float]:
    """The certificate's constraints with their shares, those that the point violates first.

    The others, such as x >= 0 in a plan, are seldom the ones that a user can loosen.
    """
    shares = result.certificate.conflicts if result.certificate else {}
    return dict(sorted(shares.items(), key=lambda item: result.violations[item[0]] == 0))


def cost(result: Result) -> str:
    """What the solve took, as a phrase."""
    starts = f" over {len(result.runs):,} starts" if len(result.runs) > 1 else ""
    return (
        f"{counted(result.iterations, 'iteration')}, {counted(result.products, 'product')} with A "
        f"and {number(result.seconds, 3)} s{starts}"
    )


def spread(result: Result) -> str:
    """How far apart the feasible starts ended, in a sentence. Empty if that says nothing."""
    totals = [r.total for r in result.runs if r.status == "feasible" and r.total is not None]
    if len(totals) < 2 or not result.objectives or result.levels:
        return ""
    least, middle, most = (number(pick(totals), 6) for pick in (min, statistics.median, max))
    return (
        f"The totals of the {len(totals):,} feasible starts run from {least} to {most}, with a "
        f"median of {middle}. The best is start {result.best}."
    )


def result_html(result: Result) -> str:
    """A short summary for a notebook. It has no script, and takes the notebook's theme."""
    plan = Plan.of(result.outline)
    lines = filter(
        None, [optimality(result), f"It took {cost(result)}.", spread(result), course(plan)]
    )
    parts = [f"<p><b>{escape(verdict(result))}</b><br>{'<br>'.join(map(escape, lines))}</p>"]
    parts += [f"<p><b>{escape(warning)}</b></p>" for warning in warnings(plan)]
    parts.append(picture_html(result.shaped()))
    if result.levels:
        parts.append(_rows(LEVEL_HEADS, level_rows(result)))
    if result.criteria:
        parts.append(_rows(*criteria_table(result)))
    if result.objectives:
        parts.append(_table(("Objective", "Value"), [*result.objectives.items()], 6))
    if result.violations:
        worst_first = sorted(result.violations.items(), key=lambda item: -item[1])
        parts.append(_table(("Constraint", "Worst violation"), worst_first, 3))
    if priced := prices(result):
        parts.append(_table(PRICE_HEADS, [*priced.items()], 3))
    if remarks := [*advice(result), *notes(result)]:
        parts.append(f"<ul>{_each('li', remarks)}</ul>")
    # The classes keep MathJax from typesetting a name that has dollar signs in it.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="padding-left: 1em; '
        f'border-left: 4px solid {COLOURS[result.status]}">{"".join(parts)}</div>'
    )


def _proved(value: float, digits: int, rounding: str) -> str:
    """Rounded the way that claims no more than was proved."""
    return number(float(Context(digits, rounding).create_decimal(repr(float(value)))), digits)


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Two numbers, with enough digits that they read alike only if they are equal."""
    digits = next((d for d in range(3, 17) if number(first, d) != number(second, d)), 3)
    return number(first, digits), number(second, digits)


def _either(names: list[str]) -> str:
    if len(names) > _NAMED_CONFLICTS + 1:
        names[_NAMED_CONFLICTS:] = [f"one of {len(names) - _NAMED_CONFLICTS:,} more"]
    return " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f'<{tag} style="text-align: left">{escape(text)}</{tag}>' for text in texts)


def _table(heads: tuple[str, str], rows: Sequence[tuple[str, float]], digits: int) -> str:
    cells = [(name, number(value, digits)) for name, value in rows[:_NOTEBOOK_ROWS]]
    if len(rows) > len(cells):
        cells.append((f"and {len(rows) - len(cells):,} more", ""))
    return _rows(heads, cells)


def _rows(heads: Sequence[str], cells: Iterable[Sequence[str]]) -> str:
    body = "".join(f"<tr>{_each('td', row)}</tr>" for row in cells)
    return f"<table><thead><tr>{_each('th', heads)}</tr></thead><tbody>{body}</tbody></table>"
