import os
import subprocess
import sys
import threading

import pytest

from beam_meb.workers import threads as workers
from beam_meb.workers.threads import prefetch

HAND_OVER = """
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info
from beam_meb.workers.threads import one_blas_thread

def threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]

before, other = threads(), ThreadPoolExecutor(1)
for _ in range(2):
    first = one_blas_thread()
    other.submit(first.__enter__).result()
    with one_blas_thread():
        other.submit(first.__exit__, None, None, None).result()
        assert set(threads()) <= {1}
    assert threads() == before
"""


FORK = """
import contextlib, os, signal
for while_held in (contextlib.nullcontext(), one_blas_thread()):
    with while_held:
        if not os.fork():
            signal.alarm(60)  # a child that hangs must not outlive the test
            with one_blas_thread():
                limited = set(threads()) <= {1}
            os._exit(0 if limited else 1)
        assert os.wait()[1] == 0
"""


@pytest.mark.parametrize("then", ["", FORK], ids=["threads", "a forked child"])
def test_the_blas_limit_lasts_while_any_thread_holds_it_and_is_then_lifted(then):
    environment = {**os.environ, "OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", HAND_OVER + then], env=environment, check=True)


@pytest.mark.parametrize("cores", [1, 2])
def test_reading_ahead_keeps_the_order_and_the_error(monkeypatch, cores):
    monkeypatch.setattr(workers, "cores", lambda: cores)
    with workers.one_blas_thread():
        items = prefetch(1 / number for number in (1, 2, 0))
        assert [next(items), next(items)] == [1, 0.5]
        with pytest.raises(ZeroDivisionError):
            next(items)


@pytest.mark.parametrize(("cores", "remote", "threads"), [(1, False, 1), (1, True, 2), (2, False, 2)])
def test_a_second_thread_needs_a_spare_core_or_something_to_wait_for(monkeypatch, cores, remote, threads):
    monkeypatch.setattr(workers, "cores", lambda: cores)
    with workers.one_blas_thread():
        assert len(set(prefetch((threading.get_ident() for _ in range(3)), remote=remote))) == threads
