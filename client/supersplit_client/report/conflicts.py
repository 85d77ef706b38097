"""A certificate of infeasibility, read as which bounds conflict and where."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from supersplit.core.errors import InputError
from supersplit.core.fields import Array, Tree
from supersplit.model.display import COLOURS, conflicts, counted, number
from supersplit_client.report.bounds import read
from supersplit_client.report.drawing import LITERAL, dress, panels, printable
from supersplit_client.report.study import Part, Study, Subject
from supersplit_client.report.tables import Cell, Table
from supersplit_client.report.words import Words

MOST_BARS = 12

_MOST_ENTRIES = 8  # of one constraint


@dataclass(frozen=True, eq=False)
class _Conflict:
    """A constraint in the proof. On a box, a positive multiplier leans on the upper bound."""

    term: Tree
    part: Part
    share: float
    multipliers: Array


def bars(study: Study, subject: Subject) -> Figure:
    """Each constraint's share in the certificate, and what of it the proof uses."""
    found = list(_conflicts(subject))
    labels, remarks = [], []
    for conflict in found:
        words = study.words(conflict.part.space)
        asked = read(conflict.term, conflict.part, words).asked
        labels.append(f"{printable(conflict.term['name'])}\n{printable(asked)}")
        remarks.append(_remark(conflict, words))
    rows = max(len(found), 1)
    figure, (axes,) = panels(1, 1, (10, 0.7 + 0.52 * rows))
    percent = [100 * conflict.share for conflict in found]
    drawn = axes.barh(range(len(found)), percent, 0.55, color=COLOURS["infeasible"])
    axes.bar_label(drawn, remarks, padding=6)
    axes.set_yticks(range(len(found)), labels, **LITERAL)
    axes.set(xlim=(0, 1.9 * max(percent, default=100)), ylim=(rows - 0.5, -0.5))
    axes.set_xticks([tick for tick in axes.get_xticks()[:-1] if tick <= 100])
    dress(axes, "Share of the certificate (%)", "")
    axes.grid(False)
    return figure


def entries(subject: Subject) -> Table:
    """The single bounds with the largest multipliers: an LP's rows, or a plan's voxels."""
    groups = []
    for conflict in _conflicts(subject):
        term, part, sizes = conflict.term, conflict.part, np.abs(conflict.multipliers)
        if term["kind"] != "box" or term.get("robust") == "expected" or not sizes.any():
            continue
        in_space, result = np.arange(part.whole.size)[part.index], subject.result
        robust = sizes.size > in_space.size  # then the scenarios' entries follow one another
        names = [f" in {name}" for name in result.outline["probabilities"]] if robust else [""]
        wholes = [part.whole, *part.scenarios]
        shape = subject.parts[part.space].shape or (part.whole.size,)
        rows = []
        for i in np.argsort(-sizes, kind="stable")[: min(_MOST_ENTRIES, np.count_nonzero(sizes))]:
            side, sign = ("upper", "≤") if conflict.multipliers[i] > 0 else ("lower", "≥")
            scenario, entry = divmod(int(i), in_space.size)
            bound = np.broadcast_to(np.ravel(term[side]), in_space.shape)[entry]
            place = ", ".join(map(str, np.unravel_index(in_space[entry], shape)))
            rows.append(
                [
                    Cell(f"{part.space}[{place}] {sign} {number(bound, 6)}{names[scenario]}"),
                    Cell(number(wholes[scenario][in_space[entry]]), numeric=True),
                    Cell(f"{sizes[i] / sizes.sum():.1%}", numeric=True),
                ]
            )
        groups.append((Cell(term["name"]), rows))
    return Table(["Constraint", "Bound", "At the point returned", "Share of its weight"], groups)


def _conflicts(subject: Subject) -> Iterator[_Conflict]:
    result = subject.result
    if result.certificate is None:
        raise InputError(f"the result is {result.status}, so it has no conflicts to show")
    terms = {term["name"]: term for term in subject.constraints}
    for name, share in list(conflicts(result).items())[:MOST_BARS]:
        part = subject.parts[terms[name]["on"]]
        yield _Conflict(terms[name], part, share, result.certificate.multipliers[name])


def _remark(conflict: _Conflict, words: Words) -> str:
    share = f"{conflict.share:.0%}" if conflict.share >= 0.01 else "under 1%"
    if conflict.term["kind"] != "box":
        return share
    sides = {"lower": conflict.multipliers < 0, "upper": conflict.multipliers > 0}
    used = (
        f"the {side} bound of {counted(int(at.sum()), words.entry, words.entries)}"
        for side, at in sides.items()
        if at.any()
    )
    return f"{share}: " + ",\n".join(used)
