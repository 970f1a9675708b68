"""Find several classes by greedy peeling (section 4 of the paper), with or without their shares.

A class is peeled off where the distances from its centre have a valley, which gives its share. Classes too
close for that are told apart along the line between them.
"""

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints, Mask
from beam_meb.algorithm.robust.classes import NO_CLASS, Classes, halve
from beam_meb.algorithm.robust.neighbours import Neighbours, nearest, squared_distances
from beam_meb.algorithm.robust.valley import first_valley, logarithms
from beam_meb.algorithm.tree.forest import search_forest

MOST_CLASSES = 32  # that are looked for when no count is given
LEAST_ROWS = 12  # fewer make no significant peak
LEAST_SHARE = 0.015  # of the inliers; when no count is given, a smaller cluster is a cluster of outliers
SIGNIFICANCE = 3.8  # of a valley; more than for gamma's, because peeling looks in so many places
TRIES = 4  # starts in a row that find no class, after which what is left is taken for outliers
SHARED = 0.25  # a ball with more of its rows in earlier classes encloses them, and is no class itself
COVERED = 0.9  # classes that hold less of the inliers than this have yet to be grown
SPLIT_SEPARATION = 1.0  # halves that overlap more are modes of one class, unless the valley is empty
EMPTY = 0.02  # of the rows on its smaller side


def find_classes(
    points: Floats, keep: int | None, wanted: int | tuple[float, ...] | None, rng: np.random.Generator
) -> Classes:
    """Classes that hold about `keep` rows, if that is known. `wanted` is their count or shares, if known."""
    count = len(wanted) if isinstance(wanted, tuple) else wanted
    labels = _peel_at_valleys(points, max(count or 0, MOST_CLASSES))
    if np.all(labels == NO_CLASS):
        labels = _peel_by_shares(points, keep or len(points), (1.0,), rng).labels
    classes = Classes.of(points, _split_at_valleys(points, labels, rng))
    classes = _fewer(points, classes, count)
    keep = keep or int(classes.sizes.sum())
    for _ in range(len(classes.centres), min(count or 0, keep)):
        classes = _with_one_more(points, classes, keep, rng)
    if classes.sizes.sum() < COVERED * keep:
        classes = Classes.around(points, classes.centres, keep)
    if isinstance(wanted, tuple):
        return min(classes, _peel_by_shares(points, keep, wanted, rng), key=lambda c: _misfit(c, wanted))
    return classes


def _peel_by_shares(
    points: Floats, keep: int, shares: tuple[float, ...], rng: np.random.Generator
) -> Classes:
    """The paper's peeling: fit a ball that holds the next share, and take its rows away."""
    labels = np.full(len(points), NO_CLASS)
    for label, share in enumerate(shares):
        left = np.flatnonzero(labels == NO_CLASS)
        if len(left):
            centre = search_forest(points[left], round(share * keep), rng)[:1]
            labels[left[nearest(squared_distances(points[left], centre)[:, 0], share * keep)]] = label
    return Classes.of(points, labels)


def _misfit(classes: Classes, shares: tuple[float, ...]) -> float:
    """Less is better: the classes' shares are not those wanted, or their rows are nearer other centres."""
    if len(classes.centres) < len(shares):
        return np.inf
    found = np.sort(classes.sizes) / classes.sizes.sum()
    return float(np.abs(found - np.sort(shares)).sum() + SHARED / (1 + classes.separations.min()))


def _peel_at_valleys(points: Floats, limit: int) -> Ints:
    """Label the classes that end at a valley, each grown from the densest row that is left."""
    labels, lengths = np.full(len(points), NO_CLASS), np.vecdot(points, points)
    sparseness = Neighbours.among(points).sparseness
    untried, misses = np.ones(len(points), bool), 0
    while misses < TRIES and labels.max() + 1 < limit and untried.any():
        left = np.flatnonzero(untried)
        around = squared_distances(points, points[left[[sparseness[left].argmin()]]], lengths)[:, 0]
        members = _grow(points, lengths, nearest(around, LEAST_ROWS), labels != NO_CLASS)
        if members is None:
            misses += 1
            untried[left[nearest(around[left], len(left) / TRIES)]] = False
        else:
            misses = 0
            labels[members] = labels.max() + 1
            untried[members] = untried[left[around[left].argmin()]] = False
    return labels


def _grow(points: Floats, lengths: Floats, members: Ints, taken: Mask) -> Ints | None:
    """The rows before the first valley around `members`. The centre follows the ball as it grows."""
    size = LEAST_ROWS
    while size < len(points) and taken[members].mean() <= SHARED:
        distances = _distances_from_mean(points, lengths, members)
        valley = first_valley(logarithms(np.sort(distances)), size)
        if valley and valley.inside <= 2 * size:
            distances = _distances_from_mean(points, lengths, nearest(distances, valley.inside))
            if confirmed := first_valley(logarithms(np.sort(distances)), size, SIGNIFICANCE):
                members = nearest(distances, confirmed.inside)
                return members if taken[members].mean() <= SHARED else None
        size = size * 3 // 2
        members = nearest(distances, size)
    return None


def _distances_from_mean(points: Floats, lengths: Floats, members: Ints) -> Floats:
    """A member is measured from the mean of the others, or every small set would seem to end at a valley."""
    distances = np.sqrt(squared_distances(points, points[members].mean(axis=0)[None], lengths)[:, 0])
    distances[members] *= len(members) / (len(members) - 1)
    return distances


def _split_at_valleys(points: Floats, labels: Ints, rng: np.random.Generator) -> Ints:
    """Split classes for as long as one has a valley along the line between its halves."""
    labels, label = labels.copy(), 0
    while label <= labels.max() < MOST_CLASSES - 1:
        members = np.flatnonzero(labels == label)
        beyond = _beyond_valley(points[members], rng)
        if beyond is None:
            label += 1
        else:
            labels[members[beyond]] = labels.max() + 1
    return labels


def _beyond_valley(rows: Floats, rng: np.random.Generator) -> Mask | None:
    """Half of the rows choose the line and the others look for the valley: noise alone would make one."""
    if len(rows) < 4 * LEAST_ROWS:
        return None
    halves = halve(rows[::2], rng)
    for line in (halves[0] - halves[-1], halves[-1] - halves[0]):
        along = rows @ line
        ordered = np.sort(along[1::2])
        if valley := first_valley(ordered, max(LEAST_ROWS, len(ordered) // 16), SIGNIFICANCE):
            beyond = along > ordered[valley.inside - 1 : valley.inside + 1].mean()
            empty = valley.most - valley.fewest <= EMPTY * min(valley.inside, len(ordered) - valley.inside)
            if empty or Classes.of(rows, beyond.astype(int)).separations.min() >= SPLIT_SEPARATION:
                return beyond
    return None


def _fewer(points: Floats, classes: Classes, count: int | None) -> Classes:
    """Drop the weakest classes down to the count, or with no count, those that are too small."""
    least = 0 if count else LEAST_SHARE * classes.sizes.sum()
    while len(classes.centres) > (count or MOST_CLASSES) or classes.sizes.min() < least:
        classes = classes.without(
            points, int(np.where(classes.sizes < least, -1, classes.strengths).argmin())
        )
    return classes


def _with_one_more(points: Floats, classes: Classes, keep: int, rng: np.random.Generator) -> Classes:
    """Halve a class, or peel a ball from the rows in no class: whichever leaves the best weakest class."""
    options = [
        [np.delete(classes.centres, label, axis=0), halve(points[classes.labels == label], rng)]
        for label in np.argsort(-classes.sizes * classes.variances)[:TRIES]
    ]
    left = points[classes.labels == NO_CLASS]
    if len(left):
        sizes = {2 * LEAST_ROWS, max(int(keep - classes.sizes.sum()) // 2, 2 * LEAST_ROWS)}
        options += [[classes.centres, search_forest(left, size, rng)[:1]] for size in sorted(sizes)]
    refined = [Classes.around(points, np.concatenate(centres), keep) for centres in options]
    return max(refined, key=lambda option: (len(option.centres), option.strengths.min()))
