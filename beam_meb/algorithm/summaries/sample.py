"""A seeded uniform sample that merges: the rows with the smallest hashes.

A hash depends on the row's values and not on its index, so retries, reordering and the number of
workers change nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.block import CORE_VALUES, chunks

Hashes = NDArray[np.uint64]

_SHUFFLE = 2**32  # a draw that no pass uses


def hash_repeats_apart(vectors: Floats, seed: int, draw: int) -> Hashes:
    """For samples of rows to look at. Which of several equal rows is drawn depends on the blocks."""
    return _tell_repeats_apart(hash_rows(vectors, seed, draw))


def shuffled_order(vectors: Floats, seed: int) -> Ints:
    """A random order of distinct vectors that depends on them alone."""
    return np.argsort(hash_rows(vectors, seed, _SHUFFLE))


def hash_rows(vectors: Floats, seed: int, draw: int, labels: Ints | None = None) -> Hashes:
    """Hash each row's values and any label, the same in float32 and float64. Each `draw` is independent."""
    multipliers = _multipliers(vectors.shape[1], seed, draw)
    sums = np.empty(len(vectors), np.uint64)
    for rows in chunks(len(vectors), vectors.shape[1], CORE_VALUES):
        part = vectors[rows]
        singles = np.empty((len(part), part.shape[1] + part.shape[1] % 2), np.float32)  # two to a word
        singles[:, part.shape[1] :] = 0
        with np.errstate(over="ignore"):
            np.add(part, 0, out=singles[:, : part.shape[1]])  # adding 0 turns -0 into 0
        lost = None if part.dtype == np.float32 else np.where(part == singles[:, : part.shape[1]], 0.0, part)
        sums[rows] = _weighted_sums(singles.view(np.uint64), multipliers[1:])
        if lost is not None:  # the values that float32 cannot hold; the others add nothing
            sums[rows] += _weighted_sums(np.ascontiguousarray(lost).view(np.uint64), multipliers[:0:-1])
    if labels is not None:
        sums += _mix(labels.astype(np.uint64))
    return _mix(sums + multipliers[0])


def _weighted_sums(words: Hashes, multipliers: Hashes) -> Hashes:
    # Round numbers differ in their top bits alone, which a product would push out of the word.
    words ^= words >> np.uint64(41)
    return np.einsum("ij,j->i", words, multipliers[: words.shape[1]])


@lru_cache(maxsize=16)
def _multipliers(length: int, seed: int, draw: int) -> Hashes:
    return np.random.SeedSequence([seed, draw]).generate_state(length + 1, np.uint64) | np.uint64(1)


def _mix(words: Hashes) -> Hashes:
    """SplitMix64's finaliser: each input bit flips about half of the output."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def _tell_repeats_apart(hashes: Hashes) -> Hashes:
    """Give each repeat of a vector its own hash, or a sample would hold all of them or none."""
    suspects = _may_repeat(hashes)
    order = suspects[np.argsort(hashes[suspects], kind="stable")]
    ranked = hashes[order]
    repeated = np.append(False, ranked[1:] == ranked[:-1])
    if not repeated.any():
        return hashes
    indices = np.arange(len(ranked))
    turn = (indices - np.maximum.accumulate(np.where(repeated, 0, indices))).astype(np.uint64)
    # The block's own sum keeps the n-th repeat here apart from the n-th repeat in another block.
    apart = _mix(ranked + _mix(turn + hashes.sum()))
    hashes[order[repeated]] = apart[repeated]
    return hashes


def _may_repeat(hashes: Hashes) -> Ints:
    """The rows whose hash shares its last bits with another's. That leaves a tenth or less to sort."""
    table = np.empty(8 << len(hashes).bit_length(), np.int32)
    slots, rows = (hashes & np.uint64(len(table) - 1)).view(np.int64), np.arange(len(hashes), dtype=np.int32)
    table[slots] = rows
    table[slots[table[slots] != rows]] = -1
    return np.flatnonzero(table[slots] < 0)


def quota(sizes: Ints, budget: int) -> int:
    """The most that each may keep, if the small keep all and the large share the rest of the budget."""
    sizes = np.sort(sizes)
    even_shares = (budget - (np.cumsum(sizes) - sizes)) // np.arange(len(sizes), 0, -1)
    return int(even_shares[even_shares < sizes][0]) if sizes.sum() > budget else budget


@dataclass(frozen=True, eq=False)
class Sample:
    """The `capacity` rows with the smallest keys, in no order, out of `seen` rows."""

    keys: NDArray[Any]
    rows: NDArray[Any]  # vectors, or any objects
    capacity: int
    seen: int

    @classmethod
    def of(
        cls, rows: NDArray[Any], keys: NDArray[Any], capacity: int, so_far: "Sample | None" = None
    ) -> "Sample":
        """Rows that could not get into the sample `so_far`, with which this will be merged, are left out."""
        if so_far and len(so_far.keys) >= capacity:
            better = np.flatnonzero(keys <= so_far.keys.max())
            return cls(keys[better], rows[better], len(better), len(rows)).cut(capacity)
        return cls(keys, rows, len(rows), len(rows)).cut(capacity)

    @classmethod
    def merge(cls, parts: Sequence["Sample"]) -> "Sample":
        capacity = min(part.capacity for part in parts)
        keys = np.concatenate([part.keys for part in parts])
        chosen = np.ones(len(keys), bool)
        if len(keys) > capacity:
            chosen[np.argpartition(keys, capacity)[capacity:]] = False
        shares = np.split(chosen, np.cumsum([len(part.keys) for part in parts[:-1]]))
        taken = [
            part.rows if share.all() else part.rows[share] for part, share in zip(parts, shares, strict=True)
        ]
        rows = taken[0] if len(taken) == 1 else np.concatenate(taken)
        return cls(keys[chosen], rows, capacity, sum(part.seen for part in parts))

    def cut(self, capacity: int) -> "Sample":
        resized = Sample(self.keys, self.rows, capacity, self.seen)
        return resized if len(self.keys) <= capacity else Sample.merge([resized])

    def in_order(self) -> NDArray[Any]:
        """The rows by key."""
        return self.rows[np.argsort(self.keys, kind="stable")]
