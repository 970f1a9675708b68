"""Starting the command's worker processes, if its job runs on the embedded runner. This needs no Beam."""

import argparse
import sys

from beam_meb.cli.flags import Call
from beam_meb.io import storage
from beam_meb.workers import machine, pool


def is_embedded(runner: str | None) -> bool:
    """DirectRunner counts too: left to itself, it would first try to download another runner."""
    return runner is None or runner.lower().removesuffix("runner") in ("fnapi", "direct")


def start_early(call: Call) -> bool:
    """Start them before Beam is imported, unless Beam has flags to check or a bucket to open."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--runner")
    parser.add_argument("--direct_num_workers", type=int, default=0)
    try:
        given, others = parser.parse_known_args(call.rest)
    except argparse.ArgumentError:
        return False
    remote = any(isinstance(value, str) and storage.is_url(value) for value in vars(call.flags).values())
    return not others and not remote and is_embedded(given.runner) and start(call, given.direct_num_workers)


def start(call: Call, wanted: int) -> bool:
    """Start so many, or for 0 as many as suit the machine. Returns whether there are any.

    Only on Linux is it safe to fork once the system's libraries are loaded.
    """
    if call.may_fork and sys.platform == "linux" and not pool.is_running():
        size = wanted if wanted > 0 else machine.worker_processes()
        if size > 1:
            pool.start(size)
    return pool.is_running()
