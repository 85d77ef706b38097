"""A matrix in a file, of which any rows are read in a stream, without holding the others."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core import memory
from supersplit.core.errors import InputError
from supersplit.core.fields import IndexArray
from supersplit.core.kernels import in_parallel, kernel
from supersplit.formats.arrays.strips import Spans, Strip, on_disk
from supersplit.formats.disk import isolated, limits
from supersplit.formats.disk.paths import reading
from supersplit.operators.deferred import Deferred

LARGE = 2**26  # bytes; anything smaller weighs less than the interpreter, and is read at once

Numbers = NDArray[Any]


@dataclass(eq=False)
class Stored:
    """A `RowSource`. Its lines are rows, or columns if it is `turned`.

    A dense matrix has only `data`, line by line. A sparse one has each entry's place along its line
    in `inner`, and its line in `outer`: as index pointers if `compressed`, else entry by entry.
    """

    shape: tuple[int, int]
    turned: bool
    data: Strip
    inner: Strip | None = None
    outer: Strip | None = None
    compressed: bool = False
    checked: bool = field(default=False, init=False)

    # What these two do not take is left to the readers of whole files, and to their messages.

    @classmethod
    def of_dense(cls, data: Strip, turned: bool) -> "Stored | None":
        if len(data.shape) != 2 or 0 in data.shape or data.dtype.kind not in "biuf":
            return None
        whole = cls((data.shape[0], data.shape[1]), False, data)
        return whole.transposed() if turned else whole

    @classmethod
    def of_sparse(cls, layout: str, shape: Any, parts: Mapping[str, Strip]) -> "Stored | None":
        """`parts` are named as SciPy's attributes are."""
        names = ("data", "col", "row") if layout == "coo" else ("data", "indices", "indptr")
        lengths = np.asarray(shape)
        if layout not in ("csr", "csc", "coo") or not parts.keys() >= set(names):
            return None
        if lengths.shape != (2,) or lengths.dtype.kind not in "iu" or lengths.min() < 1:
            return None
        (m, n), (data, inner, outer) = lengths.tolist(), (parts[name] for name in names)
        lines = {"csr": (m + 1,), "csc": (n + 1,), "coo": data.shape}[layout]
        if len(data.shape) != 1 or (inner.shape, outer.shape) != (data.shape, lines):
            return None
        if data.dtype.kind not in "biuf" or {inner.dtype.kind, outer.dtype.kind} - set("iu"):
            return None
        limits.check_shape((m, n))
        return cls((m, n), layout == "csc", data, inner, outer, layout != "coo")

    def transposed(self) -> "Stored":
        return replace(self, shape=(self.shape[1], self.shape[0]), turned=not self.turned)

    def __getstate__(self) -> dict[str, Any]:
        """What has been read of the file stays behind."""
        return {declared.name: getattr(self, declared.name) for declared in fields(self)}

    @property
    def entries(self) -> int:
        return math.prod(self.data.shape)

    @property
    def dense(self) -> bool:
        return self.inner is None

    @property
    def dtype(self) -> np.dtype[Any]:
        kind, size = self.data.dtype.kind, self.data.dtype.itemsize
        single = kind == "f" and (size == 4 or (size == 2 and not self.dense))
        return np.dtype(np.float32 if single else np.float64)

    def _index_type(self, entries: int) -> np.dtype[Any]:
        return np.dtype(np.int32 if max(entries, *self.shape) < 2**31 else np.int64)

    def footprint(self, entries: int) -> int:
        indices = self._index_type(entries).itemsize if self.inner else 0
        return entries * (self.dtype.itemsize + indices)

    @property
    def large(self) -> bool:
        return self.footprint(self.entries) > min(LARGE, memory.room())

    def deferred(self) -> Deferred:
        """The operator. The file is checked now, unless a solve may yet refuse it for its size."""
        with self._reading():
            for strip in self._strips:
                limits.check_ratio(strip.nbytes, strip.file.size)
        if self.footprint(self.entries) <= memory.room():
            self.check()
        return Deferred(self)

    @property
    def _strips(self) -> list[Strip]:
        return [strip for strip in (self.data, self.inner, self.outer) if strip]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with reading(self.data.file.path), isolated.shared_child():
            yield

    def _each(self, *jobs: Callable[[], object]) -> None:
        def work(part: int) -> None:
            with self._reading():
                jobs[part]()

        in_parallel(work, len(jobs))

    def check(self, packed_too: bool = False) -> None:
        """Unpacking is slow, and the readers of a packed file compare its checksums anyway."""
        if not self.checked and (packed_too or not any(strip.packed for strip in self._strips)):
            self._each(*(partial(deque, self._pieces(strip), 0) for strip in self._strips))
            self._each(lambda: self.compressed and self._pointers)
            self.checked = True

    def _pieces(self, strip: Strip, spans: Spans = None) -> Iterator[Numbers]:
        """One of the arrays, with each number checked before compiled code can follow it."""
        lines, places = self.shape[::-1] if self.turned else self.shape
        end = places if strip is self.inner else self.entries + 1 if self.compressed else lines
        for at, piece in strip.pieces(spans, whole=spans is None and not self.checked):
            low, high = piece.min(), piece.max()
            if strip is not self.data and not 0 <= low <= high < end:
                raise InputError("an index of the sparse matrix is out of range")
            if not np.isfinite([low, high]).all():
                raise self._not_finite(at, piece)
            yield piece

    def _not_finite(self, first: int, piece: Numbers) -> InputError:
        within = int(np.isfinite(piece).argmin())
        cause, at = "NaN" if np.isnan(piece.flat[within]) else "infinite", first + within
        if self.inner is None:
            line, place = first + within // piece.shape[1], within % piece.shape[1]
        else:
            line, place = (next(pieces)[0] for pieces in self._coordinates([(at, at + 1)]))
        row, column = (place, line) if self.turned else (line, place)
        return InputError(f"the entry at row {row}, column {column} is {cause}")

    @cached_property
    def _pointers(self) -> IndexArray:
        assert self.outer
        pointers = np.concatenate([*self._pieces(self.outer)], dtype=np.int64, casting="unsafe")
        if pointers[0] or (pointers[1:] < pointers[:-1]).any():
            raise InputError("the index pointers of the sparse matrix are broken")
        return pointers

    def _coordinates(self, spans: Spans) -> tuple[Iterator[Numbers], Iterator[Numbers]]:
        """The line and the place of each entry."""
        assert self.inner and self.outer
        lines = self._pieces(self.outer, spans)
        if self.compressed:
            pointers = self._pointers
            lines = (_lines(pointers, *cut) for cut in self.data.cuts(spans))
        return lines, self._pieces(self.inner, spans)

    def _used(self) -> Spans:
        """Index pointers may end before the arrays do."""
        short = self.compressed and self._pointers[-1] < self.entries
        return [(0, int(self._pointers[-1]))] if short else None

    @cached_property
    def counts(self) -> IndexArray:
        if self.inner is None:
            return np.full(self.shape[0], self.shape[1])
        with self._reading():
            if self.compressed and not self.turned:
                return np.diff(self._pointers)
            counts = np.zeros(self.shape[0], np.int64)
            for rows in self._coordinates(self._used())[self.turned]:
                np.add.at(counts, rows, 1)
            return counts

    def read(self, index: IndexArray | None = None, counts: IndexArray | None = None) -> Any:
        with self._reading():
            if counts is None:
                limits.check_room(self.footprint(self.entries))
            else:
                memory.require_room(self.footprint(int(counts.sum())), "take more shards")
        return self._gather(index, counts, np.empty)

    def spilled(self) -> Any:
        return self._gather(None, None, on_disk)

    def _gather(self, index: IndexArray | None, counts: IndexArray | None, empty: Any) -> Any:
        rows = np.arange(self.shape[0]) if index is None else index
        if self.inner is None:
            return self._dense(rows, empty((rows.size, self.shape[1]), self.dtype))
        counts = self.counts if counts is None else counts
        width = self._index_type(size := int(counts.sum()))
        starts = np.r_[0, counts.cumsum()].astype(width)
        data, columns = empty((size,), self.dtype), empty((size,), width)
        if self.compressed and not self.turned:
            with self._reading():
                spans = _joined(self._pointers[rows], self._pointers[rows + 1], self.entries)
            self._each(
                partial(_fill, data, self._pieces(self.data, spans)),
                partial(_fill, columns, self._pieces(self.inner, spans)),
            )
        else:
            self._each(partial(self._sort, rows, starts, columns, data))
        matrix = sp.csr_array((data, columns, starts), shape=(rows.size, self.shape[1]))
        matrix.sum_duplicates()
        return matrix

    def _dense(self, rows: IndexArray, out: Numbers) -> Numbers:
        if self.turned:
            self._each(partial(_fill, out.T, (piece[:, rows] for piece in self._pieces(self.data))))
        else:
            spans = _joined(rows, rows + 1, self.shape[0])
            self._each(partial(_fill, out, self._pieces(self.data, spans)))
        return out

    def _sort(self, rows: IndexArray, starts: Numbers, columns: Numbers, data: Numbers) -> None:
        """Pass over all entries, and put those of `rows` in their places."""
        cursors, used = np.full(self.shape[0], -1), self._used()
        cursors[rows] = starts[:-1]
        for *at, values in zip(
            *self._coordinates(used), self._pieces(self.data, used), strict=True
        ):
            i, j = (np.array(side, np.int64) for side in (at[::-1] if self.turned else at))
            _place(i, j, values.astype(data.dtype), cursors, columns, data)
        if (cursors[rows] != starts[1:]).any():
            raise InputError("has been changed since the problem was loaded")


def _lines(pointers: IndexArray, start: int, stop: int) -> IndexArray:
    """The line of each entry from `start` to `stop`."""
    first, last = pointers.searchsorted([start, stop - 1], side="right") - 1
    lengths = np.diff(pointers[first : last + 2].clip(start, stop))
    return np.repeat(np.arange(first, last + 1), lengths)


def _joined(starts: IndexArray, stops: IndexArray, end: int) -> Spans:
    """These ascending spans, with those that touch made one. None if that is all up to `end`."""
    gaps = starts[1:] != stops[:-1]
    firsts, lasts = starts[np.r_[True, gaps]].tolist(), stops[np.r_[gaps, True]].tolist()
    return None if (firsts, lasts) == ([0], [end]) else list(zip(firsts, lasts, strict=True))


def _fill(out: Numbers, pieces: Iterator[Numbers]) -> None:
    at = 0
    for piece in pieces:
        out[at : at + len(piece)] = piece
        at += len(piece)


@kernel
def _place(
    i: Numbers, j: Numbers, values: Numbers, cursors: Numbers, columns: Numbers, data: Numbers
) -> None:
    for k in range(i.size):
        at = cursors[i[k]]
        if 0 <= at < data.size:
            columns[at], data[at], cursors[i[k]] = j[k], values[k], at + 1
