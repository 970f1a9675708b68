"""The command as a process: `beam-meb`, or `python -m beam_meb`."""

import gc
import sys
from importlib.abc import MetaPathFinder
from typing import Any

from beam_meb.cli.main import main

COLLECT_EVERY = 200_000  # allocations. At Python's 700, collecting takes a third of the time to import Beam.
UNUSED = {"pandas", "pymongo"}  # Beam and pyarrow import these if they can, which takes a third of the rest


class _WithoutUnused(MetaPathFinder):
    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name in UNUSED:
            raise ModuleNotFoundError(f"the beam-meb command does without {name}", name=name)


def console() -> None:
    gc.set_threshold(COLLECT_EVERY)
    sys.meta_path.insert(0, _WithoutUnused())
    status = main()
    gc.freeze()  # all is written and closed, so spare the last collection
    sys.exit(status)


if __name__ == "__main__":
    console()
