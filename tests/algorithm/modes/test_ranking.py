"""Each rule of the blend, on the smallest data that needs it."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from beam_meb.algorithm.ball import Ball, Shape
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.modes.fit import ModeFit, Plan
from beam_meb.algorithm.modes.remoteness import Boundary
from beam_meb.algorithm.modes.weight import ball_weight
from tests.planted import fit_with_warnings, topics


def scores(X, **settings):
    return fit_with_warnings(X, **settings)[0].score(X)


def stretched(rng, rows, dimensions):
    return rng.normal(size=(rows, dimensions)) * np.arange(1, dimensions + 1) ** -0.7


@pytest.mark.parametrize("seed", range(3))
def test_a_dense_cluster_off_the_long_directions_earns_none_of_its_own(seed):
    rng = np.random.default_rng(0)
    X = stretched(rng, 2000, 200)
    X[:80] *= 0.4
    X[:80, 100:] += 0.12
    assert roc_auc_score(np.arange(2000) < 80, scores(X, shape="ellipsoid", seed=seed)) > 0.98


def test_the_looser_topics_of_a_corpus_are_not_taken_for_scattered_junk():
    rng = np.random.default_rng(0)
    topic = np.where(rng.random(3000) < 0.6, rng.integers(3, size=3000), rng.integers(3, 40, 3000))
    spreads = np.where(topic < 3, 0.55, 0.9) * np.exp(rng.normal(0, 0.15, 3000))
    X = rng.normal(size=(40, 256))[topic] + spreads[:, None] * rng.normal(size=(3000, 256))
    assert (scores(X) > 1).mean() <= 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_topic_that_the_ellipsoid_leaves_out_is_kept(seed):
    assert (scores(topics(1500, 32, 20, spread=0.1, seed=seed)[0]) > 1).mean() <= 0.002


def test_many_outliers_in_few_dimensions_lower_the_weight_of_the_balls():
    few, many = (topics(1000, dimensions, 200, spread=0.3)[0].astype(float) for dimensions in (8, 256))
    weights = [[ball_weight(X, gamma, np.random.default_rng(0)) for gamma in (0, 0.5)] for X in (few, many)]
    (few_clean, few_crowded), (many_clean, many_crowded) = weights
    assert few_crowded < few_clean / 3
    assert many_crowded > 0.8 * many_clean


def offsets(is_table, outside):
    """Of 100 equal balls along a line, of which the middle one lies so many steps outside the ellipsoid."""
    centres, ones = np.arange(100, dtype=np.float32)[:, None] / 5, np.ones(100)
    ellipsoid, plan = Ball(np.zeros(1), Shape.round(1), 1.0), Plan(0, 0.5, 100, None, is_table)
    steps = outside * (np.arange(100) == 50)
    fit = ModeFit(plan, Boundary(ellipsoid, 1, 2), centres, 20 * ones, ones, steps, 1.0, 2.0)
    return fit.blended(ellipsoid, CountedSample(centres, ones, ones, None, True)).modes.offsets


def test_a_ball_that_is_unusual_but_not_remote_ranks_its_rows_higher():
    assert [offsets(False, steps)[50] for steps in (1, 1.5, 2)] == pytest.approx([0.6, 1.1, 1.6])


def test_in_a_table_a_ball_at_the_edge_ranks_its_rows_higher():
    assert offsets(True, 0)[0] > 1.3 * offsets(True, 0)[50]
