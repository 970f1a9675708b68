"""One line on a terminal that shows the current pass. Elsewhere, nothing."""

import sys
import threading
import time
from collections import Counter
from typing import Self

from beam_meb.transforms import workers

REDRAW_SECONDS = 0.2
_ERASE = "\r\x1b[K"
_STAGES = {
    "decoded": "decoding",
    "sampled_from": "sampling",
    **dict.fromkeys(["inliers", "outliers", "invalid"], "tagging"),
}


class Progress:
    """Rows are counted when the workers are in this process; otherwise only the time is."""

    def __init__(self) -> None:
        self._rows: Counter[str] = Counter()
        self._stage = "running"
        self._done = threading.Event()
        self._drawer = threading.Thread(target=self._draw, daemon=True)

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            workers.listeners.append(self._hear)
            self._drawer.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._hear in workers.listeners:
            workers.listeners.remove(self._hear)
            self._done.set()
            self._drawer.join()
            print(_ERASE, end="", file=sys.stderr, flush=True)

    def _hear(self, counter: str, rows: int) -> None:
        stage = counter.removesuffix("_rows").replace("_", " ") if counter.startswith("layer") else None
        if stage := stage or _STAGES.get(counter):
            self._stage = stage
            self._rows[stage] += rows

    def _draw(self) -> None:
        began = time.monotonic()
        while not self._done.wait(REDRAW_SECONDS):
            rows, total = self._rows[self._stage], self._rows["sampling"]
            of = f" of {total:,}" if rows <= total and self._stage != "sampling" else ""
            counted = f": {rows:,}{of} rows" if rows else ""
            line = f"{self._stage}{counted} ({time.monotonic() - began:.0f} s)"
            print(_ERASE + line, end="", file=sys.stderr, flush=True)
