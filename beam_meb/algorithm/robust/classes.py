"""Rows sorted into classes around centres, and the steps that improve such a sorting."""

from dataclasses import dataclass

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.kmeans import Clusters, kmeans
from beam_meb.algorithm.robust.neighbours import squared_distances
from beam_meb.algorithm.robust.valley import TINY

NO_CLASS = -1


@dataclass(frozen=True, eq=False)
class Classes:
    centres: Floats  # (classes, dimensions)
    labels: Ints  # (rows,), NO_CLASS for an outlier
    variances: Floats  # (classes,), mean squared distance to the centre

    @classmethod
    def of(cls, points: Floats, labels: Ints) -> "Classes":
        """Labels that no row has are dropped."""
        used = np.unique(labels[labels != NO_CLASS])
        centres = np.array([points[labels == label].mean(axis=0) for label in used])
        variances = np.array([points[labels == label].var(axis=0).sum() for label in used])
        return cls(centres, np.where(labels == NO_CLASS, NO_CLASS, np.searchsorted(used, labels)), variances)

    @classmethod
    def around(cls, points: Floats, centres: Floats, keep: int) -> "Classes":
        """Move all centres together, each to the mean of its part of the `keep` nearest rows."""
        return cls.of(
            points, kmeans(points, Clusters.at(centres, len(points)), c.CLASS_STEPS, keep=keep).labels
        )

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.labels[self.labels != NO_CLASS])

    @property
    def separations(self) -> Floats:
        """For each pair, the squared distance between the centres over the sum of the variances."""
        between = squared_distances(self.centres, self.centres) + np.diag(np.full(len(self.centres), np.inf))
        return np.asarray(between / np.maximum(self.variances + self.variances[:, None], TINY))

    @property
    def strengths(self) -> Floats:
        """Higher for a class that is large, and apart from the others."""
        return np.asarray(np.sqrt(self.sizes) * np.minimum(self.separations.min(axis=1), c.APART))

    def nearest_sizes(self, points: Floats) -> Ints:
        """The sizes if each row in a class went to the nearest centre. Classes that overlap trade rows."""
        nearest_centres = squared_distances(points[self.labels != NO_CLASS], self.centres).argmin(axis=1)
        return np.bincount(nearest_centres, minlength=len(self.centres))

    def without(self, points: Floats, label: int) -> "Classes":
        """Join a class to one that it touches, or else leave its rows to the outliers."""
        separations = self.separations[label]
        target = separations.argmin() if separations.min() < c.APART else NO_CLASS
        return Classes.of(points, np.where(self.labels == label, target, self.labels))


def halve(rows: Floats, rng: np.random.Generator) -> Floats:
    """Two centres, starting from a cut across the rows' longest direction; one if the rows are all equal."""
    middle = rows.mean(axis=0)
    offsets = rows - middle
    direction = rng.normal(size=len(middle))
    for _ in range(c.CLASS_STEPS):
        direction = offsets.T @ (offsets @ direction)
        direction /= max(float(np.abs(direction).max()), TINY)
    sides = Classes.of(offsets, (offsets @ direction > 0).astype(int))
    return Classes.around(offsets, sides.centres, len(rows)).centres + middle
