"""Matrices, vectors and index lists from files of any supported format."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.core.fields import Choice, Field, Flag, Integer, Reference, Text, expected, numeric
from supersplit.core.spec import Spec
from supersplit.formats.arrays import (
    delimited,
    hdf5,
    matlab,
    matrix_market,
    numpy_files,
    slices,
    tiff,
)
from supersplit.formats.arrays.dialects import Dialect
from supersplit.formats.arrays.stored import Stored
from supersplit.formats.disk import isolated, limits
from supersplit.formats.disk.paths import Location, locate, reading
from supersplit.formats.disk.text import first_words

ORDER = Choice("C", "F")
BASE = Integer(least=0, most=1)

_EXTENSIONS = {
    ".npy": "NumPy",
    ".npz": "NumPy",
    ".mat": "MATLAB v5 or v7.3",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".mtx": "Matrix Market",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".pkl": "supported",
    ".pickle": "supported",
}


class _Column(Field):
    def check(self, value: Any) -> str | int:
        return Text().check(value) if isinstance(value, str) else Integer(least=1).check(value)


@dataclass(frozen=True, eq=False)
class Source(Spec):
    """A reference in full. The manual's page on files explains each key."""

    file: Annotated[str, Text()]
    name: Annotated[str | None, Text()] = None
    slice: Annotated[str | None, Text()] = field(default=None, kw_only=True)
    column: Annotated[str | int | None, _Column()] = None
    base: Annotated[int | None, BASE] = None
    order: Annotated[str | None, ORDER] = None
    transpose: Annotated[bool, Flag()] = False
    delimiter: Annotated[str | None, Choice(",", ";", "\t", "|", " ")] = None
    decimal: Annotated[str | None, Choice(".", ",")] = None
    header: Annotated[bool | None, Flag()] = None
    encoding: Annotated[str | None, Text()] = None


class Grid(NamedTuple):
    """The entries that a vector or a mask is for: their number, and their shape as declared."""

    size: int | None = None
    shape: tuple[int, ...] | None = None
    order: str = "C"

    def flatten(self, values: NDArray[Any]) -> NDArray[Any]:
        """`values` entry by entry, if they come in the shape of the grid."""
        lengths = tuple(length for length in values.shape if length != 1)
        if len(lengths) < 2 or self.shape is None:
            return values
        if lengths != tuple(length for length in self.shape if length != 1):
            raise InputError(f"has shape {values.shape}, but the grid has shape {self.shape}")
        return values.ravel("F" if self.order == "F" else "C")


@dataclass(frozen=True)
class Folder:
    """Reads references, whose paths are relative to `path`."""

    path: Location = ""

    def matrix(self, reference: Reference) -> Any:
        source, path = self._source(reference)
        with reading(path):
            _refuse(source, "a matrix", "base", "order")
            matrix, _ = _read(source, path, None)
            if matrix.ndim != 2 or 0 in matrix.shape:
                raise InputError(f"expected a matrix, but it holds an array of {matrix.shape}")
            return matrix

    def operator(self, reference: Reference) -> Any:
        """As `matrix`, but a large one is left in its file, where its format allows that."""
        source, path = self._source(reference)
        with reading(path), isolated.shared_child():
            stored = _outline(source, path)
        return stored.deferred() if stored and stored.large else self.matrix(reference)

    def vector(
        self, reference: Reference, grid: Grid | None = None, blank: float | None = None
    ) -> NDArray[Any]:
        """`blank` is what an empty cell of a table stands for, if it may be empty."""
        source, path = self._source(reference)
        with reading(path):
            _refuse(source, "a vector", "base")
            values, kind = _entries(source, path, grid, blank)
            return values.reshape(()) if kind == "matlab" and values.size == 1 else values

    def indices(
        self, reference: Reference, grid: Grid | None = None, base: int | None = None
    ) -> NDArray[Any]:
        """0-based indices or a boolean mask. The reference's own `base` goes before `base`."""
        source, path = self._source(reference)
        base = base if source.base is None else source.base
        size = grid.size if grid else None
        with reading(path):
            values, kind = _entries(source, path, grid, None)
            if values.dtype == bool:
                return values
            if ((values == 0) | (values == 1)).all() and (values.size > 2 or values.size == size):
                if values.size == 2 and base is None and values.sum() == 1:
                    raise InputError(
                        "could be a mask or two indices; list them in the problem file"
                    )
                if values.size > 2 or base is None:
                    if size not in (None, values.size):
                        raise InputError(f"is a mask of {values.size} values; {size} are needed")
                    return np.asarray(values == 1)
            if kind == "matlab" and base is None and values.all():
                logging.getLogger("supersplit").warning(
                    "%s: the indices are read as counted from 0, but MATLAB counts from 1. "
                    "State base = 1 or base = 0.",
                    path,
                )
            return from_base(values, base, size)

    def _source(self, reference: Reference) -> tuple[Source, Path]:
        if isinstance(reference, str | os.PathLike):
            reference = {"file": os.fspath(reference)}
        if not isinstance(reference, Mapping):
            raise expected("a file name", reference)
        source = Source.from_tree(reference)
        path = locate(source.file, self.path)
        file, colon, name = source.file.rpartition(":")
        if colon and name and source.name is None and not os.path.exists(path):
            shorter = locate(file, self.path)
            if os.path.isfile(shorter):
                return replace(source, name=name), shorter
        return source, path


def read_vector(reference: Reference, folder: Location = "") -> NDArray[Any]:
    r"""Read a vector from a NumPy, MATLAB, HDF5, Matrix Market, TIFF or delimited text file.

    Parameters
    ----------
    reference : str, path or mapping
        A file name; "FILE:NAME" for one array or column of a file; or a table with the key `file`
        and any further keys that a reference in a problem file may have.
    folder : str or path, optional
        What a relative file name starts from. By default, the working folder.

    Raises
    ------
    InputError
        It names the file and the cause.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from supersplit.formats import read_vector
    >>> with TemporaryDirectory() as folder:
    ...     _ = Path(folder, "bounds.csv").write_text("lower,upper\n0,55\n48,60\n")
    ...     read_vector("bounds.csv:upper", folder)
    array([55., 60.])
    """
    return Folder(folder).vector(reference)


def read_matrix(reference: Reference, folder: Location = "") -> Any:
    """Read a matrix from any file that `read_vector` takes. One stored as sparse stays sparse.

    Parameters
    ----------
    reference : str, path or mapping
        A file name; "FILE:NAME" for one array or column of a file; or a table with the key `file`
        and any further keys that a reference in a problem file may have.
    folder : str or path, optional
        What a relative file name starts from. By default, the working folder.

    Raises
    ------
    InputError
        It names the file and the cause.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from supersplit.formats import read_matrix
    >>> with TemporaryDirectory() as folder:
    ...     np.savetxt(Path(folder, "A.txt"), np.ones((3, 2)))
    ...     read_matrix({"file": "A.txt", "transpose": True}, folder).shape
    (2, 3)
    """
    return Folder(folder).matrix(reference)


def from_base(indices: NDArray[Any], base: int | None, size: int | None) -> NDArray[Any]:
    """Indices counted from 0, for `size` entries."""
    if indices.dtype == bool or not indices.size:
        return indices
    low, high = indices.min(), indices.max()
    if base == 1:
        if low < 1 or (size is not None and high > size):
            wrong, last = (low if low < 1 else high), f" to {size}" if size else ""
            raise InputError(f"index {wrong:.15g} is out of range: base = 1 counts from 1{last}")
        return np.asarray(indices - 1)
    if base is None and high == size and low > 0:
        raise InputError(
            f"index {size} is out of range: there are {size} entries, counted from 0; "
            "if the indices count from 1, state base = 1"
        )
    return indices


def _refuse(source: Source, what: str, *keys: str) -> None:
    for key in keys:
        if getattr(source, key) is not None:
            raise InputError(f"the key {key!r} does not apply to {what}")


def _entries(
    source: Source, path: Path, grid: Grid | None, blank: float | None
) -> tuple[NDArray[Any], str]:
    values, kind = _read(source, path, blank, grid or Grid())
    if sp.issparse(values):
        limits.check_dense(values.shape, 8, path.stat().st_size)
        values = values.toarray()
    if source.order:
        return values.ravel(source.order), kind
    if values.size == max(values.shape, default=1):
        # These formats cannot store a vector but as a row or a column.
        return (values if kind in ("numpy", "hdf5") else values.reshape(-1)), kind
    if grid and grid.shape is None and kind in ("matlab", "matrix market"):
        raise InputError(
            f"has shape {values.shape}, but no grid is declared; "
            'to read it column by column, as MATLAB does, give order = "F"'
        )
    return (grid.flatten(values) if grid else values), kind


def _kind(path: Path) -> str:
    """The format, by the file's first bytes."""
    if tiff.is_pattern(path):
        return "tiff"
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise InputError("is empty")
    if head.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")):
        return "numpy"
    if head.startswith(tiff.SIGNATURES):
        return "tiff"
    if matlab.version(head):
        return "matlab"
    if hdf5.is_hdf5(path):
        return "hdf5"
    if first_words(path).startswith(("%%matrixmarket", "%matrixmarket")):
        return "matrix market"
    if claimed := _EXTENSIONS.get(Path(path.name.lower().removesuffix(".gz")).suffix):
        raise InputError(f"is not a {claimed} file: it does not begin as one does")
    return "text"


def _outline(source: Source, path: Path) -> Stored | None:
    outline = {"numpy": numpy_files.outline, "hdf5": hdf5.outline}.get(_kind(path))
    if outline is None or source.to_tree().keys() - {"file", "name", "transpose"}:
        return None
    stored = outline(path, source.name)
    return stored.transposed() if stored and source.transpose else stored


def _read(
    source: Source, path: Path, blank: float | None, grid: Grid | None = None
) -> tuple[Any, str]:
    kind, column = _kind(path), source.column
    values: Any
    if kind != "text":
        _refuse(source, "a file that is not delimited text", "delimiter", "decimal", "header")
    if kind in ("text", "matrix market"):
        limits.check_room(path.stat().st_size)
    if kind == "text":
        dialect = Dialect(source.delimiter, source.decimal, source.header)
        if column is None and source.name is not None:
            column = int(source.name) if source.name.isdecimal() else source.name
        single = isinstance(column, str) or (column is None and grid is not None)
        table = delimited.read(path, dialect, source.encoding, single, grid.size if grid else None)
        if column is not None:
            values, column = table.column(column, blank), None
        elif grid is None or source.order:
            values = table.matrix(blank)
        else:
            values = table.vector(blank, grid.size, grid.shape)
    elif kind == "matlab":
        values = isolated.call(matlab.read_array, path, source.name)
    elif kind == "hdf5":
        values = isolated.call(hdf5.read_array, path, source.name, source.slice)
    elif kind == "tiff":
        _refuse(source, "a file of one array", "name")
        values = tiff.read(path)
    elif kind == "numpy" and numpy_files.is_archive(path):
        values = numpy_files.read_npz(path, source.name)
    else:
        _refuse(source, "a file of one array", "name")
        values = (
            numpy_files.read_npy(path)
            if kind == "numpy"
            else matrix_market.read(path, source.encoding)
        )
    if not sp.issparse(values):
        values = numeric(values, "numbers")
    if source.slice and kind != "hdf5":
        if sp.issparse(values):
            _refuse(source, "a sparse matrix", "slice")
        values = np.asarray(values[slices.parse(source.slice, values.shape)])
    if source.transpose:
        values = values.T
    if column is not None:
        if isinstance(column, str) or values.ndim != 2 or column > values.shape[1]:
            raise InputError(f"has no column {column!r}: it holds an array of {values.shape}")
        values = (values.tocsc() if sp.issparse(values) else values)[:, [column - 1]]
    return values, kind
