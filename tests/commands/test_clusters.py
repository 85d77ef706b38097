"""Schedulers and workers that supersplit did not start."""

import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from scipy.sparse.linalg import LinearOperator

import supersplit as ss
from commands.problems import COMMANDS, matrix, planted
from service.helpers import Server, eventually
from service.ports import open_to_strangers
from supersplit.parallel import jobqueue as batch_jobs

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@contextmanager
def started(*command, **streams):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **streams) as process:
        try:
            yield process
        finally:
            parent = psutil.Process(process.pid)
            for member in (parent, *parent.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    member.kill()


@contextmanager
def dask_commands(elsewhere):
    file = ["--scheduler-file", Path("scheduler.json").absolute()]
    with ExitStack() as stack:
        stack.enter_context(
            started(COMMANDS / "dask", "scheduler", "--port", "0", *file, *LOOPBACK)
        )
        worker = [COMMANDS / "dask", "worker", "--nthreads", "2", "--no-nanny", *file, *LOOPBACK]
        stack.enter_context(started(*worker, cwd=elsewhere))
        yield


@contextmanager
def jobqueue(elsewhere):
    pytest.importorskip("dask_jobqueue")
    script = Path(__file__).parents[2] / "examples" / "batch_workers.py"
    file = Path("scheduler.json").absolute()
    with started(sys.executable, script, "local", "--file", file, cwd=elsewhere) as process:
        yield
        assert file.stat().st_mode & 0o077 == 0
        ports = open_to_strangers(process.pid)
        assert list(ports.values()) == [False] * 3  # scheduler, worker and its nanny


@pytest.mark.parametrize("cluster", [dask_commands, jobqueue])
def test_starts_and_jobs_run_on_the_users_cluster(run, cluster, tmp_path_factory):
    options = "p.toml --starts 3 --seed 5"
    with cluster(tmp_path_factory.mktemp("node")):
        run(f"solve {options} --workers 1 --out here")
        assert eventually(Path("scheduler.json").exists)
        assert run(f"solve {options} --scheduler scheduler.json --out dask").status == 0
        file = str(Path("scheduler.json").absolute())
        with Server(tmp_path_factory.mktemp("server"), "--scheduler", file) as server:
            job = run(f"submit {options} --server {server.address}").out.strip()
            assert run(f"result {job} --wait --out served --server {server.address}").status == 0
    for folder in ("dask", "served"):
        np.testing.assert_allclose(np.load(f"{folder}/x.npy"), np.load("here/x.npy"), rtol=1e-9)


def test_the_sites_configuration_counts(tmp_path, monkeypatch):
    local, seen = pytest.importorskip("dask_jobqueue.local"), {}

    def unstarted(cluster, scheduler, worker, **_):
        seen.update(script=cluster.job_script(), scheduler=scheduler["options"], worker=worker)
        raise InterruptedError

    monkeypatch.setattr("distributed.SpecCluster.__init__", unstarted)
    site = {"cores": 4, "memory": "1GB", "worker-extra-args": ["--lifetime", "55m"]}
    site |= {"shared-temp-directory": str(tmp_path), "scheduler-options": {"port": 4567}}
    with (
        dask.config.set({f"jobqueue.local.{key}": value for key, value in site.items()}),
        pytest.raises(InterruptedError),
        batch_jobs.batch_cluster(local.LocalCluster, 1),
    ):
        pass
    assert "--lifetime 55m" in seen["script"] and str(tmp_path) in seen["script"]
    assert seen["scheduler"]["port"] == 4567
    assert "--nworkers 4" in seen["script"] and seen["worker"]["group"] == ["-0", "-1", "-2", "-3"]


def test_a_job_of_two_processes_that_ends_is_replaced(tmp_path, monkeypatch):
    local = pytest.importorskip("dask_jobqueue.local")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batch_jobs, "_ABSENCE_SECONDS", 0.0)
    size = {"cores": 2, "processes": 2, "memory": "4GB"}
    place = {"scheduler_options": {"host": "127.0.0.1"}, "worker_extra_args": LOOPBACK[:2]}
    with batch_jobs.batch_cluster(local.LocalCluster, 1, **size, **place) as cluster:
        A, first, ended = matrix(), [], tmp_path / "ended"

        def end_the_job(progress):
            """As at its wall time."""
            if not first:
                first.extend(eventually(lambda: list(cluster.workers)))
                job = psutil.Process(int(cluster.workers[first[0]].job_id))
                for member in (job, *job.children(recursive=True)):
                    member.kill()
                ended.touch()

        def slow_in_the_first_job(x):
            time.sleep(0 if ended.exists() else 0.002)
            return A @ x

        problem = planted(LinearOperator(A.shape, slow_in_the_first_job, A.T.dot))
        options = {"method": "cq", "steps": "none", "starts": 2, "min_iterations": 2000}
        result = ss.solve(problem, scheduler=cluster, callback=end_the_job, **options)
        eventually(lambda: len(cluster.scheduler.workers) == 2)
        assert len(cluster.workers) == 1 and first[0] not in cluster.workers
    assert [run.reason for run in result.runs] == ["converged"] * 2
    np.testing.assert_allclose(result.x, ss.solve(problem, workers=1, **options).x, rtol=1e-9)


@pytest.mark.parametrize(
    ("content", "status"), [(None, 5), ("", 5), ("[]", 5), ("{}", 5), ('{"address": 1}', 2)]
)
def test_an_absent_or_broken_scheduler_file_is_named(run, content, status):
    if content is not None:
        Path("dask.json").write_text(content)
    done = run("solve p.toml --out r --scheduler dask.json")
    assert done.status == status and "dask.json" in done.err
