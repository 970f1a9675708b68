"""Which rows of a small sample are near a centre, and near each other."""

from dataclasses import dataclass

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints


def squared_distances(points: Floats, centres: Floats, lengths: Floats | None = None) -> Floats:
    """Shape (points, centres). `lengths` are the points' squared lengths, for a caller that has them."""
    lengths = np.vecdot(points, points) if lengths is None else lengths
    squared = points @ centres.T
    squared *= -2
    squared += lengths[:, None]
    squared += np.vecdot(centres, centres)
    return np.maximum(squared, 0, out=squared)


def nearest(distances: Floats, count: float) -> Ints:
    """The rows with the `count` least distances, at least one, in the sample's own random order."""
    return np.sort(np.argsort(distances, kind="stable")[: max(round(count), 1)])


@dataclass(frozen=True, eq=False)
class Neighbours:
    nearest: Ints  # (rows, up to c.VOTING_NEIGHBOURS)
    sparseness: Floats  # (rows,), the squared distance within which a row has c.DENSITY_NEIGHBOURS

    @classmethod
    def among(cls, points: Floats) -> "Neighbours":
        """A row counts among its own neighbours. Time and memory grow with the square of the rows."""
        lengths = np.vecdot(points, points)
        squared = points @ points.T
        squared *= -2
        squared += lengths
        count = min(c.DENSITY_NEIGHBOURS, len(points) // 4) + 1
        chosen = np.argpartition(squared, count - 1)[:, :count]
        squared = np.take_along_axis(squared, chosen, axis=1)
        nearest = np.take_along_axis(chosen, squared.argsort()[:, : c.VOTING_NEIGHBOURS], axis=1)
        return cls(nearest, squared.max(axis=1) + lengths)

    def smooth(self, scores: Floats) -> Floats:
        """Each row's rank by score plus its neighbours' mean rank: like rows stand or fall together."""
        ranks = np.searchsorted(np.sort(scores), scores)
        return np.asarray(ranks + ranks[self.nearest].mean(axis=1))
