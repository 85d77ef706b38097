"""How much memory can still be had, so that what will not fit is refused before it is read."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from supersplit.core.errors import InputError

VARIABLE = "SUPERSPLIT_MAX_MEMORY_BYTES"

# A line of /proc/self/cgroup names its controller (none in version 2) and a path under the mount.
# Each has a file with its limit, and the figures of memory.stat that cannot be reclaimed.
_CGROUPS = {
    "": ("memory.max", ("anon", "shmem")),
    "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


class NoRoomError(InputError):
    """Data that is sound, but too large for this process."""


def setting(name: str, default: float) -> float:
    """The limit that an environment variable sets."""
    given = os.environ.get(name) or default
    try:
        value = float(given)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"{name} must be a positive number, got {given!r}")
    return value


def in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def machine_room() -> float:
    """The bytes that this process and those that it starts can still take between them."""
    import psutil

    own = psutil.Process().memory_info().rss
    free = psutil.virtual_memory().available + psutil.swap_memory().free
    return float(max(0, min([free, *cgroup_rooms(own)])))


def room() -> float:
    """The bytes that this process can still take."""
    if os.environ.get(VARIABLE):
        return setting(VARIABLE, 0)
    try:
        import resource
    except ImportError:  # Windows has no such limits
        return machine_room()
    import psutil

    used, rooms = psutil.Process().memory_info(), [machine_room()]
    for kind, taken in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            rooms.append(max(0, limit - getattr(used, taken, 0)))
    return min(rooms)


def require_room(needed: float, remedy: str) -> None:
    if needed > (left := room()):
        raise NoRoomError(
            f"needs {in_words(needed)} of memory, but there is room for {in_words(left)}; {remedy}"
        )


def cgroup_rooms(own: int, root: Path = Path("/")) -> Iterator[int]:
    """What a container or a batch job has left. Its processes take at least our `own` bytes."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, place = line.split(":", 2)
            if controller in _CGROUPS:
                (name, kept), group = _CGROUPS[controller], Path(place.lstrip("/"))
                mount = root / "sys/fs/cgroup" / controller
                for folder in (mount / part for part in (group, *group.parents)):
                    with suppress(OSError, ValueError):  # no such file, or "max"
                        yield int((folder / name).read_text()) - max(own, _taken(folder, kept))


def _taken(group: Path, kept: tuple[str, ...]) -> int:
    try:
        figures = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
    except OSError:
        return 0
    return sum(int(figures.get(name, 0)) for name in kept)
