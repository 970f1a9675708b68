"""Wrong labels and strays, against planted truth."""

import pickle

import numpy as np
import pytest

import beam_meb as meb
from tests import models
from tests.planted import fit_with_warnings, labelled

pytestmark = pytest.mark.filterwarnings("error::beam_meb.DataWarning")


def flagged(X, y, **settings):
    return meb.fit(X, labels=y, **settings).score(X, labels=y) > 1


def f1(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


@pytest.mark.parametrize("rate", [0, 0.03, 0.3])
@pytest.mark.parametrize(("dimensions", "count"), [(8, 2), (24, 10), (64, 60)])
def test_wrong_labels_are_found_with_no_rate(dimensions, count, rate):
    X, y, truth = labelled(2000, dimensions, count, wrong=rate)
    model = meb.fit(X, labels=y)
    found = model.score(X, labels=y) > 1
    assert (found != (y != truth)).mean() <= 0.003
    assert model.gamma == pytest.approx(found.mean())
    assert set(model.classify(X, labels=y).tolist()) <= {0, -1}


def test_changes_to_one_similar_label_are_found_where_the_classes_overlap():
    X, _, truth = labelled(4000, 6, 8, spread=0.45)
    wrong = (truth < 3) & (np.arange(4000) % 4 == 0)  # so the noise is uneven too
    means = np.array([X[truth == label].mean(axis=0) for label in range(8)])
    similar = np.linalg.norm(means[:, None] - means, axis=2).argsort(axis=1)[:, 1]
    assert f1(flagged(X, np.where(wrong, similar[truth], truth)), wrong) >= 0.9


def test_a_label_with_several_modes_gets_several_balls():
    X, y, truth = labelled(3000, 16, 24, wrong=0.1)
    assert f1(flagged(X, y % 3), y % 3 != truth % 3) >= 0.99


def test_labels_with_few_rows_are_kept_and_checked():
    X, y, truth = labelled(3000, 32, 40, wrong=0)
    rare = (truth < 30) & (np.arange(3000) > 200)
    X, y = X[~rare], y[~rare]
    y[(y >= 30).nonzero()[0][:20]] = np.arange(20) % 10 + 30
    assert (flagged(X, y) != (y != truth[~rare])).sum() <= 1


def test_a_given_gamma_is_one_cut_over_all_labels():
    X, y, truth = labelled(2000, 16, 5, wrong=0.1)
    model = meb.fit(X, labels=y, gamma=0.05)
    found = model.score(X, labels=y) > 1
    assert (found.sum(), (y != truth)[found].all()) == (100, True)
    assert (model.with_gamma(0.2).score(X, labels=y) > 1).mean() == pytest.approx(0.2, abs=0.002)


@pytest.mark.parametrize("search", ["pruned", meb.PrunedSearch(300), meb.PrunedSearch(300, layers=1)])
def test_sorting_by_label_changes_nothing(search):
    X, y, truth = labelled(5000, 16, 12, wrong=0.1, strays=0.02)
    order = np.argsort(y, kind="stable")
    scores = [
        meb.fit(X[rows], labels=y[rows], search=search).score(X, labels=y) for rows in (order, slice(None))
    ]
    np.testing.assert_allclose(*scores, rtol=1e-6)
    assert f1(scores[0] > 1, y != truth) >= 0.98


def test_many_labels_with_a_small_sample_of_each():
    X, y, truth = labelled(20_000, 24, 800, wrong=0.1, spread=0.25)
    assert f1(flagged(X, y, search=meb.PrunedSearch(500)), y != truth) >= 0.98


def test_an_unlabelled_row_is_flagged_only_as_a_stray():
    X, y, truth = labelled(2000, 32, 10, wrong=0.1, strays=0.03)
    labels = [None if row % 3 == 0 else int(label) for row, label in enumerate(y)]
    model = meb.fit(X, labels=labels)
    assert ((model.score(X, labels=labels) > 1)[::3] == (truth < 0)[::3]).all()
    assert ((model.score(X) > 1) == (truth < 0)).all()


def test_a_single_label_is_fitted_as_none_would_be():
    X, _, truth = labelled(500, 32, 1, strays=0.05, spread=0.2)
    with pytest.warns(meb.DataWarning, match="fewer than two labels"):
        assert (flagged(X, ["cat"] * 500) == (truth < 0)).all()


def test_two_names_for_one_class_are_reported():
    X, y, _ = labelled(2000, 32, 6)
    y = np.where((y == 0) & (np.arange(2000) % 2 == 0), 6, y)
    with pytest.warns(meb.DataWarning, match="may be one class: '0' and '6'\\.$"):
        assert flagged(X, y).mean() <= 0.02


@pytest.mark.parametrize("rows", [2, 3, 12])
def test_a_few_equal_rows_can_be_fitted(rows):
    with pytest.warns(meb.DataWarning) if rows == 12 else np.errstate():
        model = meb.fit(np.ones((rows, 3)), labels=np.arange(rows) % 2, gamma=0.5 if rows == 12 else "auto")
    assert (model.score(np.ones((rows, 3)), labels=np.arange(rows) % 2) <= 1).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"group_by": [0] * 40}, "Give one"),
        ({"classes": 2}, "leave out classes"),
        ({"search": "full"}, "pruned"),
    ],
)
def test_settings_that_cannot_go_with_labels(settings, message):
    with pytest.raises(meb.InputError, match=message):
        meb.fit(models.X, labels=np.arange(40) % 2, **settings)


def test_too_many_labels_and_unknown_ones_are_named():
    with pytest.raises(meb.InputError, match="more than 10,000 labels"):
        meb.fit(np.zeros((10_001, 2)), labels=np.arange(10_001))
    with pytest.raises(meb.InputError, match="label '7' was not in the fit"):
        models.fitted("labels").score(models.X[:1], labels=[7])
    with pytest.raises(meb.InputError, match="without labels"):
        models.fitted("one ball").score(models.X[:1], labels=[0])


def test_labels_that_lie_very_far_apart_give_a_model_that_loads():
    X, y, truth = labelled(1200, 2, 2, wrong=0.1, spread=0.001)
    model = pickle.loads(pickle.dumps(meb.fit(X, labels=y)))
    assert ((model.score(X, labels=y) > 1) >= (y != truth)).all()


def test_the_order_of_equal_vectors_with_different_labels_changes_nothing():
    X, y, _ = labelled(1200, 8, 5, wrong=0.2)
    X, search = X[np.arange(1200) % 40], meb.PrunedSearch(60)
    scores = [
        fit_with_warnings(X[::step], labels=y[::step], search=search)[0].score(X, labels=y)
        for step in (1, -1)
    ]
    np.testing.assert_allclose(*scores, rtol=1e-6)
