"""Fit one class to a sample: the ellipsoid, and the small balls beside it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm import notes
from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.clustered import cluster_apart, is_data, span
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.cut import Fence, find_cut
from beam_meb.algorithm.modes.fit import ModeFit, Plan
from beam_meb.algorithm.modes.remoteness import Boundary
from beam_meb.algorithm.modes.weight import ball_weight
from beam_meb.algorithm.robust.covariance import CovarianceEstimator
from beam_meb.algorithm.robust.support import SupportSearch, single_search


class OneClass(NamedTuple):
    ellipsoid: Ball
    modes: ModeFit | None  # None where the small balls have no weight
    notes: tuple[str, ...]


def fit_one_class(
    sample: CountedSample,
    points: Floats,
    rows: float,
    gamma: float | None,
    max_rank: int,
    most_balls: int,
    rng: np.random.Generator,
) -> OneClass:
    """`points` are those of the `sample` that count in the fit, and stand for so many `rows`."""
    estimator = CovarianceEstimator.for_sample(points[: c.SEARCH_ROWS], max_rank)
    search = single_search(points, gamma, estimator, rng)
    if gamma is not None and not most_balls:  # One ellipsoid must then tell all modes from the outliers.
        return OneClass(replace(search, start_rank=max_rank).ball((1 - gamma) * len(points)), None, ())
    outliers, said = _plain_outliers(search, sample, rng) if gamma is None else (gamma, ())
    # Any cluster that may be junk is left out.
    ellipsoid = search.ball((1 - max(outliers, c.LARGEST_JUNK)) * len(points))
    if not most_balls:
        return OneClass(ellipsoid, None, said)
    weight = ball_weight(points[ellipsoid.distances(points) <= ellipsoid.radius], outliers, rng)
    if not weight:
        return OneClass(ellipsoid, None, said)
    plan = Plan(outliers, weight, most_balls, sample.pole, sample.is_table)
    boundary = Boundary.around(points, ellipsoid, estimator)
    return OneClass(ellipsoid, ModeFit.of(plan, boundary, points, rows), said)


def _plain_outliers(
    search: SupportSearch, sample: CountedSample, rng: np.random.Generator
) -> tuple[float, tuple[str, ...]]:
    """The share of the rows that plainly lie outside the dense majority, which the fit must not learn."""
    core = search.core()
    distances = core.distances(sample.points)
    cut = find_cut(distances[sample.is_original], Fence())
    beyond = distances > cut.score
    if not cut.separated or sample.share(beyond) <= c.LARGEST_JUNK:
        return 0.0, ()
    if is_data(sample, beyond):
        apart = cluster_apart(sample, beyond)
        return 0.0, (notes.cluster_apart(apart, sample.rows),) if apart else ()
    # An ellipsoid around some topics finds a valley before the other topics too.
    has_modes = min(ball_weight(sample.points[~beyond], 0, rng) / c.BALL_WEIGHTS[1], 1)
    doubt = has_modes * np.interp(span(sample, beyond), c.CLASS_SPANS, (0, 1))
    return float(np.mean(core.distances(search.points) > cut.score) * (1 - doubt)), ()
