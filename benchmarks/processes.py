"""Time whole processes, with their peak memory.

That is the sum of their resident sizes, so pages that forked processes share count once in each.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import psutil

LOOK_SECONDS = 0.05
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
    began, used, ended = time.perf_counter(), _core_seconds(), threading.Event()
    process = psutil.Popen([*prefix, sys.executable, *map(str, words)], stdout=subprocess.DEVNULL)
    with ThreadPoolExecutor(1) as watcher:
        peak = watcher.submit(_peak_bytes, process, ended)
        try:
            status = process.wait()
        finally:
            seconds = time.perf_counter() - began
            ended.set()
    if status:
        raise subprocess.CalledProcessError(status, process.args)
    return Cost(seconds, peak.result() / (1 << 20), _core_seconds() - used)


def _peak_bytes(process: psutil.Process, ended: threading.Event) -> int:
    peak, looks, family = 0, 0, [process]
    while not ended.wait(LOOK_SECONDS):
        with contextlib.suppress(psutil.Error):
            if not looks % LOOKS_FOR_CHILDREN:
                family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        looks += 1
    return peak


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
