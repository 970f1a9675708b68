"""One group's fitted balls, and the scores they give."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.block import CHUNK_VALUES, CORE_VALUES, chunks
from beam_meb.algorithm.distances import Distances
from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.labels.model import LabelModel
from beam_meb.algorithm.modes.balls import Modes
from beam_meb.algorithm.scaling import Scaling
from beam_meb.algorithm.space import Space, scaled
from beam_meb.algorithm.summaries.histogram import Bins

_NOISY_BITS = np.uint64((1 << 24) - 1)  # of a score's 52; the rest resolve 4e-9


def outlier_count(gamma: float, rows: int) -> int:
    """floor(gamma x rows), as on paper: in floating point 0.29 x 100 is just under 29."""
    return min(math.floor(gamma * rows * (1 + 1e-13)), rows - 1)


def squared_scores(distances: Distances, modes: Modes | None, points: Floats) -> tuple[Floats, Ints]:
    """Each point's squared score, to which the nearest ball and the modes both add; and that ball's index."""
    (squared,), (nearest,) = distances.measure(points)
    return squared + (modes.distances(points) / modes.radius) ** 2 if modes else squared, nearest


def _scores(squared: Floats) -> Floats:
    """A matrix product's last bits depend on a row's place in the block.

    Rounding them away, upwards, makes equal rows score equally and leaves each score on its side of 1.
    """
    squared = np.fmin(squared, np.finfo(np.float64).max)  # an overflow, even to NaN, means a very far row
    return ((np.sqrt(squared).view(np.uint64) + _NOISY_BITS) & ~_NOISY_BITS).view(np.float64)


@dataclass(frozen=True, eq=False)
class Distribution:
    """The fitted rows' scores: `ranks[i]` rows score at most `scores[i]`. The last rank is all rows."""

    scores: Floats
    ranks: Ints

    @classmethod
    def of(cls, bins: Bins, squared_radius: float, inliers: int, size: int) -> "Distribution":
        """About `size` quantiles, closer together in the tail, and the exact rank of the score 1."""
        ranks = np.cumsum(bins.counts)
        rows = ranks[-1]
        wanted = np.append(np.linspace(1, rows, size), rows - np.geomspace(1, rows, size // 8))
        indices = np.unique(np.searchsorted(ranks, wanted))
        scores, ranks = np.sqrt(bins.high[indices]) / math.sqrt(squared_radius), ranks[indices]
        inside, outside = (scores < 1) & (ranks <= inliers), (scores > 1) & (ranks > inliers)
        return cls(np.r_[scores[inside], 1.0, scores[outside]], np.r_[ranks[inside], inliers, ranks[outside]])


@dataclass(frozen=True, eq=False)
class Group:
    scaling: Scaling
    balls: tuple[Ball, ...]  # largest class first
    shares: tuple[float, ...]  # of the inliers, in each ball
    gamma: GammaEstimate
    distribution: Distribution
    certificate: float | None = None  # the radius is at most this many times the optimum
    modes: Modes | None = None  # beside one ball
    notes: tuple[str, ...] = ()  # what the fit noticed, for the user
    labels: LabelModel | None = None  # which then gives the scores; the one ball holds only its shape

    @property
    def rows(self) -> int:
        return int(self.distribution.ranks[-1])

    @property
    def flagged_share(self) -> float:
        """Of the fitted rows. Ties make it less than gamma, and a full search more."""
        return 1 - float(np.interp(1.0, self.distribution.scores, self.distribution.ranks)) / self.rows

    @cached_property
    def _distances(self) -> Distances:
        """Kept, since with many groups or in a stream, each call has few rows."""
        return Distances(self.balls)

    def score(self, space: Space, vectors: Floats) -> tuple[Floats, Ints]:
        """Each row's score, which is above 1 for an outlier, and the index of its nearest ball."""
        squared, nearest = np.empty(len(vectors)), np.empty(len(vectors), np.int64)
        for rows in chunks(len(vectors), vectors.shape[1], CHUNK_VALUES if self.modes else CORE_VALUES):
            points = scaled(space.apply(vectors[rows]), self.scaling)
            squared[rows], nearest[rows] = squared_scores(self._distances, self.modes, points)
        return _scores(squared), nearest

    def score_labelled(self, space: Space, vectors: Floats, labels: Ints) -> tuple[Floats, Ints]:
        """Each row's score, and the label to suggest should it be flagged."""
        assert self.labels is not None
        squared, suggested = np.empty(len(vectors)), np.empty(len(vectors), np.int64)
        for rows in chunks(*vectors.shape):
            points = scaled(space.apply(vectors[rows]), self.scaling)
            squared[rows], suggested[rows] = self.labels.squared_scores(points, labels[rows])
        return _scores(squared), suggested

    def with_gamma(self, gamma: float) -> "Group":
        """The same centres and shapes, with the cut moved to flag at most this share of the fitted rows."""
        keep = self.rows - outlier_count(gamma, self.rows)
        scores, ranks = self.distribution.scores, self.distribution.ranks
        flags_too_many = (scores[ranks < keep] >= 1).any()
        if outlier_count(self.gamma.value, self.rows) == self.rows - keep and not flags_too_many:
            return replace(self, gamma=GammaEstimate.given(gamma))  # the fit's cut is finer than any quantile
        cut = float(scores[np.searchsorted(ranks, keep)]) * (1 + 1e-9)
        if cut < 1e-6:  # the inliers are one point; go half way to the next
            cut = float(scores[scores >= 1e-6].min(initial=2.0)) / 2
        return replace(self.with_cut(cut), gamma=GammaEstimate.given(gamma))

    def with_cut(self, cut: float) -> "Group":
        """The same, but for radii that divide every score by `cut`."""
        return replace(
            self,
            balls=tuple(replace(ball, radius=ball.radius * cut) for ball in self.balls),
            modes=self.modes and replace(self.modes, radius=self.modes.radius * cut),
            labels=self.labels and replace(self.labels, radius=self.labels.radius * cut),
            notes=(),  # they tell of what the fit's own cut kept
            distribution=replace(self.distribution, scores=self.distribution.scores / cut),
            certificate=None,
        )
