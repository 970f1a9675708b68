"""Sharing a bundle's items out among the command's worker processes.

Beam's embedded runner has threads, which wait for each other's GIL, or processes that each import Beam and
open a port. It also gives each a fixed share. So the command runs one Beam worker, whose steps hand their
items to these processes, each of which takes the next as soon as it is free. Anywhere else there is no pool,
and a step works on its items itself.
"""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from itertools import chain
from queue import SimpleQueue
from typing import Any

from beam_meb.workers.process import Task, Worker

_workers: list[Worker] = []
_idle: SimpleQueue[Worker] = SimpleQueue()


def start(size: int) -> None:
    """Call this before starting any thread or opening any connection, since the workers are forked."""
    for _ in range(size):
        _workers.append(Worker(_workers))
        _idle.put(_workers[-1])


def stop() -> None:
    """Once this returns no worker writes any more, and any step that still asks for one fails."""
    for worker in _workers:
        worker.kill()


def is_running() -> bool:
    return bool(_workers)


def share(start_task: Callable[[], Task], items: Iterable[Any]) -> list[Any]:
    """The results of a few tasks, each of which had some of the items. All must pickle without Beam."""
    waiting, pickled = deque(items), pickle.dumps(start_task, pickle.HIGHEST_PROTOCOL)
    busy = min(len(waiting), len(_workers))
    firsts = [waiting.popleft() for _ in range(busy)]

    def run(first: Any) -> Any:
        worker = _idle.get()
        try:
            return worker.run(pickled, busy, chain([first], _taken_from(waiting)))
        finally:
            _idle.put(worker)

    dealers = ThreadPoolExecutor(max(busy, 1))
    try:
        runs = [dealers.submit(run, first) for first in firsts]
        for ended in as_completed(runs):
            ended.result()  # The first error is raised without waiting for the other tasks.
        return [ended.result() for ended in runs]
    finally:
        waiting.clear()
        dealers.shutdown(wait=False)


def flat_map(function: Callable[..., Iterable[Any]], items: Iterable[Any], *arguments: Any) -> list[Any]:
    """All that `function(item, *arguments)` yields, in no order."""
    return list(chain.from_iterable(share(partial(_FlatMap, function, arguments), items)))


class BundleTask:
    """A task over one bundle's items: in the pool if there is one, and otherwise here as they come."""

    def __init__(self, start_task: Callable[[], Task]) -> None:
        self._start, self._task = start_task, None if is_running() else start_task()
        self._waiting: list[Any] = []

    def add(self, item: Any) -> None:
        (self._task.add if self._task else self._waiting.append)(item)

    def finish(self) -> list[Any]:
        return [self._task.finish()] if self._task else share(self._start, self._waiting)


class _FlatMap:
    def __init__(self, function: Callable[..., Iterable[Any]], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments
        self._results: list[Any] = []

    def add(self, item: Any) -> None:
        self._results += self._function(item, *self._arguments)

    def finish(self) -> list[Any]:
        return self._results


def _taken_from(waiting: deque[Any]) -> Iterator[Any]:
    """Several threads take from one deque, so only taking can tell that it is empty."""
    while True:
        try:
            yield waiting.popleft()
        except IndexError:
            return
