"""Binary formats and Matrix Market, against the libraries that write them."""

import gzip
import io
import pickle
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from formats import helpers
from formats.helpers import cell, dense, refusal, save_v5, save_v73, written
from supersplit.formats.arrays.references import read_matrix, read_vector
from supersplit.formats.disk import isolated

A = np.array([[1.5, 0, 2], [0, -3.25, 1234.5], [4, 5, 0], [0, 0, 0]])
MATLAB = pytest.mark.parametrize("save", [save_v5, save_v73])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("compressed", [True, False])
def test_sparse_npz(tmp_path, layout, compressed):
    sp.save_npz(tmp_path / "A.npz", sp.csr_array(A).asformat(layout), compressed)
    assert np.array_equal(dense(read_matrix(tmp_path / "A.npz")), A)


@pytest.mark.parametrize("array", [A, np.asfortranarray(A), A.astype(">f4"), A > 0, A.astype(int)])
def test_npy_of_any_layout_under_any_name(tmp_path, array):
    with open(tmp_path / "Dosis ä.NPY", "wb") as file:
        np.save(file, array)
    found = read_matrix("Dosis a\u0308.NPY", tmp_path)
    assert np.array_equal(found, array)
    assert found.dtype.isnative


def test_a_large_npz_is_not_copied_and_its_indices_are_narrowed(tmp_path):
    size, side = 4_000_000, 2000
    wide = (np.ones(size, np.float32), np.arange(size) % side, np.arange(side + 1) * side)
    sp.save_npz(tmp_path / "A.npz", sp.csr_array(wide), compressed=False)
    tracemalloc.start()
    matrix = read_matrix(tmp_path / "A.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert matrix.indices.dtype == np.int32
    assert peak < 1.3 * 8 * size


@pytest.mark.parametrize(
    "change",
    [
        {"indices": [0, 3]},
        {"indices": [0, -1]},
        {"indices": [0, 2**32]},
        {"indices": [0.0, 1.5]},
        {"indptr": [0, 9, 2]},
        {"indptr": [0, 2**20, 0]},
        {"indptr": [0, 2]},
        {"data": [1.0]},
        {"shape": [2, -3]},
        {"format": "lil"},
    ],
)
def test_broken_sparse_structure_is_refused(tmp_path, change):
    sound = {"format": "csr", "shape": [2, 3], "data": [1, 2], "indices": [0, 2]}
    np.savez(tmp_path / "A.npz", **sound | {"indptr": [0, 1, 2]} | change)
    assert "A.npz" in refusal(read_matrix, tmp_path / "A.npz")


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_npz(path, arrays):
    with open(path, "wb") as file:
        np.savez(file, **arrays)


@pytest.mark.parametrize("save", [save_npz, save_hdf5, save_v5, save_v73])
def test_one_of_several_arrays_is_chosen_by_name(tmp_path, save):
    save(tmp_path / "data", {"dose": A, "bound": np.arange(4.0)})
    save(tmp_path / "one", {"dose": A})
    assert np.array_equal(read_matrix("one", tmp_path), A)
    assert np.array_equal(read_matrix("data:dose", tmp_path), A)
    assert np.array_equal(read_vector({"file": "data", "name": "bound"}, tmp_path), np.arange(4))
    third = read_vector({"file": "data", "name": "dose", "column": 3}, tmp_path)
    assert np.array_equal(third.ravel(), A[:, 2])
    assert np.array_equal(read_matrix({"file": "one", "transpose": True}, tmp_path), A.T)
    for reference in ("data", "data:dosis"):
        message = refusal(read_matrix, reference, tmp_path)
        assert "'dose'" in message
        assert "'bound'" in message


@MATLAB
def test_matlab_names_reach_into_structs_and_cells(tmp_path, save):
    cube = np.arange(24.0).reshape(2, 3, 4)
    dij = {"dose": cell([sp.csc_array(A)]), "none": sp.csc_array((4, 2)), "label": "text"}
    save(tmp_path / "w.mat", {"dij": dij, "cst": cell([1, [7, 8]], [2, [9, 10]]), "cube": cube})
    for name in ("dij.dose", "dij.dose{1}", "dij/dose"):
        assert np.array_equal(dense(read_matrix(f"w.mat:{name}", tmp_path)), A)
    assert read_matrix("w.mat:dij.none", tmp_path).shape == (4, 2)
    assert read_vector("w.mat:cst{2, 2}", tmp_path).tolist() == [9, 10]
    assert read_vector("w.mat:cst{2,1}", tmp_path).tolist() == 2
    assert np.array_equal(read_vector("w.mat:cube", tmp_path), cube)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_group_in_hdf5(tmp_path, layout):
    matrix = sp.csr_array(A).asformat(layout)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        group = file.create_group("case/A")
        group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
        group.attrs["shape"] = A.shape
    assert np.array_equal(dense(read_matrix("A.h5:/case/A", tmp_path)), A)


def test_hdf5_opens_no_other_file(tmp_path):
    save_hdf5(tmp_path / "other.h5", {"A": A})
    with h5py.File(tmp_path / "A.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "A")
        file.create_dataset("raw", (4,), "u1", external=[(str(tmp_path / "other.h5"), 0, 4)])
    assert "no array named" in refusal(read_vector, "A.h5:linked", tmp_path)
    assert "other files" in refusal(read_vector, "A.h5:raw", tmp_path)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    np.savez(tmp_path / "a.npz", a=np.array([{}], object))
    written(tmp_path / "b.npy", pickle.dumps(A))
    assert "pickled" in refusal(read_vector, tmp_path / "a.npy")
    assert "pickled" in refusal(read_vector, tmp_path / "a.npz")
    assert "not a NumPy file" in refusal(read_vector, tmp_path / "b.npy")


def test_complex_values_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", A * 1j)
    sp.save_npz(tmp_path / "a.npz", sp.csr_array(A * 1j))
    save_v5(tmp_path / "a.mat", {"A": A * 1j})
    save_hdf5(tmp_path / "a.h5", {"A": A * 1j})
    scipy.io.mmwrite(tmp_path / "a.mtx", A * 1j)
    for path in tmp_path.iterdir():
        assert "complex" in refusal(read_matrix, path)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("dtype", [float, int])
def test_matrix_market_as_scipy_writes_it(tmp_path, symmetry, form, dtype):
    square = np.random.default_rng(0).integers(-3, 4, (5, 5)).astype(dtype)
    matrix = {"general": square[:4], "symmetric": square + square.T}.get(
        symmetry, square - square.T
    )
    scipy.io.mmwrite(tmp_path / "A.mtx", form(matrix), symmetry=symmetry)
    packed = written(tmp_path / "A.MTX.GZ", gzip.compress((tmp_path / "A.mtx").read_bytes()))
    assert np.array_equal(dense(read_matrix(tmp_path / "A.mtx")), matrix)
    assert np.array_equal(dense(read_matrix(packed)), matrix)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_matrix_market_from_windows_and_fortran(tmp_path, encoding):
    text = BANNER + "% Größe\n\n2 2 2\n1 1 1.5D+02\n\n2 2 +3\n"
    path = written(tmp_path / "A.mtx", text.replace("\n", "\r\n").encode(encoding))
    assert dense(read_matrix(path)).tolist() == [[150, 0], [0, 3]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3"),
        (BANNER + "2 2 1\n1.5 1 1\n", "line 3"),
        (BANNER + "2 2 1\n0 1 1\n", "row 0 is not between 1 and 2"),
        (BANNER + "2 2 2\n1 1 1\n", "cut short"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "has 2 entries, but claims 1"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both sides"),
        (BANNER + "9999999999 9999999999 1\n1 1 1\n", "SUPERSPLIT_MAX_DIMENSION"),
        (BANNER + "2 2 99999999999\n1 1 1\n", "far too short"),
        (BANNER.replace("coordinate", "array") + "99999 99999\n1\n", "far too short"),
    ],
)
def test_bad_matrix_market(tmp_path, text, cause):
    assert cause in refusal(read_matrix, written(tmp_path / "A.mtx", text))


def test_the_real_matrix_market_files(cases):
    files = sorted((cases / "matrix-market").glob("*.mtx*"))
    assert len(files) == 17
    for path in files:
        if "hermitian" in path.name:
            assert "complex" in refusal(read_matrix, path)
        elif path.name.startswith("vector"):
            assert read_vector(path).tolist() == [101, 202, 0, 404]
        else:
            matrix = dense(read_matrix(path))
            assert np.array_equal(matrix, dense(scipy.io.mmread(path)))
            if path.stem.endswith("_row"):
                twin = path.with_stem(path.stem + "_general")
                assert np.array_equal(matrix, dense(read_matrix(twin)))
            if path.name.startswith("eye3"):
                assert np.array_equal(matrix, np.eye(3))
            if path.name.startswith("nist"):
                assert (matrix.shape, matrix.sum()) == ((5, 5), pytest.approx(33.335))


def test_absurd_claims_are_refused_before_any_allocation(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, claim)
    written(tmp_path / "a.npy", header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", header.getvalue())
    sp.save_npz(tmp_path / "b.npz", sp.coo_array((10**12, 10**12)))
    save_v5(tmp_path / "a.mat", {"A": sp.csc_array((2**31 - 2, 1))})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(10, 10))
    for path in tmp_path.iterdir():
        message = refusal(read_matrix, path)
        assert "claims" in message or "limit" in message


def test_the_limit_on_unpacking_holds_and_can_be_raised(tmp_path, monkeypatch):
    zeros = np.zeros((300, 300))
    np.savez_compressed(tmp_path / "a.npz", zeros)
    save_v5(tmp_path / "a.mat", {"A": zeros})
    np.savetxt(tmp_path / "a.csv.gz", zeros, "%.1f")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", zeros.shape, "f8", compression="gzip")
    for path in tmp_path.iterdir():
        monkeypatch.setenv("SUPERSPLIT_MAX_UNPACKED_BYTES", "1e5")
        assert "SUPERSPLIT_MAX_UNPACKED_BYTES" in refusal(read_matrix, path)
        monkeypatch.setenv("SUPERSPLIT_MAX_UNPACKED_BYTES", "1e6")
        assert read_matrix(path).shape == zeros.shape


def test_a_parser_that_crashes_hangs_or_hoards_costs_one_message(tmp_path, monkeypatch):
    path = save_v5(tmp_path / "A.mat", {"A": A})
    assert "crashed" in refusal(isolated.call, helpers.crash, path)
    assert "limit" in refusal(isolated.call, helpers.hoard, path)
    with monkeypatch.context() as patch:
        patch.setenv("SUPERSPLIT_MAX_READ_SECONDS", "0.1")
        assert "took more than" in refusal(isolated.call, helpers.hang, path)
    assert np.array_equal(read_matrix(path), A)


def test_a_slow_import_does_not_count_against_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("SUPERSPLIT_MAX_READ_SECONDS", "0.5")
    path = written(tmp_path / "slow_library.py", "import time\ntime.sleep(0.8)\nVALUE = 7")
    assert isolated.call(helpers.import_beside, path) == 7


def test_files_that_are_missing_or_of_no_use(tmp_path):
    np.save(tmp_path / "dose.npy", np.zeros(3))
    with zipfile.ZipFile(tmp_path / "bounds.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert "did you mean 'dose.npy'" in refusal(read_matrix, "Dose.npz", tmp_path)
    assert "expected a matrix" in refusal(read_matrix, "dose.npy", tmp_path)
    assert "is a folder" in refusal(read_matrix, tmp_path)
    assert "is empty" in refusal(read_matrix, written(tmp_path / "a.csv", ""))
    assert "save the sheet as CSV" in refusal(read_vector, "bounds.xlsx", tmp_path)
    assert "did you mean 'column'" in refusal(read_vector, {"file": "a.csv", "colum": 1})
    assert "does not apply" in refusal(read_vector, {"file": "dose.npy", "base": 1}, tmp_path)
