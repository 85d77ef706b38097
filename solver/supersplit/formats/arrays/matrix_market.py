"""Matrix Market files: every real form, and vectors.

SciPy's reader is not used: it refuses vectors, and reads 1,5 or 1.5D+03 as 1 or 1.5 in silence.
"""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError, unknown
from supersplit.formats.disk import limits, sparse
from supersplit.formats.disk.text import read_utf8

_BANNER = (
    ("object", ("matrix", "vector")),
    ("format", ("coordinate", "array")),
    ("field", ("real", "double", "integer", "unsigned-integer", "pattern")),
    ("symmetry", ("general", "symmetric", "skew-symmetric", "hermitian")),
)
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")


def read(path: Path, encoding: str | None = None) -> Any:
    data = read_utf8(path, encoding)
    stream = io.BytesIO(data)
    noun, layout, field, symmetry = _banner(stream)
    axes = 2 if noun == "matrix" else 1
    sizes = _sizes(stream, axes + (layout == "coordinate"))
    rows, columns = shape = (sizes[0], sizes[1] if axes == 2 else 1)
    limits.check_shape(shape)
    if symmetry != "general" and rows != columns:
        raise InputError(f"is {symmetry}, but {rows} x {columns} is not square")
    skew = symmetry == "skew-symmetric"
    if layout == "array":
        count = rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * skew) // 2
        values = _entries(data, stream.tell(), 0, True, count)["value"]
        if symmetry == "general":
            return values.reshape(shape, order="F")
        matrix = np.zeros(shape)
        j, i = np.triu_indices(rows, int(skew))
        matrix[j, i], matrix[i, j] = -values if skew else values, values
        return matrix
    entries = _entries(data, stream.tell(), axes, field != "pattern", sizes[-1])
    del data, stream
    row = _counted(entries["0"], rows, "row")
    col = _counted(entries["1"], columns, "column") if axes == 2 else np.zeros_like(row)
    values = np.ones(row.size) if field == "pattern" else entries["value"].copy()
    if symmetry != "general":
        row, col, values = _mirrored(row, col, values, symmetry)
    return sparse.assemble("coo", shape, {"data": values, "row": row, "col": col})


def _banner(stream: io.BytesIO) -> list[str]:
    line = next((line for line in stream if line.strip()), b"")
    words = line.decode().lower().split()[1:]
    if "complex" in words:
        raise InputError("complex values are not supported")
    if len(words) != len(_BANNER):
        raise InputError("expected a first line like %%MatrixMarket matrix coordinate real general")
    for word, (what, known) in zip(words, _BANNER, strict=True):
        if word not in known:
            raise unknown(f"Matrix Market {what}", word, known)
    return words


def _sizes(stream: io.BytesIO, count: int) -> list[int]:
    for line in stream:
        if words := line.partition(b"%")[0].split():
            if len(words) != count or not all(re.fullmatch(rb"\d{1,30}", w) for w in words):
                shown = line.decode().strip()[:60]
                raise InputError(f"expected {count} whole numbers as its size, got {shown!r}")
            return [int(word) for word in words]
    raise InputError("is cut short: it states no size")


def _entries(data: bytes, start: int, axes: int, valued: bool, count: int) -> NDArray[Any]:
    if count > len(data) - start:
        raise InputError(f"claims {count:,} entries, but is far too short for them")
    layout = [(str(axis), "i8") for axis in range(axes)] + [("value", "f8")] * valued
    if data.find(b"D", start) >= 0 or data.find(b"d", start) >= 0:
        stream = io.BytesIO(data.translate(_FORTRAN_EXPONENT))
    else:
        stream = io.BytesIO(data)
    stream.seek(start)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of no entries
            warnings.simplefilter("error", DeprecationWarning)  # NumPy 2.2 would cut an index 1.5
            entries = np.loadtxt(stream, np.dtype(layout), comments="%", ndmin=1, encoding="utf-8")
    except ValueError as error:
        raise InputError(_first_fault(data, start, axes, valued) or str(error)[:200]) from None
    if entries.size != count:
        cause = "is cut short: it " if entries.size < count else ""
        raise InputError(f"{cause}has {entries.size:,} entries, but claims {count:,}")
    return entries


def _first_fault(data: bytes, start: int, axes: int, valued: bool) -> str | None:
    kinds = [int] * axes + [float] * valued
    stream = io.BytesIO(data)
    stream.seek(start)
    for number, line in enumerate(stream, start=data.count(b"\n", 0, start) + 1):
        words = line.partition(b"%")[0].translate(_FORTRAN_EXPONENT).split()
        try:
            for kind, word in zip(kinds if words else [], words, strict=True):
                kind(word)
        except ValueError:
            wanted = ", ".join(["a row", "a column"][:axes] + ["a number"] * valued)
            return f"line {number}: expected {wanted}; got {line.decode().strip()[:60]!r}"
    return None


def _counted(indices: NDArray[Any], size: int, noun: str) -> NDArray[Any]:
    if (wrong := (indices < 1) | (indices > size)).any():
        at = wrong.argmax()
        raise InputError(f"entry {at + 1}: {noun} {indices[at]} is not between 1 and {size}")
    return np.asarray(indices - 1, np.int32 if size < 2**31 else np.int64)


def _mirrored(
    row: NDArray[Any], col: NDArray[Any], values: NDArray[Any], symmetry: str
) -> tuple[NDArray[Any], ...]:
    off, skew = row != col, symmetry == "skew-symmetric"
    if skew and values[~off].any():
        raise InputError("is skew-symmetric, but has an entry on the diagonal")
    places = np.maximum(row, col) + 1j * np.minimum(row, col)
    if (row < col).any() and np.isin(places[row < col], places[row > col]).any():
        raise InputError(f"is {symmetry}, but lists an entry on both sides of the diagonal")
    mirror = (col[off], row[off], -values[off] if skew else values[off])
    return tuple(np.concatenate(pair) for pair in zip((row, col, values), mirror, strict=True))
