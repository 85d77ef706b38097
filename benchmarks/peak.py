"""Resident memory in MB, and its peak. Needs Linux with glibc, and nothing installed."""

import ctypes
from pathlib import Path


def resident(key):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) / 1024


def reset_peak():
    ctypes.CDLL(None).malloc_trim(0)  # or memory that an earlier run freed would go uncounted
    Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")
