"""Reads a criterion as planners spell it."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from supersplit.core.errors import InputError

Statistic = Literal["D", "V", "mean", "max", "min", "eud"]

_EXAMPLES = "D95% >= 50 Gy, D0.03cc <= 45 Gy, V20Gy <= 30%, Dmean <= 26 Gy or gEUD(8) <= 26 Gy"
_LONGEST = 100
_NUMBER = r"[0-9]+\.?[0-9]*|\.[0-9]+"
_UNITS = {"%": "%", "cc": "cc", "ccm": "cc", "cm3": "cc", "cm^3": "cc", "ml": "cc", "cge": "Gy"}
_UNITS |= {"gy": "Gy", "gye": "Gy", "gray": "Gy", "cgy": "cGy", "cgye": "cGy"}
_SIGNS = {"\u2264": "<", "\u2266": "<", "\u2a7d": "<", "\u2265": ">", "\u2267": ">", "\u2a7e": ">"}
_SIGNS |= {"\u2212": "-", "_": "", "{": "", "}": ""}
_WORDS: dict[str, Statistic] = {"mean": "mean", "avg": "mean", "average": "mean"}
_WORDS |= {"max": "max", "maximum": "max", "min": "min", "minimum": "min"}


@dataclass(frozen=True)
class Statement:
    """A `statistic` is `at_most`, or else at least, a figure.

    For V that figure is the `volume`, and for all others the `dose`. Both are in the units named.
    """

    statistic: Statistic
    at_most: bool
    dose: float
    dose_unit: str = "Gy"
    volume: float = 0.0
    volume_unit: str = "%"
    exponent: float = 1.0

    @property
    def unit(self) -> str:
        """That of the figure."""
        return self.volume_unit if self.statistic == "V" else self.dose_unit


def parse(text: str) -> Statement:
    """Case is free, and < means <=. Raises InputError, with the cause."""
    plain = unicodedata.normalize("NFKC", text).lower().translate(str.maketrans(_SIGNS))
    if re.search(r"[0-9](,|\s+)[0-9]", plain):
        raise InputError("write a number with a decimal point, and with no comma or space in it")
    plain = re.sub(r"(?<=gy)(\(rbe\)|\[rbe\]|rbe)", "", "".join(plain.split()))
    sides = re.split(r"(<=|>=|=<|=>|<|>)", plain)
    if len(sides) != 3 or len(plain) > _LONGEST:
        raise InputError(f"expected a figure, then one <= or >=, then a number, as in {_EXAMPLES}")
    left, at_most, right = sides[0], "<" in sides[1], sides[2]
    if stated := re.fullmatch(r"(.+)\[([^\[]+)\]", left):  # as in D95%[Gy] >= 50
        left = stated[1]
        right += "" if right.endswith(stated[2]) else stated[2]
    if (word := re.sub(r"^d|dose$|[()]", "", left)) in _WORDS:
        return Statement(_WORDS[word], at_most, *_dose(right))
    if word == "median":
        return Statement("D", at_most, *_dose(right), 50.0)
    if left.startswith(("eud", "geud")):
        if not (found := re.fullmatch(rf"g?eud\(?(?:a=)?(-?(?:{_NUMBER}))\)?", left)):
            raise InputError("a gEUD needs its exponent, as in gEUD(8)")
        if not (exponent := float(found[1])):
            raise InputError("the exponent of a gEUD cannot be 0")
        statistic: Statistic = "mean" if exponent == 1 else "eud"
        return Statement(statistic, at_most, *_dose(right), exponent=exponent)
    if not (found := re.fullmatch(r"([dv])(?:\((.+)\)|([0-9.].*))", left)):
        raise InputError(f"{left!r} is no figure that is known; write as in {_EXAMPLES}")
    if found[1] == "d":
        return Statement("D", at_most, *_dose(right), *_volume(found[2] or found[3], "%"))
    return Statement("V", at_most, *_dose(found[2] or found[3]), *_volume(right, None))


def _amount(text: str, default: str | None) -> tuple[float, str | None]:
    if not (found := re.fullmatch(rf"({_NUMBER})(.*)", text)):
        raise InputError(f"expected a number from 0 up, got {text!r}")
    if found[2] and found[2] not in _UNITS:
        raise InputError(f"{found[2]!r} is no unit that is known: Gy, cGy, % or cc")
    return float(found[1]), _UNITS.get(found[2], default)


def _dose(text: str) -> tuple[float, str]:
    value, unit = _amount(text, "Gy")
    if unit == "%":
        raise InputError(f"{text} of which dose? No prescription is known, so give it in Gy")
    if unit not in ("Gy", "cGy"):
        raise InputError(f"expected a dose in Gy or cGy, got {text!r}")
    return value, unit


def _volume(text: str, default: str | None) -> tuple[float, str]:
    value, unit = _amount(text, default)
    if unit not in ("%", "cc"):
        raise InputError(f"expected a volume with % or cc after it, got {text!r}")
    if unit == "%" and value > 100:
        raise InputError(f"a volume cannot be {value:g}% of a structure")
    return value, unit
