"""The command as a process: `beam-meb`, or `python -m beam_meb`."""

import gc
import sys

from beam_meb.cli.main import main

COLLECT_EVERY = 200_000  # allocations. At Python's 700, collecting takes a third of the time to import Beam.


def console() -> None:
    gc.set_threshold(COLLECT_EVERY)
    status = main(may_fork=True)
    gc.freeze()  # Everything is written and closed, so the last collection can be skipped.
    sys.exit(status)


if __name__ == "__main__":
    console()
