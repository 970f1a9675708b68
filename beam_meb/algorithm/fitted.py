"""All that a fit found, and the loop that finds it when the blocks are at hand."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from beam_meb.algorithm import notes
from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.block import Block, GroupKey
from beam_meb.algorithm.dataset_stats import DatasetStats, StatsAccumulator
from beam_meb.algorithm.explain import NearestGroups
from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.group import Group, outlier_count
from beam_meb.algorithm.labels.model import LabelModel
from beam_meb.algorithm.search import LayerAccumulator, begin, count_layers
from beam_meb.algorithm.space import Space
from beam_meb.settings.choices import Settings

MOST_WARNINGS = 10
TIED_SHARE = 0.02  # of the rows to flag: a smaller shortfall is not worth a warning
COARSE = 0.001  # of all rows


@dataclass(frozen=True, eq=False)
class Fitted:
    settings: Settings
    space: Space
    groups: dict[GroupKey, Group]  # by key, null last

    @classmethod
    def of(cls, stats: DatasetStats, groups: Iterable[tuple[GroupKey, Group]]) -> "Fitted":
        ordered = sorted(groups, key=lambda entry: (entry[0] is None, entry[0]))
        return cls(replace(stats.settings, features=None), stats.space, dict(ordered))

    @cached_property
    def rows(self) -> int:
        return sum(group.rows for group in self.groups.values())

    @cached_property
    def gamma(self) -> GammaEstimate:
        return GammaEstimate.pooled([(group.gamma, group.rows) for group in self.groups.values()])

    @cached_property
    def flagged_shares(self) -> Floats:
        return np.array([group.flagged_share for group in self.groups.values()])

    @property
    def labels(self) -> LabelModel | None:
        """None for data without labels, or with only one."""
        return self.groups[None].labels if self.settings.labels else None

    @cached_property
    def group_indices(self) -> dict[GroupKey, int]:
        return {key: index for index, key in enumerate(self.groups)}

    @cached_property
    def nearest_groups(self) -> NearestGroups:
        per_feature = bool(self.settings.scale) and not self.settings.pca
        return NearestGroups(self.space, list(self.groups.values()), per_feature)

    @cached_property
    def warnings(self) -> list[str]:
        """What the fit noticed that its user should know."""
        found = []
        for key, group in self.groups.items():
            flagged, wanted = (
                round(group.flagged_share * group.rows),
                outlier_count(group.gamma.value, group.rows),
            )
            # A moved cut is only as fine as the stored quantiles, and a huge fit as its bins.
            tied = group.gamma.source != "auto" and flagged < wanted * (1 - TIED_SHARE) - group.rows * COARSE
            where = f"In group {key!r}: " if self.settings.group_by else ""
            found += [where + note for note in (*group.notes, *[notes.ties(flagged, wanted)] * tied)]
        if len(found) > MOST_WARNINGS:
            found[MOST_WARNINGS:] = [f"{len(found) - MOST_WARNINGS:,} more warnings concern other groups."]
        return found

    def with_gamma(self, gamma: float) -> "Fitted":
        groups = {key: group.with_gamma(gamma) for key, group in self.groups.items()}
        return Fitted(replace(self.settings, gamma=gamma), self.space, groups)


def fit_blocks(
    blocks: Callable[[], Iterable[Block]],
    settings: Settings,
    named_columns: Sequence[str],
    estimate: GammaEstimate | None,
) -> Fitted:
    """The passes of a pipeline, one after another. `blocks` is called once for each."""
    accumulator = StatsAccumulator(settings)
    for block in blocks():
        accumulator.add(block)
    row_counts, samples = accumulator.finish()
    stats = DatasetStats.of(settings, row_counts, named_columns)
    searches = {
        key: begin(stats, key, sample, estimate)
        for (key, length), sample in samples.items()
        if length == stats.space.dimensions
    }
    for left in reversed(range(count_layers(settings))):
        layer = LayerAccumulator(stats, searches)
        for block in blocks():
            layer.add(block)
        summaries = layer.finish()
        if left:
            searches = {key: search.advance(stats, summaries[key]) for key, search in searches.items()}
    return Fitted.of(stats, ((key, s.finish(stats, summaries[key])) for key, s in searches.items()))
