"""The first pass: count and sample the rows, then share out memory among the groups."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.block import MAX_GROUPS, Block, GroupBuffer, GroupKey, too_many_groups
from beam_meb.algorithm.constants import TABLE_DIMENSIONS
from beam_meb.algorithm.space import Space, fit_projection
from beam_meb.algorithm.summaries.distinct_sample import ALL_HASHES, DistinctSample, RepeatSketch, limit_for
from beam_meb.algorithm.summaries.labelled_sample import LabelledSample, label_codes
from beam_meb.algorithm.summaries.merging import RunningMerge, merge_by_key
from beam_meb.algorithm.summaries.sample import Hashes, hash_rows, quota
from beam_meb.errors import InputError
from beam_meb.settings.choices import Settings
from beam_meb.settings.searches import PrunedSearch

MAX_CENTRE_VALUES = 8_000_000  # groups x classes x dimensions; keeps a model under 256 MB
SAMPLE_VALUES = 1 << 24  # in one group's sample: 64 MB of float32
ALL_SAMPLE_VALUES = 1 << 26  # in all groups' samples together
LEAST_SAMPLE = 32  # rows that a group's sample keeps, however many groups there are
SHRINK = 0.9  # cutting every sample is a copy, so it waits until that frees a tenth
LABELLED_SAMPLES = 4  # the labels share this many times the sample size
STANDARD_SAMPLE = PrunedSearch().sample_size

Stratum = tuple[GroupKey, int]  # a group, and a vector length: which length is right is not yet known


@dataclass(frozen=True)
class RowCounts:
    """What is known of all groups together."""

    rows: Counter[Stratum] = field(default_factory=Counter)
    invalid: Counter[str] = field(default_factory=Counter)
    pooled: dict[int, DistinctSample] = field(default_factory=dict)  # for PCA, by vector length
    zeros: Counter[Stratum] = field(default_factory=Counter)  # rows that are all zeros
    hashes: RepeatSketch = field(default_factory=RepeatSketch.empty)

    @classmethod
    def merge(cls, parts: Sequence["RowCounts"]) -> "RowCounts":
        total = cls(pooled=merge_by_key([part.pooled for part in parts]))
        for part in parts:
            total.rows.update(part.rows)
            total.invalid.update(part.invalid)
            total.zeros.update(part.zeros)
            np.add(total.hashes.counters, part.hashes.counters, out=total.hashes.counters)
        total.check_groups()
        return total

    def check_groups(self) -> None:
        if len(self.rows) > MAX_GROUPS and len({key for key, _ in self.rows}) > MAX_GROUPS:
            raise too_many_groups()

    def sample_values(self) -> int:
        """The values that each sample may hold: small groups keep all rows, and the large share the rest.

        More rows can only lower it, so a worker that applies it to its own rows never drops one that the
        final sample needs.
        """
        sizes = np.array([min(rows * length, SAMPLE_VALUES) for (_, length), rows in self.rows.items()])
        return min(quota(sizes, ALL_SAMPLE_VALUES), SAMPLE_VALUES)


def _capacity(wanted: int, values: int, length: int) -> int:
    return min(wanted, max(values // length, LEAST_SAMPLE))


def _wanted(settings: Settings) -> int:
    return settings.search.sample_size if isinstance(settings.search, PrunedSearch) else STANDARD_SAMPLE


class StatsAccumulator:
    """Takes the first pass over some blocks."""

    def __init__(self, settings: Settings, keep: Callable[[Floats], Any] = np.asarray) -> None:
        """`keep` may store a group's sampled rows elsewhere, and return an array that stands for them."""
        self._row_counts = RowCounts()
        self._settings, self._keep = settings, keep
        self._buffer = GroupBuffer()
        self._samples: RunningMerge[Stratum, Any] = RunningMerge()
        self._pooled: RunningMerge[int, DistinctSample] = RunningMerge()
        self._values = SAMPLE_VALUES

    def add(self, block: Block) -> None:
        self._row_counts.invalid.update(block.invalid)
        if not self._settings.labels:
            self._sample(self._buffer.add(block))
        elif len(block.vectors):  # labelled rows are one group, with one sample
            rows = min(LABELLED_SAMPLES * _wanted(self._settings), SAMPLE_VALUES // block.vectors.shape[1])
            sample = LabelledSample.of(block, self._count(None, block.vectors, label_codes(block)), rows)
            self._samples.add((None, block.vectors.shape[1]), sample)

    def finish(self) -> tuple[RowCounts, dict[Stratum, Any]]:
        self._sample(self._buffer.flush())
        return replace(self._row_counts, pooled=self._pooled.merged()), self._samples.merged()

    def _count(self, key: GroupKey, vectors: Floats, labels: Ints | None = None) -> Hashes:
        """Count the rows, and sample them for PCA. Returns their hashes."""
        (rows, length), hashes = vectors.shape, hash_rows(vectors, self._settings.seed, 0, labels)
        self._row_counts.rows[key, length] += rows
        self._row_counts.hashes.add(hashes)
        if zeros := np.count_nonzero(~vectors[vectors[:, length // 2] == 0].any(axis=1)):
            self._row_counts.zeros[key, length] += int(zeros)
        if self._settings.pca:
            self._pooled.add(
                length, DistinctSample.of(vectors, hashes, _capacity(STANDARD_SAMPLE, SAMPLE_VALUES, length))
            )
        return hashes

    def _sample(self, gathered: Iterator[tuple[GroupKey, Floats]]) -> None:
        before = self._row_counts.rows.total()
        for key, vectors in gathered:
            capacity = _capacity(_wanted(self._settings), self._values, vectors.shape[1])
            hashes, stratum = self._count(key, vectors), (key, vectors.shape[1])
            limit = so_far.highest_key if (so_far := self._samples.so_far(stratum)) else ALL_HASHES
            sample = DistinctSample.of(vectors, hashes, capacity, limit=limit)
            self._samples.add(stratum, replace(sample, rows=self._keep(sample.rows)))
        if self._row_counts.rows.total() > before:
            self._row_counts.check_groups()
            self._shrink_to(self._row_counts.sample_values())

    def _shrink_to(self, values: int) -> None:
        if values < self._values * SHRINK:
            self._values = values
            samples = self._samples.merged()
            for (key, length), sample in samples.items():
                samples[key, length] = sample.cut(_capacity(sample.capacity, values, length))


@dataclass(frozen=True, eq=False)
class DatasetStats:
    """What the first pass found of the whole input."""

    settings: Settings
    space: Space
    rows: int  # valid ones
    groups: int
    sample_values: int
    zeros: dict[GroupKey, int] = field(default_factory=dict)  # rows that are all zeros
    scale_given: bool = False
    repeats: RepeatSketch | None = None  # if any vector is common
    columns: tuple[str, ...] = ()  # the features' names, if each is a column

    @classmethod
    def of(cls, settings: Settings, row_counts: RowCounts, named_columns: Sequence[str]) -> "DatasetStats":
        """Named columns have units of their own, so `scale` is on for them unless the user has set it."""
        if not (scale_given := settings.scale is not None):
            settings = replace(settings, scale=bool(named_columns))
        length, rows = _usual_length(row_counts)
        space = Space(length, settings.metric == "cosine")
        if settings.pca:
            sample = space.normalise(row_counts.pooled[length].uniform(settings.seed))
            space = Space(length, space.cosine, fit_projection(sample, settings.pca, bool(settings.scale)))
        groups = sum(found == length for _, found in row_counts.rows)
        zeros = {key: count for (key, found), count in row_counts.zeros.items() if found == length}
        values, repeats = row_counts.sample_values(), row_counts.hashes.common()
        stats = cls(settings, space, rows, groups, values, zeros, scale_given, repeats, tuple(named_columns))
        if stats.centre_values > MAX_CENTRE_VALUES:
            raise InputError(
                f"the model would be too large: groups x classes x dimensions is {stats.centre_values:,}, "
                f"and the limit is {MAX_CENTRE_VALUES:,}. Use pca, or split the input into several jobs."
            )
        return stats

    @property
    def width(self) -> int:
        """The dimensions that the balls have."""
        return int(self.space.projection.basis.shape[1]) if self.space.projection else self.space.dimensions

    @property
    def is_table(self) -> bool:
        """Whether the features are columns, and not an embedding."""
        own_axes = not (self.settings.pca or self.space.cosine)
        return own_axes and (bool(self.settings.scale) or self.width < TABLE_DIMENSIONS)

    @property
    def classes(self) -> int:
        """The classes to budget memory for; "auto" counts as a few."""
        classes = self.settings.classes
        return 4 if classes == "auto" else classes if isinstance(classes, int) else len(classes)

    @property
    def centre_values(self) -> int:
        return self.groups * self.classes * self.width

    def sample_size(self, wanted: int | None = None) -> int:
        """As much of the wanted size as memory allows each group; by default the first sample's size."""
        return _capacity(wanted or _wanted(self.settings), self.sample_values, self.space.dimensions)

    def draw(self, vectors: Floats, draw: int, size: int, distinct_rows: float) -> DistinctSample:
        """A block's part in a fresh sample of `size`, from a group that has so many distinct rows."""
        hashes = hash_rows(vectors, self.settings.seed, draw)
        return DistinctSample.of(vectors, hashes, size, self.copies(vectors), limit_for(size, distinct_rows))

    def copies(self, vectors: Floats) -> Ints | None:
        return self.repeats.copies(vectors, self.settings.seed) if self.repeats else None

    def share(self, total: int, least: int, most: int) -> int:
        """One group's part of a budget."""
        return min(max(total // self.groups, least), most)


def wrong_length(found: int, wanted: int) -> str:
    return f"the vector has {found} values, not {wanted}"


def _usual_length(row_counts: RowCounts) -> tuple[int, int]:
    """The commonest vector length, which is taken as the right one, and the rows that have it."""
    lengths: Counter[int] = Counter()
    for (_, length), rows in row_counts.rows.items():
        lengths[length] += rows
    length = max(lengths, key=lambda length: (lengths[length], length), default=0)
    invalid = row_counts.invalid + Counter(
        {wrong_length(n, length): lengths[n] for n in lengths if n != length}
    )
    if invalid.total() > lengths[length]:
        reason, count = max(sorted(invalid.items()), key=lambda item: item[1])
        raise InputError(
            f"{invalid.total():,} of {invalid.total() + lengths[length]:,} rows are invalid, too many to fit "
            f"the rest; in {count:,} of them, {reason}. Check that the features are the right columns."
        )
    if not length:
        raise InputError("the input has no rows, so there is nothing to fit.")
    return length, lengths[length]
