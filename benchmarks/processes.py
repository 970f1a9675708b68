"""Time whole processes, with their peak memory.

That is the sum of their resident sizes, so pages that forked processes share count once in each.
"""

import contextlib
import itertools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import psutil

LOOK_SECONDS = 0.02
LOOKS_FOR_CHILDREN = 10  # between searches for new processes, which cost more


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:,.0f} MB"


def measure(words: Sequence[object], cores: int | None = None) -> Cost:
    """Run `python WORDS`, perhaps pinned to so many cores. Its memory is summed over its processes."""
    pinned = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))] if cores else []
    began, peak = time.perf_counter(), 0
    with psutil.Popen([*pinned, sys.executable, *map(str, words)], stdout=subprocess.DEVNULL) as process:
        family = [process]
        for turn in itertools.count():
            if process.poll() is not None:
                break
            with contextlib.suppress(psutil.Error):
                if not turn % LOOKS_FOR_CHILDREN:
                    family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(LOOK_SECONDS)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Cost(time.perf_counter() - began, peak / (1 << 20))


def compare(jobs: Mapping[str, Sequence[object]], repeats: int) -> dict[str, Cost]:
    """Each job's median cost. They take turns, so that a slow spell of the machine falls on all alike."""
    runs = [{name: measure(words) for name, words in jobs.items()} for _ in range(repeats)]
    return {
        name: Cost(*map(statistics.median, zip(*(run[name] for run in runs), strict=True))) for name in jobs
    }
