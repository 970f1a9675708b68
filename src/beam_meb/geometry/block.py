"""Blocks of vectors: the unit of all arithmetic."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from beam_meb.geometry.arrays import Floats, Ints

GroupKey = str | None  # the group's value as text; None for a null, and when there are no groups

CHUNK_VALUES = 1 << 16  # half a megabyte of float64, so that a chunk's temporaries stay in cache
BLOCK_BYTES = 1 << 20  # from here on, NumPy's cost for each call no longer shows
GATHER_BYTES = 32 << 20  # the most that is held back to make each group's block worth a call


@dataclass(frozen=True, eq=False)
class Block:
    """Valid vectors of one length, and a count of the rows beside them that were invalid."""

    vectors: Floats  # (rows, length), finite
    keys: tuple[GroupKey, ...] = (None,)
    groups: Ints | None = None  # (rows,) indices into keys; None when all rows have the first
    invalid: dict[str, int] = field(default_factory=dict)  # by reason

    def by_group(self) -> Iterator[tuple[GroupKey, Ints | slice]]:
        """Each group that has rows here, with the rows' places."""
        if not len(self.vectors):
            return
        if self.groups is None:
            yield self.keys[0], slice(None)
            return
        for group, rows in places_by_value(self.groups):
            yield self.keys[group], rows


def places_by_value(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct value, with the ascending places at which it stands."""
    order = np.argsort(values, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if len(places):
            yield int(values[places[0]]), places


def chunks(rows: int, width: int, values: int = CHUNK_VALUES) -> Iterator[slice]:
    """Cut rows into runs of about `values` values. A matrix product needs some rows to be efficient."""
    step = max(values // max(width, 1), 64)
    return (slice(start, start + step) for start in range(0, rows, step))


class Gatherer:
    """Sorts rows by group and length, and hands them on once there are enough to be worth a call."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[GroupKey, int], list[Floats]] = defaultdict(list)
        self._bytes = 0

    def add(self, block: Block) -> Iterator[tuple[GroupKey, Floats]]:
        for key, rows in block.by_group():
            vectors = block.vectors[rows]
            if vectors.nbytes >= BLOCK_BYTES:
                yield key, vectors
            else:
                self._waiting[key, vectors.shape[1]].append(vectors)
                self._bytes += vectors.nbytes
        if self._bytes >= min(BLOCK_BYTES * len(self._waiting), GATHER_BYTES):
            yield from self.flush()

    def flush(self) -> Iterator[tuple[GroupKey, Floats]]:
        self._bytes = 0
        while self._waiting:
            (key, _), parts = self._waiting.popitem()
            yield key, np.concatenate(parts)
