"""Schedulers and workers that supersplit did not start."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from commands.problems import COMMANDS
from service.helpers import Server, eventually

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
        family = [
            psutil.Process(process.pid),
            *psutil.Process(process.pid).children(recursive=True),
        ]
        sockets = [socket for member in family for socket in member.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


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


def test_an_absent_scheduler_is_status_5(run):
    done = run("solve p.toml --out r --scheduler absent.json")
    assert done.status == 5 and "absent.json" in done.err
