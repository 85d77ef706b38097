"""How many cores this process was granted."""

import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

# SLURM's grant to a task and to a job's node; those of PBS Pro, Torque, LSF and Grid Engine.
_BATCH_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
    "NSLOTS",
)
_DASK_MARK = "MALLOC_TRIM_THRESHOLD_"  # dask sets it with OMP_NUM_THREADS, and hardly anyone else
_wishes: list[int | None] = []  # what OMP_NUM_THREADS said when it was last the user's


def cores(openmp: bool = True) -> int:
    """The least of the affinity, the cgroup's quota, the batch system's grant and the user's wish.

    The wish is SUPERSPLIT_THREADS, or else OMP_NUM_THREADS. Without `openmp` the latter is passed
    over: where there are several processes it speaks of each one, not of all together.
    """
    affinity = getattr(os, "sched_getaffinity", None)
    available = len(affinity(0)) if affinity else os.cpu_count() or 1
    wish = _count("SUPERSPLIT_THREADS") or (openmp and _openmp_wish())
    limits = (available, cgroup_quota(), wish, *map(_count, _BATCH_VARIABLES))
    return min(filter(None, limits))


def _openmp_wish() -> int | None:
    """To start workers, dask writes their OMP_NUM_THREADS=1 into this process, and leaves it."""
    wish = _count("OMP_NUM_THREADS")
    if wish != 1 or _DASK_MARK not in os.environ or "distributed.nanny" not in sys.modules:
        _wishes[:] = [wish]
    elif not _wishes:
        import psutil

        _wishes.append(_count("OMP_NUM_THREADS", psutil.Process().environ()))  # as it was started
    return _wishes[0]


def _count(variable: str, environment: Mapping[str, str] = os.environ) -> int | None:
    first = environment.get(variable, "").partition(",")[0].strip()  # OpenMP lists nested levels
    return max(1, int(first)) if first.isdecimal() else None


@cache
def cgroup_quota(root: Path = Path("/")) -> int | None:
    """The tightest CPU quota on this process's cgroups and their ancestors, rounded up."""
    quotas = []
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            # Version 2 names no controller. A container may see only the top of its own path.
            mount, group = root / "sys/fs/cgroup" / controllers, Path(path.lstrip("/"))
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            quotas += [_quota(mount / folder, files) for folder in (group, *group.parents)]
    return min(filter(None, quotas), default=None)


def _quota(folder: Path, files: tuple[str, ...]) -> int | None:
    try:
        quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
    except (OSError, ValueError):  # version 2 writes "max" for none, and version 1 writes -1
        return None
    return math.ceil(quota / period) if min(quota, period) > 0 else None
