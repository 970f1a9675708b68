"""The few plain lines with which a command ends."""

import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

REASONS_NAMED = 3  # the commonest, for invalid rows; each takes a line


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def say(lines: Iterable[str]) -> None:
    try:
        for line in lines:
            print(printable(line), flush=True)
    except BrokenPipeError:  # as after `| head`. Nobody is reading, which is no reason to fail the job.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def counts_lines(summary: dict[str, Any], folder: str) -> Iterator[str]:
    width = len(f"{summary['rows']:,}")
    for output, word in (("inliers", "kept"), ("outliers", "flagged"), ("invalid", "invalid")):
        share = summary[output] / max(summary["rows"], 1)
        yield f"{summary[output]:>{width},} {word:<7} {share:>6.1%}  {folder}/{output}/"
    for reason, rows in list(summary["invalid_reasons"].items())[:REASONS_NAMED]:
        yield f"{'':>{width}} {rows:,} where {reason}"
