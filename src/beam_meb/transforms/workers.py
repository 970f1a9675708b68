"""How a step behaves on a worker: its threads, and the counts that it reports."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from apache_beam.metrics import Metrics
from threadpoolctl import ThreadpoolController

NAMESPACE = "beam_meb"

# Called with a counter's name and increment. The command's progress line listens here, since the embedded
# runner shows its metrics only at the end.
listeners: list[Callable[[str, int], None]] = []


def count(name: str, rows: int) -> None:
    Metrics.counter(NAMESPACE, name).inc(rows)
    for listener in listeners:
        listener(name, rows)


class _Limit:
    """The process-wide limit, held for as long as any thread wants it."""

    lock = threading.Lock()
    holders = 0
    limiter: Any = None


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
            _Limit.limiter = _controller().limit(limits=1, user_api="blas")
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.limiter.restore_original_limits()
