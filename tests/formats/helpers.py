"""Writers for the tests' inputs, made from the formats' descriptions and not from our readers."""

import os
import sys
import time

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import supersplit as ss


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def written(path, contents):
    path.unlink(missing_ok=True)  # truncating instead makes some file systems wait for the disk
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return path


def refusal(function, *arguments, **keywords):
    with pytest.raises(ss.InputError) as caught:
        function(*arguments, **keywords)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def cell(*rows):
    cells = np.empty((len(rows), len(rows[0]) if rows else 0), object)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            cells[i, j] = value
    return cells


def save_v5(path, variables):
    scipy.io.savemat(path, variables, do_compression=True, oned_as="column", appendmat=False)
    return path


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, entry in value.items():
            _put(node, key, entry)
    elif sp.issparse(value):
        node, kind, matrix = group.create_group(name), "double", sp.csc_array(value)
        node.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        node["jc"] = matrix.indptr.astype(np.uint64)
        if matrix.nnz:
            node["data"], node["ir"] = matrix.data, matrix.indices.astype(np.uint64)
    else:
        array, kind = _array(value)
        if not array.size:
            node = group.create_dataset(name, data=np.array(array.shape, np.uint64))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        elif kind == "cell":
            node = group.create_dataset(name, array.T.shape, h5py.ref_dtype)
            targets = group.file.require_group("#refs#")
            for at, entry in np.ndenumerate(array.T):
                node[at] = _put(targets, f"n{len(targets)}", entry).ref
        else:
            node = group.create_dataset(name, data=array.T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _array(value):
    if isinstance(value, str):
        return np.frombuffer(value.encode("utf-16-le"), np.uint16)[None], "char"
    array = np.asarray(value)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if array.dtype == bool:
        return array.astype(np.uint8), "logical"
    return (array, "cell") if array.dtype == object else (array.astype(float), "double")


def crash(path):
    os.abort()


def hang(path):
    time.sleep(600)


def hoard(path):
    return np.empty(2**36, np.uint8).size


def import_beside(path):
    """A parser whose library is the file itself."""
    sys.path.append(str(path.parent))
    return __import__(path.stem).VALUE
