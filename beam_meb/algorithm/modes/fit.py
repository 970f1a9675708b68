"""Fit the small balls to a sample, refine them on more rows, and blend them with the ellipsoid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.distances import Distances
from beam_meb.algorithm.group import squared_scores
from beam_meb.algorithm.modes.balls import Modes, directions
from beam_meb.algorithm.modes.cover import cover
from beam_meb.algorithm.modes.remoteness import Boundary, reach_steps, reaches


@dataclass(frozen=True)
class Plan:
    """What is settled before the balls are fitted."""

    outliers: float  # their share, if it is given or plain; otherwise 0
    ball_weight: float  # the balls' part in a typical row's squared score
    most_balls: int
    pole: Floats | None
    is_table: bool

    @property
    def largest_junk(self) -> float:
        """A cluster with a larger share of the rows is kept, however far it lies."""
        return min(max(c.JUNK_MARGIN * self.outliers, c.LARGEST_JUNK), 0.5)

    @property
    def typical(self) -> float:
        """The quantile of the inliers' median."""
        return (1 - self.outliers) / 2


@dataclass(frozen=True, eq=False)
class Blend:
    """The two distances, with radii that give each its part in the score."""

    ellipsoid: Ball
    modes: Modes
    doubt: float  # the share of the rows in sets of copies that were nearly boilerplate, or only just

    def squared_scores(self, points: Floats) -> Floats:
        return squared_scores(Distances([self.ellipsoid]), self.modes, points)[0]


@dataclass(frozen=True, eq=False)
class ModeFit:
    """Small clusters that cover the data, from which the balls are made. All distances are squared."""

    plan: Plan
    boundary: Boundary
    centres: Floats  # (clusters, dimensions), float32
    sizes: Floats  # in rows of the whole input
    spreads: Floats  # each cluster's mean distance
    outside: Floats  # each cluster's mean of the boundary's steps
    usual: float  # the median distance to the nearest centre
    served: float  # the most at which a row needs no ball of its own

    @classmethod
    def of(cls, plan: Plan, boundary: Boundary, points: Floats, rows: float) -> "ModeFit":
        """`points` are a shuffled sample of so many `rows`."""
        clusters = cover(directions(points, plan.pole), plan.most_balls)
        usual, served = (_positive_quantile(clusters.squared, q) for q in (plan.typical, 1 - c.UNSERVED))
        sizes, outside = clusters.sizes * rows / len(points), clusters.means_of(boundary.steps(points))
        served = min(served, c.SERVED * usual)
        return cls(plan, boundary, clusters.centres, sizes, clusters.spreads, outside, usual, served)

    def assign(self, placed: Floats) -> tuple[Ints, Floats]:
        """The cluster whose mean is to include each row, or -1; and the distance to the nearest centre."""
        squared, nearest = self._plain_balls.measure(placed)
        limits = c.TRIM_RATIO * np.maximum(self.spreads, self.usual)
        return np.where(squared <= limits[nearest], nearest, -1), squared

    def moved(self, sums: Floats, squares: Floats, sizes: Ints, share: float) -> "ModeFit":
        """Each cluster refitted to its members among a `share` of the rows."""
        seen, centres, spreads = sizes >= c.MIN_BALL_ROWS, self.centres.copy(), self.spreads.copy()
        means, counts = sums[seen] / sizes[seen, None], sizes[seen]
        variances = np.maximum(squares[seen] / counts - np.square(means - centres[seen]).sum(axis=1), 0)
        centres[seen] = means
        spreads[seen] = variances * (counts + 1) / (counts - 1)  # as a held-out row would find it
        return replace(
            self, centres=centres, spreads=spreads, sizes=np.where(seen, sizes / share, self.sizes)
        )

    def extended(self, points: Floats, rows: float) -> "ModeFit":
        """With clusters for the modes that were missed. `points` are a sample of so many unserved `rows`."""
        room = self.plan.most_balls - len(self.centres)
        if len(points) < c.ROWS_PER_SEED or room < 1:
            return self
        found = self.of(replace(self.plan, most_balls=room), self.boundary, points, rows)
        return replace(
            self,
            centres=np.concatenate([self.centres, found.centres]),
            sizes=np.append(self.sizes, found.sizes),
            spreads=np.append(self.spreads, found.spreads),
            outside=np.append(self.outside, found.outside),
        )

    def blended(self, ellipsoid: Ball, sample: CountedSample) -> Blend:
        modes, plan = self._balls(), self.plan
        modes, doubt = (modes, 0.0) if plan.is_table else self._with_copies(modes, sample)
        points = sample.points[np.flatnonzero(sample.is_original)[: c.SHAPE_ROWS]]
        outer, inner = (
            _positive_quantile(m.distances(points) ** 2, plan.typical) for m in (ellipsoid, modes)
        )
        outer = max(outer, self.boundary.outer / c.ELLIPSOID_REACH)
        return Blend(
            replace(ellipsoid, radius=(outer / (1 - plan.ball_weight)) ** 0.5),
            replace(modes, radius=(inner / plan.ball_weight) ** 0.5),
            doubt,
        )

    def _balls(self) -> Modes:
        """A remote ball has its reach added to its offset, so it serves no better than the other rows do."""
        spreads, plan = np.maximum(self.spreads, self.usual), self.plan
        reach = reaches(self.centres, self.spreads, self.sizes, plan.largest_junk)
        steps = np.maximum(self.outside, reach_steps(reach, self.sizes, plan.outliers))
        added = reach * np.interp(steps, c.REMOTE_STEPS, (0, 1))
        added = np.maximum(added, self.usual * np.interp(steps, c.UNUSUAL_STEPS, (0, 1)))
        if plan.is_table:  # whose outliers are often small groups at the edge of a dense region
            added = np.maximum(added, np.minimum(reach, c.MAX_REACH * spreads))
        weights = np.minimum(self.sizes / max(c.FULL_ROWS, c.FULL_SHARE * self.sizes.sum()), 1)
        return Modes(self.centres, weights, c.OFFSET * spreads + added, self.usual**0.5, plan.pole)

    def _with_copies(self, modes: Modes, sample: CountedSample) -> tuple[Modes, float]:
        """Copies that are too many to be junk get a ball. Fewer are boilerplate, if they are unusual too."""
        large = directions(sample.points[sample.repeated(self.plan.largest_junk)], modes.pole)
        modes = replace(
            modes,
            centres=np.concatenate([modes.centres, large.astype(np.float32)]),
            weights=np.append(modes.weights, np.ones(len(large))),
            offsets=np.append(modes.offsets, np.full(len(large), (1 + c.OFFSET) * self.usual)),
        )
        repeated = sample.repeated(c.BOILERPLATE_SHARES[0])[: c.MAX_BOILERPLATE]
        if not len(repeated):
            return modes, 0.0
        distances, shares = modes.distances(sample.points), sample.shares[repeated]
        ordered = np.sort(distances[sample.is_original])
        ranks = np.searchsorted(ordered, distances[repeated]) / len(ordered) / (1 - self.plan.outliers)
        limits = np.interp(shares, c.BOILERPLATE_SHARES[1:], (c.UNUSUAL, 1))
        doubt = float(shares[(np.abs(ranks - limits) < c.RANK_NOISE) & (limits < 1)].sum())
        if (unusual := ranks > limits).any():
            modes = replace(
                modes,
                boilerplate=directions(sample.points[repeated[unusual]], modes.pole),
                copy_distance=c.BOILERPLATE_RADIUS * self.usual,
                boilerplate_factor=c.BOILERPLATE_FACTOR,
            )
        return modes, doubt

    @cached_property
    def _plain_balls(self) -> Modes:
        return Modes(self.centres, np.ones(len(self.centres)), np.zeros(len(self.centres)), self.usual**0.5)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_plain_balls"}


def _positive_quantile(squared: Floats, quantile: float) -> float:
    """Of the distances that are more than rounding, since in discrete data most rows lie on a centre."""
    positive = squared[squared > 1e-5 * np.quantile(squared, 0.9)]
    return float(np.quantile(positive, quantile)) if len(positive) else 1.0
