"""A fit as a series of passes, whichever the search and whoever runs them.

stats, samples = one pass with a StatsAccumulator
search = begin(stats, sample)                      for each group
for each layer but the last:
    search = search.advance(stats, one pass with a LayerAccumulator)
group = search.finish(stats, one pass with a LayerAccumulator)
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from beam_meb.algorithm import notes
from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.block import Block, GroupBuffer, GroupKey
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.dataset_stats import DatasetStats
from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.group import Group
from beam_meb.algorithm.initial_fit import InitialFit, fit_sample, given_gamma
from beam_meb.algorithm.labels.search import LabelSearch
from beam_meb.algorithm.modes.search import ModeSearch
from beam_meb.algorithm.space import SAMPLE_FAR, scaled
from beam_meb.algorithm.summaries.distinct_sample import DistinctSample
from beam_meb.algorithm.summaries.labelled_sample import LabelledSample
from beam_meb.algorithm.summaries.merging import RunningMerge
from beam_meb.algorithm.tree.full import Full
from beam_meb.algorithm.tree.pruned import Pruned
from beam_meb.errors import InputError
from beam_meb.settings.choices import Settings
from beam_meb.settings.searches import PrunedSearch

MANY_REPEATS = 0.01  # of the rows. Where common vectors have fewer, the first sample is uniform enough.
MAX_LABEL_VALUES = 16_000_000  # 64 MB of centres, within Dataflow's 80 MB streaming side input


@dataclass(frozen=True, eq=False)
class Resample:
    """Spends a layer on a sample that has the common vectors, which the first sample may have missed."""

    key: GroupKey
    estimate: GammaEstimate | None
    distinct_rows: float

    candidates = 1

    def summarise(self, stats: DatasetStats, vectors: Floats) -> DistinctSample:
        return stats.draw(vectors, 0, stats.sample_size(), self.distinct_rows)

    def advance(self, stats: DatasetStats, sample: DistinctSample) -> "Search":
        start, counted = fit_sample(stats, self.key, sample, self.estimate)
        return _search(
            stats, replace(start, distinct_rows=self.distinct_rows), counted, sample, layers_done=1
        )

    def finish(self, stats: DatasetStats, sample: DistinctSample) -> Group:
        raise AssertionError("another layer follows a sample")


Search = Pruned | Full | ModeSearch | LabelSearch | Resample


def count_layers(settings: Settings) -> int:
    """The passes after the first. The settings alone fix it, as a pipeline's graph needs."""
    search, classes = settings.search, settings.classes
    if isinstance(search, PrunedSearch):
        return search.layers
    count = classes if isinstance(classes, int) else len(classes)
    return count * (search.rounds * search.height + 1) + 1


def begin(
    stats: DatasetStats,
    key: GroupKey,
    sample: DistinctSample | LabelledSample,
    estimate: GammaEstimate | None = None,
) -> Search:
    """Start one group's search from its sample; `estimate` overrides the settings' gamma."""
    if isinstance(sample, LabelledSample):
        if len(set(sample.keys) - {None}) > 1:
            _check_size(stats, sample)
            return LabelSearch.begin(
                count_layers(stats.settings), stats, sample, estimate or given_gamma(stats.settings)
            )
        sample = replace(DistinctSample.of(sample.rows, sample.hashes, len(sample.rows)), seen=stats.rows)
    sample = sample.cut(stats.sample_size())
    start, counted = fit_sample(stats, key, sample, estimate)
    if _needs_common_vectors(stats, start, sample):
        return Resample(key, estimate, sample.distinct_rows)
    return _search(stats, start, counted, sample, layers_done=0)


def _needs_common_vectors(stats: DatasetStats, start: InitialFit, sample: DistinctSample) -> bool:
    """A table is fitted to them. A cut must know them too, but that of small balls has a later sample."""
    search = stats.settings.search
    missed = not sample.is_complete and stats.repeats and stats.repeats.rows > MANY_REPEATS * stats.rows
    wanted = (stats.is_table and stats.settings.shape != "ball") or (start.automatic and not start.modes)
    return bool(missed and wanted and isinstance(search, PrunedSearch) and search.layers > 1)


def _search(
    stats: DatasetStats, start: InitialFit, counted: CountedSample, sample: DistinctSample, layers_done: int
) -> Search:
    search = stats.settings.search
    if stats.settings.labels:
        start = replace(start, notes=(notes.ONE_LABEL, *start.notes))
    if isinstance(search, PrunedSearch):
        search = replace(search, layers=search.layers - layers_done)
        if start.modes:
            return ModeSearch.begin(search.layers, stats, start, counted)
    points = scaled(stats.space.apply(sample.uniform(start.seed)), start.scaling, SAMPLE_FAR)
    if isinstance(search, PrunedSearch):
        return Pruned.begin(search, stats, start, points)
    return Full.begin(search, stats, start, points)


def _check_size(stats: DatasetStats, sample: LabelledSample) -> None:
    if (values := len(sample.keys) * stats.width) > MAX_LABEL_VALUES:
        raise InputError(
            f"the model would be too large: labels x dimensions is {values:,}, and the limit is "
            f"{MAX_LABEL_VALUES:,}. Use pca."
        )


class LayerAccumulator:
    """Takes one layer's pass over some blocks, for all groups at once."""

    def __init__(self, stats: DatasetStats, searches: Mapping[GroupKey, Search]) -> None:
        self._stats, self._searches = stats, searches
        self._labelled = bool(stats.settings.labels)
        self._buffer = GroupBuffer()
        self._totals: RunningMerge[GroupKey, Any] = RunningMerge()

    def add(self, block: Block) -> None:
        if block.vectors.shape[1] != self._stats.space.dimensions or not len(block.vectors):
            return
        if self._labelled and isinstance(search := self._searches.get(None), LabelSearch):
            self._totals.add(None, search.summarise(self._stats, block))
        else:
            self._summarise(self._buffer.add(Block(block.vectors) if self._labelled else block))

    def finish(self) -> dict[GroupKey, Any]:
        self._summarise(self._buffer.flush())
        return self._totals.merged()

    def _summarise(self, gathered: Iterator[tuple[GroupKey, Floats]]) -> None:
        for key, vectors in gathered:
            if isinstance(search := self._searches.get(key), Pruned | Full | ModeSearch | Resample):
                self._totals.add(key, search.summarise(self._stats, vectors))
