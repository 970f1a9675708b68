"""A ball, and the shape in which its distances are measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.block import CORE_VALUES, chunks


@dataclass(frozen=True, eq=False)
class Shape:
    """A Mahalanobis metric with its own spread along a few directions, and one spread in all the others.

    The squared length of z is  sum_j (z . u_j / spread_j)^2 + |what is left of z|^2 / rest^2.
    Keep spreads within 300 times `rest` unless the directions span the space: the directions are
    stored in float32, so they are orthonormal only to 1e-7.
    """

    directions: Floats  # (dimensions, rank), orthonormal columns u_j
    spreads: Floats  # (rank,)
    rest: float = 1.0

    @classmethod
    def round(cls, dimensions: int) -> "Shape":
        """The Euclidean metric."""
        return cls(np.zeros((dimensions, 0), np.float32), np.zeros(0))

    @property
    def rank(self) -> int:
        return len(self.spreads)

    @cached_property
    def weights(self) -> tuple[float, Floats]:
        """(a, b) such that the squared length of z is  a |z|^2 + sum_j b_j (z . u_j)^2."""
        isotropic = 0.0 if self.rank == len(self.directions) else self.rest**-2.0
        return isotropic, self.spreads**-2.0 - isotropic

    @property
    def largest_eigenvalue(self) -> float:
        """The largest squared length that a unit vector can have."""
        isotropic, along = self.weights
        return isotropic + float(along.max(initial=0.0))

    def whiten(self, points: Floats) -> Floats:
        """Map (n, dimensions) points to the space in which this metric is the Euclidean one."""
        along = points @ self.directions
        if self.rank == len(self.directions):
            return (along / self.spreads) @ self.directions.T
        return points / self.rest + (along * (1 / self.spreads - 1 / self.rest)) @ self.directions.T

    def times_precision(self, points: Floats) -> Floats:
        """Mz for each of (n, dimensions) points z, where M is the inverse covariance."""
        isotropic, along = self.weights
        directions = self.directions.astype(points.dtype)
        return isotropic * points + (points @ directions * along) @ directions.T

    def squared_lengths(self, points: Floats) -> Floats:
        """Shape (n,), for (n, dimensions) points."""
        isotropic, along = self.weights
        lengths = isotropic * np.vecdot(points, points) + np.square(points @ self.directions) @ along
        return np.maximum(lengths, 0)


@dataclass(frozen=True, eq=False)
class Ball:
    """One class of inliers: the points within `radius` of `centre`, as `shape` measures."""

    centre: Floats  # (dimensions,)
    shape: Shape
    radius: float

    def distances(self, points: Floats) -> Floats:
        squared = np.empty(len(points))
        for rows in chunks(len(points), points.shape[1], CORE_VALUES):
            squared[rows] = self.shape.squared_lengths(points[rows] - self.centre)
        return np.sqrt(squared)
