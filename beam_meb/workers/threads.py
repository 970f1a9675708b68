"""A worker's threads: one for BLAS, and another that reads ahead while a core is spare."""

import contextlib
import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from beam_meb.workers.machine import cores

Item = TypeVar("Item")


class _BlasLimit:
    """A process-wide limit of one BLAS thread, which lasts for as long as any thread holds it."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start afresh, as a forked child must: it has none of its parent's threads."""
        self.holders: set[object] = set()
        self.processes = 1
        self._lock = threading.Lock()
        self._limiter: Any = None
        # threadpoolctl lets only the thread that set a limit lift it, and the last holder may be any thread.
        self._owner = ThreadPoolExecutor(1)

    def acquire(self, holder: object) -> None:
        with self._lock:
            if not self.holders:
                self._limiter = self._owner.submit(_controller().limit, limits=1, user_api="blas").result()
            self.holders.add(holder)

    def release(self, holder: object) -> None:
        with self._lock:
            if self.holders == {holder}:
                self._owner.submit(self._limiter.restore_original_limits).result()
            self.holders.discard(holder)


_LIMIT, _FOR_GOOD = _BlasLimit(), object()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LIMIT.reset)


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Runners start a worker for each core, and BLAS would start a thread for each core in each of them.

    The limit is lifted afterwards, since the process also runs the user's own steps.
    """
    _LIMIT.acquire(holder := object())
    try:
        yield
    finally:
        _LIMIT.release(holder)


def keep_one_blas_thread() -> None:
    """For a process that only ever works on blocks, which then need not set and lift the limit each time."""
    _LIMIT.acquire(_FOR_GOOD)


def share_cores(processes: int) -> None:
    """Say how many processes, with this one, are at work on the machine's cores."""
    _LIMIT.processes = processes


def _core_is_spare() -> bool:
    return (len(_LIMIT.holders - {_FOR_GOOD}) + 1) * _LIMIT.processes <= cores()


def prefetch(items: Iterable[Item], *, remote: bool = False) -> Iterator[Item]:
    """The same items, none of which is None, with the next being made on another thread meanwhile.

    That pays while a core is spare, or when the items are `remote` and making one is mostly waiting.
    Otherwise it would only move each item out of one core's cache, so they are made on this thread.
    """
    source = iter(items)
    coming: Future[Item | None] | None = None
    with ThreadPoolExecutor(1) as thread:
        while (item := coming.result() if coming else next(source, None)) is not None:
            coming = thread.submit(next, source, None) if remote or _core_is_spare() else None
            yield item
