"""Each rule of the blend, on the smallest data that needs it."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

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
