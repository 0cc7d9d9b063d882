"""The cores and memory that this process may use."""

import contextlib
import os
from pathlib import Path


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_limit() -> float:
    """The bytes of memory that this process may use."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):  # A container's limit, which reads "max" if there is none.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
