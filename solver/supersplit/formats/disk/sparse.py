"""Sparse matrices from arrays that a file supplied, checked before compiled code walks them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from supersplit.core.errors import InputError
from supersplit.core.fields import numeric
from supersplit.formats.disk import limits

_INDICES = {
    "csr": ("indices", "indptr"),
    "csc": ("indices", "indptr"),
    "bsr": ("indices", "indptr"),
    "coo": ("row", "col"),
    "dia": ("offsets",),
}


def assemble(layout: str, shape: Any, parts: Mapping[str, NDArray[Any]]) -> Any:
    """A SciPy sparse array that shares `parts`, which are named as SciPy's attributes are."""
    if layout not in _INDICES:
        raise InputError(f"the sparse layout {layout[:20]!r} is not one of {', '.join(_INDICES)}")
    for name in ("data", *_INDICES[layout]):
        if name not in parts:
            raise InputError(f"the sparse matrix lacks its array {name!r}")
    lengths = np.asarray(shape)
    if lengths.shape != (2,) or lengths.dtype.kind not in "iu":
        raise InputError("the shape of the sparse matrix is not two whole numbers")
    size = tuple(lengths.tolist())
    limits.check_shape(size)
    indices = tuple(parts[name] for name in _INDICES[layout])
    if any(array.dtype.kind not in "iu" or array.ndim != 1 for array in indices):
        raise InputError("the indices of the sparse matrix are not lists of whole numbers")
    data = numeric(parts["data"], "real entries")
    if data.dtype == np.float16:
        data = data.astype(np.float32)
    try:
        arguments = (data, indices) if layout == "coo" else (data, *indices)
        matrix = getattr(sp, f"{layout}_array")(arguments, shape=size)
        if "indptr" in _INDICES[layout]:
            if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
                raise ValueError("its index pointers decrease")
            matrix.check_format(full_check=True)
    except (ValueError, TypeError, IndexError, ArithmeticError) as error:
        raise InputError(f"the sparse matrix is broken: {error}") from None
    return matrix
