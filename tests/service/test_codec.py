import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp

import supersplit as ss
from service.helpers import QUICK, small_problem
from supersplit import operators
from supersplit.model.result import Certificate
from supersplit_proto.arrays import read_array, read_matrix
from supersplit_proto.codec import Decoder, Encoder, decode_result
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server import result_file

DENSE = np.array([[1.0, 0, 2], [0, 3, 0]])


def numbers(*values, **fields):
    return pb.Array(numbers=values, **fields)


@pytest.mark.parametrize("size", [3, 6000])
def test_a_result_comes_back_from_its_file_with_every_field(tmp_path, size):
    block = ss.Block("z-first", "y", np.arange(size))
    problem = ss.Problem(
        sp.eye_array(size * 10, size, format="csr"),
        [ss.Box(lower=np.ones(size), on=block), ss.Box(upper=np.inf, on="x", name="a-second")],
        [ss.SquaredNorm(on="x"), ss.Mean(on="y")],
        y_shape=(10, size),
        y_unit="Gy",
    )
    solved = ss.solve(problem, start=np.ones(size), seed=2**63 - 1, **QUICK)
    proof = Certificate({"b": np.ones(size), "a": np.zeros(2)}, 0.5, {"b": 0.9, "a": 0.1})
    result = dataclasses.replace(solved, certificate=proof, proximity=np.inf, notes=("née",))
    with (tmp_path / "result").open("wb") as file:
        result_file.write(result, file)
    data = np.fromfile(tmp_path / "result", np.uint8)
    message = result_file.read(tmp_path / "result").result
    back = decode_result(message, lambda _: data)
    np.testing.assert_equal(back.to_tree(), result.to_tree())
    assert list(back.objectives) == list(result.objectives)
    assert list(back.certificate.conflicts) == ["b", "a"]


def test_nested_operators_keep_their_products():
    beam = operators.ParallelBeam(grid=(4, 4), angles=np.array([30.0]))
    blur = operators.Convolution(grid=(4, 4), kernel=np.arange(6.0).reshape(2, 3))
    stored = [sp.eye_array(16, dtype=np.float32), np.ones((2, 16))]
    A = operators.Stack([operators.Composition([beam, operators.Scaled(blur, 2)]), *stored])
    message = pb.Problem()
    Encoder().problem(ss.Problem(A).to_tree(), message)
    back = ss.Problem.from_tree({"operator": Decoder().operator(message.operator)})
    x = np.random.default_rng(0).random(16)
    np.testing.assert_array_equal(back.operator @ x, A @ x)


def test_a_problem_keeps_its_tree():
    problem, message = small_problem(), pb.Problem()
    Encoder().problem(problem.to_tree(), message)
    expected = {k: v for k, v in problem.to_tree().items() if k not in ("operator", "solve")}
    np.testing.assert_equal(Decoder().outline(message), expected)


@pytest.mark.parametrize(
    "arrays",
    [
        {"values": numbers(1, 0, 2, 0, 3, 0)},
        {"values": pb.Array(data=DENSE.astype("<f4").tobytes(), type=pb.DATA_TYPE_FLOAT32)},
        {
            "values": numbers(1, 2, 3),
            "row_starts": numbers(0, 2, 3),
            "column_indices": numbers(0, 2, 1),
        },
        {
            "values": numbers(1, 3, 2),
            "column_starts": numbers(0, 1, 2, 3),
            "row_indices": numbers(0, 1, 0),
        },
        {
            "values": numbers(1, 1, 3, 1),
            "row_indices": numbers(0, 0, 1, 0),
            "column_indices": numbers(0, 2, 1, 2),
        },
    ],
)
def test_each_form_of_a_matrix(arrays):
    matrix = read_matrix(pb.Matrix(rows=2, columns=3, **arrays))
    np.testing.assert_array_equal(sp.csr_array(matrix).toarray(), DENSE)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (numbers(1.5, type=pb.DATA_TYPE_INT32), "1.5 is not a value of type int32"),
        (numbers(2**40, type=pb.DATA_TYPE_INT32), "not a value of type int32"),
        (numbers(1, 2, 3, shape=[2, 2]), "cannot have the shape"),
        (numbers(1, shape=[-1]), "cannot have the shape"),
        (pb.Array(data=b"123"), "not a whole number of float64"),
        (numbers(1, data=bytes(8)), "both numbers and data"),
        (pb.Array(data=bytes(16), extent=pb.Extent(offset_bytes=8, size_bytes=16)), "within 16"),
        (pb.Array(data=bytes(16), extent=pb.Extent(offset_bytes=4, size_bytes=8)), "multiple of 8"),
        (pb.Array(type=99), "unknown data type"),
    ],
)
def test_broken_arrays_are_named(array, cause):
    with pytest.raises(ss.InputError, match=cause):
        read_array(array)
