"""Puts the server together, and takes it down in order."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

import grpc
import prometheus_client
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from supersplit.core.errors import InputError
from supersplit.parallel.messages import Timing
from supersplit.parallel.scheduler import StartScheduler
from supersplit.parallel.tasks import Tasks
from supersplit_proto.contract import KEEPALIVE_OPTIONS, REQUEST_BYTES
from supersplit_proto.v1 import solver_pb2 as pb
from supersplit_server import logs, metrics, rpc
from supersplit_server.folder import StateFolder
from supersplit_server.jobs import Jobs
from supersplit_server.rates import Rates
from supersplit_server.runner import Runner, state_name
from supersplit_server.servicer import Servicer
from supersplit_server.settings import Settings
from supersplit_server.sidecar import Sidecar
from supersplit_server.store import Store
from supersplit_server.uploads import Uploads
from supersplit_server.workers import Cluster

_DISK_THREADS = 32  # enough that a few large uploads being verified hold up nobody
_SWEEP_SECONDS = 60.0
_HEALTH_SECONDS = 1.0
_LAST_CALLS_SECONDS = 0.5
_SERVER_OPTIONS = (
    *KEEPALIVE_OPTIONS,
    ("grpc.so_reuseport", 0),  # or a second server would share the port in silence
    # Above our own limit, as gRPC's refusal has no reason and does not say what to do.
    ("grpc.max_receive_message_length", 4 * REQUEST_BYTES),
    # A whole array job may call at once. By default gRPC cancels calls when 1,000 are waiting.
    ("grpc.server.max_pending_requests", 20_000),
    ("grpc.server.max_pending_requests_hard_limit", 30_000),
)


def _assemble(settings: Settings) -> Jobs:
    folder, limits = StateFolder(settings.state), settings.limits
    store, sidecar = folder.with_ballast(Store, folder.database), Sidecar(limits)
    cluster = Cluster(settings.open_cluster, settings.own_workers, store.identity)
    scheduler = StartScheduler(cluster, settings.turn_seconds)
    scheduler.on_loss = metrics.STARTS_LOST.inc
    interval = settings.checkpoint_seconds
    timing = Timing(interval, interval, run_limit=limits.run_seconds)
    runner = Runner(scheduler, timing, folder, store, sidecar)
    jobs = Jobs(folder, store, Uploads(folder, limits), limits, sidecar, cluster, runner)
    for state in (pb.JOB_STATE_QUEUED, pb.JOB_STATE_RUNNING):
        metrics.JOBS.labels(state_name(state)).set_function(partial(runner.count_in, state))
    metrics.STARTS_RUNNING.set_function(lambda: len(scheduler.attempts))
    metrics.WORKERS.set_function(lambda: len(cluster.workers))
    metrics.WATCHERS.set_function(lambda: jobs.watchers)
    metrics.DISK_FREE_BYTES.set_function(folder.free_bytes)
    return jobs


def _bind(server: grpc.aio.Server, settings: Settings) -> str:
    """The address, with the port that was given or found."""
    tls = settings.access.tls
    try:
        if tls:
            port = server.add_secure_port(settings.listen, tls.credentials())
        else:
            port = server.add_insecure_port(settings.listen)
    except RuntimeError:
        cause = "the port is in use, or the host is not this machine"
        raise InputError(f"cannot listen on {settings.listen}: {cause}") from None
    return f"{settings.listen.rpartition(':')[0]}:{port}"


def _serve_metrics(host: str, port: int) -> None:
    try:
        http, _ = prometheus_client.start_http_server(port, host)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {host}:{port}: {error.strerror}") from None
    logs.info("serving metrics", host=host, port=http.server_port)


async def _keep_sweeping(jobs: Jobs, retention: float | None) -> None:
    pause = _SWEEP_SECONDS if retention is None else min(_SWEEP_SECONDS, max(retention / 4, 0.25))
    while True:
        try:
            await jobs.sweep(retention)
        except Exception as error:
            logs.error("the sweep failed", error)
        await asyncio.sleep(pause)


async def _keep_health(store: Store, checks: Any) -> None:
    """Not serving for as long as the database cannot be written."""
    serving, answers = True, health_pb2.HealthCheckResponse
    while True:
        await asyncio.sleep(_HEALTH_SECONDS)
        if not (serving or store.writable):
            await asyncio.to_thread(store.probe)
        if serving != store.writable:
            serving = not serving
            log = logs.info if serving else logs.error
            log(f"the database {'can' if serving else 'cannot'} be written")
            for name in ("", rpc.SERVICE.full_name):
                await checks.set(name, answers.SERVING if serving else answers.NOT_SERVING)


async def serve(settings: Settings) -> None:
    """Until SIGTERM or SIGINT. A second Ctrl-C ends the process at once, which loses no job."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    loop.set_default_executor(ThreadPoolExecutor(_DISK_THREADS))

    def on_ctrl_c() -> None:
        stop.set()
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    loop.add_signal_handler(signal.SIGINT, on_ctrl_c)
    loop.add_signal_handler(signal.SIGTERM, stop.set)  # often repeated, as by a wrapper script

    jobs, chores, checks = _assemble(settings), Tasks(), health.aio.HealthServicer()
    handlers = rpc.handlers(Servicer(jobs), settings.access, Rates(settings.limits))
    server = grpc.aio.server(handlers=[handlers], options=_SERVER_OPTIONS)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    names = (rpc.SERVICE.full_name, health.SERVICE_NAME, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(names, server)
    await checks.set(rpc.SERVICE.full_name, health_pb2.HealthCheckResponse.SERVING)
    address = _bind(server, settings)
    if settings.metrics:
        _serve_metrics(*settings.metrics)

    async with AsyncExitStack() as stack:
        for close in (jobs.sidecar.close, jobs.cluster.close, jobs.runner.close, chores.cancel):
            stack.push_async_callback(close)
        await jobs.sidecar.start()
        jobs.recover()
        await server.start()
        stack.push_async_callback(server.stop, _LAST_CALLS_SECONDS)
        # Jobs are taken, and wait, while the cluster is still coming up.
        connection = chores.spawn(jobs.cluster.keep_connected(jobs.runner.scheduler.review))
        connection.add_done_callback(lambda _: stop.set())
        chores.spawn(_keep_sweeping(jobs, settings.retention_seconds))
        chores.spawn(_keep_health(jobs.store, checks))
        logs.info("listening", address=address, state=jobs.folder.root)
        print(f"listening on {address}", flush=True)
        await stop.wait()
        if connection.done():
            raise connection.result()
        logs.info("draining")
        await checks.enter_graceful_shutdown()
        await jobs.runner.drain(settings.drain_seconds)
    loop.remove_signal_handler(signal.SIGTERM)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # or a late one would change the exit status
    logs.info("stopped")
