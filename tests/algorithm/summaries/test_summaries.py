"""Any split of the rows and any order of merging give one answer, and it is the right one."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_meb.algorithm import dataset_stats
from beam_meb.algorithm.block import Block
from beam_meb.algorithm.dataset_stats import DatasetStats, StatsAccumulator
from beam_meb.algorithm.search import begin
from beam_meb.algorithm.summaries.distinct_sample import DistinctSample, RepeatSketch, limit_for
from beam_meb.algorithm.summaries.histogram import Histogram
from beam_meb.algorithm.summaries.merging import merge, merge_by_key
from beam_meb.algorithm.summaries.sample import Sample, hash_repeats_apart, hash_rows
from beam_meb.algorithm.summaries.topk import Bracket, TopK
from beam_meb.algorithm.tree.layer import summarise
from beam_meb.settings.choices import Settings
from beam_meb.settings.searches import PrunedSearch

quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)


def split(count, rng):
    return np.split(
        rng.permutation(count), np.unique(rng.integers(1, max(count, 2), rng.integers(8))) % count
    )


def merged_anyhow(parts, rng):
    parts = list(parts)
    while len(parts) > 1:
        rng.shuffle(parts)
        take = rng.integers(2, len(parts) + 1)
        parts = [merge(parts[:take]), *parts[take:]]
    return parts[0]


def assert_same_tally(left, right):
    assert (left.shift, left.keys.tolist()) == (right.shift, right.keys.tolist())
    assert left.counts.tolist() == right.counts.tolist()


@quick
@given(seeds, st.integers(1, 200), st.integers(1, 60))
def test_a_sample_is_the_rows_with_the_smallest_hashes(seed, rows, capacity):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 3))
    parts = [Sample.of(X[part], hash_rows(X[part], 1, 0), capacity) for part in split(rows, rng)]
    sample = merged_anyhow(parts, rng)
    assert sample.seen == rows
    np.testing.assert_array_equal(sample.in_order(), X[np.argsort(hash_rows(X, 1, 0))[:capacity]])


@pytest.mark.parametrize("block_rows", [50, 1000, 20_000])
def test_a_sample_to_look_at_holds_a_repeated_vector_in_its_true_share(block_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 4))
    X[rng.random(len(X)) < 0.7] = 5
    parts = [
        Sample.of(part, hash_repeats_apart(part, 0, 0), 1000) for part in np.split(X, len(X) // block_rows)
    ]
    assert (merge(parts).rows == 5).all(axis=1).mean() == pytest.approx(0.7, abs=0.05)


@quick
@given(seeds, st.integers(1, 300), st.integers(1, 60), st.sampled_from([1, 10**6]))
def test_a_distinct_sample_has_the_lowest_hashes_with_their_exact_counts(seed, rows, capacity, told_rows):
    rng = np.random.default_rng(seed)
    X, limit = rng.geometric(0.4, size=(rows, 3)).astype(float), limit_for(capacity, told_rows)
    parts = [DistinctSample.of(X[p], hash_rows(X[p], 1, 0), capacity, limit=limit) for p in split(rows, rng)]
    sample, (distinct, counts) = merged_anyhow(parts, rng), np.unique(X, axis=0, return_counts=True)
    hashes = hash_rows(distinct, 1, 0)
    lowest, order = hashes.argsort()[: np.clip((hashes <= limit).sum(), 1, capacity)], sample.keys.argsort()
    assert (sample.rows[order].tolist(), sample.counts[order].tolist()) == (
        distinct[lowest].tolist(),
        counts[lowest].tolist(),
    )
    assert sample.distinct(0)[1].sum() == pytest.approx(rows)


@pytest.mark.parametrize("draw", range(1, 4))
def test_with_the_sketch_a_sample_holds_each_common_vector_in_its_true_share(draw):
    rng, shares = np.random.default_rng(0), [0.4, 0.1, 0.02]
    X, kind = rng.normal(size=(50_000, 4)), rng.choice(4, 50_000, p=[*shares, 0.48])
    X[kind < 3] = kind[kind < 3, None]
    (sketch := RepeatSketch.empty()).add(hash_rows(X, 0, 0))
    parts = [
        DistinctSample.of(part, hash_rows(part, 0, draw), 500, sketch.common().copies(part, 0))
        for part in np.split(X, 100)
    ]
    rows = merge(parts).uniform(0)
    assert [(rows == k).all(axis=1).mean() for k in range(3)] == pytest.approx(shares, abs=0.005)


def test_the_sketch_of_a_few_rows_is_small_to_send():
    (sketch := RepeatSketch.empty()).add(hash_rows(np.eye(3), 0, 0))
    sent = pickle.dumps(sketch)
    assert len(sent) < 1000
    np.testing.assert_array_equal(pickle.loads(sent).counters, sketch.counters)


def test_the_sketch_finds_nothing_common_among_distinct_rows():
    (sketch := RepeatSketch.empty()).add(hash_rows(np.random.default_rng(0).normal(size=(300_000, 2)), 0, 0))
    assert sketch.common() is None


def test_hashes_of_round_numbers_are_distinct_and_uniform_in_either_precision():
    X = np.array(np.unravel_index(np.arange(3**8), (3,) * 8), np.float32).T - 1
    hashes = hash_rows(X, 0, 0)
    np.testing.assert_array_equal(hashes, hash_rows(X.astype(np.float64), 0, 0))
    np.testing.assert_array_equal(hashes[:100], [hash_rows(row[None], 0, 0)[0] for row in X[:100]])
    assert np.abs(X[np.argsort(hashes)[:1000]].mean(axis=0)).max() < 0.1
    assert abs(np.corrcoef(hashes / 2.0**64, hash_rows(X, 0, 1) / 2.0**64)[0, 1]) < 0.05


@quick
@given(seeds, st.integers(1, 300), st.integers(1, 9), st.integers(1, 400))
def test_a_tally_is_bounded_and_its_bins_hold_what_they_say(seed, count, series, capacity):
    rng = np.random.default_rng(seed)
    values = np.exp(rng.normal(size=(series, count)) * 3).round(rng.integers(0, 9))
    histogram = merged_anyhow([Histogram.of(values[:, part], capacity) for part in split(count, rng)], rng)
    assert_same_tally(histogram, Histogram.of(values, capacity))
    assert len(histogram.keys) <= max(capacity, series)
    for number, low, high, rows in zip(*histogram.bins(), strict=True):
        assert ((values[number] >= low) & (values[number] <= high)).sum() == rows


@quick
@given(seeds, st.integers(2, 400), st.floats(0.01, 1))
def test_top_k_finds_the_distance_that_sorting_does(seed, rows, share):
    rng = np.random.default_rng(seed)
    squared, keep = rng.chisquare(3, (5, rows)), max(int(rows * share), 1)
    bracket = Bracket.from_sample(squared[:, : rng.integers(1, rows + 1)], keep, rows)
    top = merged_anyhow([TopK.of(squared[:, part], bracket, 10**6) for part in split(rows, rng)], rng)
    radii, ranked = top.radii(keep, bracket), np.sort(squared, axis=1)
    assert radii.found.all()
    np.testing.assert_allclose(radii.high, ranked[:, keep - 1], rtol=1e-12)
    np.testing.assert_allclose(radii.spread, ranked[:, :keep].mean(axis=1), rtol=1e-9)
    assert (squared[2] <= top.squared_radius(2, radii)).sum() == keep


def test_a_missed_bracket_is_known_and_still_bounds_the_answer():
    squared = np.tile(np.arange(1.0, 101), (3, 1))
    bracket = Bracket(np.array([10.0, 40, 70]), np.array([15.0, 50, 75]), np.array([20.0, 60, 80]))
    radii = TopK.of(squared, bracket, 1000).radii(50, bracket)
    assert radii.found.tolist() == [False, True, False]
    assert ((radii.low <= 50) & (radii.high >= 50)).all()


@quick
@given(seeds, st.integers(1, 3))
def test_a_layer_summary_does_not_depend_on_the_split(seed, classes):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 4)) + 8 * rng.integers(classes, size=(150, 1))
    chosen = Settings(gamma=0.1, classes=classes, search=PrunedSearch(sample_size=60, layers=3))
    accumulator = StatsAccumulator(chosen)
    accumulator.add(Block(X))
    row_counts, samples = accumulator.finish()
    found = DatasetStats.of(chosen, row_counts, named_columns=())
    layer = begin(found, None, samples[None, 4]).layer
    whole = summarise(layer, found, X)
    parts = merged_anyhow([summarise(layer, found, X[p]) for p in split(150, rng) if len(p)], rng)
    assert parts.rows == 150
    np.testing.assert_array_equal(parts.counts, whole.counts)
    np.testing.assert_allclose(parts.sums, whole.sums, atol=1e-9)
    np.testing.assert_array_equal(parts.sample.uniform(0), whole.sample.uniform(0))
    for left, right in zip(
        parts.top.radii(135, layer.bracket), whole.top.radii(135, layer.bracket), strict=True
    ):
        np.testing.assert_allclose(left, right, rtol=1e-9)


@quick
@given(seeds)
def test_groups_share_the_sample_budget_alike_on_any_workers(seed):
    rng = np.random.default_rng(seed)
    X, groups = rng.normal(size=(2000, 2)), rng.geometric(0.3, 2000) % 8
    chosen, keys = Settings(group_by="g"), tuple("abcdefgh")

    def samples(parts):
        results = []
        for part in parts:
            accumulator = StatsAccumulator(chosen)
            accumulator.add(Block(X[part], keys, groups[part]))
            results.append(accumulator.finish())
        size = DatasetStats.of(chosen, merge([row_counts for row_counts, _ in results]), ()).sample_size()
        return {k: s.cut(size).uniform(0).tolist() for k, s in merge_by_key([s for _, s in results]).items()}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dataset_stats, "ALL_SAMPLE_VALUES", 1600)
        whole = samples([np.arange(2000)])
        assert samples(split(2000, rng)) == whole
    assert 700 < sum(map(len, whole.values())) <= 800


def test_a_block_sends_only_its_share_of_a_layers_sample():
    X, chosen = np.random.default_rng(0).normal(size=(100_000, 2)), Settings(gamma=0.1)
    accumulator = StatsAccumulator(chosen)
    accumulator.add(Block(X))
    row_counts, samples = accumulator.finish()
    found = DatasetStats.of(chosen, row_counts, named_columns=())
    layer = begin(found, None, samples[None, 2]).layer
    parts = [summarise(layer, found, part).sample for part in np.split(X, 20)]
    assert sum(len(part.rows) for part in parts) < 1.2 * 8192
    sample = merge(parts)
    np.testing.assert_array_equal(sample.rows[sample.keys.argsort()], X[hash_rows(X, 0, 1).argsort()[:8192]])
