"""The pool, in a process of its own, since it forks."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the pool")

PRELUDE = """
import os, signal, sys, time
import pytest
from beam_meb.errors import InputError, WorkerError
from beam_meb.workers import counters, pool

def squares(number, step):
    counters.count("done", step)
    yield os.getpid(), number**2

def slow_first(number, path):
    while number == 0 and not os.path.exists(path):
        time.sleep(0.01)
    if number == 19:
        open(path, "w").close()
    yield os.getpid(), number

class Listing(list):
    add, finish = list.append, list.copy

class Awkward(Exception):
    def __init__(self, first, second):
        super().__init__(first + second)

def failing(kind):
    if kind == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    errors = {"input": InputError("no rows."), "file": FileNotFoundError(2, "absent", "a")}
    raise errors.get(kind, Awkward("a", "b"))

pool.start(3)
"""

CASES = {
    "each item is done once, by several processes, and counted here": """
counted = []
counters.listeners.append(lambda *both: counted.append(both))
pids, found = zip(*pool.flat_map(squares, range(200), 2))
assert list(found) == [number**2 for number in range(200)] and counted == [("done", 2)] * 200
assert len(set(pids) - {os.getpid()}) == 3 and pool.flat_map(squares, [], 2) == []
""",
    "shares that are dealt in turn are the same each time": """
assert pool.share(Listing, range(8), in_turn=True) == [[0, 3, 6], [1, 4, 7], [2, 5]]
""",
    "a slow item holds up no other": """
done = {number: pid for pid, number in pool.flat_map(slow_first, range(20), sys.argv[1])}
assert list(done.values()).count(done[0]) == 1
""",
    "errors keep their type": """
kinds = ("input", InputError, "no rows"), ("file", FileNotFoundError, "'a'"), ("odd", RuntimeError, "rd: ab")
for kind, error, text in kinds:
    with pytest.raises(error, match=text):
        pool.flat_map(failing, [kind])
assert len(pool.flat_map(squares, range(9), 1)) == 9
""",
    "a killed worker is an error": """
with pytest.raises(WorkerError, match="killed, perhaps for lack of memory"):
    pool.flat_map(failing, ["killed"])
""",
    "after stopping nothing runs": """
pool.stop()
with pytest.raises(WorkerError):
    pool.flat_map(squares, range(9), 1)
""",
}


@pytest.mark.parametrize("case", CASES)
def test_pool(case, tmp_path):
    subprocess.run(
        [sys.executable, "-c", PRELUDE + CASES[case], tmp_path / "signal"], check=True, timeout=120
    )


def test_workers_end_when_their_command_is_killed():
    """They hold its standard output, so reading that ends only once they have."""
    script = PRELUDE + "pool.flat_map(squares, range(9), 1); os.kill(os.getpid(), signal.SIGKILL)"
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (ended.returncode, ended.stderr) == (-9, b"")
