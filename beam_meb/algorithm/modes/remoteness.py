"""How far a small ball lies from the rest of the data, which shows junk that resembles itself.

Both measures count in steps. One step leads from the median to where the inliers end.
"""

from dataclasses import dataclass

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.block import chunks
from beam_meb.algorithm.robust.covariance import CovarianceEstimator
from beam_meb.algorithm.robust.neighbours import squared_distances
from beam_meb.algorithm.robust.valley import TINY


@dataclass(frozen=True, eq=False)
class Boundary:
    """An ellipsoid around the inliers, with the squared distances of their middle and their end."""

    ellipsoid: Ball
    median: float
    outer: float

    @classmethod
    def around(cls, points: Floats, ellipsoid: Ball, estimator: CovarianceEstimator) -> "Boundary":
        """An ellipsoid hugs the modes that it was fitted to, and finds any other mode far.

        So the space is cut into regions, and each row is also measured by an ellipsoid of the other half of
        them. The inliers end at the radius, or as far out as such a held-out mode lies.
        """
        distances = ellipsoid.distances(points)
        inside = np.flatnonzero(distances <= ellipsoid.radius)
        support, outer = points[inside[: c.SHAPE_ROWS]], ellipsoid.radius
        odd = squared_distances(support, support[: c.REGIONS]).argmin(axis=1) % 2 == 1
        if odd.any() and not odd.all():
            held_out = [estimator.fit(support[~own]).distances(support[own]) for own in (odd, ~odd)]
            outer = max(outer, float(np.quantile(np.concatenate(held_out), 0.9)))
        return cls(ellipsoid, float(np.median(distances[inside])) ** 2, outer**2)

    def steps(self, points: Floats) -> Floats:
        """They are capped, so that one wild row cannot make its whole ball remote."""
        steps = _steps(self.ellipsoid.distances(points) ** 2, self.median, self.outer)
        return np.minimum(steps, 2 * c.REMOTE_STEPS[1])


def reaches(centres: Floats, spreads: Floats, sizes: Floats, share: float) -> Floats:
    """The squared distance from each centre within which about `share` of the rows lie.

    It is the mean from 0.75 to 1.25 times that share, so that it changes smoothly with the balls' sizes.
    """
    found, centres, weights = np.empty(len(centres)), centres.astype(np.float64), sizes / sizes.sum()
    for rows in chunks(len(centres), len(centres)):
        squared = squared_distances(centres[rows], centres) + spreads
        order = squared.argsort(axis=1)
        covered = np.interp(np.cumsum(weights[order], axis=1), (0.75 * share, 1.25 * share), (0, 1))
        found[rows] = np.vecdot(np.take_along_axis(squared, order, axis=1), np.diff(covered, prepend=0))
    return found


def reach_steps(reach: Floats, sizes: Floats, outliers: float) -> Floats:
    quantiles = np.array([0.5, 1 - c.LARGEST_JUNK]) * (1 - outliers)
    return _steps(reach, *np.quantile(reach, quantiles, weights=sizes, method="inverted_cdf"))


def _steps(squared: Floats, median: float, outer: float) -> Floats:
    return (squared - median) / max(outer - median, c.MIN_STEP * outer, TINY)
