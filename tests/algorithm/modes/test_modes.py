"""The default model on data with many modes, against planted truth."""

import pickle

import numpy as np
import pytest

import beam_meb as meb
from beam_meb.algorithm.modes.balls import FARTHEST_RATIO, Modes
from tests.planted import dicts, fit_with_warnings, ids, planted, run, topics

pytestmark = pytest.mark.filterwarnings("error::beam_meb.DataWarning")


def modes(model):
    return model.fitted.groups[None].modes


def found_and_lost(model, X, junk):
    flagged = model.score(X) > 1
    return flagged[junk].mean() if junk.any() else 1.0, flagged[~junk].mean()


@pytest.mark.parametrize("far", [1, 1e5])
def test_the_distance_is_the_weighted_mean_over_the_nearest_centres(far):
    rng = np.random.default_rng(0)
    centres = (rng.normal(size=(40, 5)) + far * rng.integers(2, size=(40, 1))).astype(np.float32)
    weights, offsets = rng.choice([0.2, 0.6, 1.0], 40), rng.uniform(size=40)
    points = centres[rng.integers(40, size=300)] + rng.normal(size=(300, 5))
    expected = []
    for point in points:
        squared = ((point - centres) ** 2).sum(axis=1) + offsets
        nearest = np.argsort(squared)[:3]
        shares = np.diff([0, *np.minimum(np.cumsum(weights[nearest[:2]]), 1), 1])
        expected.append(shares @ np.minimum(squared[nearest], FARTHEST_RATIO * squared.min()))
    np.testing.assert_allclose(Modes(centres, weights, offsets, 1.0).distances(points) ** 2, expected)


@pytest.mark.parametrize("gamma", [0, 0.03, 0.25])
@pytest.mark.parametrize(("dimensions", "count", "spread"), [(48, 60, 0.4), (12, 20, 0.15)])
def test_junk_between_topics_is_found_with_no_settings(dimensions, count, spread, gamma):
    X, junk = topics(2500, dimensions, count, gamma, spread)
    model = meb.fit(X)
    found, lost = found_and_lost(model, X, junk)
    assert found >= 0.95
    assert lost <= 0.01
    assert model.gamma == pytest.approx((model.score(X) > 1).mean())
    assert set(model.classify(X).tolist()) <= {0, -1}


def test_a_given_gamma_is_met_exactly_and_one_ellipsoid_stays_available():
    X, junk = topics(2500, 48, 60, 0.04)
    model, ellipsoid = meb.fit(X, gamma=0.04), meb.fit(X, gamma=0.04, shape="ellipsoid")
    assert ((model.score(X) > 1) == junk).all()
    assert modes(ellipsoid) is None
    assert found_and_lost(ellipsoid, X, junk)[0] < 0.9
    assert (model.with_gamma(0.1).score(X) > 1).mean() == pytest.approx(0.1, abs=0.002)


def test_one_class_keeps_one_ellipsoid():
    assert modes(meb.fit(planted(2000, 48)[0])) is None


def test_loose_topics_beside_tight_ones_are_kept():
    X, junk = topics(2500, 96, 30, 0.03, spread=np.resize([0.2, 0.2, 0.45], 30))
    with pytest.warns(meb.DataWarning, match="33%. lie farther out than the rest, but resemble each other"):
        assert found_and_lost(meb.fit(X), X, junk) == (1, 0)


@pytest.mark.parametrize("gamma", ["auto", 0.03])
@pytest.mark.parametrize("kind", ["noise", "boilerplate", "blank"])
def test_junk_that_resembles_itself_earns_no_ball(kind, gamma):
    X, junk = topics(2500, 48, 40, 0.03, spread=0.4)
    rng, size = np.random.default_rng(1), (junk.sum(), 48)
    like = {"noise": 2 + rng.normal(0, 0.4, size), "boilerplate": X[junk][0] + rng.normal(0, 0.05, size)}
    X[junk] = like.get(kind, 0)
    X /= np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1e-9) if kind != "noise" else 1
    model, said = fit_with_warnings(X, gamma=gamma)
    assert ("75 row(s) are all zeros" in said) == (kind == "blank")
    assert ("most of them are one cluster" in said) == (gamma == "auto")
    assert found_and_lost(model, X, junk) == pytest.approx((1, 0), abs=0.002)


def test_the_layers_give_balls_to_topics_that_the_sample_missed():
    X, junk = topics(20_000, 32, 200, 0.03, spread=0.25)
    refined, sampled = (meb.fit(X, gamma=0.03, search=meb.PrunedSearch(1200, layers)) for layers in (2, 1))
    assert found_and_lost(refined, X, junk)[0] >= 0.98 > found_and_lost(sampled, X, junk)[0]


def test_order_and_workers_change_no_verdict():
    X, _ = topics(1500, 16, 12, 0.02, spread=0.2)
    settings = {"gamma": 0.1, "search": meb.PrunedSearch(sample_size=600)}
    model = meb.fit(X, **settings)
    assert modes(model)
    result = run(dicts(X)[::-1], lambda rows: rows | meb.FilterOutliers("v", **settings), workers=2)
    assert ids(result["outliers"]) == np.flatnonzero(model.score(X) > 1).tolist()
    assert len(result["outliers"]) == 150


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_and_a_wild_row_change_nothing(unit):
    X, junk = topics(1500, 16, 12, 0.02, spread=0.2)
    X = X.astype(np.float64) * unit
    X[junk.argmax()] = 1e300
    assert found_and_lost(fit_with_warnings(X)[0], X, junk) == (1, 0)


def test_a_repeated_row_is_junk_only_if_it_is_unusual_too():
    X, _ = topics(3000, 48, 40, spread=np.linspace(0.3, 0.5, 40))
    order = np.argsort(meb.fit(X).score(X))
    noise = np.random.default_rng(1).normal(0, 0.01, (2, 60, 48))
    X = np.concatenate([X, X[order[1500]] + noise[0], X[order[-15]] + noise[1]])
    flagged = pickle.loads(pickle.dumps(fit_with_warnings(X)[0])).score(X) > 1
    assert (flagged[:3060].mean() < 0.005, flagged[3060:].all()) == (True, True)


def test_a_large_cluster_far_from_the_topics_is_kept_with_a_warning():
    X, apart = topics(2500, 48, 40, 0.15, spread=0.4)
    X[apart] = np.random.default_rng(1).normal(3, 0.4, (apart.sum(), 48))
    with pytest.warns(meb.DataWarning, match="1[45]%. form a cluster apart"):
        assert (meb.fit(X).score(X) > 1).mean() < 0.005
    assert (meb.fit(X, gamma=0.15).score(X) > 1)[apart].all()
