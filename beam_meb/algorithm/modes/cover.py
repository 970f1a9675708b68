"""Cover a sample with as many small clusters as its rows can support."""

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.kmeans import Clusters, kmeans
from beam_meb.algorithm.robust.valley import logarithms


def cover(points: Floats, most: int) -> Clusters:
    """Up to `most` clusters of shuffled points. Seeds go anywhere, and then to the worst-served rows."""
    points, (worst, rows_per_seed) = points.astype(np.float32), c.RESEEDED
    seeds = np.arange(min(len(points) // c.ROWS_PER_SEED, most * 2 // 3) + 1)
    clusters, cost = Clusters.at(points[:0], len(points)), np.inf
    for number in range(1, c.MAX_ROUNDS + 1):
        clusters = kmeans(points, clusters.seeded(points, seeds), c.KMEANS_STEPS)
        # The small addition keeps rows that lie on a centre from deciding the mean.
        previous, cost = cost, float(logarithms(clusters.squared + 1e-6 * clusters.squared.mean()).mean())
        if previous - cost < c.MIN_GAIN:
            break
        poor = np.flatnonzero(clusters.squared > np.quantile(clusters.squared, 1 - worst))
        seeds = poor[number % rows_per_seed :: rows_per_seed][: most - len(clusters.sizes)]
    return clusters
