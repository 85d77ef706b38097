"""Whole solves on shards, with workers that are lost, small, or far from the file."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator

import supersplit as ss
from supersplit import gallery
from supersplit.core import memory
from supersplit.formats.arrays import stored, strips
from supersplit.formats.native.problem_file import save
from supersplit.operators import ConeBeam
from supersplit.operators.deferred import unread
from supersplit.optimizers.interior_point import method as interior_point
from supersplit.parallel.shards import scope, seats

random = np.random.default_rng(0)
A = sp.random_array((300, 30), density=0.3, format="csr", rng=random)
COST, DEMAND = 1 + random.random(30), A @ random.random(30)
LEAST = linprog(COST, -A, -DEMAND).fun
COVERING = ss.Problem(A, [ss.Box(0, on="x"), ss.Box(DEMAND, on="y")], [ss.Linear(COST, on="x")])


@pytest.fixture
def from_file(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "LARGE", 0)
    return ss.load(save(COVERING, tmp_path))


@pytest.fixture(scope="module")
def threads():
    """Two workers in this process, so that a test can change what they see."""
    settings = {"processes": False, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", protocol="tcp://", **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def assert_optimal(result):
    assert (result.status, result.reason) == ("feasible", "converged")
    assert np.linalg.norm(np.minimum(A @ result.x - DEMAND, 0)) <= result.options["tolerance"]
    assert COST @ result.x == pytest.approx(LEAST, rel=2e-3)


def test_killing_a_worker_halfway_changes_nothing(client, from_file, monkeypatch):
    # So that, as in a large problem, the lost worker has working sets too.
    monkeypatch.setattr(interior_point.InteriorPoint, "full_cost", lambda *_: np.inf)
    options = {"shards": 2, "scheduler": client, "method": "interior-point"}
    unbroken = ss.solve(from_file, **options)
    assert_optimal(unbroken)
    assert (1 - 1e-3) * unbroken.total <= unbroken.bound <= LEAST * (1 + 1e-9)

    def kill(progress):
        if progress.iteration == unbroken.iterations // 2:
            os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

    broken = ss.solve(from_file, callback=kill, **options)
    np.testing.assert_array_equal(broken.x, unbroken.x)
    assert (broken.status, broken.total, broken.bound) == (
        "feasible",
        unbroken.total,
        unbroken.bound,
    )
    assert "A shard lost its worker once, and its block was loaded again." in broken.notes
    assert unread(from_file.operator)
    client.wait_for_workers(2)


def test_the_command_starts_more_workers_than_cores_for_a_matrix_that_one_cannot_hold(tmp_path):
    problem = ss.Problem(np.tile(A.toarray(), (20, 1)), [ss.Box(np.tile(DEMAND, 20), on="y")])
    command = [sys.executable, "-m", "supersplit_client", "solve", save(problem, tmp_path)]
    command += ["--out", tmp_path / "result"]
    environment = os.environ | {memory.VARIABLE: "1e6", "SUPERSPLIT_THREADS": "1"}
    refused = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert refused.returncode and "`shards`" in refused.stderr
    subprocess.run([*command, "--shards", "2"], env=environment, check=True, capture_output=True)
    result = ss.load_result(tmp_path / "result")
    assert (result.status, result.options["shards"], result.notes) == ("feasible", 2, ())
    assert (A @ result.x >= DEMAND - result.options["tolerance"]).all()


def test_infeasibility_is_proved_through_shards(client):
    problem = ss.Problem(A, [ss.Box(0, 0.01, on="x"), ss.Box(DEMAND, on="y")])
    result = ss.solve(problem, shards=3, scheduler=client)
    assert result.status == "infeasible"
    w = result.certificate.multipliers["box:y"]
    assert (w <= 0).all() and -w @ DEMAND > 0.01 * (-w @ A).sum()
    assert "The 3 shards ended on 2 of the scheduler's workers." in result.notes


@pytest.mark.parametrize("method", ["pdhg", "alternating", "cq"])
def test_a_projector_gives_the_same_iterates_when_split(client, method):
    problem, options = gallery.build("ct", size=16), {"method": method, "max_iterations": 5}
    whole = ss.solve(problem, **options)
    split = ss.solve(problem, shards=2, scheduler=client, **options)
    assert np.linalg.norm(split.x - whole.x) <= 1e-4 * np.linalg.norm(whole.x)


def test_a_matrix_under_a_projector_stays_in_its_file(client, from_file):
    stack = ss.operators.Stack([ss.operators.ParallelBeam((5, 6), 4), from_file.operator])
    ones = stack.operators[0] @ np.ones(30), A @ np.ones(30)
    ball = ss.Ball(np.concatenate(ones), radius=1.0, on="y")
    problem = ss.Problem(stack, [ball], [ss.TotalVariation(on="x")])
    result = ss.solve(problem, shards=2, scheduler=client, method="pdhg", max_iterations=3)
    np.testing.assert_allclose(result.y[-300:], A @ result.x)
    assert unread(from_file.operator)


def test_workers_that_cannot_see_the_file_are_sent_their_blocks(threads, from_file, monkeypatch):
    def elsewhere(held, state):
        vars(held).update(state, places=[])

    monkeypatch.setattr(strips.Held, "__setstate__", elsewhere, raising=False)
    result = ss.solve(from_file, shards=2, scheduler=threads, starts=2)
    assert_optimal(result)
    assert len(result.runs) == 2 and unread(from_file.operator)


def test_a_worker_takes_no_more_blocks_than_its_memory_limit_allows(threads, monkeypatch):
    monkeypatch.setattr(seats, "GRACE_SECONDS", 0.0)
    monkeypatch.setattr(seats, "PATIENCE_SECONDS", 0.3)
    for state in threads.cluster.scheduler.workers.values():
        monkeypatch.setattr(state, "memory_limit", 20_000)
    with pytest.raises(ss.InputError, match="take more shards"):
        ss.solve(COVERING, shards=2, scheduler=threads)
    with pytest.raises(ConnectionError, match="no worker was free"):
        ss.solve(COVERING, shards=3, scheduler=threads)


def test_a_cone_beam_takes_the_same_steps_on_shards(threads):
    """With noise, as exact data leave differences of 0, whose slopes rounding would decide."""
    beam = ConeBeam((12, 16, 16), 30.0 * np.arange(12), source=40, distance=60)
    data = np.random.default_rng(0).normal(beam @ np.ones(beam.grid), 0.1)
    terms = [ss.SquaredNorm(reference=data, on="y"), ss.TotalVariation(on="x")]
    problem, options = ss.Problem(beam, [ss.Box(0, on="x")], terms), {"max_iterations": 12}
    whole = ss.solve(problem, method="pdhg", **options)
    split = ss.solve(problem, method="pdhg", shards=2, scheduler=threads, **options)
    np.testing.assert_allclose(split.x, whole.x, atol=1e-9)


def test_an_operators_error_reaches_the_caller(client):
    home = os.getpid()

    def only_at_home(x):
        return x * (1 / (os.getpid() == home or bool(x.any())))

    problem = ss.Problem(LinearOperator((2, 2), only_at_home, only_at_home, dtype=float))
    with scope.sharded(problem, 2, client) as split:
        with pytest.raises(ZeroDivisionError):
            split.operator.matvec(np.zeros(2))
        assert split.operator.matvec([1, 2]).tolist() == [1, 2]


def test_what_cannot_be_sharded_is_refused(client, monkeypatch):
    with pytest.raises(ss.InputError, match="either workers or shards"):
        ss.solve(COVERING, shards=2, workers=2)
    with pytest.raises(ss.InputError, match="needs the entries"):
        ss.solve(COVERING, shards=2, scheduler=client, method="kaczmarz")
    monkeypatch.setattr(memory, "machine_room", lambda: 1000)
    with pytest.raises(ss.InputError, match="several machines"):
        ss.solve(COVERING, shards=2)
