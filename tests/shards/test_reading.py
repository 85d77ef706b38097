"""Matrices that stay in their files, and are read by rows in a stream."""

import pickle
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import supersplit as ss
from supersplit.core import memory
from supersplit.core.kernels import limit_threads
from supersplit.formats.arrays import stored, strips
from supersplit.formats.disk import isolated
from supersplit.operators import splitting
from supersplit.operators.deferred import unread


@pytest.fixture(autouse=True)
def all_large(monkeypatch):
    monkeypatch.setattr(stored, "LARGE", 0)
    monkeypatch.setattr(strips, "PIECE", 97)


@pytest.fixture(autouse=True, scope="module")
def one_child():
    with isolated.shared_child(), limit_threads(1):
        yield


def sample(shape=(40, 23)):
    generator = np.random.default_rng(0)
    A = generator.normal(size=shape) * (generator.random(shape) < 0.4)
    A[[0, 7, 8, -1]] = A[:, [0, 5]] = 0
    return A.astype(np.float32)


def npz(form, compressed=False):
    def write(file, A):
        sp.save_npz(file, sp.csr_array(A).asformat(form), compressed=compressed)

    return write


def hdf5(form, **storage):
    def write(file, A):
        with h5py.File(file, "w") as out:
            if form == "dense":
                out.create_dataset("A", data=A, **storage)
                return
            matrix = sp.csr_array(A).asformat(form)
            out.attrs["shape"] = A.shape
            for name in ("data", "indices", "indptr"):
                out.create_dataset(name, data=getattr(matrix, name), **storage)

    return write


def halves_in_disorder(file, A):
    entries = sp.coo_array(A)
    order = np.random.default_rng(1).permutation(np.tile(np.arange(entries.nnz), 2))
    at = entries.row[order], entries.col[order]
    sp.save_npz(file, sp.coo_array((entries.data[order] / 2, at), A.shape))


def wide_with_spare_entries(form):
    def write(file, A):
        matrix = sp.csr_array(A).asformat(form)
        arrays = {"data": np.r_[matrix.data, 1.0].astype(">f4"), "indptr": matrix.indptr}
        indices = np.r_[matrix.indices, 1].astype(">u8")
        np.savez(file, format=form, shape=A.shape, indices=indices, **arrays)

    return write


WRITERS = {
    "npy": np.save,
    "npy by columns": lambda file, A: np.save(file, np.asfortranarray(A)),
    "member": lambda file, A: np.savez(file, A=A),
    "packed member by columns": lambda file, A: np.savez_compressed(file, A=np.asfortranarray(A)),
    **{form: npz(form) for form in ("csr", "csc", "coo")},
    **{f"packed {form}": npz(form, True) for form in ("csr", "csc")},
    **{f"wide {form}": wide_with_spare_entries(form) for form in ("csr", "csc")},
    "repeated entries": halves_in_disorder,
    "hdf5": hdf5("dense"),
    "packed hdf5": hdf5("dense", compression="gzip", chunks=(7, 5)),
    "hdf5 csr": hdf5("csr"),
    "packed hdf5 csc": hdf5("csc", compression="gzip"),
}


def written(folder, form, A, more=""):
    with open(folder / "A.bin", "w+b") as file:
        WRITERS[form](file, A)
    (folder / "problem.toml").write_text(f'[operator]\nfile = "A.bin"\n{more}')
    return folder


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("form", WRITERS)
def test_blocks_and_the_whole_are_what_was_written(tmp_path, form, transpose):
    A = sample()
    problem = ss.load(written(tmp_path, form, A, "transpose = true" * transpose))
    A = A.T if transpose else A
    owner = splitting.owners(problem.operator, 3)
    assert not A[owner == splitting.NOBODY].any()
    for shard in range(3):
        rows = np.flatnonzero(owner == shard)
        reader = pickle.loads(pickle.dumps(splitting.block(problem.operator, rows).reader()))
        np.testing.assert_array_equal(dense(reader()), A[rows], strict=True)
    assert unread(problem.operator) and problem.shape == A.shape
    np.testing.assert_array_equal(dense(problem.A), A, strict=True)
    assert problem.A is problem.operator.entries().matrix
    assert problem.A.has_canonical_format if sp.issparse(problem.A) else problem.A.flags.carray


@pytest.mark.parametrize("form", ["npy", "npy by columns", "csr", "csc", "coo", "hdf5 csr"])
def test_loading_names_an_entry_that_is_not_finite(tmp_path, form):
    A = sample()
    A[31, 17] = np.nan
    with pytest.raises(ss.InputError, match=r"A\.bin: the entry at row 31, column 17 is NaN"):
        ss.load(written(tmp_path, form, A))


@pytest.mark.parametrize(
    ("name", "at", "value", "cause"),
    [
        ("indices", 200, 23, "out of range"),
        ("indices", 200, -1, "out of range"),
        ("indices", 200, 2**32 + 1, "out of range"),
        ("indptr", 20, 3, "pointers"),
        ("indptr", -1, 10**6, "out of range"),
    ],
)
@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_broken_structure_is_refused_before_any_product(tmp_path, save, name, at, value, cause):
    matrix = sp.csr_array(sample())
    arrays = {key: getattr(matrix, key).astype(np.int64) for key in ("indices", "indptr")}
    arrays[name][at] = value
    written(tmp_path, "csr", sample())
    with open(tmp_path / "A.bin", "wb") as file:
        save(file, format="csr", shape=matrix.shape, data=matrix.data, **arrays)
    with pytest.raises(ss.InputError, match=rf"A\.bin: .*{cause}"):
        ss.solve(ss.load(tmp_path))


@pytest.mark.parametrize("form", ["csr", "packed csr"])
def test_a_flipped_bit_outside_a_block_is_found(tmp_path, form, monkeypatch):
    monkeypatch.setattr(strips, "PIECE", 1000)
    file = written(tmp_path, form, sample((400, 230))) / "A.bin"
    data = bytearray(file.read_bytes())
    data[-2000] ^= 1
    file.write_bytes(data)
    with pytest.raises(ss.InputError, match="damaged"):
        splitting.block(ss.load(tmp_path).operator, np.arange(5)).entries().matrix.sum()


@pytest.mark.parametrize("form", ["npy by columns", "csr", "packed csr", "csc", "coo"])
def test_loading_and_reading_a_block_hold_little_else(tmp_path, form, monkeypatch):
    monkeypatch.setattr(strips, "PIECE", 4000)
    rows, A = np.arange(0, 1000, 10), np.ones((1000, 2000), np.float32)
    splitting.block(ss.load(written(tmp_path, form, A[:9, :9])).operator, rows[:1]).reader()()
    written(tmp_path, form, A)
    tracemalloc.start()
    try:
        block = splitting.block(ss.load(tmp_path).operator, rows).matrix
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert block.sum() == 100 * 2000
    assert peak < 0.4 * splitting.footprint(ss.load(tmp_path).operator)


@pytest.mark.parametrize("form", ["csr", "hdf5 csr"])
def test_a_problem_outlives_its_folder(tmp_path, form):
    (tmp_path / "in").mkdir()
    problem = ss.load(written(tmp_path / "in", form, sample()))
    shutil.rmtree(tmp_path / "in")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(problem)).A.toarray(), sample())


def test_a_file_that_was_overwritten_is_not_read(tmp_path):
    problem = ss.load(written(tmp_path, "csr", sample()))
    written(tmp_path, "csr", sample()[1:])
    with pytest.raises(ss.InputError, match=r"A\.bin: has been changed"):
        ss.solve(problem)


@pytest.mark.parametrize("form", ["npy", "packed csr", "csc", "hdf5"])
def test_a_matrix_that_will_not_fit_is_refused_with_a_pointer_to_shards(
    tmp_path, form, monkeypatch
):
    monkeypatch.undo()
    monkeypatch.setenv(memory.VARIABLE, "1e6")
    problem = ss.load(written(tmp_path, form, np.ones((1000, 500))))
    with pytest.raises(ss.InputError, match=r"needs [46] MB of memory.* room for 1 MB.*`shards`"):
        ss.solve(problem)
    sent = problem.to_tree()["operator"]["matrix"]
    assert sent.sum() == 500_000 and unread(problem.operator)


def test_the_room_follows_the_limits_of_a_container(monkeypatch):
    assert memory.room() > 0
    monkeypatch.setattr(memory, "cgroup_rooms", lambda own: [1 - own])
    assert memory.room() == 0
