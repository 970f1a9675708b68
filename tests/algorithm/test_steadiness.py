"""The same rows get the same verdicts, whatever their order, their blocks or the seed."""

import numpy as np
import pytest

import beam_meb as meb
from beam_meb.algorithm.block import Block
from beam_meb.algorithm.fitted import fit_blocks
from beam_meb.algorithm.modes.search import Scores
from beam_meb.algorithm.summaries.histogram import Histogram
from beam_meb.algorithm.summaries.topk import Bracket, TopK
from beam_meb.settings.choices import Settings
from tests.planted import fit_with_warnings, planted, repeating, topics

SMALL = meb.PrunedSearch(sample_size=500)
SETTINGS = {
    "automatic": {},
    "given": {"gamma": 0.1},
    "one layer": {"search": meb.PrunedSearch(500, layers=1)},
    "three layers": {"search": meb.PrunedSearch(500, layers=3)},
    "ball": {"shape": "ball"},
    "classes": {"classes": "auto"},
    "groups": {"group_by": "key"},
    "labels": {"labels": "key"},
    "pca": {"pca": 0.9},
    "full search": {"search": meb.FullSearch(1, 1), "gamma": 0.1},
}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("kind", ["table", "topics"])
def test_order_and_blocks_change_no_score_where_rows_repeat(kind, name):
    X, settings = repeating(kind), Settings(**{"search": SMALL, **SETTINGS[name]})
    keys = (X[:, 0] > np.median(X[:, 0])).astype(int)
    given = {"groups" if settings.group_by else "labels": keys} if settings.key_column else {}

    def scores(order, blocks):
        parts = [
            Block(X[p], ("0", "1"), keys[p]) if given else Block(X[p]) for p in np.array_split(order, blocks)
        ]
        return meb.Model(fit_blocks(lambda: parts, settings, (), None), None).score(X, **given)

    whole, by_value = scores(np.arange(len(X)), 1), scores(np.lexsort(X.T), 37)
    np.testing.assert_allclose(by_value, whole, rtol=1e-6)
    np.testing.assert_array_equal(by_value > 1, whole > 1)


def overlapping_topics():
    """Seven topics of uneven rows, and 3% of junk just beyond their tail."""
    rng = np.random.default_rng(0)
    spreads = np.exp(rng.normal(0, 0.15, (2000, 1)))
    X = rng.normal(size=(7, 64))[rng.integers(7, size=2000)] + 0.6 * spreads * rng.normal(size=(2000, 64))
    X[:60] = 0.9 * spreads[:60] * rng.normal(size=(60, 64))
    return X


@pytest.mark.parametrize("X", [overlapping_topics(), repeating("table"), repeating("topics")], ids=range(3))
def test_the_seed_hardly_moves_the_count(X):
    counts = [(meb.fit(X, seed=seed, search=meb.PrunedSearch(2000)).score(X) > 1).sum() for seed in range(5)]
    assert min(counts) >= 25
    assert np.ptp(counts) <= max(0.005 * len(X), np.mean(counts) / 4)


def test_a_change_in_the_last_digits_changes_no_verdict():
    X = overlapping_topics()
    noisy = X + np.random.default_rng(1).normal(0, 1e-8, X.shape)
    assert ((meb.fit(X).score(X) > 1) != (meb.fit(noisy).score(noisy) > 1)).sum() <= 3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["one class", "topics"])
def test_a_common_vector_that_the_first_sample_missed_is_kept_and_named(kind, seed):
    X, junk = planted(20_000, 32, gamma=0.01) if kind == "one class" else topics(20_000, 32, 20, 0.01, 0.3)
    X[~junk & (np.arange(20_000) < 4000)] = X[junk][0] * 0.9
    model, said = fit_with_warnings(X, search=SMALL, seed=seed)
    assert (model.score(X) > 1)[~junk].mean() < 0.005
    assert "(20%) are copies or near copies of one row" in said


def test_rare_boilerplate_in_a_large_input_is_found():
    X, junk = topics(30_000, 48, 20, 0.01, spread=0.7)
    X[junk] = X[~junk][np.argsort(meb.fit(X[~junk][:3000]).score(X[~junk][:3000]))[-10]]
    assert (meb.fit(X, search=meb.PrunedSearch(1000)).score(X[junk]) > 1).all()


def test_a_bracket_that_misses_falls_back_on_all_the_scores():
    squared, bracket = (
        np.arange(1.0, 101)[None],
        Bracket(np.array([70.0]), np.array([75.0]), np.array([np.inf])),
    )
    top = Scores(TopK.of(squared, bracket, 100), Histogram.of(squared, 100)).around(50)
    assert top.squared_radius(0, top.radii(50, bracket)) == pytest.approx(50, rel=1e-5)


def test_copies_of_a_row_that_is_nearly_unusual_enough_are_a_close_call():
    X = topics(3000, 48, 40, spread=np.linspace(0.3, 0.5, 40))[0]
    row = X[np.argsort(meb.fit(X).score(X))[-200]]
    model, said = fit_with_warnings(np.r_[X, np.tile(row, (30, 1))])
    assert "close call" in said
    assert not model.fitted.gamma.clear
