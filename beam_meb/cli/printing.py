"""What a command prints: its log, and the few plain lines with which it ends."""

import logging
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from beam_meb.errors import NOTES, DataWarning, listed

REASONS_NAMED = 3  # the commonest, for invalid rows; each takes a line

_OWN_RECORDS = logging.Filter("beam_meb")


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def say(lines: Iterable[str]) -> None:
    try:
        for line in lines:
            print(printable(line), flush=True)
    except BrokenPipeError:  # as after `| head`. Nobody is reading, which is no reason to fail the job.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _NotesHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say([record.getMessage()])


def set_up_logging(debug: bool) -> None:
    """Guesses about the input go to standard output, and our warnings to standard error."""
    notes, handler = logging.getLogger(NOTES), logging.StreamHandler()
    notes.handlers, notes.propagate = [_NotesHandler()], False
    if not debug:
        handler.addFilter(_OWN_RECORDS)
        handler.setFormatter(logging.Formatter("beam-meb: %(message)s"))
        warnings.simplefilter("ignore")
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    logging.basicConfig(level=logging.INFO if debug else logging.WARNING, handlers=[handler])
    _print_data_warnings()


def _print_data_warnings() -> None:
    """Each once, as a note. Python's own record of what it has shown is cleared whenever a filter changes."""
    shown, show_other = set(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **named: Any) -> None:
        if not issubclass(category, DataWarning):
            show_other(message, category, *place, **named)
        elif str(message) not in shown:
            shown.add(str(message))
            say([str(message)])

    warnings.simplefilter("always", DataWarning)
    warnings.showwarning = show


def show_beam_warnings() -> None:
    """On a cluster they tell of ignored options, missing permissions and retries, which the user must see."""
    warnings.simplefilter("default", UserWarning)
    for handler in logging.getLogger().handlers:
        handler.removeFilter(_OWN_RECORDS)


def counts_lines(summary: dict[str, Any], folder: str) -> Iterator[str]:
    width = len(f"{summary['rows']:,}")
    for output, word in (("inliers", "kept"), ("outliers", "flagged"), ("invalid", "invalid")):
        share = summary[output] / max(summary["rows"], 1)
        yield f"{summary[output]:>{width},} {word:<7} {share:>6.1%}  {folder}/{output}/"
    for reason, rows in list(summary["invalid_reasons"].items())[:REASONS_NAMED]:
        yield f"{'':>{width}} {rows:,} where {reason}"


def model_lines(summary: dict[str, Any]) -> Iterator[str]:
    from beam_meb.report.summary import certificate_in_words, doubt_in_words, gamma_in_words

    groups = summary["groups"]
    yield f"gamma is {gamma_in_words(summary['gamma'])}."
    if doubt := doubt_in_words(summary["gamma"]):
        yield doubt
    if summary["settings"]["group_by"]:
        names = ["(null)" if group["group"] is None else group["group"] for group in groups]
        yield f"{len(groups):,} group(s) by {summary['settings']['group_by']}: {listed(names)}."
    elif found := summary.get("labels"):
        yield f"{found['mislabelled']:,} flagged rows fit another label, and {found['strays']:,} fit none."
    elif len(classes := groups[0]["classes"]) > 1:
        shares = [f"{ball['share']:.1%}" for ball in classes]
        yield f"{len(classes)} classes, with {listed(shares)} of the inliers."
    elif groups[0]["modes"]:
        yield f"The data has many modes, which {groups[0]['modes']:,} small balls cover."
    yield from (f"Warning: {warning}" for warning in summary["warnings"])
    if certificate := certificate_in_words(summary):
        yield certificate
