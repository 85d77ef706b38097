"""Servers and workers that are killed, drained, or short of disk."""

import errno
import json
import sqlite3
import subprocess
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest

import supersplit as ss
from service.chaos import chaos_server, run_chaos
from service.helpers import (
    ENDLESS,
    QUICK,
    Server,
    assert_same_run,
    eventually,
    long_problem,
    small_problem,
    wait_for_iteration,
    without_workers,
)
from service.site_operators import faulty_problem, installed
from supersplit_client import ServiceError

LONG = {
    "method": "alternating",
    "steps": {"kind": "restarted", "kernel": 0.999, "scale": 0.01, "window": 500},
    "min_iterations": 6000,
    "max_iterations": 6000,
    "starts": 2,
}


def ended(server):
    return subprocess.run(server.command(), capture_output=True, text=True, timeout=60)


def test_kills_lose_and_double_nothing(tmp_path):
    with chaos_server(tmp_path, "--workers", 1) as server:
        tally = run_chaos(server, clients=6, jobs=48, kills=2)
    assert (tally.lost, tally.doubled, tally.wrong) == (0, 0, 0)
    assert sorted(tally.kills) == ["server", "workers"]
    assert tally.starts_failed >= 4


def test_a_resumed_run_ends_where_an_uninterrupted_one_does(tmp_path):
    problem = small_problem()
    flags = ("--workers", 1, "--checkpoint-interval", 1000, "--drain-time", 0)
    with Server(tmp_path, *flags) as server, ThreadPoolExecutor() as pool:
        job = server.client().submit(problem, **LONG)
        waiting = pool.submit(job.result)
        wait_for_iteration(job)
        children = psutil.Process(server.process.pid).children()

        server.process.terminate()
        eventually(lambda: server.events("draining"))
        assert server.stop() == 0
        # In spite of the second signal. With this interval, only the drain makes a checkpoint.
        assert [path.name for path in server.state.glob("work/*/*")] == ["0.checkpoint"]
        assert not psutil.wait_procs(children, 30)[1]

        server.flags[3] = "0.05"
        server.start()
        checkpoint = server.state / "work" / job.id / "1.checkpoint"
        eventually(checkpoint.exists)
        outcome = (checkpoint.parent / "0.outcome").stat()
        children = psutil.Process(server.process.pid).children()
        server.kill()
        eventually(lambda: not any(map(is_alive, children)))

        server.start()
        assert job.status().starts_finished == 1
        assert (checkpoint.parent / "0.outcome").stat().st_mtime_ns == outcome.st_mtime_ns
        local = ss.solve(problem, workers=1, **LONG)
        assert_same_run(waiting.result(), local)
        assert [event["start"] for event in server.events("start resumes")] == [0, 1]


@pytest.mark.parametrize("release", ["3861c0e", "364cb52"])
def test_the_state_of_a_release_opens_and_its_jobs_finish(release, cases, tmp_path):
    """That server was killed with one job running and one queued."""
    if not (archive := cases.parent / "released" / f"{release}.tar.gz").exists():
        pytest.skip("what the release stored is not beside this checkout")
    with tarfile.open(archive) as files:
        files.extractall(tmp_path, filter="data")
    ids = json.loads((tmp_path / "jobs.json").read_text())
    with Server(tmp_path, "--workers", 1) as server:
        results = {name: server.client().job(id).result() for name, id in ids.items()}
        assert [event["job"] for event in server.events("start resumes")] == [ids["running"]]
    assert results.pop("infeasible").status == "infeasible"
    assert {result.status for result in results.values()} == {"feasible"}
    assert results["running"].iterations == results["running"].options["min_iterations"]
    same = "served-result" if release == "3861c0e" else "plan-result"
    np.testing.assert_array_equal(results["done"].x, np.load(tmp_path / same / "x.npy"))


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_cancel_with_no_worker_keeps_the_checkpoints_point(tmp_path):
    """A checkpoint that cannot be read counts as none."""
    with Server(tmp_path, "--workers", 1, "--drain-time", 0) as server:
        job = server.client().submit(small_problem(), starts=2, **ENDLESS)
        reached = wait_for_iteration(job).iteration
        server.stop()
    (server.state / "work" / job.id / "1.checkpoint").write_bytes(b"damaged")
    with without_workers(tmp_path) as server:
        job = server.client().job(job.id)
        job.cancel()
        result = job.result()
    assert (result.reason, len(result.runs)) == ("cancelled", 1)
    assert result.iterations >= reached


def test_a_checkpoint_and_a_result_of_several_pieces_arrive_whole(tmp_path):
    problem, options = long_problem(), ENDLESS | {"method": "cq"}
    with Server(tmp_path, "--workers", 1, "--drain-time", 0) as server:
        finished = server.client().submit(problem, method="cq").result()
        job = server.client().submit(problem, **options)
        reached = wait_for_iteration(job).iteration
        server.stop()
    with without_workers(tmp_path) as server:
        job = server.client().job(job.id)
        job.cancel()
        assert job.result().iterations >= reached
    assert_same_run(finished, ss.solve(problem, method="cq"))


def test_a_saved_start_that_cannot_be_read_runs_again(tmp_path):
    with without_workers(tmp_path) as server:
        job_id = server.client().submit(small_problem(), starts=3, **QUICK).id
    (server.state / "work" / job_id).mkdir()
    for name in ("0.checkpoint", "1.outcome"):
        (server.state / "work" / job_id / name).write_bytes(b"from another release")
    with Server(tmp_path, "--workers", 1) as server:
        result = server.client().job(job_id).result()
    assert_same_run(result, ss.solve(small_problem(), workers=1, starts=3, **QUICK))


def test_a_job_that_kills_its_worker_fails_alone_and_the_run_time_is_limited(tmp_path):
    with Server(tmp_path, "--max-run-seconds", 1, env=installed(tmp_path / "site")) as server:
        client = server.client()
        killer = client.submit(faulty_problem("crash"), **QUICK)
        other = client.submit(small_problem(), **ENDLESS)
        with pytest.raises(ServiceError, match="lost its worker 5 times") as error:
            killer.result()
        assert error.value.reason == "WORKER_LOST"
        assert other.result().reason == "time-limit"
        assert "after 1 s" in other.result().notes[0]


def test_an_upload_goes_on_after_a_restart(tmp_path):
    problem = ss.Problem(np.random.default_rng(0).random((4000, 2000)))
    size, sent = problem.A.nbytes, []
    with without_workers(tmp_path, "--metrics", "127.0.0.1:0") as server:

        def held():
            return sum(path.stat().st_size for path in server.state.glob("uploads/*/*"))

        def break_halfway(done, total):
            if done >= total / 2 and not sent:
                eventually(lambda: held() == done)
                sent.append(done)
                server.kill()
                server.start()

        job = server.client(retry_seconds=60).submit(problem, on_upload=break_halfway)
        assert job.status().state == "queued"
        assert held() == size
        assert server.metric("supersplit_uploaded_bytes_total") == size - sent[0]

        def submit(_):
            return server.client().submit(ss.Problem(problem.A + 1)).id

        with ThreadPoolExecutor(4) as pool:  # an array job, whose tasks all begin to upload
            assert len(set(pool.map(submit, range(4)))) == 4
        assert held() == 2 * size


def test_retention_deletes_only_finished_jobs_and_their_data(tmp_path):
    with without_workers(tmp_path, "--retention", "0.2s") as server:
        client = server.client()
        kept, old = client.submit(small_problem()), client.submit(ss.Problem(np.eye(80)))
        assert list(server.state.glob("uploads/*/*"))
        old.cancel()
        eventually(lambda: [status.id for status in client.list()] == [kept.id])
        eventually(lambda: not list(server.state.glob("uploads/*/*")))


def test_a_state_folder_and_a_port_have_one_server(tmp_path):
    with without_workers(tmp_path) as server:
        rival, neighbour = without_workers(tmp_path), without_workers(tmp_path / "other")
        neighbour.address = server.address
        for other, cause in ((rival, "in use by another server"), (neighbour, "port is in use")):
            outcome = ended(other)
            assert (outcome.returncode, outcome.stderr.count("\n")) == (2, 1)
            assert cause in outcome.stderr
        assert server.client().list() == []
    with closing(sqlite3.connect(server.state / "jobs.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    assert "has format 2" in ended(rival).stderr


def test_a_full_disk_refuses_new_work_and_spoils_nothing(tmp_path):
    state = tmp_path / "state"
    state.mkdir()
    mount = f'mount -t tmpfs -o size=16m none {state} && exec "$@"'
    small_disk = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if subprocess.run(["env", *small_disk, "true"], capture_output=True).returncode:
        pytest.skip("a small file system needs user namespaces")
    with Server(tmp_path, "--workers", 1, prefix=small_disk) as server:
        client, problem = server.client(), small_problem()
        done, spare = (client.submit(problem, **QUICK) for _ in range(2))
        before = done.result()
        with pytest.raises(ServiceError, match="disk is full"):
            client.submit(ss.Problem(np.ones((2000, 1000))))
        blocker, queued = client.submit(problem, **ENDLESS), client.submit(problem, **QUICK)
        wait_for_iteration(blocker)

        filler = Path(f"/proc/{server.process.pid}/root{state}/filler")
        with pytest.raises(OSError) as full:
            filler.write_bytes(bytes(16 << 20))
        assert full.value.errno == errno.ENOSPC
        with pytest.raises(ServiceError) as error:
            client.submit(problem, **QUICK)
        assert error.value.reason == "DISK_FULL"
        np.testing.assert_array_equal(done.result().x, before.x)
        spare.delete()
        blocker.cancel()
        time.sleep(0.2)

        filler.unlink()
        np.testing.assert_array_equal(queued.result().x, before.x)
        assert blocker.result().reason == "cancelled"
        assert client.submit(problem, **QUICK).result().status == "feasible"
        assert len(client.list()) == 4
