"""Learn a shape from rows that are taken to be inliers."""

from dataclasses import dataclass

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.ball import Ball, Shape
from beam_meb.algorithm.robust.valley import TINY

SPARE_DIRECTIONS = 8  # subspace iteration finds its last few directions poorly
POWER_STEPS = 2


@dataclass(frozen=True, eq=False)
class CovarianceEstimator:
    """Fits shapes to subsets of one sample."""

    max_rank: int
    floor: Floats  # (dimensions,), the least variance of each discrete feature

    @classmethod
    def for_sample(cls, points: Floats, max_rank: int) -> "CovarianceEstimator":
        """`points` are centred on their median, which is the commonest value of a flag or a count.

        Inliers that all agree on a flag would have no spread along it, and the other value would be
        infinitely far. So a discrete feature gets the variance of rounding to its step: step^2 / 12.
        """
        tied = np.mean(points == 0, axis=0)
        discrete = np.flatnonzero((tied >= c.TIED_SHARE) & (tied < 1))
        sizes = np.sort(np.abs(points[:, discrete]), axis=0)
        middle = ((1 + tied[discrete]) / 2 * (len(points) - 1) + 0.5).astype(int)
        floor = np.zeros(points.shape[1])
        floor[discrete] = tied[discrete] * sizes[middle, np.arange(len(discrete))] ** 2 / 12
        return cls(max_rank, floor)

    def fit(self, support: Floats) -> Ball:
        """A ball of radius 1 at the mean of `support`, shaped by its covariance."""
        centre = support.mean(axis=0)
        return Ball(centre, self._shape(support - centre), 1.0)

    def held_out_distances(self, points: Floats, support: Ints) -> Floats:
        """Each point's distance from a ball fitted to the half of `support` that the point is not in.

        A ball overfits its support, so an outlier in the support would mask itself.
        """
        distances = np.empty(len(points))
        for half in (0, 1):
            others = support[support % 2 != half]
            distances[half::2] = self.fit(points[others if len(others) else support]).distances(
                points[half::2]
            )
        return distances

    def _shape(self, offsets: Floats) -> Shape:
        count, dimensions = offsets.shape
        total = float(np.vdot(offsets, offsets) / count + self.floor.sum())
        whole = dimensions <= min(self.max_rank, count // c.ROWS_PER_DIMENSION)
        rank = dimensions if whole else min(self.max_rank, count // c.ROWS_PER_DIRECTION)
        if not rank or total < TINY or dimensions == 1:
            return Shape.round(dimensions)
        variances, directions = self._principal_axes(offsets, rank)
        if whole:
            variances = _shrunk(variances, dimensions / count)
            rest = variances[-1]
        else:
            # Noise alone spreads sample variances up to the Marchenko-Pastur threshold.
            # Each variance is held against the mean of all smaller ones, which it would share were it noise.
            smaller = (total - np.cumsum(variances)) / np.maximum(dimensions - 1 - np.arange(rank), 1)
            above = np.flatnonzero(variances > smaller * (1 + np.sqrt(dimensions / count)) ** 2)
            variances = variances[: above.max(initial=-1) + 1]
            rest = max(total - variances.sum(), 0) / (dimensions - len(variances))
        return _regularized(directions[:, : len(variances)], variances, rest)

    def _principal_axes(self, offsets: Floats, rank: int) -> tuple[Floats, Floats]:
        """The `rank` largest variances, largest first, and their directions as columns."""
        count, dimensions = offsets.shape
        width = rank + min(SPARE_DIRECTIONS, rank + 1)
        if dimensions <= 2 * width:
            variances, directions = np.linalg.eigh(offsets.T @ offsets / count + np.diag(self.floor))
        else:
            basis = offsets[:width].T  # the rows are in random order, so these are a random start
            for _ in range(POWER_STEPS):
                basis = offsets.T @ (offsets @ basis) / count + self.floor[:, None] * basis
            basis = np.linalg.qr(basis).Q
            along = offsets @ basis
            variances, turn = np.linalg.eigh(along.T @ along / count + (basis.T * self.floor) @ basis)
            directions = basis @ turn
        return np.maximum(variances[::-1][:rank], 0), directions[:, ::-1][:, :rank]


def _shrunk(variances: Floats, noise: float) -> Floats:
    """Shrink a whole spectrum by the part of its logarithms' variance that is `noise`: dimensions / rows."""
    logs = np.log(np.maximum(variances, c.MIN_VARIANCE * variances[0]))
    shrunk = np.exp((logs - logs[0]) * (1 - noise / max(float(logs.var()), noise)))
    return np.asarray(shrunk * (variances.sum() / shrunk.sum()))


def _regularized(directions: Floats, variances: Floats, rest: float) -> Shape:
    """The shape of a covariance with a ridge, in units that leave the root-mean-square distance as it is."""
    dimensions, rank = directions.shape
    spectrum = np.append(variances, np.full(dimensions - rank, rest))
    ridge = max(c.RIDGE * spectrum[dimensions // 2], c.MIN_VARIANCE * spectrum[0])
    unit = np.sum(spectrum / (spectrum + ridge)) / spectrum.sum()
    spreads = np.sqrt((np.append(variances, rest) + ridge) * unit)
    return Shape(np.ascontiguousarray(directions, np.float32), spreads[:-1], float(spreads[-1]))
