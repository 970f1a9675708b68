"""The one error that a user can mend, and help in wording it."""

import difflib
from collections.abc import Iterable, Sequence

NAMED = 10  # columns, groups or classes that a message spells out


class InputError(ValueError):
    """A wrong call or unusable input. The message is one line: the thing, what was found, and the cure."""


def listed(names: Sequence[object], most: int = NAMED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, with a leading space; empty if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
