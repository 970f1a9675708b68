"""Fit a ball to each of several classes in a sample: the starting point of the full-data layers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.cut import Cut, Fence, find_cut
from beam_meb.algorithm.distances import Distances
from beam_meb.algorithm.robust.covariance import CovarianceEstimator
from beam_meb.algorithm.robust.support import SupportSearch, class_searches, single_search
from beam_meb.algorithm.tree.peeling import find_classes
from beam_meb.settings.choices import ClassChoice

LEAST_FRACTION = 1e-3  # keeps the radius of a class of equal rows positive
BALANCING_STEPS = 2


def fit_balls(
    points: Floats,
    *,
    gamma: float | None,
    classes: ClassChoice,
    max_rank: int,
    rng: np.random.Generator,
) -> tuple[list[Ball], Cut | None]:
    """Fit balls, largest class first, to a sample.

    `points` (n, dimensions) are in random order and centred on their median. Without a gamma, each class
    keeps the rows up to its own cut, and the cut of all their scores is returned too. A tuple of `classes`
    holds their shares of the inliers. There are fewer balls than asked for if the rows are too few or alike.
    """
    searches = _searches(
        points, gamma, classes, CovarianceEstimator.for_sample(points[: c.SEARCH_ROWS], max_rank), rng
    )
    if len(searches) == 1:
        return [searches[0].ball((1 - (c.LARGEST_JUNK if gamma is None else gamma)) * len(points))], None
    counts, separated = (
        _kept_by_cuts(searches) if gamma is None else ([round((1 - gamma) * len(points))], False)
    )
    keep = max(counts[0], 1)
    if gamma is None and classes == "auto" and keep < c.MAJORITY * len(points):
        # These are only the tightest parts of the data, such as a corpus's templates.
        return fit_balls(points, gamma=None, classes=1, max_rank=max_rank, rng=rng)
    # A sample's excess of outliers may all fall on one small class, whose shape would then learn them.
    expected = sum(search.expected for search in searches)
    balls = [search.ball(search.short_of_valley(keep * search.expected / expected)) for search in searches]
    balls = _balanced(balls, points, keep)
    if gamma is not None:
        return balls, None
    scores = np.sort(np.sqrt(Distances(balls).measure(points)[0][0]))
    between = (scores + np.append(scores[1:], 2 * scores[-1] or 1.0)) / 2
    score, lowest, highest = between[np.maximum(counts, 1) - 1].tolist()
    return balls, Cut(score, lowest, highest, separated)


def _kept_by_cuts(searches: Sequence[SupportSearch]) -> tuple[list[int], bool]:
    """The rows within the classes' cuts, their lowest and their highest; and whether any is in a valley."""
    counts, separated = np.zeros(3, np.int64), False
    for search in searches:
        distances = search.core().distances(search.points)
        if valley := search.valley(distances):
            counts, separated = counts + valley, True
        else:
            cut = find_cut(distances, Fence(least=search.least))
            counts += np.searchsorted(np.sort(distances), cut[:3], side="right")
    return counts.tolist(), separated


def _searches(
    points: Floats,
    gamma: float | None,
    classes: ClassChoice,
    estimator: CovarianceEstimator,
    rng: np.random.Generator,
) -> list[SupportSearch]:
    """One search for each class."""
    if classes not in (1, (1.0,)):
        subsample = points[: c.SEARCH_ROWS]
        keep = None if gamma is None else max(round((1 - gamma) * len(subsample)), 1)
        found = find_classes(subsample, keep, None if classes == "auto" else classes, rng)
        if len(found.centres) > 1:
            # A search sees only the rows nearest its centre. Told to keep more, it would keep outliers.
            return class_searches(
                points, found.centres, found.nearest_sizes(subsample) / len(subsample), estimator
            )
    return [single_search(points, gamma, estimator, rng)]


def _balanced(balls: Sequence[Ball], points: Floats, keep: int) -> list[Ball]:
    """Set each radius the same share of the way from its class to the outliers, so that `keep` are inside.

    The classes' shares follow from this; equal radii would starve a loose class, and radii in proportion
    to the spreads would cut into a tight one.
    """
    distances = np.stack([ball.distances(points) for ball in balls], axis=1)
    radii = np.array([ball.radius for ball in balls])
    for _ in range(BALANCING_STEPS):
        scores = distances / radii
        inside = scores.min(axis=1) <= 1
        own = (scores.argmin(axis=1) == np.arange(len(balls))[:, None]) & inside
        near = np.array([np.median(distances[rows, k]) if rows.any() else 0 for k, rows in enumerate(own)])
        margins = _margins(distances[~inside], near, radii)
        fraction = np.partition(((distances - near) / margins).min(axis=1), keep - 1)[keep - 1]
        radii = near + max(fraction, LEAST_FRACTION) * margins
    scores = distances / radii
    sizes = np.bincount(scores.argmin(axis=1)[np.argsort(scores.min(axis=1))[:keep]], minlength=len(balls))
    return [replace(balls[k], radius=float(radii[k])) for k in np.argsort(-sizes, kind="stable")]


def _margins(outliers: Floats, near: Floats, radii: Floats) -> Floats:
    """From each class's median distance to the outliers near it; `outliers` is (rows, balls) distances."""
    least = c.MIN_MARGIN * radii
    if len(outliers) < c.MIN_OUTLIERS:
        return np.maximum(radii - near, least)
    margins = np.maximum(np.quantile(outliers, c.NEAR_OUTLIERS, axis=0) - near, least)
    return np.asarray(np.minimum(margins, np.maximum(c.MARGIN_RATIO * margins.min(), radii - near)))
