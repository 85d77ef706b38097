"""How the lines of a delimited file divide into cells."""

import csv
import re
from typing import NamedTuple

from supersplit.core.errors import InputError

SAMPLE = 200  # the most lines from which a file's layout is told

_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"[^"]*"|[^ \t]+')
_HAS_NUMBER = re.compile(r"(?i)(^|[\s,;|])[-+\u2212.]?(\d|inf)")
_COMMA_NUMBER = r"[-+\u2212]?(\d[\d.\u00a0\u202f]*(,\d+)?([eE][-+]?\d+)?|[Ii]nf)"
_ONE_NUMBER = re.compile(_COMMA_NUMBER)
_SPACED_NUMBERS = re.compile(rf"{_COMMA_NUMBER}( +{_COMMA_NUMBER})+")


class Dialect(NamedTuple):
    """What is known of a file. None leaves it to be detected."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def split(self, line: str) -> list[str]:
        if self.delimiter is None or self.delimiter == " ":
            return [word.strip('"').strip() for word in _WORD.findall(line)]
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        except (csv.Error, ValueError) as error:
            raise InputError(f"is not delimited text ({error})") from None
        return [cell.strip() for cell in cells]


def sample_size(line: str) -> int:
    """How many lines like this one are worth examining cell by cell."""
    return min(SAMPLE, max(20, 50_000 // len(line)))


def detected(lines: list[str], dialect: Dialect, single: bool) -> Dialect:
    """The dialect with its delimiter. `single` says that one column is expected."""
    bare = [_QUOTED.sub("0", line).strip(" ") for line in lines[-sample_size(lines[-1]) :]]
    bare = [re.sub(r"([,;])[ \t]+(?=\S)", r"\1 ", line) for line in bare]
    sample = [line for line in bare if _HAS_NUMBER.search(line)] or bare
    for mark in "\t;|":
        if 2 * sum(mark in line for line in sample) > len(sample):
            aligned = mark == "\t" and any(re.search(r"\d +[-+.]?\d+\.\d", line) for line in sample)
            return dialect._replace(delimiter=" " if aligned else mark)
    if 2 * sum(bool(_SPACED_NUMBERS.fullmatch(line)) for line in sample) > len(sample):
        return dialect._replace(delimiter=" ")
    numbers = [line for line in sample if _ONE_NUMBER.fullmatch(line)]
    if 2 * len(numbers) >= len(sample) and _one_column(lines, numbers, dialect.decimal, single):
        return dialect._replace(delimiter="\t")
    commas = 2 * sum("," in line for line in sample) > len(sample)
    return dialect._replace(delimiter="," if commas else " ")


def _one_column(lines: list[str], numbers: list[str], decimal: str | None, single: bool) -> bool:
    """Whether lines such as 47,5 are one number each, rather than two."""
    if decimal == "," or not any("," in line for line in numbers):
        return True
    if decimal == "." or any(re.search(r"\.(?!\d{3}[.,])|^0\.", line) for line in numbers):
        return False
    titles = [line for line in lines[:SAMPLE] if not _ONE_NUMBER.fullmatch(line.strip())]
    if titles and "," in titles[-1]:
        return False
    if not all("," in line for line in numbers):
        return single
    if any(re.search(r",0\d", line) for line in numbers) or (single and titles):
        return True
    if single and len(numbers) > 1:
        raise InputError(
            f"{numbers[0]!r} could be one number or two; "
            'state decimal = "," for one, or choose a `column` of two'
        )
    return False
