"""Choose the rows from which one class's ball is learned, which are its support.

Outliers in the support would inflate the variance in their own directions, and so mask themselves. So the
support starts from dense rows near the paper's centre, and rows stay in it only on held-out distances.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.ball import Ball, Shape
from beam_meb.algorithm.cut import Fence, rough_cut
from beam_meb.algorithm.robust.covariance import CovarianceEstimator
from beam_meb.algorithm.robust.neighbours import Neighbours, nearest, squared_distances
from beam_meb.algorithm.robust.valley import Valley, first_valley, logarithms, median_and_spread
from beam_meb.algorithm.tree.forest import search_forest


@dataclass(frozen=True, eq=False)
class SupportSearch:
    """The search for one class among `points`, the rows of the sample that are nearest to `centre`."""

    points: Floats
    centre: Floats
    estimator: CovarianceEstimator
    expected: float  # about how many of the points are in the class
    least: float  # and the share of them that is, at least
    start_rank: int = c.START_RANK  # the most directions in the concentration steps

    def ball(self, keep: float) -> Ball:
        """The ball that holds about `keep` of the points."""
        keep = min(max(round(keep), 1), len(self.points))
        ball, share = Ball(self.centre, Shape.round(len(self.centre)), 1.0), keep / len(self.points)
        if self.estimator.max_rank:
            support = self._concentrate(self._first_support(c.SUPPORT_SHARE * share), c.CONCENTRATION_STEPS)
            learned = self._contrasted(self.estimator.fit(self._subsample[support]), share)
            ball = ball if self._is_round_inside(learned.shape, share) else learned
        distances = np.sort(ball.distances(self.points))
        # Where the kept rows are all equal, any radius short of the next row will do.
        radius = distances[keep - 1] or distances[distances > 0].min(initial=1.0) / 2
        return replace(ball, radius=float(radius))

    def short_of_valley(self, keep: float) -> float:
        """`keep`, or a little less if a valley comes just before it, so that the rest would be outliers."""
        ordered = logarithms(np.sort(np.linalg.norm(self.points - self.centre, axis=1)))
        valley = first_valley(ordered, max(int(c.SURE_SHARE * min(keep, len(ordered))), 1))
        return min(keep, valley.inside) if valley else keep

    def core(self) -> Ball:
        """A ball around the class's dense majority, whose radius is where the class seems to end."""
        subsample = self._subsample
        distances = np.linalg.norm(subsample - self.centre, axis=1)
        inside = np.mean(distances <= self.end(distances))
        support = self._concentrate(
            self._first_support(min(c.SUPPORT_SHARE * inside, c.FIRST_SUPPORT)), steps=1
        )
        for _ in range(2):
            distances = self.estimator.held_out_distances(subsample, support)
            radius = self.end(distances)
            support = nearest(
                self._neighbours.smooth(distances), c.SUPPORT_SHARE * np.sum(distances <= radius)
            )
        return replace(self.estimator.fit(subsample[support]), radius=radius)

    def valley(self, distances: Floats) -> Valley | None:
        """The one at which peeling would end the class."""
        return first_valley(logarithms(np.sort(distances)), max(int(self.least * len(distances)), 1))

    def end(self, distances: Floats) -> float:
        valley = self.valley(distances)
        return (
            float(np.sort(distances)[valley.inside - 1])
            if valley
            else rough_cut(distances, Fence(least=self.least))
        )

    @property
    def _subsample(self) -> Floats:
        return self.points[: c.SEARCH_ROWS]

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours.among(self._subsample - self.centre)

    def _is_round_inside(self, shape: Shape, share: float) -> bool:
        """Whether a shape's few long directions come from groups of outliers that overlap round inliers.

        The inliers' own directions would be as long among the rows nearest the centre.
        """
        if not 0 < shape.rank <= len(self.centre) * c.FEW_DIRECTIONS or share > 1 - c.MIN_OUTLIERS / len(
            self.points
        ):
            return False
        offsets = self.points[: c.SHAPE_ROWS] - self.centre
        inner = offsets[nearest(np.vecdot(offsets, offsets), share / 2 * len(offsets))]
        along = (inner @ shape.directions).var(axis=0)
        return bool(along.max() <= c.ROUND_VARIANCE * inner.var(axis=0).mean())

    def _first_support(self, share: float) -> Ints:
        """Density sees all of a class with many modes, where distance from one centre sees one side of it."""
        distances = np.linalg.norm(self._subsample - self.centre, axis=1)
        inliers = distances[nearest(distances, share / c.SUPPORT_SHARE * len(distances))]
        median, spread = median_and_spread(inliers)
        fence = max(median + c.DENSE_SPREADS * spread, np.quantile(inliers, c.SUPPORT_SHARE))
        scores = np.where(distances <= fence, self._neighbours.sparseness, np.inf)
        return nearest(self._neighbours.smooth(scores), share * len(distances))

    def _concentrate(self, support: Ints, steps: int) -> Ints:
        """MCD's concentration steps: fit a shape to the support, then keep the nearest rows."""
        estimator = replace(self.estimator, max_rank=min(self.estimator.max_rank, self.start_rank))
        for _ in range(steps):
            distances = estimator.held_out_distances(self._subsample, support)
            previous, support = support, nearest(self._neighbours.smooth(distances), len(support))
            if _converged(previous, support):
                break
        return support

    def _contrasted(self, ball: Ball, share: float) -> Ball:
        """Refit to the rows that are near the inliers as compared with their distance from the outliers.

        That lets in the unusual inliers, whose directions the shape needs, and turns out the outliers that
        resemble other outliers.
        """
        points = self.points[: max(c.CONTRAST_VALUES // len(self.centre), c.SEARCH_ROWS)]
        keep, scores = round(share * len(points)), ball.distances(points)
        support = nearest(scores, c.LAST_SUPPORT_SHARE * keep)
        for _ in range(c.CONTRAST_STEPS if len(points) - keep >= c.MIN_OUTLIERS else 0):
            outliers = nearest(-scores, len(points) - keep)
            # An ellipsoid around the outliers suits tables, a round one dense vectors: take their mean.
            away = [
                logarithms(estimator.held_out_distances(points, outliers))
                for estimator in (self.estimator, replace(self.estimator, max_rank=0))
            ]
            scores = logarithms(self.estimator.held_out_distances(points, support)) - np.mean(away, axis=0)
            previous, support = support, nearest(scores, c.LAST_SUPPORT_SHARE * keep)
            if _converged(previous, support):
                break
        return self.estimator.fit(points[support])


def _converged(previous: Ints, support: Ints) -> bool:
    return bool(np.isin(support, previous).mean() >= c.CONVERGED)


def single_search(
    points: Floats, gamma: float | None, estimator: CovarianceEstimator, rng: np.random.Generator
) -> SupportSearch:
    """The search for a lone class, from the centre that the paper's forest finds."""
    subsample, share = points[: c.FOREST_ROWS], c.MAJORITY if gamma is None else 1 - gamma
    # Few rows span few dimensions, and the search is quicker in their own coordinates.
    spanned = (
        np.asarray(np.linalg.qr(subsample.T, mode="r")).T
        if 2 * len(subsample) < subsample.shape[1]
        else subsample
    )
    best = search_forest(spanned, round(share * len(subsample)), rng, c.FOREST_WIDTH)[:1]
    centre = subsample[nearest(squared_distances(spanned, best)[:, 0], share * len(subsample))].mean(axis=0)
    return SupportSearch(points, centre, estimator, share * len(points), c.MAJORITY)


def class_searches(
    points: Floats, centres: Floats, shares: Floats, estimator: CovarianceEstimator
) -> list[SupportSearch]:
    """A search for each class, given about what share of the points it holds."""
    labels = squared_distances(points, centres).argmin(axis=1)
    searches = []
    for label in np.unique(labels):
        own, expected = points[labels == label], float(shares[label]) * len(points)
        least = c.PEELED_AT_LEAST * min(expected / len(own), 1)
        searches.append(SupportSearch(own, centres[label], estimator, expected, least))
    return searches
