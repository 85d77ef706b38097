"""A separately started dask scheduler, over TLS, whose workers come late and vanish."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack

import psutil

import supersplit as ss
from service.certificates import Authority
from service.helpers import QUICK, Server, assert_same_run, eventually, small_problem

LONG = QUICK | {"min_iterations": 6000, "max_iterations": 6000}


def test_workers_need_no_shared_files(tmp_path):
    authority = Authority(tmp_path)
    cert, key = authority.issue("dask")
    tls = ["--tls-ca-file", authority.cert, "--tls-cert", cert, "--tls-key", key]
    local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    place = tmp_path / "scheduler.json"

    with ExitStack() as stack:
        log = stack.enter_context((tmp_path / "dask.log").open("w"))

        def dask(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *local, *tls]
            process = stack.enter_context(subprocess.Popen(command, stderr=log, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        def worker(name):
            flags = ["--no-nanny", "--nthreads", "2", "--local-directory", tmp_path / name]
            return dask("worker", address, *flags)

        def copies(name):
            return list((tmp_path / name).glob("**/supersplit-*/uploads/*"))

        dask("scheduler", "--protocol", "tls", "--port", "0", "--scheduler-file", place)
        eventually(lambda: place.exists() and place.read_text().endswith("}"))
        address = json.loads(place.read_text())["address"]
        flags = ["--scheduler", address, "--checkpoint-interval", 0.05]
        for name, file in (("ca", authority.cert), ("cert", cert), ("key", key)):
            flags += [f"--scheduler-tls-{name}", file]
        server = stack.enter_context(Server(tmp_path, *flags))
        client, problem = server.client(), small_problem(0, 300, 40, 0.4)

        several = client.submit(problem, starts=3, **QUICK)
        assert several.status().state == "queued"
        first = worker("first")
        assert_same_run(several.result(), ss.solve(problem, workers=1, starts=3, **QUICK))
        assert len(copies("first")) == 2
        mapped = [region.path for region in psutil.Process(first.pid).memory_maps()]
        assert os.fspath(copies("first")[0]) in mapped
        assert not any(path.startswith(os.fspath(server.state)) for path in mapped)

        job = client.submit(problem, **LONG)
        eventually((server.state / "work" / job.id / "0.checkpoint").exists)
        first.kill()
        worker("second")
        uninterrupted = ss.solve(problem, workers=1, **LONG)
        assert_same_run(job.result(), uninterrupted)
        assert len(server.events("start resumes")) == 1

        for finished in (several, job):
            finished.delete()
        eventually(lambda: not copies("second"))
