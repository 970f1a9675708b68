"""How many workers this machine, or this container on it, has room for."""

import contextlib
import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

WORKER_BYTES = 512 << 20  # about twice what a worker process takes on wide vectors
CGROUPS, OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@cache
def cores() -> int:
    """A container sees all of its host's cores, even if its quota is for fewer."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("cpu.max"), *_limits("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")]
    return min([seen, *(math.ceil(quota / period) for quota, period in quotas)])


def worker_processes() -> int:
    """One for each core, as far as the memory allows."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [*_limits("memory.max"), *_limits("memory/memory.limit_in_bytes")]
    return max(min(cores(), min([physical, *(limit for (limit,) in limits)]) // WORKER_BYTES - 1), 1)


def _limits(*names: str) -> Iterator[list[int]]:
    """The numbers in these files, for this process's control group and those above it that set a limit."""
    own = Path()
    with contextlib.suppress(OSError, IndexError):
        own = Path(OWN_CGROUP.read_text().split("0::/")[1].splitlines()[0])
    for folder in (own, *own.parents):
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit, and so is -1
            numbers = [int(word) for name in names for word in (CGROUPS / folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers
