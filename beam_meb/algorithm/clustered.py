"""Whether the rows beyond a cut look like a part of the data, and not like junk."""

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Mask
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.kmeans import Clusters, kmeans
from beam_meb.algorithm.robust.neighbours import squared_distances
from beam_meb.algorithm.summaries.distinct_sample import in_proportion


def is_data(sample: CountedSample, beyond: Mask, largest_junk: float = c.LARGEST_JUNK) -> bool:
    """Whether they are mostly copies or clusters, and too many of those to be junk."""
    share, chosen = sample.share(beyond), np.flatnonzero(beyond & sample.is_original)[: c.COMPARED_ROWS]
    if share <= largest_junk or not 0 < len(chosen) < sample.is_original.sum():
        return False
    # The kept rows are thinned as the others are, so that neighbours' distances compare their densities.
    thinning = len(chosen) / np.count_nonzero(beyond & sample.is_original)
    inside = np.flatnonzero(~beyond & sample.is_original)
    others, kept = sample.points[chosen], sample.points[inside[: round(thinning * len(inside))]]
    alike, rank = np.isin(chosen, sample.repeated(0)), c.CLUSTER_NEIGHBOUR + 1  # A row is its own first.
    if min(len(others), len(kept)) >= rank:
        # A cut may leave a few rows of a cluster among the kept ones, so a later neighbour is taken there.
        to_kept = _to_neighbour(others, kept, min(rank + len(others) // 16, len(kept)))
        densities = np.median(_to_neighbour(kept[: c.QUERY_ROWS], kept, rank)) * np.array(c.CLUSTER_DENSITIES)
        alike |= _to_neighbour(others, others, rank) <= np.clip(c.OWN_CLUSTER * to_kept, *densities)
    return bool(share * np.average(alike, weights=sample.shares[chosen]) > max(largest_junk, share / 2))


def are_small_topics(sample: CountedSample, beyond: Mask, scores: Floats) -> bool:
    """Whether they mostly have neighbours of their own, and score no higher than a light ball makes them."""
    once = sample.is_original
    points, scores, beyond = sample.points[once], scores[once], beyond[once]
    median = np.median(scores)
    if beyond.sum() < c.MIN_CLUSTER_ROWS or np.median(scores[beyond]) > c.SMALL_TOPIC_SCORE * median:
        return False
    others, inner = points[np.flatnonzero(beyond)[: c.QUERY_ROWS]], scores <= median
    to_own = _to_neighbour(others, points[~inner], c.CLUSTER_NEIGHBOUR + 1)
    return bool(np.mean(to_own < c.OWN_TOPIC * _to_neighbour(others, points[inner], 1)) > 0.5)


def cluster_apart(sample: CountedSample, beyond: Mask) -> float:
    """The share of the rows in one far cluster among them; 0 if they are just some topics of many."""
    centres = np.array([sample.points[side].mean(axis=0) for side in (~beyond, beyond)])
    halves = kmeans(
        sample.points, Clusters.at(centres, len(beyond)), c.KMEANS_STEPS, round(0.97 * len(beyond))
    )
    side = squared_distances(sample.points, halves.centres).argmin(axis=1) == 1
    share, (least, most) = sample.share(side), c.APART_SHARES
    apart = least < share < most and is_one_cluster(sample, side) and span(sample, side) < c.CLASS_SPANS[0]
    return share if apart else 0.0


def is_one_cluster(sample: CountedSample, beyond: Mask) -> bool:
    """Whether most of them lie much nearer to their own middle than to that of the kept rows."""
    if sample.copies[beyond].sum() < c.MIN_CLUSTER_ROWS or beyond.all():
        return False
    others = sample.points[np.flatnonzero(beyond)[in_proportion(sample.weights[beyond], c.QUERY_ROWS)]]
    kept = sample.points[np.flatnonzero(~beyond)[: c.QUERY_ROWS]]
    own, other = (np.square(others - np.median(rows, axis=0)).sum(axis=1) for rows in (others, kept))
    return bool(np.median(own) < c.ONE_CLUSTER * np.median(other))


def span(sample: CountedSample, beyond: Mask) -> float:
    """How far apart the kept rows lie, over their distance from the others. It is 1 for several topics."""
    others, kept = (sample.points[np.flatnonzero(side)[: c.QUERY_ROWS]] for side in (beyond, ~beyond))
    between = float(np.median(squared_distances(kept, others)))
    return float(np.quantile(squared_distances(kept, kept), 0.9)) / between if between else 1.0


def _to_neighbour(points: Floats, among: Floats, rank: int) -> Floats:
    return np.partition(squared_distances(points, among), rank - 1, axis=1)[:, rank - 1]
