import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import supersplit as ss
from commands.problems import ENDLESS, matrix, planted
from service.helpers import eventually, long_problem
from service.ports import open_to_strangers
from service.site_operators import problem_that_fails_in
from supersplit.core.cores import cores
from supersplit.model.options import Options
from supersplit.parallel import cluster, execution, local, remote
from supersplit.parallel.messages import Control, Timing
from supersplit.parallel.parcel import Parcel
from supersplit.parallel.pool import Worker
from supersplit.run.solver import Solver

QUICK = {"method": "douglas-rachford", "steps": "none", "tolerance": 1e-3}


@pytest.fixture(scope="module")
def client():
    with cluster.local_cluster(2) as client:
        yield client


def figures(result):
    return [(run.iterations, run.objectives["squared-norm:x"]) for run in result.runs]


def test_one_seed_gives_the_same_starts_here_and_on_dask(client):
    here = ss.solve(planted(), starts=5, seed=7, workers=1, **QUICK)
    there = ss.solve(planted(), starts=5, seed=7, scheduler=client, **QUICK)
    fewer = ss.solve(planted(), starts=2, seed=7, scheduler=client.scheduler.address, **QUICK)
    assert (here.status, here.best, here.notes) == ("feasible", there.best, there.notes)
    np.testing.assert_allclose(there.x, here.x, rtol=1e-9)
    np.testing.assert_allclose(figures(there), figures(here), rtol=1e-9)
    np.testing.assert_allclose(figures(fewer), figures(here)[:2], rtol=1e-9)
    assert len(set(figures(here))) == 5


def test_each_worker_gets_the_problem_once_and_keeps_nothing(client, tmp_path):
    log, A = tmp_path / "arrivals", matrix()

    class Announcing:
        shape, matvec, rmatvec = A.shape, A.dot, A.T.dot

        def __reduce__(self):
            return arrive, ()

    def arrive():
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return Announcing()

    result = ss.solve(planted(Announcing()), starts=8, scheduler=client, **QUICK)
    assert len(result.runs) == 8
    assert sorted(map(int, log.read_text().split())) == sorted(client.run(os.getpid).values())
    assert eventually(lambda: not any(client.has_what().values()))


def test_the_matrix_is_packed_once_and_not_copied():
    A = np.random.default_rng(0).random((300, 200))
    parcel = Parcel.of(Solver(ss.Problem(A), Options()))
    header, buffers = parcel.__reduce__()[1]
    assert len(header) + sum(buffer.nbytes for buffer in buffers) < 1.1 * A.nbytes
    assert any(np.shares_memory(buffer, A) for buffer in buffers)


@pytest.mark.parametrize("obstacle", ["a lock", "a module that workers lack"])
def test_a_problem_that_cannot_travel_is_solved_here(client, obstacle):
    A = matrix()
    operator = LinearOperator(A.shape, A.dot, A.T.dot)
    # Stands for the class of a module that was loaded from a path of its own.
    stranger = type("Stranger", (), {"__reduce__": lambda _: (__import__, ("not_installed",))})
    operator.extra = threading.Lock() if obstacle == "a lock" else stranger()
    result = ss.solve(planted(operator), starts=3, scheduler=client, **QUICK)
    assert (result.status, len(result.runs)) == ("feasible", 3)
    assert "ran in this process" in result.notes[-1]


@pytest.mark.parametrize("place", ["here", "dask"])
def test_the_callback_sees_every_start(client, place):
    seen = {}
    where = {"workers": 1} if place == "here" else {"scheduler": client}

    def note(progress):
        seen[progress.start] = progress.iteration, progress.x.size

    result = ss.solve(planted(), starts=4, callback=note, **where, **QUICK)
    assert seen == {i: (run.iterations, 20) for i, run in enumerate(result.runs)}


@pytest.mark.parametrize("place", ["here", "dask"])
@pytest.mark.parametrize("stop", [lambda _: True, lambda _: signal.raise_signal(signal.SIGINT)])
def test_the_callback_or_ctrl_c_ends_all_starts_with_an_answer(client, place, stop):
    where = {"workers": 1} if place == "here" else {"scheduler": client}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    once = iter([stop])
    result = ss.solve(
        planted(), starts=6, callback=lambda p: next(once, bool)(p), **where, **ENDLESS
    )
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert {run.reason for run in result.runs} == {"cancelled"}
    assert f"Only {len(result.runs)} of the 6 starts" in result.notes[-1]
    np.testing.assert_allclose(result.y, matrix() @ result.x)


def test_a_failing_callback_leaves_the_workers_idle(client):
    A = matrix()
    slow = LinearOperator(A.shape, lambda x: time.sleep(0.01) or A @ x, A.T.dot)
    with pytest.raises(ZeroDivisionError):
        ss.solve(planted(slow), starts=4, scheduler=client, callback=lambda _: 1 / 0, **ENDLESS)
    assert eventually(lambda: not any(client.run(lambda: len(execution.executions)).values()))


def test_a_worker_forgets_a_start_whose_task_never_came(client):
    ss.solve(planted(), starts=2, scheduler=client, **QUICK)
    reports = client.run(execution.exchange, "never sent", Control(1, False, False), 0.0)
    assert not any(report.begun for report in reports.values())
    assert eventually(lambda: not any(client.run(lambda: len(execution.executions)).values()))


def test_outcomes_of_several_pieces_arrive_whole_and_are_let_go(client):
    problem, options = long_problem(), {"method": "cq", "starts": 2}
    result = ss.solve(problem, scheduler=client, **options)
    np.testing.assert_allclose(result.x, ss.solve(problem, workers=1, **options).x, rtol=1e-9)
    assert eventually(lambda: not any(client.run(lambda: len(execution.executions)).values()))


def test_an_error_on_a_worker_reaches_the_caller(client):
    A = matrix()
    problem = planted(LinearOperator(A.shape, A.dot, A.T.dot))
    with pytest.raises(ss.InputError, match="amg"):
        ss.solve(problem, starts=2, scheduler=client, preconditioner="amg", **QUICK)


def test_threads_fit_the_cores(client):
    assert 2 * client.submit(cluster.task_threads).result() <= max(2, cores())
    assert cluster.worker_count(1000) == cores(openmp=False)


@pytest.mark.parametrize("place", ["here", "dask"])
def test_a_start_that_fails_costs_only_itself(client, place):
    where = {"workers": 1} if place == "here" else {"scheduler": client}
    result = ss.solve(problem_that_fails_in(1), starts=4, method="cq", **where)
    assert (result.status, len(result.runs)) == ("feasible", 3)
    assert result.notes == ("Start 1 failed, and is left out: this start is too large.",)
    with pytest.raises(MemoryError, match="too large"):
        ss.solve(problem_that_fails_in(0), seed=0, method="cq", **where)


def test_if_the_first_three_starts_fail_the_rest_are_spared(monkeypatch):
    begun = []
    monkeypatch.setattr(Solver, "run", lambda _, start, *rest: begun.append(start) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        ss.solve(planted(), starts=100, workers=1, **QUICK)
    assert begun == [0, 1, 2]


@pytest.fixture
def pause(client):
    """Pauses a worker as dask does when that is short of memory."""

    def set_status(name, dask_worker):
        dask_worker.status = type(dask_worker.status)[name]

    yield lambda address: client.run(set_status, "paused", workers=[address])
    client.run(set_status, "running")


def test_a_start_that_a_paused_worker_never_begins_goes_to_another(client, pause, monkeypatch):
    victim, launch, launched = min(client.nthreads()), Worker.launch, []

    def pause_just_before(worker, *arguments):
        launched.append(worker.address)
        if worker.address == victim:
            pause(victim)
        return launch(worker, *arguments)

    monkeypatch.setattr(Worker, "launch", pause_just_before)
    result = ss.solve(planted(), starts=20, scheduler=client, **QUICK)
    assert (len(result.runs), len(launched), launched.count(victim)) == (20, 21, 1)


def test_a_running_start_leaves_a_worker_that_is_paused(client, pause, monkeypatch):
    monkeypatch.setattr(remote, "TURN_SECONDS", 0.0)
    hosts, iterations = [], []

    def follow(progress):
        iterations.append(progress.iteration)
        busy = [address for address, tasks in client.processing().items() if tasks]
        if not hosts:
            hosts.extend(busy)
            pause(hosts[0])
        return bool(set(busy) - set(hosts))

    result = ss.solve(planted(), scheduler=client, callback=follow, time_limit=60, **ENDLESS)
    assert result.reason == "cancelled"
    assert iterations == sorted(iterations)


def test_starts_on_dask_resume_where_they_were_stopped(client, tmp_path):
    A = matrix()
    slow = LinearOperator(A.shape, lambda x: time.sleep(0.01) or A @ x, A.T.dot)
    options = QUICK | {"method": "cq", "starts": 3, "min_iterations": 100, "checkpoint": tmp_path}
    stopped = ss.solve(
        planted(slow), scheduler=client, callback=lambda p: p.iteration > 3, **options
    )
    seen, quick = {}, planted(LinearOperator(A.shape, A.dot, A.T.dot))

    def note(progress):
        seen.setdefault(progress.start, progress.iteration)

    resumed = ss.solve(quick, workers=1, resume=True, callback=note, **options)
    assert max(seen.values()) == max(run.iterations for run in stopped.runs) + 1
    unbroken = ss.solve(quick, workers=1, **options)
    np.testing.assert_allclose(figures(resumed), figures(unbroken), rtol=1e-9)


def test_lost_workers_are_replaced_and_their_starts_resumed(client, monkeypatch):
    monkeypatch.setattr(local, "TIMING", Timing(0.0, 0.0))
    A, doomed, seen = matrix(), list(client.run(os.getpid).values()), []
    first = frozenset(doomed)

    def slow_on_the_first_workers(x):
        time.sleep(0.01 if os.getpid() in first else 0)
        return A @ x

    def kill_all(progress):
        seen.append(progress)
        while progress.iteration > 3 and doomed:
            os.kill(doomed.pop(), signal.SIGKILL)

    problem = planted(LinearOperator(A.shape, slow_on_the_first_workers, A.T.dot))
    options = QUICK | {"min_iterations": 150, "seed": 1}
    result = ss.solve(problem, scheduler=client, callback=kill_all, **options)
    assert not doomed
    assert result.history.seconds[3] - result.history.seconds[0] >= 0.03  # a slow worker's steps
    np.testing.assert_allclose(result.x, ss.solve(problem, **options).x, rtol=1e-9)


@pytest.mark.skipif(cores() < 2, reason="one core needs no cluster")
def test_a_script_with_lambdas_and_no_guard_is_quiet_and_closed_and_takes_its_workers_along(
    tmp_path,
):
    script = tmp_path / "script.py"
    script.write_text(
        f"""
import logging, os, sys, psutil, supersplit as ss
from scipy.sparse.linalg import LinearOperator
sys.path.append({str(Path(__file__).parents[1])!r})
from commands.problems import ENDLESS, matrix, planted

logging.basicConfig()
A = matrix()
problem = planted(LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y))
ss.solve(problem, max_iterations=1)
assert "distributed" not in sys.modules and "dask" not in sys.modules

def die(progress):
    print(len(psutil.Process().children()), flush=True)
    sys.stdin.read()
    os.kill(os.getpid(), 9)

ss.solve(problem, starts=2, callback=die, **ENDLESS)
"""
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, script], text=True, **pipes) as process:
        assert process.stdout.readline() == "2\n"
        ports = open_to_strangers(process.pid)
        # The workers hold the same pipes, so this returns only once they have ended too.
        assert process.communicate(timeout=120) == ("", "")
    assert process.returncode == -signal.SIGKILL
    assert list(ports.values()) == [False] * 3  # the scheduler's, and each worker's


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workers": 0}, "workers: must be at least 1"),
        ({"workers": 2, "scheduler": "scheduler.json"}, "not both"),
        ({"scheduler": 8786}, "expected an address"),
        ({"scheduler": "carrier-pigeon://127.0.0.1"}, "scheduler: cannot use"),
        ({"callback": 3}, "expected a function"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ss.InputError, match=message):
        ss.solve(planted(), starts=2, **arguments)


def test_an_absent_scheduler_is_named(unused_address):
    with (
        pytest.raises(ConnectionError, match=unused_address),
        cluster.connect(unused_address, timeout=0.1),
    ):
        pass
