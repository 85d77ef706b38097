"""What the service adds: to Status under load, and to a solve on a matrix that it has.

    python benchmarks/service_latency.py [status] [feasible] [tv]

The last two need the case tg119-photon.
"""

import asyncio
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import grpc
import numpy as np

import supersplit as ss
from cases import case
from supersplit.parallel.cluster import worker_count
from supersplit_client import Client, Job
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_proto.v1.solver_pb2_grpc import SolverServiceStub

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from service.helpers import ENDLESS, QUICK, Server, eventually, small_problem, wait_for_iteration

WATCHERS = 200
CALLS = 2000


def timed(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def status_milliseconds(job: Job) -> np.ndarray:
    """The median and the 99th percentile."""
    seconds = []
    for _ in range(CALLS):
        seconds.append(timed(job.status))
        time.sleep(0.001)
    return 1e3 * np.percentile(seconds, [50, 99])


def watch(address: str, job_ids: list[str]) -> None:
    """Each watcher has a connection of its own, and follows a running job."""

    async def follow(job_id: str) -> None:
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
        async with grpc.aio.insecure_channel(address, options) as channel:
            async for _ in SolverServiceStub(channel).Watch(pb.WatchRequest(job_id=job_id)):
                pass

    async def follow_all() -> None:
        await asyncio.gather(*(follow(job_ids[i % len(job_ids)]) for i in range(WATCHERS)))

    asyncio.run(follow_all())


def status_under_load(server: Server, client: Client, workers: int) -> None:
    finished = client.submit(small_problem(), **QUICK)
    finished.result()
    idle = status_milliseconds(finished)
    running = [client.submit(small_problem(0, 6000, 300), **ENDLESS) for _ in range(workers)]
    for job in running:
        wait_for_iteration(job)
    arguments = (server.address, [job.id for job in running])
    watchers = multiprocessing.get_context("spawn").Process(target=watch, args=arguments)
    watchers.start()
    eventually(lambda: server.metric("supersplit_watchers") == WATCHERS)
    busy = status_milliseconds(running[0])
    for job in running:
        print(
            f"Cancel of a running job: {timed(job.cancel):.2f} s, to the state {job.status().state}"
        )
    watchers.join()
    for name, (middle, tail) in (("idle", idle), (f"{workers} busy, {WATCHERS} watching", busy)):
        print(f"Status, {name}: median {middle:.2f} ms, 99th percentile {tail:.2f} ms")
    print(f"ratio of the 99th percentiles: {busy[1] / idle[1]:.1f} (target: at most 5)")


def job_overhead(client: Client, name: str, repeats: int) -> None:
    problem = ss.load(case("tg119-photon") / name)
    ss.solve(problem, time_limit=2)  # loads the kernels, and uploads the matrix
    client.submit(problem, time_limit=2).result()
    local, remote = [], []
    for _ in range(repeats):
        local.append(timed(lambda: ss.solve(problem)))
        time.sleep(0.2)  # BLAS threads spin for a while after their work
        remote.append(timed(lambda: client.submit(problem).result()))
        time.sleep(0.2)
    print(
        f"{name}: local {median(local):.3f} s, submit and result {median(remote):.3f} s, ratio "
        f"{median(remote) / median(local):.2f} (target: at most 1.3; medians of {repeats})"
    )


def main() -> None:
    wanted = sys.argv[1:] or ["status", "feasible", "tv"]
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, "--metrics", "127.0.0.1:0") as server,
        server.client() as client,
    ):
        workers = worker_count()
        eventually(lambda: server.metric("supersplit_workers") == workers)
        if "status" in wanted:
            status_under_load(server, client, workers)
        for name, repeats in (("feasible", 7), ("tv", 3)):
            if name in wanted:
                job_overhead(client, f"{name}.toml", repeats)


if __name__ == "__main__":
    main()
