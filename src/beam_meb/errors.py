"""The one error that a user can mend, and help in wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A wrong call or unusable input. The message is one line: the thing, what was found, and the cure."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, with a leading space; empty if none is near."""
    nearest = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
