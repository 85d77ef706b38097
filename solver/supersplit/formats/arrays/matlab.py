"""MATLAB files, v5 to v7 and v7.3. Run the readers through `isolated.call`.

Both layouts come out alike: a numeric, logical or sparse array with MATLAB's own dimensions, text
as str, a struct as a dict, and a cell or struct array as a list of rows. What has no such form (a
function handle, complex numbers; an object, but for `read_objects`) comes out as None.
"""

import math
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from struct import Struct
from typing import Any

import numpy as np
import scipy.sparse as sp

from supersplit.core.errors import InputError, within
from supersplit.core.fields import Tree
from supersplit.formats.arrays import hdf5
from supersplit.formats.disk import limits, sparse
from supersplit.formats.disk.naming import choose

_COMPRESSED = 15
_EMPTY = ("MatlabCanonicalEmpty", "EmptyMatStruct")  # of mat-io, which is slow to import
_DEEPEST_OBJECT = 2  # handle objects can hold each other


@dataclass(frozen=True)
class _Array:
    """Stands for an array until it is wanted, so that v7.3 reads only what is used."""

    size: int
    read: Callable[[], Any]


def version(head: bytes) -> str | None:
    """The version, "5" or "7.3", if these are the first 128 bytes of a MATLAB file."""
    return {b"\0\1IM": "5", b"\1\0MI": "5", b"\0\2IM": "7.3", b"\2\0MI": "7.3"}.get(head[124:128])


def read_array(path: Path, name: str | None) -> Any:
    """The array that MATLAB would call `name`, such as `dij.physicalDose{1}`."""
    wanted = name and name.replace(" ", "").replace("/", ".").strip(".")
    variable = wanted and re.split(r"[.{(]", wanted)[0]
    variables = _variables(path, [variable] if variable else None) or _variables(path, None)
    nodes = {k: v for key, node in variables.items() for k, v in _arrays(key, node)}
    if wanted and wanted not in nodes:  # the only array of a cell is known by the cell's name
        inside = [key for key in nodes if key.startswith(wanted + "{")]
        wanted = inside[0] if len(inside) == 1 else wanted.replace("(", "{").replace(")", "}")
    chosen = choose(sorted(nodes, key=lambda key: -nodes[key].size), wanted)
    with within(chosen):
        array = nodes[chosen].read()
        if array is None:
            raise InputError("complex values are not supported")
        return array


def read_variables(path: Path, wanted: dict[str, list[str] | None]) -> dict[str, Any]:
    """Those of the `wanted` variables that exist. Of a struct, only the listed fields are read."""
    found = {}
    for name, node in _variables(path, list(wanted)).items():
        if isinstance(node, dict) and (fields := wanted[name]) is not None:
            node = {key: value for key, value in node.items() if key in fields}
        found[name] = _whole(node)
    return found


def read_objects(path: Path, name: str) -> Any:
    """A variable, with each object in it as a struct of its properties and its `className`."""
    from matio import load_from_mat

    return _whole(_from_scipy(load_from_mat(path, variable_names=[name], raw_data=True)[name]))


def flat(value: Any) -> list[Any]:
    """What a cell holds, however deeply it is nested, or else the value itself."""
    if isinstance(value, list):
        return [leaf for item in value for leaf in flat(item)]
    return [value]


def struct(value: Any) -> Tree:
    """The struct that a value is. Anything else counts as one with no fields."""
    return value if isinstance(value, dict) else {}


def number(value: Any, default: float = math.nan) -> float:
    """The one number that an array or a cell holds."""
    match flat(value):
        case [np.ndarray(size=1) as array]:
            return float(array.item())
    return default


def variable_names(path: Path) -> list[str]:
    return list(_variables(path, None))


def _variables(path: Path, names: Sequence[str] | None) -> dict[str, Any]:
    with path.open("rb") as file:
        kind = version(file.read(128))
    if kind is None:
        raise InputError("is not a MATLAB v5 or v7.3 file")
    if kind == "7.3":
        return {
            name: _from_hdf5(node)
            for name, node in hdf5.members(hdf5.open_file(path))
            if not name.startswith("#") and (names is None or name in names)
        }
    from scipy.io import loadmat

    _check_sizes(path)
    loaded = loadmat(str(path), variable_names=names, appendmat=False)
    return {name: _from_scipy(value) for name, value in loaded.items() if name[:2] != "__"}


def _whole(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _whole(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_whole(value) for value in node]
    return node.read() if isinstance(node, _Array) else node


def _arrays(name: str, node: Any) -> Iterator[tuple[str, _Array]]:
    if isinstance(node, _Array):
        yield name, node
    elif isinstance(node, dict):
        for key, value in node.items():
            yield from _arrays(f"{name}.{key}", value)
    elif isinstance(node, list):
        flat = len(node) == 1 or all(len(row) == 1 for row in node)
        for i, row in enumerate(node, start=1):
            for j, value in enumerate(row, start=1):
                yield from _arrays(f"{name}{{{max(i, j) if flat else f'{i},{j}'}}}", value)


def _rows(cells: Any, convert: Callable[[Any], Any]) -> list[list[Any]]:
    """Dimensions beyond the second run on along the rows, as in MATLAB's own c{i, j}."""
    if not cells.size:
        return []
    return [[convert(cell) for cell in row] for row in cells.reshape(len(cells), -1, order="F")]


def _check_sizes(path: Path) -> None:
    """Each variable states its size in its first bytes, so nothing need be unpacked to know it."""
    stored = path.stat().st_size
    with path.open("rb") as file:
        tag = Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(head := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(head)
            end = file.tell() + size
            if end > stored:
                raise InputError("is cut short")
            if kind == _COMPRESSED:
                inner = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
                limits.check_bytes(tag.unpack(inner)[1], stored)
            file.seek(end)
        if head:
            raise InputError("is cut short")


def _from_scipy(value: Any, depth: int = 0) -> Any:
    """Also from mat-io, which has the same arrays, and objects besides."""
    if isinstance(getattr(value, "properties", None), dict) and depth < _DEEPEST_OBJECT:
        fields = {key: _from_scipy(item, depth + 1) for key, item in value.properties.items()}
        return fields | {"className": value.classname}
    if sp.issparse(value):
        return _Array(value.size, lambda: None if value.dtype.kind == "c" else value.tocsc())
    if value is None or type(value).__name__ in _EMPTY:  # SciPy has None for a struct of no fields
        return []
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        records = _rows(
            value, lambda r: {key: _from_scipy(r[key], depth) for key in value.dtype.names}
        )
        return records[0][0] if value.size == 1 else records
    if value.dtype.kind == "O":
        return _rows(value, lambda item: _from_scipy(item, depth))
    if value.dtype.kind in "US":
        return "\n".join(str(line) for line in value.ravel())
    return _Array(value.size, lambda: value if value.dtype.kind in "biuf" else None)


def _from_hdf5(node: Any) -> Any:
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    logical = kind == "logical"
    if "MATLAB_object_decode" in node.attrs or kind == "function_handle":
        return None
    if "MATLAB_sparse" in node.attrs:
        return _Array(node["ir"].size if "ir" in node else 0, lambda: _sparse(node, logical))
    if hdf5.is_group(node):
        fields = dict(hdf5.members(node))
        if fields and all(_is_struct_column(field) for field in fields.values()):
            columns = {key: _cells(field) for key, field in fields.items()}
            first = next(iter(columns.values()))
            return [
                [{key: column[i][j] for key, column in columns.items()} for j in range(len(row))]
                for i, row in enumerate(first)
            ]
        return {key: _from_hdf5(field) for key, field in fields.items()}
    if node.attrs.get("MATLAB_empty", 0):  # its data is its dimensions
        empty = _Array(0, lambda: np.empty((0, 0)))
        return {"char": "", "cell": [], "struct": []}.get(kind, empty)
    if node.dtype.kind == "O":
        return _cells(node)
    if kind == "char":
        lines = np.atleast_2d(hdf5.contents(node, "<u2").T)
        return "\n".join(line.tobytes().decode("utf-16-le", "replace") for line in lines)
    if node.dtype.kind not in "biuf":
        return _Array(node.size, lambda: None)
    dtype = bool if logical else node.dtype
    return _Array(node.size, lambda: hdf5.contents(node).T.astype(dtype, copy=False))


def _is_struct_column(node: Any) -> bool:
    """A struct array keeps each field as references that, unlike a cell, have no class."""
    return not hdf5.is_group(node) and node.dtype.kind == "O" and "MATLAB_class" not in node.attrs


def _cells(node: Any) -> list[list[Any]]:
    file = node.file
    return _rows(np.atleast_2d(hdf5.contents(node).T), lambda at: _from_hdf5(file[at]))


def _sparse(group: Any, logical: bool) -> Any:
    nodes = dict(hdf5.members(group))
    starts = hdf5.contents(nodes["jc"], np.int64).ravel()
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), starts.size - 1)
    limits.check_shape(shape)
    if "data" not in nodes:
        return sp.csc_array(shape)
    if nodes["data"].dtype.kind not in "biuf":
        return None
    # HDF5 clips what does not fit, so a wild index stays out of range.
    index = np.int32 if max(*shape, nodes["ir"].size) < np.iinfo(np.int32).max else np.int64
    data = hdf5.contents(nodes["data"]).ravel()
    parts = {
        "data": data.astype(bool) if logical else data,
        "indices": hdf5.contents(nodes["ir"], index).ravel(),
        "indptr": hdf5.contents(nodes["jc"], index).ravel(),
    }
    return sparse.assemble("csc", shape, parts)
