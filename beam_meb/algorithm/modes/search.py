"""The layers over all rows, for a model with many balls.

A sample has few rows for each of a thousand modes, and none for some. So each layer but the last moves every
centre to the mean of its rows, and samples the rows that no centre serves, to give them balls of their own.
The last layer sets the exact radius.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.auto_gamma import automatic_cut
from beam_meb.algorithm.block import chunks
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.dataset_stats import STANDARD_SAMPLE, DatasetStats
from beam_meb.algorithm.group import Distribution, Group
from beam_meb.algorithm.initial_fit import InitialFit, counted_sample
from beam_meb.algorithm.kmeans import sums_by_label
from beam_meb.algorithm.modes.balls import directions
from beam_meb.algorithm.modes.fit import Blend, ModeFit
from beam_meb.algorithm.robust.neighbours import squared_distances
from beam_meb.algorithm.space import scaled
from beam_meb.algorithm.summaries.distinct_sample import DistinctSample, in_proportion, limit_for
from beam_meb.algorithm.summaries.histogram import Histogram
from beam_meb.algorithm.summaries.merging import merge_given
from beam_meb.algorithm.summaries.sample import hash_rows
from beam_meb.algorithm.summaries.topk import Bracket, TopK, exact_bins

_DRAWS = 2**33  # beyond those of the other samples


@dataclass(frozen=True, eq=False)
class Refinement:
    """What a layer before the last finds."""

    sums: Floats  # (balls, dimensions), of each ball's members
    squares: Floats  # (balls,), the sum of their squared distances
    sizes: Ints
    unserved: DistinctSample | None
    sample: DistinctSample | None

    @classmethod
    def merge(cls, parts: Sequence["Refinement"]) -> "Refinement":
        return cls(
            sum((part.sums for part in parts[1:]), parts[0].sums),
            sum((part.squares for part in parts[1:]), parts[0].squares),
            sum((part.sizes for part in parts[1:]), parts[0].sizes),
            merge_given([part.unserved for part in parts]),
            merge_given([part.sample for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Scores:
    """What the last layer finds."""

    top: TopK
    distribution: Histogram

    @classmethod
    def merge(cls, parts: Sequence["Scores"]) -> "Scores":
        return cls(TopK.merge([p.top for p in parts]), Histogram.merge([p.distribution for p in parts]))

    def around(self, keep: int) -> TopK:
        """If repeats misled the sample and the bracket missed, the coarser bins of all scores must do."""
        top = self.top
        return (
            top
            if top.below[0] < keep
            else TopK(0 * top.below, top.below_sum, self.distribution, top.next_above)
        )


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """One group's search, waiting for the summary of a layer."""

    start: InitialFit
    fit: ModeFit | Blend  # the first while there is something to refine
    layers_left: int
    sample_size: int
    bins: int
    repeated: Floats  # the first rows of the large sets of near copies
    copy_distance: float
    bracket: Bracket

    candidates = 1

    @classmethod
    def begin(
        cls, layers: int, stats: DatasetStats, start: InitialFit, sample: CountedSample
    ) -> "ModeSearch":
        """If the sample has every row, there is nothing to refine."""
        assert start.modes is not None
        repeated = sample.repeated(c.BOILERPLATE_SHARES[0])[: 0 if sample.is_table else c.MAX_BOILERPLATE]
        search = cls(
            replace(start, modes=None),
            start.modes,
            layers,
            stats.sample_size(STANDARD_SAMPLE),
            exact_bins(stats.rows, start.rows, 1),
            sample.points[repeated],
            sample.copy_distance,
            Bracket(*np.ones((3, 1))),
        )
        return search._bracketed(start.modes, sample) if layers == 1 or sample.is_complete else search

    def summarise(self, stats: DatasetStats, vectors: Floats) -> Refinement | Scores:
        if isinstance(self.fit, ModeFit):
            return self._refinement(self.fit, stats, vectors)
        if self.layers_left > 1:
            return Refinement(np.zeros(0), np.zeros(0), np.zeros(0, np.int64), None, None)
        squared = np.empty((1, len(vectors)))
        for rows in chunks(*vectors.shape):
            points = scaled(stats.space.apply(vectors[rows]), self.start.scaling)
            squared[0, rows] = self.fit.squared_scores(points)
        distribution = Histogram.of(squared, self.start.distribution_bins)
        return Scores(TopK.of(squared, self.bracket, self.bins), distribution)

    def advance(self, stats: DatasetStats, summary: Refinement) -> "ModeSearch":
        search = replace(self, layers_left=self.layers_left - 1)
        if not isinstance(self.fit, ModeFit) or summary.sample is None:
            return search
        share = self._share(self.fit)
        fit = self.fit.moved(summary.sums, summary.squares, summary.sizes, share)
        if summary.unserved:
            unserved = self._counted(stats, summary.unserved)
            rows = summary.unserved.distinct_rows * unserved.is_original.mean() / share
            fit = fit.extended(unserved.points[unserved.is_original], rows)
        if search.layers_left > 1:
            return replace(search, fit=fit)
        return search._bracketed(fit, self._counted(stats, summary.sample))

    def finish(self, stats: DatasetStats, summary: Scores) -> Group:
        assert isinstance(self.fit, Blend)
        start, top = self.start, summary.top
        if start.automatic:  # the cut is settled, and gamma is whatever lies beyond it
            inliers = max(top.rows_within(0, float(self.bracket.guess[0])), 1)
            start = start.flagging(start.rows - inliers)
        top = summary.around(start.inliers)
        squared_radius = top.squared_radius(0, top.radii(start.inliers, self.bracket))
        inliers = max(top.rows_within(0, squared_radius), start.inliers)
        bins, ball, modes = summary.distribution.bins_of(0), self.fit.ellipsoid, self.fit.modes
        return Group(
            start.scaling,
            (replace(ball, radius=ball.radius * squared_radius**0.5),),
            (1.0,),
            start.gamma,
            Distribution.of(bins, squared_radius, inliers, start.distribution_size),
            modes=replace(modes, radius=modes.radius * squared_radius**0.5),
            notes=start.notes,
        )

    def _share(self, fit: ModeFit) -> float:
        """Of the rows, that a layer lends to the centres. It fills the sample of the unserved too."""
        wanted = max(c.ROWS_PER_BALL * len(fit.centres), self.sample_size / c.UNSERVED)
        return min(wanted / self.start.distinct_rows, 1.0)

    def _refinement(self, fit: ModeFit, stats: DatasetStats, vectors: Floats) -> Refinement:
        start, draw, size = self.start, _DRAWS + 2 * self.layers_left, self.sample_size
        hashes, copies = hash_rows(vectors, start.seed, draw), stats.copies(vectors)
        sample = DistinctSample.of(vectors, hashes, size, copies, limit_for(size, start.distinct_rows))
        # The largest hashes, so that the sample, which has the smallest, is held out where there is room.
        lends = hashes >= (1 - self._share(fit)) * 2.0**64
        lent = vectors[lends if copies is None or fit.plan.is_table else lends & (copies == 1)]
        points = scaled(stats.space.apply(lent), start.scaling)
        placed = directions(points, fit.plan.pole)
        labels, squared = fit.assign(placed)
        single = squared_distances(points, self.repeated).min(axis=1, initial=np.inf) > self.copy_distance
        labels[~single] = -1
        sums, sizes = sums_by_label(placed, labels, len(fit.centres))
        squares = np.bincount(labels + 1, squared, len(sizes) + 1)[1:].astype(np.float64)
        poor = lent[single & (squared > fit.served)]
        unserved = DistinctSample.of(poor, hash_rows(poor, start.seed, draw + 1), size) if len(poor) else None
        return Refinement(sums, squares, sizes, unserved, sample)

    def _counted(self, stats: DatasetStats, sample: DistinctSample) -> CountedSample:
        rows, weights, copies = sample.distinct(self.start.seed)
        return counted_sample(stats, self.start.scaling, stats.space.apply(rows), weights, copies)

    def _bracketed(self, fit: ModeFit, sample: CountedSample) -> "ModeSearch":
        """Ready for the last layer."""
        start, blend = self.start, fit.blended(self.start.balls[0], sample)
        squared = blend.squared_scores(sample.points)
        if start.automatic:
            cut = automatic_cut(sample, np.sqrt(squared), fit.plan.ball_weight, blend.doubt)
            start = start.with_cut(cut)
        uniform = squared[in_proportion(sample.weights, len(squared))]
        # The centres fit a sample's own rows too well, and far rows are clipped in it: so no upper bound.
        bracket = Bracket.from_sample(uniform[None], start.inliers, start.rows).unbounded_above()
        if start.automatic:
            bracket = bracket._replace(
                low=np.minimum(bracket.low, cut.score**2), guess=np.array([cut.score**2])
            )
        return replace(self, start=start, fit=blend, bracket=bracket)
