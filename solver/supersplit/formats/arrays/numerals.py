"""Numbers as spreadsheets spell them, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

from supersplit.core.errors import InputError

TRUTH = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}

_FULL_WIDTH = {0xFEE0 + ord(sign): sign for sign in "+-.0123456789"}
_SIGNS = {0x2212: "-", 0x2013: "-", 0x221E: "inf"} | _FULL_WIDTH
_SPACERS = " '\u2019\u00a0\u2009\u202f"
_ORDINARY = re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", re.ASCII)
_SPECIAL = re.compile(r"[-+]?(inf|infinity|nan)")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_SPACERS}]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([ed][-+]?\d+)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_PLAIN = {
    ".": str.maketrans("d", "e", "," + _SPACERS),
    ",": str.maketrans(",d", ".e", "." + _SPACERS),
}


def value(cell: str, decimal: str) -> float | None:
    """The number in a cell, or None if it holds none."""
    if _ORDINARY.fullmatch(cell) and (decimal == "." or "." not in cell):
        return float(cell)
    word = cell.lower().translate(_SIGNS)
    if _SPELLINGS[decimal].fullmatch(word):
        return float(word.translate(_PLAIN[decimal]))
    return float(word) if _SPECIAL.fullmatch(word) else TRUTH.get(word)


def is_number(cell: str) -> bool:
    return value(cell, ".") is not None or value(cell, ",") is not None


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """The decimal mark that these cells, each with its line number, agree on."""
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        if _EITHER.fullmatch(cell.translate(_SIGNS)):
            doubts.setdefault(cell[-4], f"line {line}: {cell!r}")
        elif marks := [mark for mark in ".," if value(cell, mark) is not None]:
            proofs.setdefault(marks[0], f"line {line} has {cell!r}")
    if len(proofs) == 2:
        raise InputError(f"mixes decimal points and commas: {' and '.join(proofs.values())}")
    if proofs:
        return next(iter(proofs))
    usual, other = ",." if delimiter == ";" else ".,"  # semicolons go with decimal commas
    if other in doubts:
        raise InputError(
            f"{doubts[other]} could have decimals or be in thousands; "
            'state decimal = "." or decimal = ","'
        )
    return usual
