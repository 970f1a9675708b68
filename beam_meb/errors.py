"""The errors that decide the command's exit status, the warning, and help in wording them."""

import difflib
import warnings
from collections.abc import Iterable, Sequence

NAMED = 10  # columns, groups or classes that a message spells out
NOTES = "beam_meb.notes"  # the logger to which guesses about the input are reported


class InputError(ValueError):
    """A wrong call or unusable input. The message is one line: the thing, what was found, and the cure.

    Example:
        >>> meb.fit(X, gamma=10)
        Traceback (most recent call last):
        beam_meb.errors.InputError: gamma must be a share, ... For 10%, write 0.1.
    """


class DataWarning(UserWarning):
    """A guess about the input, or a doubt about the result, that the caller should check.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=meb.DataWarning):
        ...     model = meb.fit(X, gamma=0.1)
    """


class ReadError(OSError):
    """The disk or the network failed during a read, which says nothing against the file's content."""


class WorkerError(OSError):
    """One of the command's worker processes ended before its work was done."""


class WriteError(OSError):
    """A failed write, move or deletion, with the file's name in its message."""


def warn(notes: Iterable[str]) -> None:
    """As DataWarnings, which point to the code that called the caller."""
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)


def listed(names: Sequence[object], most: int = NAMED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, with a leading space; empty if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
