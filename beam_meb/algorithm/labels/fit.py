"""Fit each label's balls to a sample in which some labels are wrong, and choose the metric they share."""

from dataclasses import dataclass, replace

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints, Mask
from beam_meb.algorithm.ball import Shape
from beam_meb.algorithm.block import indices_by_value
from beam_meb.algorithm.kmeans import Clusters, kmeans, sums_by_label
from beam_meb.algorithm.labels.balls import LabelBalls, Nearest
from beam_meb.algorithm.robust.covariance import CovarianceEstimator

ROWS_PER_BALL = 24
USUAL_BALLS = 1024  # in all, unless there are more labels than that
MOST_BALLS = 128  # of one label
LEAST_ROWS = 3  # in a ball, unless it is its label's only one
STEPS = 3
MEMBER = 1.15  # a row is in its label's ball if no other label's is this many times nearer, squared
FAR = 8.0  # and if it is within this many times the median squared distance
LEAST_PURITY = 0.5  # of the median ball's: where labels are more mixed than that, the rows are strays
LOG_ODDS = 6.0  # in favour of a ball, for it to stay: there are many, and each was fitted to its own rows
FLOOR = 0.05  # of the median squared distance
COVARIANCE_ROWS = 8192
POWERS = (0.5, 1.0)  # of the pooled covariance, which are tried beside no whitening


@dataclass(frozen=True, eq=False)
class LabelFit:
    balls: LabelBalls
    members: Ints  # (rows,): the ball whose mean includes the row, or -1
    agreement: float  # the share of rows whose nearest ball has their label, were they left out of it


def fit_labels(points: Floats, labels: Ints, weights: Floats, max_rank: int) -> tuple[LabelBalls, Shape]:
    """The balls, in the space that the shape whitens. Each sampled row stands for `weights` rows."""
    best = plain = _refined(points, labels, weights, _within_labels(points, labels))
    chosen = Shape.round(points.shape[1])
    rows = np.flatnonzero(plain.members >= 0)[:COVARIANCE_ROWS]
    residuals = (points[rows] - plain.balls.centres[plain.members[rows]]).astype(np.float64)
    pooled = CovarianceEstimator.for_sample(points[:COVARIANCE_ROWS], max_rank).fit(residuals).shape
    for power in POWERS if pooled.rank else ():
        shape = replace(pooled, spreads=pooled.spreads**power, rest=pooled.rest**power)
        other = _refined(shape.whiten(points).astype(points.dtype), labels, weights, plain.members)
        if other.agreement <= best.agreement:
            break
        best, chosen = other, shape
    return best.balls, chosen


def is_member(nearest: Nearest, floor: float) -> Mask:
    return (nearest.own <= MEMBER * nearest.other) & (nearest.own <= FAR * floor / FLOOR)


def _within_labels(points: Floats, labels: Ints) -> Ints:
    """Each row's ball, from k-means within its label. The rows are shuffled, so the first are the seeds."""
    sizes = np.bincount(labels)
    counts = np.rint(sizes / max(ROWS_PER_BALL, len(labels) / USUAL_BALLS)).clip(1, MOST_BALLS).astype(int)
    members = (np.cumsum(counts) - counts)[labels]
    for label, rows in indices_by_value(labels):
        if counts[label] > 1:
            seeds = Clusters.at(points[rows[: counts[label]]], len(rows))
            members[rows] += kmeans(points[rows], seeds, STEPS, keep=len(rows)).labels
    return members


def _refined(points: Floats, labels: Ints, weights: Floats, members: Ints) -> LabelFit:
    """Rows that another label's ball is nearer to leave their own, and a ball of such rows is dropped."""
    for _ in range(STEPS):
        balls, members, sizes = _means(points, labels, members)
        nearest = balls.nearest(points, labels, (members, sizes))
        agrees = nearest.own <= nearest.other
        closest = np.where(agrees, nearest.own_ball, nearest.other_ball)
        kept = (
            is_member(nearest, balls.floor)
            & _holds_its_place(balls, closest, labels, weights)[nearest.own_ball]
        )
        found = np.where(kept, nearest.own_ball, -1)
        found[np.bincount(found + 1, minlength=len(sizes) + 1)[found + 1] < LEAST_ROWS] = -1
        # Every label keeps a ball: its largest, with the rows that it had.
        bare = np.bincount(labels, found >= 0) == 0
        largest = np.lexsort((sizes, balls.owners))[balls.starts[1:] - 1]
        members = np.where(bare[labels] & (members == largest[labels]), members, found)
    balls, members, _ = _means(points, labels, members)
    return LabelFit(balls, members, float(np.average(agrees, weights=weights)))


def _means(points: Floats, labels: Ints, members: Ints) -> tuple[LabelBalls, Ints, Ints]:
    """The balls that have rows, each row's ball among those, and their sizes."""
    sums, sizes = sums_by_label(points, members, int(members.max()) + 1)
    members = np.append(np.cumsum(sizes > 0) - 1, -1)[members]
    sums, sizes = sums[sizes > 0], sizes[sizes > 0]
    centres, owners, rows = (
        (sums / sizes[:, None]).astype(np.float32),
        np.empty(len(sizes), np.int64),
        members >= 0,
    )
    owners[members[rows]] = labels[rows]
    some = np.flatnonzero(rows)[:COVARIANCE_ROWS]
    squared = np.square(points[some] - centres[members[some]], dtype=np.float64).sum(axis=1)
    usual = (
        float(np.median(squared[squared > 0])) if squared.any() else float(points.var(axis=0).sum()) or 1.0
    )
    return LabelBalls(centres, owners, FLOOR * usual), members, sizes


def _holds_its_place(balls: LabelBalls, closest: Ints, labels: Ints, weights: Floats) -> Mask:
    """Whether each ball's label is the commonest among the rows nearest to it, and not by chance."""
    count = len(balls.starts) - 1
    pairs, inverse = np.unique(closest * count + labels, return_inverse=True)
    votes, (ball, label) = np.bincount(inverse, weights), np.divmod(pairs, count)
    own, rival = np.zeros((2, len(balls.owners)))
    is_own = balls.owners[ball] == label
    own[ball[is_own]] = votes[is_own]
    np.maximum.at(rival, ball[~is_own], votes[~is_own])
    purity = own / np.maximum(np.bincount(ball, votes, len(own)), 1e-9)
    # Each vote of its lead multiplies the odds that the ball is its label's by the usual ratio of the votes.
    ratio = (own.sum() + 1) / (rival.sum() + 1)
    lead = (
        (own - rival)
        * np.bincount(closest, minlength=len(own))
        / np.maximum(np.bincount(ball, votes, len(own)), 1e-9)
    )
    return (lead * np.log(max(ratio, 1.0)) >= LOG_ODDS) & (
        purity >= LEAST_PURITY * np.median(purity[closest])
    )
