"""A sample that no order or split of the rows can change, even where they repeat.

It holds the distinct vectors with the lowest hashes, each with its exact count. That alone would miss a
vector that makes up half of the rows as often as any other. So the first pass also counts the hashes in a
sketch, and later passes divide a common vector's hash by its count, which is priority sampling.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.summaries.sample import Hashes, hash_rows, shuffled_order

ALL_HASHES = 2**64 - 1
SAMPLE_SIGMAS = 8  # the margin by which more rows are sent than a sample needs
SKETCH_BITS = 15  # A vector with a ten-thousandth of the rows then stands out from its counter's others.
SKETCH_ROWS = 2
MIN_COMMON = 16  # copies. Fewer than this add little to a sample's error.


@dataclass(frozen=True, eq=False)
class RepeatSketch:
    """A count-min sketch of the vectors' hashes. Its counters add, so it is the same in any order."""

    counters: Ints  # (SKETCH_ROWS, 2**SKETCH_BITS)

    @classmethod
    def empty(cls) -> "RepeatSketch":
        return cls(np.zeros((SKETCH_ROWS, 1 << SKETCH_BITS), np.int64))

    def __reduce__(self) -> tuple[Any, ...]:
        """A stream's bundle may have one row, and then should not send all the counters."""
        used = np.flatnonzero(self.counters)
        return _sketch, (used.astype(np.int32), self.counters.take(used))

    def add(self, hashes: Hashes) -> None:
        for counters, slots in zip(self.counters, _slots(hashes), strict=True):
            np.add.at(counters, slots, 1)

    def common(self) -> "RepeatSketch | None":
        """Only what stands out from the counts of the other vectors; None if nothing does."""
        usual = int(np.median(self.counters))
        extra = np.where(self.counters >= 2 * usual + MIN_COMMON, self.counters - usual, 0)
        return RepeatSketch(extra) if extra.any(axis=1).all() else None

    @property
    def rows(self) -> int:
        return int(self.counters.sum(axis=1).min())

    def copies(self, vectors: Floats, seed: int) -> Ints:
        """About how often each vector occurs; 1 unless it is common."""
        slots = _slots(hash_rows(vectors, seed, 0))
        return np.maximum(np.take_along_axis(self.counters, slots, axis=1).min(axis=0), 1)


def _sketch(used: Ints, counts: Ints) -> RepeatSketch:
    sketch = RepeatSketch.empty()
    sketch.counters.put(used, counts)
    return sketch


def _slots(hashes: Hashes) -> Ints:
    shifts = np.arange(SKETCH_ROWS, dtype=np.uint64)[:, None] * np.uint64(SKETCH_BITS)
    return (hashes >> shifts & np.uint64((1 << SKETCH_BITS) - 1)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class DistinctSample:
    """Up to `capacity` distinct vectors, out of `seen` rows. Only the first key may be above `limit`."""

    keys: Hashes
    rows: NDArray[Any]  # vectors, or what stands for them
    counts: Ints
    boosts: Ints  # by which each hash was divided
    capacity: int
    seen: int
    limit: int = ALL_HASHES

    @classmethod
    def of(
        cls,
        rows: NDArray[Any],
        hashes: Hashes,
        capacity: int,
        boosts: Ints | None = None,
        limit: int = ALL_HASHES,
    ) -> "DistinctSample":
        ones = np.ones(len(rows), np.int64)
        keys = hashes if boosts is None else hashes // boosts.astype(np.uint64)
        return cls.merge(
            [cls(keys, rows, ones, ones if boosts is None else boosts, capacity, len(rows), limit)]
        )

    @classmethod
    def merge(cls, parts: Sequence["DistinctSample"]) -> "DistinctSample":
        capacity, limit = min(part.capacity for part in parts), min(part.limit for part in parts)
        keys, counts, boosts = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("keys", "counts", "boosts")
        )
        order = np.flatnonzero(keys <= max(limit, int(keys.min(initial=ALL_HASHES))))
        order = order[np.argsort(keys[order])]
        starts = np.flatnonzero(np.append(True, np.diff(keys[order]) > 0)[: len(order)])
        counts[order[starts]] = np.add.reduceat(counts[order], starts)
        chosen = np.zeros(len(keys), bool)
        chosen[order[starts[:capacity]]] = True
        shares = np.split(chosen, np.cumsum([len(part.keys) for part in parts[:-1]]))
        taken = [p.rows if share.all() else p.rows[share] for p, share in zip(parts, shares, strict=True)]
        rows, seen = taken[0] if len(taken) == 1 else np.concatenate(taken), sum(part.seen for part in parts)
        return cls(keys[chosen], rows, counts[chosen], boosts[chosen], capacity, seen, limit)

    def cut(self, capacity: int) -> "DistinctSample":
        resized = replace(self, capacity=capacity)
        return resized if len(self.keys) <= capacity else self.merge([resized])

    @property
    def highest_key(self) -> int:
        """A row with a higher one cannot get in."""
        return int(self.keys.max()) if len(self.keys) >= self.capacity else self.limit

    @property
    def is_complete(self) -> bool:
        return int(self.counts.sum()) == self.seen

    @property
    def distinct_rows(self) -> float:
        """An estimate of the distinct vectors among all that were seen, if none was boosted."""
        if self.is_complete:
            return len(self.keys)
        return min(len(self.keys) * 2.0**64 / (int(self.keys.max()) + 1), self.seen)

    @property
    def uniform_size(self) -> int:
        return min(int(self.counts.sum()), self.capacity)

    def distinct(self, seed: int) -> tuple[Floats, Floats, Ints]:
        """The vectors in a random order, how many rows each stands for, and its own count."""
        order = shuffled_order(self.rows, seed)
        counts = self.counts[order].astype(np.float64)
        if self.is_complete:
            return self.rows[order], counts, self.counts[order]
        # A vector that is common enough to be in any sample stands only for its own copies.
        common = counts >= self.seen / len(counts)
        weights = np.where(common, 0, counts / self.boosts[order])
        weights = np.maximum(counts, weights * (self.seen - counts[common].sum()) / (weights.sum() or 1))
        return self.rows[order], weights * (self.seen / weights.sum()), self.counts[order]

    def uniform(self, seed: int) -> Floats:
        """A uniform sample of the rows in a random order, in which a vector may stand several times."""
        rows, weights, _ = self.distinct(seed)
        return rows[in_proportion(weights, self.uniform_size)]


def in_proportion(weights: Floats, size: int) -> Ints:
    """Systematic resampling: `size` shuffled indices, each about as often as its weight says."""
    ends = np.cumsum(weights)
    indices = np.searchsorted(ends, (np.arange(size) + 0.5) * ends[-1] / size)
    return indices if np.all(np.diff(indices) == 1) else np.random.default_rng(0).permutation(indices)


def limit_for(size: int, distinct_rows: float) -> int:
    """The vectors are counted by now, so a sample of `size` needs only the keys up to this one."""
    share = (size + SAMPLE_SIGMAS * (math.sqrt(size) + SAMPLE_SIGMAS)) / max(distinct_rows, 1)
    return min(int(share * 2.0**64), ALL_HASHES)
