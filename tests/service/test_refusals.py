"""Limits and malformed messages, on a server whose memory is capped."""

import hashlib
import random

import grpc
import numpy as np
import pytest

import supersplit as ss
from service.helpers import (
    inline_request,
    refusal,
    small_problem,
    upload_messages,
    without_workers,
)
from service.site_operators import installed
from supersplit import operators
from supersplit_proto.codec import Encoder, parts
from supersplit_proto.v1 import solver_pb2 as pb

MEMORY_CAP = ["sh", "-c", 'ulimit -d 1500000 && exec "$@"', "sh"]
INVALID = ("INVALID_ARGUMENT", "INVALID_INPUT")
TOO_LARGE = ("RESOURCE_EXHAUSTED", "LIMIT_EXCEEDED")


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("capped")
    env = installed(folder / "site") | {"OPENBLAS_NUM_THREADS": "1"}
    with without_workers(folder, "--max-stored-bytes", "1M", prefix=MEMORY_CAP, env=env) as server:
        yield server


@pytest.fixture(scope="module")
def stub(capped):
    return capped.stub()


def on_operator(tree):
    request = pb.SubmitRequest()
    Encoder().operator(tree, request.problem.operator)
    return request


def on_matrix(rows=2, columns=2, **arrays):
    fields = {name: pb.Array(numbers=values) for name, values in arrays.items()}
    operator = pb.Operator(matrix=pb.Matrix(rows=rows, columns=columns, **fields))
    return pb.SubmitRequest(problem=pb.Problem(operator=operator))


def with_constraint(kind="box", on="x", **parameters):
    request = inline_request()
    Encoder().table(parameters, request.problem.constraints.add(kind=kind, on=on).parameters)
    return request


def with_block(indices):
    request = inline_request()
    request.problem.blocks.add(name="b", space="x", indices=pb.Array(numbers=indices))
    return request


def nested(depth):
    tree = operators.Identity(2).to_tree()
    for _ in range(depth - 1):
        tree = {"kind": "stack", "operators": [tree]}
    return tree


def huge_between_small():
    beam = operators.ParallelBeam(grid=(10**6, 10**6), angles=1, detectors=1)
    return {"kind": "composition", "operators": [beam.to_tree(), HUGE]}


HUGE = operators.Identity(10**12).to_tree()
BAD_INPUT = {
    "operator: give either a matrix": pb.SubmitRequest(),
    "cannot have 3 values": on_matrix(values=[1, 2, 3]),
    "row 1, column 0 is NaN": on_matrix(values=[1, 2, np.nan, 4]),
    "out of range for the shape": on_matrix(values=[1], row_starts=[0, 1, 1], column_indices=[2]),
    "an index is out of range": on_matrix(values=[1], row_starts=[0, 1, 1], column_indices=[-1]),
    "index pointers": on_matrix(values=[1], row_starts=[0, 10**9, 1], column_indices=[0]),
    "no form has just row_starts": on_matrix(values=[1], row_starts=[0, 1, 1]),
    "unknown operator kind 'os.system'": on_operator({"kind": "os.system"}),
    "not the adjoint": on_operator({"kind": "faulty", "fault": "adjoint"}),
    "is above upper": with_constraint(lower=2, upper=1),
    "lower: is NaN": with_constraint(lower=np.nan),
    "has 3 values, but 20 are needed": with_constraint(lower=np.zeros(3)),
    "did you mean 'lower'": with_constraint(lowr=0),
    "got 'bounds.npy'": with_constraint(lower="bounds.npy"),
    "unknown block 'tumour'": with_constraint(on="tumour"),
    "index 20 is out of range": with_block([20]),
    "kernel: must lie in": inline_request(options={"steps": {"kind": "geometric", "kernel": 1}}),
    "did you mean 'alternating'": inline_request(options={"method": "alternate"}),
    "start: has 2 values": inline_request(options={"start": np.zeros(2)}),
    "labels: ": inline_request(labels={"": "empty"}),
    "request_id: ": inline_request(request_id="r" * 257),
    "does not know": pb.SubmitRequest.FromString(inline_request().SerializeToString() + b"\x78\1"),
}


@pytest.mark.parametrize("cause", BAD_INPUT)
def test_bad_input_is_an_invalid_argument_that_names_its_cause(stub, cause):
    with pytest.raises(grpc.RpcError) as error:
        stub.Submit(BAD_INPUT[cause])
    assert cause in error.value.details()
    assert refusal(lambda: stub.Submit(BAD_INPUT[cause])) == INVALID


def test_the_client_raises_input_error(capped):
    client = capped.client()
    with pytest.raises(ss.InputError, match="did you mean 'alternating'"):
        client.submit(small_problem(), method="alternate")
    with pytest.raises(ss.InputError, match="written in Python"):
        client.submit(ss.Problem(np.eye(2), [ss.CustomSet(abs, on="x")]))
    with pytest.raises(ss.InputError, match="labels"):
        client.submit(small_problem(), labels={"size": 3})


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("dimension", on_matrix(10**12, 2, values=[1], row_indices=[0], column_indices=[0])),
        ("dimension", on_operator(HUGE)),
        ("dimension", with_constraint(lower=0, through=HUGE)),
        ("dimension", on_operator(huge_between_small())),
        ("nesting", on_operator(nested(17))),
        ("starts", inline_request(options={"starts": 10**15})),
        ("run-seconds", inline_request(options={"time_limit": 1e300})),
        ("upload-bytes", pb.UploadRequest(digest="0" * 64, size_bytes=2**62)),
        ("stored-bytes", pb.UploadRequest(digest="0" * 64, size_bytes=2**21)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_limit_refuses_before_anything_is_allocated(stub, flag, message):
    def call():
        return stub.Upload(iter([message])) if "bytes" in flag else stub.Submit(message)

    assert refusal(call) == TOO_LARGE
    with pytest.raises(grpc.RpcError, match=f"--max-{flag}"):
        call()


def test_a_problem_within_the_limits_but_not_the_memory_is_refused(stub):
    assert refusal(lambda: stub.Submit(on_operator(nested(16)))) == ("OK", "")
    large = on_operator(operators.Identity(150_000_000).to_tree())
    assert refusal(lambda: stub.Submit(large)) == ("RESOURCE_EXHAUSTED", "OUT_OF_MEMORY")
    assert refusal(lambda: stub.Submit(inline_request())) == ("OK", "")


def test_the_limits_on_queued_jobs_and_on_checking(tmp_path):
    flags = ("--max-queued-jobs", 2, "--max-check-seconds", 3)
    env = installed(tmp_path / "site") | {"OPENBLAS_NUM_THREADS": "1"}
    with without_workers(tmp_path, *flags, prefix=MEMORY_CAP, env=env) as server:
        stub = server.stub()
        slow = stub.Submit.future(on_operator({"kind": "faulty", "fault": "slow"}))
        assert refusal(slow.result) == TOO_LARGE
        first, _ = (stub.Submit(inline_request(request_id=name)).job for name in "ab")
        assert refusal(lambda: stub.Submit(inline_request()))[1] == "QUEUE_FULL"
        assert stub.Submit(inline_request(request_id="a")).job.id == first.id
        stub.Cancel(pb.CancelRequest(job_id=first.id))
        assert stub.Submit(inline_request()).job.state == pb.JOB_STATE_QUEUED


def test_an_upload_is_resumed_and_verified(stub):
    data = random.Random(0).randbytes(1000)
    assert stub.Upload(upload_messages(data, 0, 400)).upload.held_bytes == 400
    for out_of_step in (0, 500):
        assert stub.Upload(upload_messages(data, out_of_step)).upload.held_bytes == 400
    assert stub.Upload(upload_messages(data, 400)).upload.complete

    def send(**fields):
        return refusal(lambda: stub.Upload(iter([pb.UploadRequest(**fields)])))

    digest = hashlib.sha256(b"right").hexdigest()
    assert send(digest=digest, size_bytes=5, data=b"wrong") == ("DATA_LOSS", "DIGEST_MISMATCH")
    assert stub.FindUploads(pb.FindUploadsRequest(digests=[digest])).uploads[0].held_bytes == 0
    assert send(digest=digest, size_bytes=2, data=b"right") == INVALID
    assert send(digest="../jobs.sqlite", size_bytes=5, data=b"right") == INVALID
    assert refusal(lambda: stub.Upload(iter([]))) == INVALID


def damaged(data, generator):
    data = bytearray(data)
    for _ in range(generator.randint(1, 4)):
        at = generator.randrange(len(data) + 1)
        data[at : at + generator.randint(0, 2)] = generator.randbytes(generator.randint(0, 2))
    return bytes(data)


def scrambled(request, generator):
    """A well-formed message with a senseless value somewhere."""
    request = pb.SubmitRequest.FromString(request.SerializeToString())
    everything = sorted((part for part, _ in parts(request)), key=str)
    target = generator.choice([p for p in everything if isinstance(p, pb.Value | pb.Array)])
    number = generator.choice([0, -1, 0.5, 3, 2**31, 2**62, 1e308, np.inf, np.nan])
    if isinstance(target, pb.Array):
        target.numbers[generator.randrange(len(target.numbers))] = number
        target.type = generator.choice([target.type, generator.randrange(7)])
    else:
        odd = [number, 2**63 - 1, "x", "", True, [], {}, [[number]], np.empty(0), np.ones((2, 2))]
        target.Clear()
        Encoder().value(generator.choice([*odd, {"kind": [1]}, {"file": "A.npy"}]), target)
    return request


def test_malformed_messages_never_bring_the_server_down(capped, stub):
    generator, channel = random.Random(5), capped.channel()
    block = ss.Block("b", "y", [0, 1, 2, 3], shape=(2, 2))
    parts = [small_problem(0, 3, 4).A, operators.FiniteDifferences((2, 2))]
    problem = ss.Problem(
        operators.Stack([*parts, operators.ParallelBeam((2, 2), 3)]),
        [ss.Ball(center=np.zeros(4), radius=1, on="x"), ss.HalfSpace(np.ones(4), 1, on=block)],
        [ss.TotalVariation(on=block)],
    )
    steps = {"kind": "restarted", "window": [3, 4]}
    submit = inline_request(problem, {"method": "alternating", "steps": steps, "start": 0.5})
    job_id = stub.Submit(submit).job.id
    examples = {
        "Submit": submit,
        "List": pb.ListRequest(state=1, labels={"a": "b"}, page_size=5, page_token="77"),
        "Upload": pb.UploadRequest(digest="a" * 64, size_bytes=9, data=b"data"),
        "FindUploads": pb.FindUploadsRequest(digests=["a" * 64]),
    }
    verdicts = set()
    for method in pb.DESCRIPTOR.services_by_name["SolverService"].methods:
        example = examples.get(method.name) or pb.DownloadRequest(job_id="0" * 16, size_bytes=7)
        call = channel.stream_stream(f"/supersplit.v1.SolverService/{method.name}")
        for _ in range(300 if method.name == "Submit" else 30):
            data = damaged(example.SerializeToString(deterministic=True), generator)
            verdicts.add(refusal(lambda: call(iter([data]), timeout=60)))  # noqa: B023
    for _ in range(300):
        verdicts.add(refusal(lambda: stub.Submit(scrambled(submit, generator), timeout=60)))
    verdicts.add(refusal(lambda: stub.Submit(on_operator(nested(40)))))
    assert INVALID in verdicts and ("INTERNAL", "INTERNAL") not in verdicts, capped.log.read_text()
    assert stub.Status(pb.StatusRequest(job_id=job_id)).job.state == pb.JOB_STATE_QUEUED
