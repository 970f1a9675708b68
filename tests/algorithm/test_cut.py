"""The one cut, on scores whose distribution is known."""

import numpy as np
import pytest

from beam_meb.algorithm.cut import Fence, find_cut


def scores(*parts, seed=0):
    """Log-normal scores. Each part is its rows, and its mean and spread in units of 0.1."""
    rng = np.random.default_rng(seed)
    return np.exp(0.1 * np.concatenate([rng.normal(mean, spread, rows) for rows, mean, spread in parts]))


@pytest.mark.parametrize("rows", [1, 2, 3, 5, 9, 12, 20, 50, 300, 8000])
def test_a_normal_tail_is_kept(rows):
    samples = [scores((rows, 0, 1), seed=seed) for seed in range(20)]
    assert sum((each > find_cut(each, Fence()).score).sum() for each in samples) <= 1 + rows / 1000


def test_without_a_valley_the_cut_is_three_spreads_above_the_median():
    values = scores((8000, 0, 1), (400, 0, 4))
    assert np.log(find_cut(values, Fence()).score) / 0.1 == pytest.approx(3.45, abs=0.25)
    assert not find_cut(values, Fence()).separated


@pytest.mark.parametrize(("rows", "outliers"), [(2000, 1), (2000, 100), (2000, 2000), (30, 15)])
def test_the_cut_falls_in_a_gap(rows, outliers):
    values = scores((rows, 0, 1), (outliers, 12, 1))
    cut = find_cut(values, Fence())
    assert ((values > cut.score).sum(), cut.separated) == (outliers, True)


def test_a_valley_draws_the_cut_from_the_fence():
    values = scores((3000, 0, 1), (2000, 5, 1))
    assert np.log(find_cut(values, Fence()).score) / 0.1 == pytest.approx(2.6, abs=0.4)


def test_far_junk_does_not_hide_nearer_junk():
    values = scores((4000, 0, 1), (120, 3.8, 0.7), (200, 8, 0.3))
    assert (values[4000:4120] > find_cut(values, Fence()).score).mean() > 0.6


def test_a_close_call_keeps_rows():
    cuts = [
        (values, find_cut(values, Fence()))
        for values in (scores((600, 0, 1), (200, mean, 1)) for mean in np.arange(3, 5, 0.1))
    ]
    close = [
        (values, cut)
        for values, cut in cuts
        if (values > cut.lowest).sum() > 100 > (values > cut.highest).sum()
    ]
    assert np.mean([(values > cut.score).sum() < 100 for values, cut in close]) >= 0.5
