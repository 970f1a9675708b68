"""The pruned search's layers over all rows.

Each layer ranks its candidates by the paper's criterion, the variance of their inliers. The best are
re-rooted at their inliers' means, and the very best also gets children. The last layer takes the
candidate that its inliers are nearest to, and sets the exact radius.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.dataset_stats import STANDARD_SAMPLE, DatasetStats
from beam_meb.algorithm.group import Group
from beam_meb.algorithm.initial_fit import InitialFit
from beam_meb.algorithm.summaries.topk import EXACT_ROWS, SLACK, Bracket, exact_bins, resolved
from beam_meb.algorithm.tree import lower_bound
from beam_meb.algorithm.tree.candidates import Candidates
from beam_meb.algorithm.tree.layer import Layer, LayerSummary, summarise
from beam_meb.algorithm.tree.nodes import best_first, draw_beyond
from beam_meb.settings.searches import PrunedSearch

FINALISTS = 3  # the last layer keeps distances exactly, so it is narrow
BIN_VALUES = 4  # a binned distance takes the room of this many float32 values


@dataclass(frozen=True, eq=False)
class Pruned:
    """One group's search, waiting for the summary of `layer`."""

    search: PrunedSearch
    start: InitialFit
    layer: Layer
    squared_bound: float = 0.0

    @classmethod
    def begin(cls, search: PrunedSearch, stats: DatasetStats, start: InitialFit, points: Floats) -> "Pruned":
        seed = Candidates.only(start.balls)
        children = _children(seed, start, points, search.width - 1, number=1)
        layer = _layer(search, stats, start, np.concatenate([seed.centres, children]), points, number=1)
        if start.automatic:
            bracket = layer.bracket.with_first(0, math.inf)
            layer = replace(layer, bracket=bracket._replace(guess=np.append(1.0, bracket.guess[1:])))
        if len(start.balls) == 1:
            size = lower_bound.best_subset_size(points, start.balls[0], start.rows, start.outliers)
            layer = replace(layer, subset_size=size)
        return cls(search, start, layer)

    @property
    def candidates(self) -> int:
        return len(self.layer.candidates)

    def summarise(self, stats: DatasetStats, vectors: Floats) -> LayerSummary:
        return summarise(self.layer, stats, vectors)

    def advance(self, stats: DatasetStats, summary: LayerSummary) -> "Pruned":
        """Prune this layer's candidates and grow the next layer's."""
        start, candidates, number = self._counted(summary), self.layer.candidates, self.layer.number + 1
        radii = summary.top.radii(start.inliers, self.layer.bracket)
        points = summary.points(self.layer, stats.space) if summary.sample else None
        means = summary.means(candidates)[best_first(summary.variances(candidates, radii))]
        # The best so far goes first. Its radius is known, so one bracket of the next layer cannot miss.
        incumbent = best_first(radii.spread)[:1]
        if number == self.search.layers:
            grown = means[: FINALISTS - 1]
        else:
            assert points is not None
            rooted = means[: max(self.search.width // 2, 1)]
            best = Candidates.at(start.balls, rooted[:1])
            children = _children(best, start, points, self.search.width - len(rooted) - 1, number)
            grown = np.concatenate([rooted, children])
        centres = np.concatenate([candidates.centres[incumbent], grown])
        known = radii.low[incumbent[0]], radii.high[incumbent[0]]
        layer = _layer(self.search, stats, start, centres, points, number, known)
        search = replace(self, start=start)
        return replace(search, layer=layer, squared_bound=search._squared_bound(summary))

    def finish(self, stats: DatasetStats, summary: LayerSummary) -> Group:
        start, candidates = self._counted(summary), self.layer.candidates
        radii = summary.top.radii(start.inliers, self.layer.bracket)
        eligible = resolved(radii, start.rows)
        eligible[0] = True
        best = int(best_first(np.where(eligible, radii.spread, np.inf))[0])
        squared_radius = summary.top.squared_radius(best, radii)
        balls = Candidates.at(candidates.balls, candidates.centres[best][None]).balls
        inliers = max(summary.top.rows_within(best, squared_radius), start.inliers)
        # Ties may keep more rows than the sample foretold, and an estimate must say what was flagged.
        start = start.flagging(start.rows - inliers) if start.automatic else start
        group = start.group(balls, summary, best, squared_radius, inliers)
        squared_bound = replace(self, start=start)._squared_bound(summary)
        return replace(
            group, certificate=math.sqrt(squared_radius / squared_bound) if squared_bound else None
        )

    def _counted(self, summary: LayerSummary) -> InitialFit:
        """Automatic gamma is the share of all rows that the first layer finds beyond the sample's cut."""
        if not self.start.automatic or self.layer.number > 1:
            return self.start
        return self.start.flagging(self.start.rows - max(int(summary.counts[0].sum()), 1))

    def _squared_bound(self, summary: LayerSummary) -> float:
        """The first layer finds it."""
        return (
            lower_bound.squared_lower_bound(summary.subsets, self.start.outliers)
            if summary.subsets
            else self.squared_bound
        )


def _children(parent: Candidates, start: InitialFit, points: Floats, count: int, number: int) -> Floats:
    """Centres that try other inliers than the parent's, each from a row drawn beyond its radius.

    Half are the tree's children: the ball that encloses a centre and a row is centred midway between them.
    The others are roots of new trees, at the row itself. The ball that moves is the one nearest the row.
    """
    if count < 1:
        return parent.centres[:0]
    squared, nearest = parent.distances().measure(points)
    radius = Bracket.from_sample(squared, start.inliers, start.rows).guess
    draws = draw_beyond(squared, radius * (1 - 1e-9), count, start.rng(number))[0]
    children = np.repeat(parent.centres, len(draws), axis=0)
    moved = np.arange(len(draws)), nearest[0, draws]
    children[moved] += (points[draws] - children[moved]) * np.resize([0.5, 1.0], len(draws))[:, None]
    return children


def _fresh_sample_size(stats: DatasetStats, start: InitialFit, for_last: bool) -> int:
    """The last layer wants a sample only for brackets; none, if keeping all its distances takes less room."""
    size = stats.sample_size(STANDARD_SAMPLE)
    few = start.rows * FINALISTS * BIN_VALUES <= size * stats.space.dimensions and stats.rows <= EXACT_ROWS
    return 0 if for_last and few else size


def _layer(
    search: PrunedSearch,
    stats: DatasetStats,
    start: InitialFit,
    centres: Floats,
    points: Floats | None,
    number: int,
    known: tuple[float, float] = (0.0, math.inf),
) -> Layer:
    candidates = Candidates.at(start.balls, centres[:1] if start.pinned else centres)
    if points is None:
        guess = np.full(len(candidates), known[1] * (1 + SLACK))
        bracket = Bracket(np.zeros_like(guess), guess, guess).unbounded_above()
    else:
        bracket = Bracket.from_sample(candidates.distances().measure(points)[0], start.inliers, start.rows)
    bins = len(candidates) * start.distribution_bins
    layer = Layer(number, start.seed, start.scaling, candidates, bracket, bins)
    if number < search.layers:
        # Ranking needs no exact radius. The shapes fit the first sample too well, so it puts radii too low.
        size = _fresh_sample_size(stats, start, for_last=number + 1 == search.layers)
        layer = replace(layer, sample_size=size, distinct_rows=start.distinct_rows)
        return replace(layer, bracket=bracket.unbounded_above(), bins=bins // 8, means=True)
    return replace(
        layer,
        bracket=bracket.with_first(*known),
        bins=exact_bins(stats.rows, start.rows, len(candidates)),
        distribution_bins=bins,
    )
