"""Blocks of vectors: the unit of all arithmetic."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.errors import InputError

GroupKey = str | None  # the group's value as text; None for a null, and when there are no groups

CHUNK_VALUES = 1 << 19  # four megabytes of float64, which stay in the last cache
CORE_VALUES = 1 << 17  # which stay in a core's own, for work that does little with each value
BLOCK_BYTES = 1 << 20  # from here on, NumPy's cost for each call no longer shows
GATHER_BYTES = 96 << 20  # the most that is held back to make each group's block worth a call
SLAB_VALUES = 1 << 20
MAX_GROUPS = 10_000


@dataclass(frozen=True, eq=False)
class Block:
    """Valid vectors of one length, and a count of the rows beside them that were invalid."""

    vectors: Floats  # (rows, length), finite
    keys: tuple[GroupKey, ...] = (None,)
    groups: Ints | None = None  # (rows,) indices into keys; None when all rows have the first
    invalid: dict[str, int] = field(default_factory=dict)  # by reason

    def per_row(self, by_key: Ints) -> Ints:
        """A number for each of the keys, as one for each row."""
        return by_key.repeat(len(self.vectors)) if self.groups is None else by_key[self.groups]

    def by_group(self) -> Iterator[tuple[GroupKey, Ints | slice]]:
        """Each group that has rows here, with the rows' indices."""
        if not len(self.vectors):
            return
        if self.groups is None:
            yield self.keys[0], slice(None)
            return
        for group, rows in indices_by_value(self.groups):
            yield self.keys[group], rows


def indices_by_value(values: Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct value, with the ascending indices at which it stands."""
    order = np.argsort(values, kind="stable")
    for indices in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
        if len(indices):
            yield int(values[indices[0]]), indices


def chunks(rows: int, width: int, values: int = CHUNK_VALUES) -> Iterator[slice]:
    """Cut rows into chunks of about `values` values. A matrix product needs some rows to be efficient."""
    step = max(values // max(width, 1), 64)
    return (slice(start, start + step) for start in range(0, rows, step))


def too_many_groups() -> InputError:
    return InputError(
        f"group_by gives more than {MAX_GROUPS:,} groups, which is the limit. Is the column an id? "
        "If not, split the input into several jobs."
    )


class GroupBuffer:
    """Sorts rows by group and length, and hands them on once there are enough to be worth a call."""

    def __init__(self) -> None:
        self._waiting: dict[int, list[Block]] = defaultdict(list)  # by vector length
        self._numbers: dict[GroupKey, int] = {}
        self._bytes = 0

    def add(self, block: Block) -> Iterator[tuple[GroupKey, Floats]]:
        if len(block.keys) == 1 and block.vectors.nbytes >= BLOCK_BYTES:
            yield block.keys[0], block.vectors
        elif len(block.vectors):
            numbers = np.array([self._numbers.setdefault(key, len(self._numbers)) for key in block.keys])
            groups = block.per_row(numbers)
            self._waiting[block.vectors.shape[1]].append(Block(block.vectors, (), groups))
            self._bytes += block.vectors.nbytes
            if len(self._numbers) > MAX_GROUPS:
                raise too_many_groups()
            if self._bytes >= min(BLOCK_BYTES * len(self._numbers), GATHER_BYTES):
                yield from self.flush()

    def flush(self) -> Iterator[tuple[GroupKey, Floats]]:
        keys, self._numbers, self._bytes = tuple(self._numbers), {}, 0
        while self._waiting:
            yield from ((keys[group], vectors) for group, vectors in _by_group(self._waiting.popitem()[1]))


def _by_group(blocks: list[Block]) -> Iterator[tuple[int, Floats]]:
    """Each group's rows. They are gathered a few megabytes at a time, so the blocks are never held twice."""
    groups = np.concatenate([block.groups for block in blocks if block.groups is not None])
    firsts = np.cumsum([0, *(len(block.vectors) for block in blocks)])
    length, kind = blocks[0].vectors.shape[1], np.result_type(*{block.vectors.dtype for block in blocks})
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    slabs = starts[np.unique(starts * length // SLAB_VALUES, return_index=True)[1]]
    for rows in np.split(order, slabs[1:]):
        slab = np.empty((len(rows), length), kind)
        for number, places in indices_by_value(np.searchsorted(firsts, rows, side="right") - 1):
            slab[places] = blocks[number].vectors[rows[places] - firsts[number]]
        cuts = np.flatnonzero(np.diff(groups[rows])) + 1
        yield from zip(groups[rows[np.r_[0, cuts]]].tolist(), map(np.copy, np.split(slab, cuts)), strict=True)
