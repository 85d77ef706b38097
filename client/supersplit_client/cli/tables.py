"""Rows as CSV that is safe to open in a spreadsheet, or as JSON Lines."""

import codecs
import csv
import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from supersplit.core.errors import InputError
from supersplit_client.cli.output import to_json

Row: TypeAlias = dict[str, Any]
"""Column -> text, a number, None, or a table of those, which CSV spreads over columns."""

# A formula may also begin where a spreadsheet with another delimiter would split the cell.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])|^(?=[\t\r])")
_PLAIN_NUMBER = re.compile(r"(0|[1-9]\d{0,10})(\.\d+)?")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CONVERTED = re.compile(
    rf"[\d(.$][\d\s.,:/%()e+-]*|true|false|{_MONTH}[\s/-]?\d+|\d+[\s/-]?{_MONTH}", re.IGNORECASE
)


def as_text(text: str) -> str:
    """With an apostrophe in front if a spreadsheet would run it, or rewrite it as 007 to 7."""
    if _CONVERTED.fullmatch(text.strip()) and not _PLAIN_NUMBER.fullmatch(text):
        return f"'{text}"
    return _FORMULA.sub(r"\1'", text)


def _csv(rows: Sequence[Row]) -> str:
    columns: dict[str, dict[str, None]] = {}  # keeps the columns of one table together
    flat_rows = []
    for row in rows:
        flat: Row = {}
        for key, value in row.items():
            nested = isinstance(value, dict)
            cells = {f"{key}.{k}": v for k, v in value.items()} if nested else {key: value}
            columns.setdefault(key, {}).update(dict.fromkeys(cells))
            flat |= cells
        flat_rows.append(flat)
    heads = [head for group in columns.values() for head in group]
    lines: list[Sequence[Any]] = [[row.get(head) for head in heads] for row in flat_rows]
    text = io.StringIO()
    for line in [heads, *lines] if rows else []:
        csv.writer(text).writerow(as_text(c) if isinstance(c, str) else c for c in line)
    return text.getvalue()


def _json_lines(rows: Sequence[Row]) -> str:
    return "".join(f"{to_json(row)}\n" for row in rows)


FORMATS: dict[str, Callable[[Sequence[Row]], str]] = {"csv": _csv, "jsonl": _json_lines}


def check_writable(file: Path) -> None:
    from supersplit.formats.disk import publishing

    if file.is_dir():
        raise InputError(f"{file}: is a folder; give the name of a file")
    if not _is_device(file):
        publishing.check_writable(file.parent)


def _is_device(file: Path) -> bool:
    """Such as /dev/stdout or a named pipe, which must be written to and not replaced."""
    return os.path.islink(file) or (file.exists() and not file.is_file())


def write(text: str, out: str | None) -> None:
    """To the file, atomically, or to standard output."""
    from supersplit.formats.disk import publishing

    data = text.encode(errors="backslashreplace")
    if out is None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
        return
    # Without the mark, Excel reads UTF-8 as its local code page.
    file, marked = Path(out), data if data.isascii() else codecs.BOM_UTF8 + data
    if _is_device(file):
        file.write_bytes(marked)
    else:
        publishing.publish_file(file, marked)
