"""A sample with its copies counted. A set of near copies is one row's worth of evidence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints, Mask
from beam_meb.algorithm.block import chunks
from beam_meb.algorithm.robust.neighbours import squared_distances


@dataclass(frozen=True, eq=False)
class CountedSample:
    """Distinct points in a random order, each with the number of rows that it stands for."""

    points: Floats
    weights: Floats
    copies: Ints  # each point's exact copies among all rows, with itself
    pole: Floats | None = None  # from which small balls compare rows by direction
    is_table: bool = False  # In a table, nearly equal rows are ordinary.

    @property
    def rows(self) -> int:
        return round(self.weights.sum())

    @property
    def is_complete(self) -> bool:
        """Whether it has every distinct row."""
        return int(self.copies.sum()) == self.rows

    @cached_property
    def copy_distance(self) -> float:
        """Squared: rows so near are much nearer than any two rows are, and than neighbours usually are."""
        if self.is_table or len(self.points) <= 2 * c.MIN_COPIES:
            return 0.0
        squared = squared_distances(self.points[: c.QUERY_ROWS], self.points[: c.COMPARED_ROWS])
        np.fill_diagonal(squared, np.inf)
        limit = c.NEAR_PAIR * float(np.median(squared[::8]))
        crowded = np.mean(squared <= limit, axis=1) >= c.CROWDED
        if crowded.all() or _is_central(self.points[: len(crowded)], crowded):
            return 0.0
        return min(limit, c.NEAR_NEIGHBOUR * float(np.median(squared[~crowded].min(axis=1))))

    @cached_property
    def originals(self) -> Ints:
        """The first point of each one's set. A set that is large enough to matter has one among the first."""
        originals, first = np.arange(len(self.points)), self.points[: c.COMPARED_ROWS]
        for rows in chunks(len(originals), len(first)) if self.copy_distance else ():
            near = squared_distances(self.points[rows], first) <= self.copy_distance
            np.minimum(originals[rows], near.argmax(axis=1), out=originals[rows], where=near.any(axis=1))
        while not np.array_equal(originals, originals[originals]):
            originals = originals[originals]
        return originals

    @cached_property
    def is_original(self) -> Mask:
        return np.asarray(self.originals == np.arange(len(self.points)))

    @cached_property
    def shares(self) -> Floats:
        """Of all rows, in the set of which each point is the first; 0 for the other points."""
        return np.bincount(self.originals, self.weights, len(self.points)) / self.rows

    @cached_property
    def set_sizes(self) -> Floats:
        """The rows that were counted in each point's set."""
        return np.bincount(self.originals, self.copies).astype(np.float64)[self.originals]

    def repeated(self, least: float) -> Ints:
        """The first points of the sets that have more than this share of the rows, largest first."""
        found = np.flatnonzero((self.shares > least) & (self.set_sizes >= c.MIN_COPIES))
        return found[np.argsort(-self.shares[found], kind="stable")]

    def share(self, points: Mask) -> float:
        """Of all rows, for which these points stand."""
        return float(self.weights[points].sum() / self.rows)


def _is_central(points: Floats, crowded: Mask) -> bool:
    """Whether the crowded points are a majority amid wild outliers, and not copies of an ordinary row."""
    if crowded.mean() < c.MAJORITY - c.LARGEST_JUNK:
        return False
    squared = np.square(points - points[~crowded].mean(axis=0)).sum(axis=1)
    return bool(np.median(squared[crowded]) < c.CENTRAL * np.median(squared[~crowded]))
