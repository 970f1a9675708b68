"""Whether the rows beyond a threshold look like a part of the data, and not like junk."""

import numpy as np

from beam_meb.algorithm.arrays import Floats, Mask
from beam_meb.algorithm.modes.evidence import SOME_MODES, Gain, held_out_distances
from beam_meb.algorithm.robust.neighbours import nearest

LARGEST_JUNK = 0.06  # of the rows: unless gamma says so, a larger cluster is part of the data
LEAST_ROWS = 12
MEDIAN_ROWS = 512  # The error of their median adds 0.3% to a squared distance.
# Rows are one cluster if their squared spread is this share of that about the inliers' centre,
COMPACT = 0.35
LOOSEST = 9.0  # and at most this many times the inliers' own.
CENTRAL = 0.7  # of the rows beyond a threshold: the others may be stray ones


def share_apart(points: Floats, beyond: Mask) -> float:
    """The share of the points that are beyond and yet compact, or as dense as the rest; 0 if it is small."""
    inliers, others = points[~beyond], points[beyond]
    if len(others) <= max(LARGEST_JUNK * len(points), LEAST_ROWS):
        return 0.0
    # With equally many rows of each, neighbours' distances compare the spreads and not the counts.
    usual = np.quantile(held_out_distances(inliers[: len(others)])[:, 1], 0.9)
    dense = float(np.mean(held_out_distances(others)[:, 1] <= usual))
    limit = min(
        COMPACT * np.median(_from_median(others, inliers)),
        LOOSEST * np.median(_from_median(inliers[:MEDIAN_ROWS], inliers)),
    )
    share = float(beyond.mean()) * (1.0 if np.median(_from_median(others, others)) <= limit else dense)
    return share if share > LARGEST_JUNK else 0.0


def is_one_cluster(points: Floats, rng: np.random.Generator) -> bool:
    """Whether the points have no modes, once the stray ones among them are left out."""
    central = nearest(_from_median(points, points), CENTRAL * len(points))
    return Gain.of(points[central], rng).first < SOME_MODES.later


def _from_median(points: Floats, of: Floats) -> Floats:
    offsets = points - np.median(of[:MEDIAN_ROWS], axis=0)
    return np.vecdot(offsets, offsets)
