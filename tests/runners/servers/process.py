"""Start a server as a child process, wait for its port, and stop it afterwards."""

import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

CACHE = Path(__file__).parents[3] / ".cache"
HOST = "127.0.0.1"
PATIENCE_SECONDS = 180  # a JVM on a busy machine of two cores
STOP_SECONDS = 10


def free_port():
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, what, seconds=PATIENCE_SECONDS):
    """Poll `condition` until it returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.1)
    return found


@contextmanager
def serve(command, log, port=None, env=None):
    """Run `command` for the length of the block, which is entered once `port` answers."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            [str(word) for word in command], stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=env
        )
    try:
        if port is not None:
            wait_until(lambda: _answers(process, port, log), f"port {port}; see {log}")
        yield process
    finally:
        _stop(process)


def _answers(process, port, log):
    if process.poll() is not None:
        raise RuntimeError(f"{log} ends with status {process.returncode}:\n{log.read_text()[-3000:]}")
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _stop(process):
    process.terminate()
    try:
        process.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
