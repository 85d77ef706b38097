"""Arrays in HDF5 files. Run the readers through `isolated.call`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from supersplit.core.errors import InputError, within
from supersplit.formats.arrays import slices
from supersplit.formats.arrays.stored import Stored
from supersplit.formats.arrays.strips import Held, Reader, Strip
from supersplit.formats.disk import isolated, limits, sparse
from supersplit.formats.disk.naming import choose

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SPARSE_PARTS = ("data", "indices", "indptr")


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096 + len(_SIGNATURE))
    return any(head.startswith(_SIGNATURE, at) for at in (0, 512, 1024, 2048, 4096))


def open_file(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r", locking=False)  # locks fail on many cluster file systems


def is_group(node: Any) -> bool:
    return hasattr(node, "keys")


def members(group: Any) -> Iterator[tuple[str, Any]]:
    """What a group holds in this file. Links to other files are not followed."""
    import h5py

    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.ExternalLink):
            node = group.get(name)
            if node is not None:
                yield name, node


def contents(dataset: Any, dtype: Any = None) -> NDArray[Any]:
    """A dataset's array, if it is stored in this file and within the limits."""
    _admit(dataset)
    limits.check_room(dataset.size * dataset.dtype.itemsize)
    return np.asarray((dataset if dtype is None else dataset.astype(dtype))[()])


def _admit(dataset: Any, size: int | None = None) -> None:
    if dataset.external or dataset.is_virtual:
        raise InputError("its data lies in other files, which are not opened")
    stored = Path(dataset.file.filename).stat().st_size
    limits.check_ratio((dataset.size if size is None else size) * dataset.dtype.itemsize, stored)
    if dataset.ndim != 1:
        limits.check_shape(dataset.shape)


def _part(dataset: Any, text: str) -> NDArray[Any]:
    """Only the part is read, so the whole need not fit in memory. HDF5 reads only forwards."""
    _admit(dataset, 0)
    chosen = slices.parse(text, dataset.shape)
    shape = np.broadcast_to(0, dataset.shape)[chosen].shape
    limits.check_dense(shape, dataset.dtype.itemsize, Path(dataset.file.filename).stat().st_size)
    picked = [range(length)[one] for one, length in zip(chosen, dataset.shape, strict=False)]
    ranges = [one for one in picked if isinstance(one, range)]
    forwards = (
        slice(min(r), max(r) + 1, abs(r.step)) if isinstance(r, range) else r for r in picked
    )
    backwards = tuple(axis for axis, one in enumerate(ranges) if one.step < 0)
    return np.array(np.flip(dataset[tuple(forwards)], backwards), order="C")


def read_array(path: Path, name: str | None, part: str | None = None) -> Any:
    """A dataset or a `part` of it, or a group that holds a sparse matrix in SciPy's names."""
    with _chosen(path, name) as node:
        if not is_group(node):
            return _part(node, part) if part else contents(node)
        if part:
            raise InputError("the key 'slice' does not apply to a sparse matrix")
        layout, shape, parts = _sparse(node)
        return sparse.assemble(layout, shape, {key: contents(part) for key, part in parts.items()})


@contextmanager
def _chosen(path: Path, name: str | None) -> Iterator[Any]:
    with open_file(path) as file:
        nodes = dict(_arrays(file, "", set()))
        chosen = choose(nodes, name and (name.strip("/") or "/"))
        with within(chosen):
            yield nodes[chosen]


def outline(path: Path, name: str | None) -> Stored | None:
    """Where a matrix lies in the file, if it can be read piece by piece. This runs the child."""
    file = Held(path)
    layout, shape, parts = isolated.call(describe, path, name)
    strips: dict[str, Strip] = {
        key: _Dataset(file, tuple(size), np.dtype(dtype), place, packed=packed, grain=grain)
        for key, (place, size, dtype, packed, grain) in parts.items()
    }
    return (
        Stored.of_sparse(layout, shape, strips)
        if layout
        else Stored.of_dense(strips["data"], False)
    )


def describe(path: Path, name: str | None) -> Any:
    with _chosen(path, name) as node:
        layout, shape, parts = _sparse(node) if is_group(node) else ("", (), {"data": node})
        for key, part in parts.items():
            _admit(part)
            grain = part.chunks[0] if part.chunks else 1
            parts[key] = part.name, part.shape, part.dtype.str, bool(part.compression), grain
        return layout, np.asarray(shape), parts


def read_piece(path: Path, name: str, start: int, stop: int) -> Any:
    import h5py

    # By a stream, because HDF5 itself opens no file that has lost its name; see `Held`.
    with path.open("rb") as stream, h5py.File(stream) as file:
        return file[name][start:stop]


@dataclass(frozen=True)
class _Dataset(Strip):
    name: str

    @contextmanager
    def opened(self, path: Path, whole: bool) -> Iterator[Reader]:
        yield partial(isolated.call, read_piece, path, self.name)


def _arrays(group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    if all(part in group for part in _SPARSE_PARTS):
        yield prefix.rstrip("/") or "/", group
        return
    for name, node in members(group):
        if not is_group(node):
            if getattr(node, "shape", None) is not None and node.dtype.kind in "biufc":
                yield prefix + name, node
        elif node.id not in seen:
            seen.add(node.id)
            yield from _arrays(node, f"{prefix}{name}/", seen)


def _sparse(group: Any) -> tuple[str, Any, dict[str, Any]]:
    """The layout, the shape and the datasets."""
    nodes = dict(members(group))

    def stated(*keys: str) -> Any:
        for key in keys:
            if key in group.attrs:
                return group.attrs[key]
            if key in nodes:
                return nodes[key][()]
        return None

    parts = {part: nodes[part] for part in _SPARSE_PARTS}
    shape = stated("shape", "h5sparse_shape")
    if shape is None:
        raise InputError("the sparse matrix does not state its `shape`")
    layout = stated("format", "encoding-type", "h5sparse_format")
    if layout is None:
        fits = [
            k for k, n in zip(("csr", "csc"), shape, strict=True) if n + 1 == len(parts["indptr"])
        ]
        if len(fits) != 1:
            raise InputError('the sparse matrix needs the attribute `format`, "csr" or "csc"')
        layout = fits[0]
    layout = layout.decode() if isinstance(layout, bytes) else str(layout)
    return layout.removesuffix("_matrix"), shape, parts
