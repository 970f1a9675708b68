"""The passes over labelled data, which are as many as for any other.

Each layer but the last moves every centre to the mean of its members among all rows, and draws a uniform
sample, from which the noise is learned. The last layer counts the flagged rows, or sets the exact cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from beam_meb.algorithm import notes
from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.block import Block, chunks
from beam_meb.algorithm.constants import ROWS_PER_BALL
from beam_meb.algorithm.dataset_stats import DatasetStats
from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.group import Distribution, Group, outlier_count
from beam_meb.algorithm.initial_fit import MAX_RANK, input_origin
from beam_meb.algorithm.kmeans import sums_by_label
from beam_meb.algorithm.labels.calibrate import calibrated
from beam_meb.algorithm.labels.fit import LEAST_ROWS, fit_labels, is_member
from beam_meb.algorithm.labels.metric import compares_directions
from beam_meb.algorithm.labels.model import LabelModel
from beam_meb.algorithm.labels.noise import Noise
from beam_meb.algorithm.modes.balls import directions
from beam_meb.algorithm.modes.search import Scores
from beam_meb.algorithm.scaling import Scaling, fit_scaling
from beam_meb.algorithm.space import SAMPLE_FAR, Space, scaled
from beam_meb.algorithm.summaries.distinct_sample import DistinctSample, limit_for
from beam_meb.algorithm.summaries.histogram import Histogram
from beam_meb.algorithm.summaries.labelled_sample import LabelledSample
from beam_meb.algorithm.summaries.merging import merge_given
from beam_meb.algorithm.summaries.sample import hash_rows, shuffled_order
from beam_meb.algorithm.summaries.topk import Bracket, TopK, exact_bins

SCALING_ROWS = 8192
QUANTILES = 2048  # of the scores, in the model
_DRAWS = 2**34  # beyond those of the other samples


@dataclass(frozen=True, eq=False)
class Members:
    """What a layer before the last finds."""

    sums: Floats  # (balls, dimensions)
    sizes: Ints
    sample: DistinctSample | None  # of vectors, each followed by its label

    @classmethod
    def merge(cls, parts: Sequence["Members"]) -> "Members":
        return cls(
            sum((part.sums for part in parts[1:]), parts[0].sums),
            sum((part.sizes for part in parts[1:]), parts[0].sizes),
            merge_given([part.sample for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class LabelSearch:
    """The one search of labelled data, waiting for the summary of a layer."""

    model: LabelModel
    scaling: Scaling
    gamma: GammaEstimate
    automatic: bool
    seen: Ints  # each label's rows
    rows: int  # with those that have no label
    distinct_rows: float
    seed: int
    layers_left: int
    sample_size: int  # 0 if the first sample held every row, so that there is nothing to refine
    bins: int
    bracket: Bracket
    notes: tuple[str, ...]

    candidates = 1

    @classmethod
    def begin(
        cls, layers: int, stats: DatasetStats, sample: LabelledSample, estimate: GammaEstimate | None
    ) -> "LabelSearch":
        settings, names = stats.settings, tuple(key for key in sample.keys if key is not None)
        joined = _joined(sample.rows, sample.labels)
        rows, labels = _split(joined[shuffled_order(joined, settings.seed)])
        weights = (sample.seen / np.bincount(labels))[labels]
        labels = np.where(labels < len(names), labels, -1)
        vectors = stats.space.apply(rows)
        scaling = fit_scaling(vectors[:SCALING_ROWS], bool(settings.scale) and not settings.pca)
        points, zero = scaled(vectors, scaling, SAMPLE_FAR), input_origin(stats, scaling)
        pole = zero if zero is not None and compares_directions(points, zero) else None
        named, max_rank = labels >= 0, 0 if settings.shape == "ball" else MAX_RANK
        placed = directions(points[named], pole).astype(np.float32)
        balls, shape = fit_labels(placed, labels[named], weights[named], max_rank)
        seen = sample.seen[: len(names)]
        search = cls(
            LabelModel(names, pole, shape, balls, Noise.none(seen / seen.sum()), 1.0),
            scaling,
            estimate or GammaEstimate(0, 0, 0, "auto"),
            estimate is None,
            seen,
            stats.rows,
            sample.distinct_rows,
            settings.seed,
            layers,
            stats.sample_size() if len(rows) < stats.rows else 0,
            exact_bins(stats.rows, stats.rows, 1),
            Bracket(*np.ones((3, 1))),
            notes.of_vectors(stats, None, rows),
        )
        if layers > 1 and search.sample_size:
            return search
        uniform = np.random.default_rng(settings.seed).random(len(weights)) * weights.max() < weights
        return search._bracketed(points[uniform], labels[uniform])

    def summarise(self, stats: DatasetStats, block: Block) -> Members | Scores:
        space, vectors, labels = stats.space, block.vectors, self.model.labels_of(block)
        if self.layers_left > 1:
            return self._members(space, vectors, labels)
        squared = np.empty((1, len(vectors)))
        for rows in chunks(*vectors.shape):
            points = scaled(space.apply(vectors[rows]), self.scaling)
            squared[0, rows] = self.model.squared_scores(points, labels[rows])[0]
        return Scores(TopK.of(squared, self.bracket, self.bins), Histogram.of(squared, 8 * QUANTILES))

    def advance(self, stats: DatasetStats, summary: Members) -> "LabelSearch":
        search, balls = replace(self, layers_left=self.layers_left - 1), self.model.balls
        if summary.sample is None:
            return search
        sizes = summary.sizes[:, None]
        centres = np.where(sizes >= 2 * LEAST_ROWS, summary.sums / np.maximum(sizes, 1), balls.centres)
        search = replace(
            search, model=replace(self.model, balls=replace(balls, centres=centres.astype("f4")))
        )
        if search.layers_left > 1:
            return search
        rows, labels = _split(summary.sample.uniform(self.seed))
        return search._bracketed(scaled(stats.space.apply(rows), self.scaling, SAMPLE_FAR), labels)

    def finish(self, stats: DatasetStats, summary: Scores) -> Group:
        top, gamma, squared_radius = summary.top, self.gamma, 1.0
        inliers = top.rows_within(0, 1.0)
        if self.automatic:
            gamma = gamma.moved_to(1 - inliers / self.rows)
        else:
            keep = self.rows - outlier_count(gamma.value, self.rows)
            top = summary.around(keep)
            squared_radius = top.squared_radius(0, top.radii(keep, self.bracket))
            inliers = max(top.rows_within(0, squared_radius), keep)
        return Group(
            self.scaling,
            (Ball(np.zeros(stats.width), self.model.shape, 1.0),),
            (1.0,),
            gamma,
            Distribution.of(summary.distribution.bins_of(0), squared_radius, inliers, QUANTILES),
            notes=self.notes,
            labels=replace(self.model, radius=squared_radius**0.5),
        )

    def _members(self, space: Space, vectors: Floats, labels: Ints) -> Members:
        if not self.sample_size:
            return Members(np.zeros(0), np.zeros(0, np.int64), None)
        hashes, balls = hash_rows(vectors, self.seed, _DRAWS + self.layers_left, labels), self.model.balls
        limit = limit_for(self.sample_size, self.distinct_rows)
        drawn = DistinctSample.of(np.arange(len(vectors)), hashes, self.sample_size, limit=limit)
        sample = replace(drawn, rows=_joined(vectors[drawn.rows], labels[drawn.rows]))
        # A mean gains nothing from more rows, so a large label lends a share: those with the largest hashes.
        shares = np.append(ROWS_PER_BALL * np.diff(balls.starts) / self.seen, -1)
        lent = hashes >= (1 - shares[np.maximum(labels, -1)]) * 2.0**64
        placed = self.model.placed(scaled(space.apply(vectors[lent]), self.scaling))
        nearest = balls.nearest(placed, labels[lent])
        members = np.where(is_member(nearest, balls.floor), nearest.own_ball, -1)
        return Members(*sums_by_label(placed, members, len(balls.owners)), sample)

    def _bracketed(self, points: Floats, labels: Ints) -> "LabelSearch":
        """Ready for the last layer, from a uniform sample."""
        model, gamma = calibrated(self.model, points, labels, self.rows)
        said = [notes.alike_labels([(model.names[a], model.names[b]) for a, b in model.alike])] * bool(
            model.alike
        )
        search = replace(self, model=model, notes=(*self.notes, *said))
        if self.automatic:
            return replace(search, gamma=gamma)
        keep = self.rows - outlier_count(self.gamma.value, self.rows)
        bracket = Bracket.from_sample(model.squared_scores(points, labels)[0][None], keep, self.rows)
        return replace(search, bracket=bracket.unbounded_above())


def _joined(vectors: Floats, labels: Ints) -> Floats:
    return np.column_stack([vectors, labels.astype(vectors.dtype)])


def _split(joined: Floats) -> tuple[Floats, Ints]:
    return joined[:, :-1], joined[:, -1].astype(np.int64)
