"""Trimmed k-means."""

from dataclasses import dataclass

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints, Mask
from beam_meb.algorithm.block import chunks
from beam_meb.algorithm.robust.neighbours import nearest


@dataclass(frozen=True, eq=False)
class Clusters:
    centres: Floats  # (clusters, dimensions)
    sizes: Ints
    labels: Ints  # (rows,): the cluster whose mean includes the row, or -1
    squared: Floats  # (rows,): to the nearest centre, were the row left out of it

    @classmethod
    def at(cls, centres: Floats, rows: int) -> "Clusters":
        """Centres that have no rows yet."""
        return cls(centres, np.zeros(len(centres), np.int64), np.full(rows, -1), np.zeros(rows))

    def seeded(self, points: Floats, rows: Ints) -> "Clusters":
        """With a new cluster at each of these rows."""
        labels = self.labels.copy()
        labels[rows] = len(self.sizes) + np.arange(len(rows))
        sizes = np.append(self.sizes, np.ones(len(rows), np.int64))
        return Clusters(np.concatenate([self.centres, points[rows]]), sizes, labels, self.squared)

    @property
    def spreads(self) -> Floats:
        """Each cluster's mean squared distance."""
        return self.means_of(self.squared)

    def means_of(self, values: Floats | Mask) -> Floats:
        """Each cluster's mean of a value that each row has."""
        return np.bincount(self.labels + 1, values, len(self.sizes) + 1)[1:] / self.sizes


def kmeans(points: Floats, clusters: Clusters, steps: int, keep: int | None = None) -> Clusters:
    """Lloyd's steps, in which the means are of the `keep` nearest rows.

    Without `keep`, the clusters are taken to be small. A row is then left out of its own centre when it is
    assigned, and out of the mean if it is far for its cluster. Clusters with too few rows are dropped.
    """
    for _ in range(steps):
        labels, squared = _assign(points, Clusters.at(clusters.centres, len(points)) if keep else clusters)
        members = nearest(squared, keep) if keep else _near_for_its_cluster(labels, squared)
        trimmed = np.full(len(points), -1)
        trimmed[members] = labels[members]
        sums, sizes = sums_by_label(points, trimmed, len(clusters.sizes))
        kept = sizes >= min(1 if keep else c.MIN_BALL_ROWS, sizes.max())
        numbers = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        means = (sums[kept] / sizes[kept, None]).astype(points.dtype)
        previous, clusters = clusters, Clusters(means, sizes[kept], numbers[trimmed], squared)
        if np.array_equal(previous.labels, clusters.labels):
            break
    return clusters


def sums_by_label(points: Floats, labels: Ints, count: int) -> tuple[Floats, Ints]:
    """Each label's (dimensions,) sum and its rows. Rows labelled -1 are left out."""
    sizes = np.bincount(labels + 1, minlength=count + 1)
    ordered, sizes = points[np.argsort(labels, kind="stable")[sizes[0] :]], sizes[1:]
    sums, ends = np.zeros((count, points.shape[1])), np.cumsum(sizes).tolist()
    for label in np.flatnonzero(sizes).tolist():  # several times as fast as np.add.reduceat
        ordered[ends[label] - sizes[label] : ends[label]].sum(axis=0, dtype=np.float64, out=sums[label])
    return sums, sizes


def _assign(points: Floats, clusters: Clusters) -> tuple[Ints, Floats]:
    """Each row's nearest cluster, and its squared distance from that centre."""
    centres, count = clusters.centres, len(clusters.sizes)
    matrix, lengths = -2 * centres.T, np.vecdot(centres, centres)
    # Without one of its m rows, a mean is m / (m - 1) times as far from that row.
    factors = (clusters.sizes / np.maximum(clusters.sizes - 1, 1)) ** 2
    alone = (clusters.sizes == 1) & (count > 1)
    labels, squared = np.empty(len(points), np.int64), np.empty(len(points))
    for rows in chunks(len(points), count):
        table = points[rows] @ matrix
        table += lengths
        table += np.vecdot(points[rows], points[rows])[:, None]
        members = np.flatnonzero(clusters.labels[rows] >= 0)
        own = clusters.labels[rows][members]
        table[members, own] = np.where(alone[own], np.inf, table[members, own] * factors[own])
        labels[rows] = table.argmin(axis=1)
        squared[rows] = np.maximum(table[np.arange(len(table)), labels[rows]], 0)
    # A seed stays with its followers, and is as far from its centre as they are on average.
    followers = np.bincount(labels, minlength=count)
    seeds = np.flatnonzero(np.append(alone & (followers > 0), False)[clusters.labels])
    own = clusters.labels[seeds]
    squared[seeds], labels[seeds] = np.bincount(labels, squared, count)[own] / followers[own], own
    return labels, squared


def _near_for_its_cluster(labels: Ints, squared: Floats) -> Mask:
    sizes = np.bincount(labels)
    middles = np.cumsum(sizes) - sizes + (sizes - 1) // 2
    medians = squared[np.lexsort((squared, labels))][middles[labels]]
    return squared <= c.TRIM_RATIO * np.maximum(medians, np.median(squared))
