"""Real server processes on loopback, and small problems for them."""

import hashlib
import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import grpc
import numpy as np
import psutil
import scipy.sparse as sp
from google.rpc import error_details_pb2
from grpc_status import rpc_status

import supersplit as ss
from supersplit.parallel.messages import PIECE_BYTES
from supersplit_client import Client
from supersplit_proto.codec import Encoder
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_proto.v1.solver_pb2_grpc import SolverServiceStub


def eventually(condition, seconds=90):
    """The first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


class Server:
    """A `supersplit-server` with its state and log in `folder`. It keeps its port on a restart."""

    def __init__(self, folder, *flags, env=None, prefix=()):
        self.folder = Path(folder)
        self.state, self.log = self.folder / "state", self.folder / "server.log"
        self.address = "127.0.0.1:0"
        self.flags, self.prefix = [str(flag) for flag in flags], list(prefix)
        self.env = os.environ | (env or {})
        self.process = None

    def command(self):
        program = [*self.prefix, sys.executable, "-m", "supersplit_server.main"]
        return [*program, "--listen", self.address, "--state", str(self.state), *self.flags]

    def start(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self.command(), stdout=subprocess.PIPE, stderr=log, env=self.env, text=True
            )
        with self.process.stdout as output:
            line = output.readline()
        assert line.startswith("listening on "), self.log.read_text()
        self.address = line.split()[-1]
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """Drain, and return the exit status."""
        self.process.terminate()
        return self.process.wait(60)

    def __enter__(self):
        return self.start()

    def __exit__(self, *exception):
        self.kill()

    def client(self, **arguments):
        return Client(self.address, **arguments)

    def channel(self):
        return grpc.insecure_channel(self.address, [("grpc.enable_http_proxy", 0)])

    def stub(self):
        return SolverServiceStub(self.channel())

    def events(self, name=None):
        lines = [line for line in self.log.read_text().splitlines(True) if line.endswith("}\n")]
        return [event for event in map(json.loads, lines) if name in (None, event["event"])]

    def children(self, module):
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                found += [child] if module in child.cmdline() else []
        return found

    def kill_workers(self):
        for worker in self.children("supersplit.parallel.cluster"):
            with suppress(psutil.Error):
                worker.send_signal(signal.SIGKILL)

    def metric(self, name):
        """Needs the flags --metrics 127.0.0.1:0."""
        port = self.events("serving metrics")[-1]["port"]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{port}/metrics") as page:
            lines = page.read().decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"{name} "))


def refusal(call):
    """The code and the reason with which a raw call is refused."""
    try:
        answer = call()
        if hasattr(answer, "__next__"):
            list(answer)
    except grpc.RpcError as error:
        info, status = error_details_pb2.ErrorInfo(), rpc_status.from_call(error)
        assert status and status.details[0].Unpack(info), error
        return error.code().name, info.reason
    return "OK", ""


def small_problem(seed=0, rows=30, columns=20, density=0.3):
    """Bounds around a planted point. Its arrays are uploaded once they have over 4,096 entries."""
    generator = np.random.default_rng(seed)
    A = sp.random_array((rows, columns), density=density, format="csr", rng=generator)
    y = A @ generator.random(columns)
    constraints = [ss.Box(lower=0, upper=1, on="x"), ss.Box(y - 0.1, y + 0.1, on="y")]
    return ss.Problem(A, constraints, [ss.SquaredNorm(on="x")])


def long_problem():
    """Its x does not fit into one message from a worker."""
    lower = np.random.default_rng(0).random(PIECE_BYTES // 8 + 1)
    return ss.Problem(ss.operators.Identity(lower.size), [ss.Box(lower=lower, on="y")])


QUICK = {"method": "alternating", "steps": "none", "tolerance": 1e-3}
ENDLESS = QUICK | {"min_iterations": 10**9, "max_iterations": 10**9}


def without_workers(folder, *flags, **arguments):
    """A server whose scheduler never appears: it starts quickly, and its jobs stay queued."""
    return Server(folder, "--scheduler", Path(folder) / "absent.json", *flags, **arguments)


OWNERS = ("ada", "bob", "cy")


def token_flags(folder):
    """The token of each of OWNERS is their name."""
    (file := Path(folder) / "tokens").write_text("".join(f"{name} {name}\n" for name in OWNERS))
    file.chmod(0o600)
    return "--tokens", file


def inline_request(problem=None, options=QUICK, **fields):
    request, encoder = pb.SubmitRequest(**fields), Encoder()
    encoder.problem((problem or small_problem()).to_tree(), request.problem)
    encoder.table(options, request.options)
    return request


def upload_messages(data, first=0, last=None):
    """A stream that sends data[first:last] of an upload."""
    digest = hashlib.sha256(data).hexdigest()
    yield pb.UploadRequest(digest=digest, size_bytes=len(data), offset_bytes=first)
    yield pb.UploadRequest(data=data[first:last])


def wait_for_iteration(job, iteration=1):
    return eventually(lambda: (s := job.status()).iteration and s.iteration >= iteration and s)


def assert_same_run(remote, local):
    """To rounding, since the number of BLAS threads may differ."""
    np.testing.assert_allclose(remote.x, local.x, rtol=1e-9, atol=1e-12)
    assert (remote.status, remote.reason, remote.best) == (local.status, local.reason, local.best)
    for ours, theirs in zip(remote.runs, local.runs, strict=True):
        assert ours.iterations == theirs.iterations
        np.testing.assert_allclose([*ours.objectives.values()], [*theirs.objectives.values()])
