"""One worker process, and the pickles that pass between it and the command.

For a task, the command sends what makes it and the number of busy processes; then each item, in a list; and
last an empty list. The worker answers the number and each list, the last with the task's result. Before an
answer it may send counts, and in place of one an error.
"""

import multiprocessing
import pickle
import signal
import socket
import traceback
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

from beam_meb.errors import WorkerError
from beam_meb.workers import counters, threads

REUSED_BYTES = 30 << 20  # just under the most that glibc will keep

_COUNT, _ANSWER, _ERROR = range(3)  # the kinds of reply


class Task(Protocol):
    """Work on some items, in any order, that ends in one result."""

    def add(self, item: Any) -> None: ...

    def finish(self) -> Any: ...


class Worker:
    """The command's end. It is forked, so it starts at once and shares the memory of the imports."""

    def __init__(self, earlier: Iterable["Worker"]) -> None:
        own, other = socket.socketpair()
        self._socket, self._stream = own, own.makefile("rwb")
        inherited = [worker._socket for worker in (self, *earlier)]
        self._process = multiprocessing.get_context("fork").Process(
            target=_serve, args=(other, inherited), daemon=True
        )
        self._process.start()
        other.close()

    def run(self, start: bytes, busy: int, items: Iterator[Any]) -> Any:
        """Make a task by calling the pickled `start`, give it the items, and return its result.

        `busy` is the number of processes that are at work meanwhile.
        """
        try:
            self._stream.write(start)
            self._ask(busy)
            for item in items:
                self._ask([item])
            return self._ask([])
        except _TaskFailed as failed:
            raise failed.args[0] from None
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            raise WorkerError(self._cause_of_death()) from error

    def kill(self) -> None:
        self._process.kill()
        self._process.join()

    def _ask(self, message: Any) -> Any:
        _send(self._stream, message)
        while (reply := pickle.load(self._stream))[0] == _COUNT:
            counters.count(*reply[1])
        if reply[0] == _ERROR:
            raise _TaskFailed(reply[1])
        return reply[1]

    def _cause_of_death(self) -> str:
        self._process.join(timeout=1)
        if self._process.exitcode == -signal.SIGKILL:
            return (
                "a worker process was killed, perhaps for lack of memory. Try a lower --direct_num_workers."
            )
        return f"a worker process ended with status {self._process.exitcode}."


class _TaskFailed(Exception):
    """Holds a task's own error, which must not be taken for a broken connection."""


def _send(stream: Any, message: Any) -> None:
    pickle.dump(message, stream, pickle.HIGHEST_PROTOCOL)  # which writes arrays without copying them
    stream.flush()


def _serve(connection: socket.socket, inherited: list[socket.socket]) -> None:
    """The worker's end. If the command dies, the next message fails, and this process ends too."""
    for other in inherited:
        socket.close(other.detach())
    _reuse_freed_memory()
    stream = connection.makefile("rwb")
    counters.listeners[:] = [lambda *counted: _send(stream, (_COUNT, counted))]
    try:
        threads.keep_one_blas_thread()
        while True:
            try:
                _run_task(stream)
            except Exception as error:
                _send(stream, (_ERROR, _portable(error)))
    except OSError:
        return


def _reuse_freed_memory() -> None:
    """glibc keeps freed blocks up to the largest so far. Larger ones it returns, to be faulted in again."""
    bytes(REUSED_BYTES)


def _run_task(stream: Any) -> None:
    start = pickle.load(stream)
    threads.share_cores(pickle.load(stream))
    task = start()
    _send(stream, (_ANSWER, None))
    while message := pickle.load(stream):
        task.add(message.pop())
        _send(stream, (_ANSWER, None))
    _send(stream, (_ANSWER, task.finish()))


def _portable(error: Exception) -> Exception:
    """A copy of the error that can be sent, with its traceback as a note."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note("".join(traceback.format_exception(error)))
    return copy
