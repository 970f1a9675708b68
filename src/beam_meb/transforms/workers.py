"""How a step behaves on a worker: its threads, and the counts that it reports."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from apache_beam import Pipeline
from apache_beam.metrics import Metrics
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from threadpoolctl import ThreadpoolController

NAMESPACE = "beam_meb"

# Called with a counter's name and increment. The command's progress line listens here, since the embedded
# runner shows its metrics only at the end.
listeners: list[Callable[[str, int], None]] = []


def count(name: str, rows: int) -> None:
    Metrics.counter(NAMESPACE, name).inc(rows)
    for listener in listeners:
        listener(name, rows)


def on_cluster(pipeline: Pipeline) -> bool:
    """Whether more steps can bring more workers. The embedded runner has one bundle for each of its few."""
    return not isinstance(pipeline.runner, FnApiRunner)


@cache
def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def core_is_spare() -> bool:
    """Whether fewer of this process's threads are at work on blocks than it has cores."""
    return _Limit.holders < cores()


class _Limit:
    """The process-wide limit, held for as long as any thread wants it."""

    lock = threading.Lock()
    holders = 0
    limiter: Any = None
    # threadpoolctl lets only the thread that set a limit lift it, and the last holder may be any thread.
    keeper = ThreadPoolExecutor(1)


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Runners start a worker for each core, and BLAS would start a thread for each core in each of them.

    The limit is lifted afterwards, since the process also runs the user's own steps.
    """
    with _Limit.lock:
        if not _Limit.holders:
            _Limit.limiter = _Limit.keeper.submit(_controller().limit, limits=1, user_api="blas").result()
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.keeper.submit(_Limit.limiter.restore_original_limits).result()
