"""Seeded truncation and garbling: a reader gives a value or one InputError, and nothing else."""

import gzip
import json
import random
import shutil
import tomllib
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import supersplit as ss
from formats.helpers import dense, save_v5, save_v73, written
from formats.plans import test_import
from formats.programs import test_linear_program
from supersplit.formats.arrays.references import Folder, Grid, read_matrix
from supersplit.formats.plans.importing import import_case

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Reading `.npy`")

STORED = Path(__file__).parent / "native" / "format-1"
A = np.array([[1.5, 0, 2], [0, -3.25, 12.5], [4, 5, 0], [0, 7, 8]])
WORDS = [
    *b'0 9 - . , ; " [ ] { } = e # % nan inf 1e999 99999999999 true null'.split(),
    b"\n",
    b"\t",
]


def damaged(data, count):
    """(whether it is only cut short, the bytes), `count` times for each of four kinds of harm."""
    generator = random.Random(zlib.crc32(str(len(data) // 64).encode()))
    for _ in range(count):
        at = generator.randrange(len(data))
        end = at + generator.randint(1, 8)
        yield True, data[:at]
        yield False, data[:at] + bytes([generator.randrange(256)]) + data[at + 1 :]
        yield False, data[:at] + generator.choice(WORDS) + data[generator.choice([at, end]) :]
        yield False, data[:at] + data[end:]


def outcomes(path, read, count):
    """What was read of each damaged file that was not refused."""
    sound, found = path.read_bytes(), []
    read(path)
    for cut, data in damaged(sound, count):
        try:
            found.append((cut, read(written(path, data))))
        except ss.InputError as error:
            assert "\n" not in str(error)
            assert path.parent.name in str(error)
    written(path, sound)
    assert len(found) < 4 * count
    return found


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", data=A, compression="gzip")


BINARY = {
    "A.npy": (lambda path: np.save(path, A), 100),
    "dense.npz": (lambda path: np.savez_compressed(path, A), 100),
    "sparse.npz": (lambda path: sp.save_npz(path, sp.csr_array(A)), 60),
    "A.csv.gz": (
        lambda path: written(path, gzip.compress(b"1.5,0,2\n0,-3.25,12.5\n4,5,0\n0,7,8")),
        50,
    ),
    "v5.mat": (lambda path: save_v5(path, {"A": sp.csc_array(A)}), 20),
    "plain.mat": (lambda path: scipy.io.savemat(path, {"A": sp.csc_array(A)}), 20),
    "v73.mat": (lambda path: save_v73(path, {"A": sp.csc_array(A)}), 20),
    "A.h5": (save_hdf5, 20),
}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setenv("SUPERSPLIT_MAX_READ_SECONDS", "5")
    monkeypatch.setenv("SUPERSPLIT_MAX_DIMENSION", "1000")


@pytest.mark.parametrize("name", BINARY)
def test_binary_matrices(tmp_path, name):
    save, count = BINARY[name]
    save(tmp_path / name)
    checksummed = name.endswith((".npz", ".gz", "v5.mat"))
    for cut, matrix in outcomes(tmp_path / name, lambda path: dense(read_matrix(path)), count):
        assert not cut
        assert not checksummed or np.array_equal(matrix, A)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
def test_matrix_market(tmp_path, form):
    scipy.io.mmwrite(tmp_path / "A.mtx", form(A))
    for cut, matrix in outcomes(tmp_path / "A.mtx", lambda path: dense(read_matrix(path)), 150):
        assert not cut or np.array_equal(matrix, A)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("text", ["a,b,c\n1.5,0,2\n0,-3,4\n5,6,7\n", 'T\n\nb;a\n1,5;"2"\n3;4\n5;6'])
def test_tables(tmp_path, text, encoding):
    path = written(tmp_path / "A.csv", text.encode(encoding))
    assert all(matrix.ndim == 2 for _, matrix in outcomes(path, read_matrix, 100))
    columns = outcomes(path, lambda path: Folder().vector(f"{path}:b", Grid(3), np.inf), 100)
    assert all(column.ndim == 1 for _, column in columns)


def test_index_lists(tmp_path):
    path = written(tmp_path / "i.txt", "voxel\n3\n17\n4\n120\n8\n")
    for _, found in outcomes(path, lambda path: Folder().indices(path, Grid(200), 1), 150):
        assert found.dtype == bool or not ((found < 0) | (found >= 200)).any()


@pytest.mark.parametrize("name", ["problem.toml", "problem.json"])
def test_problem_files(tmp_path, name):
    folder = shutil.copytree(STORED, tmp_path / "case")
    tree = tomllib.loads((folder / "problem.toml").read_text())
    written(folder / "problem.json", json.dumps(tree))
    assert all(problem.shape == (6, 2) for _, problem in outcomes(folder / name, ss.load, 80))


def test_any_value_of_a_problem_file_may_have_any_type():
    def keys(node, prefix):
        items = node.items() if isinstance(node, dict) else enumerate(node, start=1)
        for key, value in items:
            yield f"{prefix}{key}"
            if isinstance(value, dict | list):
                yield from keys(value, f"{prefix}{key}.")

    refused = 0
    for key in keys(tomllib.loads((STORED / "problem.toml").read_text()), ""):
        for value in (None, -1, 1e300, True, "", [], [[1], 2], ["a"], {}, {"file": 1}):
            try:
                ss.load(STORED / "problem.toml", {key: value})
            except ss.InputError:
                refused += 1
    assert refused > 200


@pytest.mark.parametrize("name", ["result.json", "outline.json", "certificate.npz", "x.npy"])
def test_result_folders(tmp_path, name):
    folder = shutil.copytree(STORED / "result", tmp_path / "result")
    found = outcomes(folder / name, lambda path: ss.load_result(folder), 30)
    assert all(result.status == "infeasible" for _, result in found)


@pytest.mark.parametrize("name", ["a.mps", "a.lp"])
def test_linear_programs(tmp_path, name):
    path = written(tmp_path / name, test_linear_program.FORMS[name])
    assert all(not cut or problem.shape == (2, 2) for cut, problem in outcomes(path, ss.load, 30))


def test_workspaces(tmp_path):
    target = test_import.structure("T", "TARGET", [1, 2], 1, test_import.goal("MinDVH", 58, 95))
    scipy.io.savemat(tmp_path / "w.mat", test_import.workspace(target))
    found = outcomes(tmp_path / "w.mat", lambda p: import_case(p, tmp_path, overwrite=True), 20)
    assert not any(cut for cut, _ in found)
