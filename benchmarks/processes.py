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
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import psutil

LOOK_SECONDS = 0.02
LOOKS_FOR_CHILDREN = 10  # between searches for new processes, which cost more


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    core_seconds: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:,.0f} MB"


def measure(words: Sequence[object], *, pinned: bool = False) -> Cost:
    """Run `python WORDS`, perhaps pinned to one core. Its memory is summed over its processes."""
    prefix = ["taskset", "-c", str(max(os.sched_getaffinity(0)))] if pinned else []
    began, used, peak = time.perf_counter(), _core_seconds(), 0
    with psutil.Popen([*prefix, sys.executable, *map(str, words)], stdout=subprocess.DEVNULL) as process:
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
    return Cost(time.perf_counter() - began, peak / (1 << 20), _core_seconds() - used)


def _core_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def compare(
    jobs: Mapping[str, Sequence[object]], repeats: int, pinned: Collection[str] = ()
) -> dict[str, Cost]:
    """Each job's median cost. They take turns, so that a slow spell of the machine falls on all alike."""
    runs = [
        {name: measure(words, pinned=name in pinned) for name, words in jobs.items()} for _ in range(repeats)
    ]
    return {
        name: Cost(*map(statistics.median, zip(*(run[name] for run in runs), strict=True))) for name in jobs
    }
