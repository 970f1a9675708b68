"""A progress bar for the current pass, on a terminal."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from beam_meb.workers.counters import listeners

_PASSES = {"sampled_from": "sampling", **dict.fromkeys(["inliers", "outliers", "invalid"], "tagging")}


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """It appears once rows are done on this machine. The first pass gives the others their total."""
    lock, bars = threading.Lock(), list[Any]()

    def update(counter: str, rows: int) -> None:
        is_layer = counter.startswith("layer")
        if name := counter.removesuffix("_rows").replace("_", " ") if is_layer else _PASSES.get(counter):
            with lock:
                if not bars:
                    bars.append(tqdm(desc=name, unit=" rows", unit_scale=True, leave=False, disable=None))
                if not (bar := bars[0]).disable and name != bar.desc:
                    bar.desc = name
                    bar.reset(total=bar.total or bar.n or None)
                bar.update(rows)

    listeners.append(update)
    try:
        yield
    finally:
        listeners.remove(update)
        for bar in bars:
            bar.close()
