"""Sharing a bundle's items out among the command's worker processes.

Beam's embedded runner has threads, which wait for each other's GIL, or processes that each import Beam and
open a port. So the command runs one Beam worker, whose steps hand their items to these processes. Anywhere
else there is no pool, and a step works on its items itself.
"""

import pickle
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any

from beam_meb.workers.process import Task, Worker

_workers: list[Worker] = []
_idle: SimpleQueue[Worker] = SimpleQueue()


def start(size: int) -> None:
    """Call this before starting any thread or opening any connection, since the workers are forked.

    They do not take Ctrl-C: the command stops them itself, before it cleans up.
    """
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})  # The workers inherit this for good.
    try:
        for _ in range(size):
            _workers.append(Worker(_workers))
            _idle.put(_workers[-1])
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def stop() -> None:
    """Once this returns no worker writes any more, and any step that still asks for one fails."""
    for worker in _workers:
        worker.kill()


def is_running() -> bool:
    return bool(_workers)


def share(start_task: Callable[[], Task], items: Iterable[Any], *, in_turn: bool = False) -> list[Any]:
    """The results of a few tasks, each of which had some of the items. All must pickle without Beam.

    Each task takes the next item as soon as it is free. With `in_turn` they have fixed shares instead, so
    that sums are rounded alike in each run, and the same command gives the very same model.
    """
    waiting, pickled = deque(items), pickle.dumps(start_task, pickle.HIGHEST_PROTOCOL)
    busy = min(len(waiting), len(_workers))
    firsts = [waiting.popleft() for _ in range(busy)]
    queues = [deque(islice(waiting, turn, None, busy)) if in_turn else waiting for turn in range(busy)]

    def run(first: Any, queue: deque[Any]) -> Any:
        worker = _idle.get()
        try:
            return worker.run(pickled, busy, chain([first], _taken_from(queue)))
        finally:
            _idle.put(worker)

    dealers = ThreadPoolExecutor(max(busy, 1))
    try:
        runs = [dealers.submit(run, first, queue) for first, queue in zip(firsts, queues, strict=True)]
        for ended in as_completed(runs):
            ended.result()  # The first error is raised without waiting for the other tasks.
        return [ended.result() for ended in runs]
    finally:
        for queue in queues:
            queue.clear()
        dealers.shutdown(wait=False)


def flat_map(function: Callable[..., Iterable[Any]], items: Iterable[Any], *arguments: Any) -> list[Any]:
    """All that `function(item, *arguments)` yields, in the items' order."""
    by_place = dict(chain.from_iterable(share(partial(_FlatMap, function, arguments), enumerate(items))))
    return [result for place in range(len(by_place)) for result in by_place[place]]


class BundleTask:
    """A task over one bundle's items: in the pool if there is one, and otherwise here as they come."""

    def __init__(self, start_task: Callable[[], Task], *, in_turn: bool = False) -> None:
        self._share = partial(share, start_task, in_turn=in_turn)
        self._task = None if is_running() else start_task()
        self._waiting: list[Any] = []

    def add(self, item: Any) -> None:
        (self._task.add if self._task else self._waiting.append)(item)

    def finish(self) -> list[Any]:
        return [self._task.finish()] if self._task else self._share(self._waiting)


class _FlatMap:
    def __init__(self, function: Callable[..., Iterable[Any]], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments
        self._results: list[Any] = []

    def add(self, item: Any) -> None:
        place, value = item
        self._results.append((place, list(self._function(value, *self._arguments))))

    def finish(self) -> list[Any]:
        return self._results


def _taken_from(waiting: deque[Any]) -> Iterator[Any]:
    """Several threads take from one deque, so only taking can tell that it is empty."""
    while True:
        try:
            yield waiting.popleft()
        except IndexError:
            return
