"""Runs the starts of a local solve on dask. The scheduler has a thread, and the caller its own."""

import asyncio
import concurrent.futures
import logging
import threading
import time
from contextlib import suppress
from typing import Any

from supersplit.parallel.cluster import ClusterError, Scheduler, client_of, local_cluster
from supersplit.parallel.local import LocalBatch
from supersplit.parallel.parcel import Parcel, UnsendableError
from supersplit.parallel.pool import Pool
from supersplit.parallel.scheduler import TURN_SECONDS, StartScheduler

_PATIENCE_SECONDS = 10.0
_WAKE_SECONDS = 0.2  # a signal may go to another thread, and its handler waits for this one


def run_batch(batch: LocalBatch, scheduler: "Scheduler | None", local_workers: int) -> None:
    """Raises UnsendableError, ClusterError, and whatever the callback raises."""
    batch.parcel, abandoned = Parcel.of(batch.solver), threading.Event()
    with (
        local_cluster(local_workers) if scheduler is None else client_of(scheduler) as client,
        concurrent.futures.ThreadPoolExecutor(1, "supersplit-scheduler") as thread,
    ):
        running = thread.submit(asyncio.run, _schedule(batch, client, scheduler is None, abandoned))
        running.add_done_callback(lambda _: batch.wake.set())
        try:
            while not running.done() or batch.unseen:
                batch.wake.wait(_WAKE_SECONDS)
                batch.wake.clear()
                for start in list(batch.unseen):
                    batch.call_back(batch.unseen.pop(start))
        finally:
            abandoned.set()
        running.result()
    for error in batch.failures.values():
        if isinstance(error, UnsendableError):
            raise error


async def _schedule(batch: LocalBatch, client: Any, own: bool, abandoned: threading.Event) -> None:
    pool, settled = Pool(own), asyncio.Event()
    scheduler = StartScheduler(pool, TURN_SECONDS)
    complain_at = time.monotonic() + _PATIENCE_SECONDS

    def review() -> None:
        nonlocal complain_at
        scheduler.review()
        scheduler.settle(batch)
        if pool.all_unusable:
            settled.set()
        if scheduler.attempts:
            complain_at = time.monotonic() + _PATIENCE_SECONDS
        elif time.monotonic() > complain_at:
            paused = "; all are paused, as when short of memory" if pool.workers else ""
            logging.getLogger("supersplit").warning("Waiting for a dask worker%s.", paused)
            complain_at = float("inf")

    scheduler.on_settled = lambda _: settled.set()
    scheduler.add(batch)
    following = asyncio.create_task(pool.follow(client, review))
    following.add_done_callback(lambda _: settled.set())
    try:
        while not (settled.is_set() or abandoned.is_set()):
            with suppress(TimeoutError):
                await asyncio.wait_for(settled.wait(), _WAKE_SECONDS)
        if following.done():
            following.result()
        if pool.all_unusable:
            raise ClusterError(next(iter(pool.unusable.values())))
    finally:
        await scheduler.close()
        following.cancel()
        for future in batch.copies.values():  # a traceback would otherwise keep A there
            future.release()
