"""A dask cluster whose workers are batch jobs, which are replaced as they end."""

import asyncio
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from supersplit.core.errors import within
from supersplit.core.fields import Integer

_LOOK_SECONDS = 0.5
_ABSENCE_SECONDS = 5.0  # time for dask's nanny to restart a worker within its job
_NO_HTTP = "127.0.0.1:0"  # dask insists on opening the port, which is then closed


@contextmanager
def batch_cluster(kind: Any, jobs: int, **arguments: Any) -> Iterator[Any]:
    """A cluster of dask-jobqueue that keeps `jobs` batch jobs, and has throwaway TLS on all ports.

    Args:
        kind: the cluster's class, such as `SLURMCluster`.
        arguments: those of the class. The jobs read their credentials from files that only you
            can open, in `shared_temp_directory`: by default the working directory.
    """
    from distributed.deploy.utils import nprocesses_nthreads

    with within("jobs"):
        jobs = Integer(least=1).check(jobs)
    site = _site_configuration(kind, arguments)

    def given(name: str, default: Any) -> Any:
        """The class looks at the site's configuration only for arguments that it is not given."""
        value = arguments.pop(name, None)
        return (site.get(name.replace("_", "-")) or default) if value is None else value

    arguments.setdefault("security", True)
    arguments["shared_temp_directory"] = given("shared_temp_directory", os.getcwd())
    scheduler = {"dashboard_address": _NO_HTTP, **given("scheduler_options", {})}
    flags = ["--dashboard-address", _NO_HTTP, "--preload", __name__]
    flags += given("worker_extra_args", given("extra", []))
    # Unless it is told the processes of a job, the class takes each job for a single worker.
    if (cores := arguments.get("cores") or site.get("cores")) is not None:
        arguments["processes"] = given("processes", nprocesses_nthreads(cores)[0])
    with kind(scheduler_options=scheduler, worker_extra_args=flags, **arguments) as cluster:
        cluster.loop.add_callback(cluster.scheduler.http_server.stop)
        cluster.scale(jobs=jobs)
        keeping = asyncio.run_coroutine_threadsafe(_keep(cluster), cluster.loop.asyncio_loop)
        try:
            yield cluster
        finally:
            keeping.cancel()


def _site_configuration(kind: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """What jobqueue.yaml says of this kind of cluster."""
    import dask

    job = arguments.get("job_cls") or kind.job_cls
    section = dask.config.get(f"jobqueue.{arguments.get('config_name') or job.config_name}", {})
    return {key.replace("_", "-"): value for key, value in section.items()}


def dask_setup(worker: Any) -> None:
    """Dask calls this in each worker, for `--preload`."""
    worker.http_server.stop()


async def _keep(cluster: Any) -> None:
    """Dask's `adapt` never misses a job of several processes, as it knows it by another name."""
    seen: dict[str, float] = {}
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        now, present = time.monotonic(), {w.name for w in cluster.scheduler.workers.values()}
        for name, spec in list(cluster.worker_spec.items()):
            if any(name + suffix in present for suffix in spec.get("group", [""])):
                seen[name] = now
            elif name in cluster.workers and cluster.workers[name].job_id is None:
                seen.setdefault(name, now)  # the batch system did not take it
            if now - seen.get(name, now) > _ABSENCE_SECONDS:
                del seen[name]
                await _replace(cluster, name)


async def _replace(cluster: Any, name: str) -> None:
    # The successor first, or it would get the same name and be taken for the job that ended.
    cluster.scale(jobs=len(cluster.worker_spec) + 1)
    cluster.worker_spec.pop(name, None)
    if job := cluster.workers.pop(name, None):
        with suppress(OSError, TypeError):  # a local job that is gone, or never began
            await job.close()
