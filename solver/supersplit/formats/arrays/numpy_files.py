"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is unpickled."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from supersplit.core.errors import InputError, within
from supersplit.formats.arrays.stored import Stored
from supersplit.formats.arrays.strips import Held, Raw, Reader, Strip
from supersplit.formats.disk import limits, sparse
from supersplit.formats.disk.naming import choose

_CHUNK = 2**20
_LOCAL_HEADER = struct.Struct("<26xHH")  # of a zip member: the lengths of the two fields after it
_NARROW = np.iinfo(np.int32)
_SPARSE_INDICES = ("indices", "indptr", "row", "col", "coords")
_SPARSE_PARTS = ("format", "shape", "data", "offsets", *_SPARSE_INDICES)


def is_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"PK"


def read_npy(path: Path) -> NDArray[Any]:
    limits.check_room(size := path.stat().st_size)
    with path.open("rb") as file:
        return _array(file, size)


def read_npz(path: Path, name: str | None) -> Any:
    """The sparse matrix that the archive is, or else the array of that name."""
    with _archive(path) as archive:
        members = _members(archive)
        if _is_sparse(members, name):
            return _sparse(path, {k: v for k, v in members.items() if k in _SPARSE_PARTS})
        return _member(path, members[choose(members, name)])


def read_all(path: Path) -> dict[str, NDArray[Any]]:
    """Every array of an .npz file."""
    with _archive(path) as archive:
        members = _members(archive)
        limits.check_bytes(sum(info.file_size for info in members.values()), path.stat().st_size)
        arrays = {}
        for name, info in members.items():
            with archive.open(info) as stream:
                arrays[name] = _array(stream, info.file_size)
        return arrays


def outline(path: Path, name: str | None) -> Stored | None:
    """Where a matrix lies in the file, if in a layout that can be read piece by piece."""
    file = Held(path)
    if not is_archive(path):
        with path.open("rb") as stream:
            shape, fortran, dtype = _header(stream, path.stat().st_size)
            strip = Raw(file, shape[::-1] if fortran else shape, dtype, stream.tell())
        return None if name else Stored.of_dense(strip, fortran)
    with _archive(path) as archive:
        members = _members(archive)
        if not _is_sparse(members, name):
            return Stored.of_dense(*_strip(file, archive, members[choose(members, name)]))
        description = _description(path, members)
        wanted = members.keys() & {"data", *_SPARSE_INDICES}
        strips = {key: _strip(file, archive, members[key])[0] for key in wanted}
        return Stored.of_sparse(*description, strips)


@dataclass(frozen=True)
class _Member(Raw):
    """An array in an archive. Unless it is `packed`, its bytes lie in the file at `offset`."""

    name: str
    header_bytes: int

    @contextmanager
    def opened(self, path: Path, whole: bool) -> Iterator[Reader]:
        if not (whole or self.packed):
            with super().opened(path, whole) as read:
                yield read
            return
        with _archive(path) as archive, archive.open(self.name) as stream:
            yield self.reader(stream, self.header_bytes)
            while stream.read(_CHUNK):  # the checksum is compared at the end of the member
                pass


def _strip(file: Held, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> tuple[Strip, bool]:
    """A member, and whether it is in Fortran order."""
    with archive.open(info) as stream, within(info.filename):
        shape, fortran, dtype = _header(stream, info.file_size)
        header = stream.tell()
    with file.path.open("rb") as raw:
        raw.seek(info.header_offset)
        name_and_extra = sum(_LOCAL_HEADER.unpack(raw.read(_LOCAL_HEADER.size)))
        offset = raw.tell() + name_and_extra + header
    shape, packed = shape[::-1] if fortran else shape, info.compress_type != zipfile.ZIP_STORED
    return _Member(file, shape, dtype, offset, info.filename, header, packed=packed), fortran


@contextmanager
def _archive(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"the .npz archive is cut short or damaged ({error})") from None


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
        raise InputError("is a spreadsheet workbook; save the sheet as CSV")
    members = {i.filename[:-4]: i for i in archive.infolist() if i.filename.endswith(".npy")}
    for info in members.values():
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("the archive is damaged, or not compressed as NumPy does it")
    return members


def _member(path: Path, info: zipfile.ZipInfo, narrow: bool = False) -> NDArray[Any]:
    limits.check_bytes(info.file_size, path.stat().st_size)
    with _archive(path) as archive, archive.open(info) as stream, within(info.filename):
        array = _array(stream, info.file_size, narrow)
        stream.read()  # the checksum is compared at the end of the member
        return array


def _is_sparse(members: dict[str, zipfile.ZipInfo], name: str | None) -> bool:
    return {"format", "shape", "data"} <= members.keys() and name is None


def _description(path: Path, members: dict[str, zipfile.ZipInfo]) -> tuple[str, NDArray[Any]]:
    """The layout and the shape of a sparse matrix. Their members are taken out."""
    shape, layout = (_member(path, members.pop(name)) for name in ("shape", "format"))
    if layout.size != 1 or layout.dtype.kind not in "SU" or shape.dtype.kind not in "iu":
        raise InputError("is not a sparse matrix as scipy.sparse.save_npz writes it")
    limits.check_shape(shape.reshape(-1).tolist())
    word = layout.item()
    return word.decode("latin-1") if isinstance(word, bytes) else word, shape


def _sparse(path: Path, members: dict[str, zipfile.ZipInfo]) -> Any:
    limits.check_bytes(sum(info.file_size for info in members.values()), path.stat().st_size)
    layout, shape = _description(path, members)
    small = max(shape.max(initial=0), members["data"].file_size) < _NARROW.max

    def read(name: str) -> NDArray[Any]:
        return _member(path, members[name], narrow=small and name in _SPARSE_INDICES)

    with ThreadPoolExecutor(2) as pool:  # zlib releases the GIL
        parts = dict(zip(members, pool.map(read, members), strict=True))
    if "coords" in parts and parts["coords"].shape[:1] == (2,):
        parts["row"], parts["col"] = parts["coords"]
    return sparse.assemble(layout, shape, parts)


def _header(stream: IO[bytes], available: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        version = npy.read_magic(stream)
        read: Any = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read(stream)
    except (ValueError, TypeError, SyntaxError, TokenError, IndexError) as error:
        raise InputError(f"is not a valid .npy file ({str(error)[:100]})") from None
    if dtype.hasobject:
        raise InputError("holds pickled Python objects, which are never loaded; save plain arrays")
    if dtype.kind not in "biufcSU" or not dtype.itemsize:
        raise InputError(f"holds records or dates ({str(dtype)[:60]}), not plain numbers")
    count = math.prod(shape)
    needed, left = count * dtype.itemsize, available - stream.tell()
    if min(shape, default=0) < 0 or needed > left:
        raise InputError(f"claims the shape {shape}, but is cut short: it has {left:,} bytes")
    if needed < left:
        raise InputError(f"has {left - needed:,} bytes more than its shape {shape} accounts for")
    if not count:
        limits.check_shape(shape)
    return shape, fortran, dtype


def _array(stream: IO[bytes], available: int, narrow: bool = False) -> NDArray[Any]:
    """Read piece by piece into the final array: in native byte order, and int32 if `narrow`."""
    shape, fortran, dtype = _header(stream, available)
    count = math.prod(shape)
    narrow = narrow and dtype.kind in "iu" and dtype != np.int32
    flat = np.empty(count, np.int32 if narrow else dtype.newbyteorder("="))
    step = max(1, _CHUNK // dtype.itemsize)
    for start in range(0, count, step):
        target = flat[start : start + step]
        data = stream.read(target.size * dtype.itemsize)
        if len(data) < target.size * dtype.itemsize:
            raise InputError("is cut short")
        piece = np.frombuffer(data, dtype)
        if narrow and not (piece.min() >= 0 and piece.max() <= _NARROW.max):
            raise InputError("an index of the sparse matrix is out of range")
        target[:] = piece
    return flat.reshape(shape, order="F" if fortran else "C")
