"""Keeps checked operators and set-up solvers warm between tasks."""

import threading
import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

T = TypeVar("T")

_SWEEP_SECONDS = 1.0


@dataclass
class _Entry(Generic[T]):
    files: Sequence[Path]
    used: float = 0.0
    value: T | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


class Cache(Generic[T]):
    """The last `size` values, each for `idle_seconds` after its last use.

    A value also goes when one of its files is deleted: its mapping would keep the disk space.
    """

    def __init__(self, size: int, idle_seconds: float) -> None:
        self._size, self._idle_seconds = size, idle_seconds
        self._entries: dict[Hashable, _Entry[T]] = {}
        self._lock = threading.Lock()
        threading.Thread(target=self._keep_sweeping, name="supersplit-cache", daemon=True).start()

    def get(self, key: Hashable, files: Sequence[Path], make: Callable[[], T]) -> T:
        with self._lock:
            entry = self._entries.pop(key, _Entry(files))
            self._entries[key] = entry
            entry.used = time.monotonic()
            if len(self._entries) > self._size:
                del self._entries[next(iter(self._entries))]
        with entry.lock:
            if entry.value is None:
                entry.value = make()
            return entry.value

    def _keep_sweeping(self) -> None:
        while True:
            time.sleep(_SWEEP_SECONDS)
            with self._lock:
                self._entries = {k: e for k, e in self._entries.items() if self._is_fresh(e)}

    def _is_fresh(self, entry: _Entry[T]) -> bool:
        idle = time.monotonic() - entry.used
        return idle < self._idle_seconds and all(file.exists() for file in entry.files)
