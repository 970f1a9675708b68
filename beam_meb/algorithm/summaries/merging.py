"""Folding many small summaries into one for each key."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Generic, Protocol, Self, TypeVar

FOLD_EVERY = 8  # merging several parts at once copies the large one less often


class Mergeable(Protocol):
    """A summary of some rows. Any split of the rows and any order of merging give the same summary."""

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self: ...


Key = TypeVar("Key", bound=Hashable)
Part = TypeVar("Part", bound=Mergeable)


def merge(parts: Sequence[Part]) -> Part:
    return parts[0] if len(parts) == 1 else parts[0].merge(parts)


def merge_given(parts: Sequence[Part | None]) -> Part | None:
    given = [part for part in parts if part is not None]
    return merge(given) if given else None


def merge_by_key(parts: Sequence[dict[Key, Part]]) -> dict[Key, Part]:
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: merge([part[key] for part in parts if key in part]) for key in keys}


class RunningMerge(Generic[Key, Part]):
    """Running merges by key, with a bounded number of parts waiting."""

    def __init__(self) -> None:
        self._merged: dict[Key, Part] = {}
        self._waiting: list[tuple[Key, Part]] = []

    def add(self, key: Key, part: Part) -> None:
        self._waiting.append((key, part))
        if len(self._waiting) >= FOLD_EVERY:
            self.merged()

    def so_far(self, key: Key) -> Part | None:
        """Without the parts that are waiting."""
        return self._merged.get(key)

    def merged(self) -> dict[Key, Part]:
        parts: dict[Key, list[Part]] = defaultdict(list)
        for key, part in self._waiting:
            parts[key].append(part)
        self._waiting = []
        for key, new in parts.items():
            self._merged[key] = merge([self._merged[key], *new] if key in self._merged else new)
        return self._merged
