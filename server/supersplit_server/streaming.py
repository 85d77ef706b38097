"""Uploaded matrices as shards take them: left in their files, to be read by rows."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from supersplit.formats.arrays.stored import Stored
from supersplit.formats.arrays.strips import Held, Raw, Reader, Strip
from supersplit_proto.arrays import Get
from supersplit_proto.codec import Decoder
from supersplit_proto.v1 import solver_pb2 as pb

# The fields of a Matrix message, by SciPy's names for them.
_LAYOUTS = {
    "csr": {"indptr": "row_starts", "indices": "column_indices"},
    "csc": {"indptr": "column_starts", "indices": "row_indices"},
    "coo": {"row": "row_indices", "col": "column_indices"},
}


class _Upload(Held):
    """Its name is its digest, so it cannot change. Clients are not shown its folder."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.path, self.places = Path(path.name), [path]

    def stamp(self, status: os.stat_result) -> object:
        return status.st_size


@dataclass(frozen=True)
class _Inline(Strip):
    """An array of the message itself, beside values that are in `file`."""

    numbers: NDArray[Any]

    @contextmanager
    def opened(self, path: Path, whole: bool) -> Iterator[Reader]:
        yield lambda start, stop: self.numbers[start:stop]


class StreamingDecoder(Decoder):
    """Gives an operator, and not its tree, for a matrix whose values are an upload in `home`."""

    def __init__(self, get: Get, home: Path) -> None:
        super().__init__(get)
        self._home = home

    def operator(self, message: pb.Operator) -> Any:
        tree = super().operator(message)  # checks the sizes, and only maps the uploads
        stored = self._stored(message.matrix) if message.matrix.values.upload else None
        return stored.deferred() if stored else tree

    def _stored(self, matrix: pb.Matrix) -> Stored | None:
        shape, values = (matrix.rows, matrix.columns), _Upload(self._home / matrix.values.upload)

        def strip(array: pb.Array, shape: tuple[int, ...] | None = None) -> Strip:
            numbers = self.array(array).reshape(shape or -1)
            if not array.upload:
                return _Inline(values, numbers.shape, numbers.dtype, numbers)
            file = _Upload(self._home / array.upload)
            return Raw(file, numbers.shape, numbers.dtype, array.extent.offset_bytes)

        given = {field.name for field, _ in matrix.ListFields()}
        for layout, names in _LAYOUTS.items():
            if given >= {*names.values()}:
                parts = {ours: strip(getattr(matrix, theirs)) for ours, theirs in names.items()}
                return Stored.of_sparse(layout, shape, parts | {"data": strip(matrix.values)})
        return Stored.of_dense(strip(matrix.values, shape), False)
