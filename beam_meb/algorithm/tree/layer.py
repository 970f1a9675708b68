"""The layer step: measure rows against a layer's candidates, and summarise them mergeably.

It is a pure function of a block. Both searches use it, in memory and in Beam.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints, Mask
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.block import CORE_VALUES, chunks
from beam_meb.algorithm.dataset_stats import DatasetStats
from beam_meb.algorithm.distances import Distances
from beam_meb.algorithm.scaling import Scaling
from beam_meb.algorithm.space import Space, scaled
from beam_meb.algorithm.summaries.distinct_sample import DistinctSample
from beam_meb.algorithm.summaries.histogram import Histogram
from beam_meb.algorithm.summaries.merging import RunningMerge, merge_given
from beam_meb.algorithm.summaries.topk import Bracket, Radii, TopK
from beam_meb.algorithm.tree import lower_bound
from beam_meb.algorithm.tree.candidates import Candidates

DISTANCES_AT_ONCE = 1 << 21  # bounds the memory of a wide layer


@dataclass(frozen=True, eq=False)
class Layer:
    """What one pass must find out for one group. This is what workers receive as a side input."""

    number: int
    seed: int
    scaling: Scaling
    candidates: Candidates
    bracket: Bracket
    bins: int  # for distances inside the brackets
    sample_size: int = 0  # a fresh sample, for the next layer's children and brackets
    distinct_rows: float = 1  # that the sample is drawn from
    means: bool = False  # sum each ball's inliers, for their mean and variance
    distribution_bins: int = 0  # bin all distances too, for the model
    subset_size: int = 0  # bin the spreads of subsets of this many rows, for the lower bound
    peeled: tuple[Ball, ...] = ()  # rows inside these take no part

    def to_points(self, space: Space, vectors: Floats) -> Floats:
        """Vectors as points in the group's coordinates."""
        return scaled(space.apply(vectors), self.scaling)


@dataclass(frozen=True, eq=False)
class LayerSummary:
    rows: int
    top: TopK
    counts: Ints  # (candidates, balls): rows within the guessed radius
    sums: Floats  # (candidates, balls, dimensions) of those rows; empty unless the layer asks for means
    sample: DistinctSample | None
    distribution: Histogram | None
    subsets: Histogram | None

    @classmethod
    def merge(cls, parts: Sequence["LayerSummary"]) -> "LayerSummary":
        return cls(
            sum(part.rows for part in parts),
            TopK.merge([part.top for part in parts]),
            sum((part.counts for part in parts[1:]), parts[0].counts),
            sum((part.sums for part in parts[1:]), parts[0].sums),
            merge_given([part.sample for part in parts]),
            merge_given([part.distribution for part in parts]),
            merge_given([part.subsets for part in parts]),
        )

    def means(self, candidates: Candidates) -> Floats:
        """Each ball's trimmed mean, (candidates, balls, dimensions). A ball with no inliers stays put."""
        counts = self.counts[..., None]
        return np.where(counts > 0, self.sums / np.maximum(counts, 1), candidates.centres)

    def variances(self, candidates: Candidates, radii: Radii) -> Floats:
        """The paper's criterion: each candidate's inliers' mean squared distance from their own mean."""
        off_centre = candidates.squared_lengths(self.means(candidates) - candidates.centres)
        return radii.spread - np.vecdot(off_centre, self.counts) / np.maximum(self.counts.sum(axis=1), 1)

    def points(self, layer: Layer, space: Space) -> Floats:
        """The fresh sample, shuffled, in the group's coordinates."""
        assert self.sample is not None, "the layer asked for no sample"
        return layer.to_points(space, self.sample.uniform(layer.seed))


def summarise(layer: Layer, stats: DatasetStats, vectors: Floats) -> LayerSummary:
    """Summarise one group's (n, dimensions) vectors, n > 0."""
    totals: RunningMerge[None, LayerSummary] = RunningMerge()
    for rows in chunks(len(vectors), len(layer.candidates), DISTANCES_AT_ONCE):
        part = vectors[rows]
        if layer.peeled:
            part = part[outside(layer.peeled, layer.to_points(stats.space, part))]
        totals.add(None, _summarise(layer, stats, part))
    return totals.merged()[None]


def outside(balls: Sequence[Ball], points: Floats) -> Mask:
    return Distances(balls).measure(points)[0][0] > 1


def _summarise(layer: Layer, stats: DatasetStats, vectors: Floats) -> LayerSummary:
    candidates, balls, dimensions = layer.candidates.moves.shape
    distances, classes = layer.candidates.distances(), np.arange(balls, dtype=np.int8)[:, None]
    squared = np.empty((candidates, len(vectors)))
    counts = np.zeros(candidates * balls, np.int64)
    sums = np.zeros((candidates * balls, dimensions if layer.means else 0))
    spreads: list[Floats] = [np.zeros(0)]
    for rows in chunks(len(vectors), max(dimensions, candidates * balls), CORE_VALUES):
        points = layer.to_points(stats.space, vectors[rows])
        squared[:, rows], nearest = distances.measure(points)
        inside = (squared[:, rows] <= layer.bracket.guess[:, None])[:, None] & (nearest[:, None] == classes)
        members = inside.reshape(len(sums), -1)
        counts += np.count_nonzero(members, axis=1)
        if layer.means:
            sums += members.astype(np.float64) @ points
        if layer.subset_size:
            spreads.append(
                lower_bound.squared_spreads(points, squared[0, rows], layer.subset_size, distances)
            )
    sample = (
        stats.draw(vectors, layer.number, layer.sample_size, layer.distinct_rows)
        if layer.sample_size
        else None
    )
    return LayerSummary(
        len(vectors),
        TopK.of(squared, layer.bracket, layer.bins),
        counts.reshape(candidates, balls),
        sums.reshape(candidates, balls, sums.shape[1]),
        sample,
        Histogram.of(squared, layer.distribution_bins) if layer.distribution_bins else None,
        lower_bound.histogram(np.concatenate(spreads)) if layer.subset_size else None,
    )
