"""Automatic gamma does no harm, and says what it saw."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_meb as meb
from tests.planted import command, dicts, fit_with_warnings, planted, read_summary, run, table, topics

pytestmark = pytest.mark.filterwarnings("error::beam_meb.DataWarning")


def flagged(X, **settings):
    return meb.fit(X, **settings).score(X) > 1


@pytest.mark.parametrize("share", [0.1, 0.3])
@pytest.mark.parametrize(("dimensions", "spread"), [(3, 1), (10, 0.3), (64, 1), (64, 2)])
def test_a_cluster_apart_is_kept_and_the_advice_removes_it(dimensions, spread, share):
    X, junk = planted(2000, dimensions, gamma=0.01)
    apart = ~junk & (np.arange(2000) < share * 2000)
    X[apart] = X[apart] * spread + 20
    model, said = fit_with_warnings(X)
    found = model.score(X) > 1
    assert found[~junk].mean() <= 0.005
    assert found[junk].mean() >= 0.5
    advice = float(re.search(r"form a cluster apart; they were kept.* gamma ([\d.]+)\.", said)[1])
    assert flagged(X, gamma=advice)[apart].mean() >= 0.95


@pytest.mark.parametrize("share", [0.2, 0.4, 0.6])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_flood_of_near_copies_costs_no_other_row(share, noise):
    X, junk = planted(2000, 32, gamma=0.02)
    copies = ~junk & (np.arange(2000) >= (1 - share) * 2000)
    X[copies] = X[(~junk).argmax()] + np.random.default_rng(1).normal(0, noise, (copies.sum(), 32))
    with pytest.warns(meb.DataWarning, match="near copies of one row"):
        assert (flagged(X) == junk).all()
    assert (flagged(X, gamma=0.02) == junk).all()


def test_inliers_amid_wild_outliers_are_no_flood():
    X, junk = planted(1000, 16, gamma=0.4)
    X[junk] = (X[junk] - 3) * 1e4
    assert (flagged(X) == junk).all()


@pytest.mark.parametrize("tail", ["lognormal", "exponential", "pareto"])
def test_the_tail_of_a_skewed_column_is_mostly_kept_and_junk_beside_it_ranks_high(tail):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 5))
    X[:, :2] = rng.pareto(3, (4000, 2)) if tail == "pareto" else getattr(rng, tail)(size=(4000, 2))
    X[:20, 3] += 12
    scores = fit_with_warnings(X, scale=True)[0].score(X)
    assert (scores[20:] > 1).mean() <= 0.015
    assert scores[:20].min() > np.quantile(scores[20:], 0.985)


def test_outliers_too_rare_for_the_sample_are_found():
    X, junk = planted(30_000, 8, gamma=0.0002)
    assert (flagged(X, search=meb.PrunedSearch(sample_size=500)) == junk).all()


def test_the_count_comes_from_all_rows_where_they_show_a_gap():
    X, junk = planted(30_000, 32, gamma=0.05)
    assert (flagged(X, search=meb.PrunedSearch(sample_size=1000)) == junk).all()


def test_groups_of_outliers_that_overlap_round_inliers_do_not_shape_the_ball():
    X = np.random.default_rng(0).normal(size=(6000, 100))
    X[:600, 0] += 7
    X[600:1200, 1] += 9
    assert flagged(X, gamma=0.2)[:1200].sum() >= flagged(X, gamma=0.2, shape="ball")[:1200].sum()


def test_ties_are_explained():
    X = np.repeat([1.0, -1.0], [37, 13])[:, None]
    with pytest.warns(meb.DataWarning, match="0 rows were flagged and not the 10 .* tie"):
        assert not flagged(X, gamma=0.2).any()


def test_unlike_units_are_noticed_unless_scale_is_set():
    X = np.random.default_rng(0).normal(size=(500, 3)) * [1, 1000, 1]
    with pytest.warns(meb.DataWarning, match="Feature 1 .* set scale"):
        meb.fit(X)
    for scale in (True, False):
        meb.fit(X, scale=scale)


def test_empty_rows_of_sparse_counts_are_not_taken_for_failed_embeddings():
    X = np.random.default_rng(0).poisson(0.2, (300, 20))
    assert not X.any(axis=1).all()
    assert not [warning for warning in meb.fit(X).fitted.warnings if "zeros" in warning]


def test_a_warning_reaches_the_command_the_model_and_a_pipeline(tmp_path, capsys):
    X = planted(300, 16, gamma=0)[0]
    X[:2] = 0
    pq.write_table(table(X, kind=pa.array(["a"] * 300)), tmp_path / "in.parquet")
    flags = ["--input", tmp_path / "in.parquet", "--output", tmp_path / "out", "--group_by", "kind"]
    assert command("filter", *flags) == 0
    (warning,) = read_summary(tmp_path / "out")["warnings"]
    assert warning.startswith("In group 'a': 2 row(s) are all zeros")
    assert capsys.readouterr().out.count(warning) == 1
    assert meb.Model.load(tmp_path / "out/model.avro").fitted.warnings == [warning]
    assert "are all zeros" in (tmp_path / "out/report.html").read_text()
    with pytest.warns(meb.DataWarning, match="are all zeros"):
        run(dicts(X), lambda rows: rows | meb.FitModel("v"))


@pytest.mark.parametrize(("rows", "shape"), [(150, "auto"), (1000, "ellipsoid")])
@pytest.mark.parametrize(("spread", "message"), [(1, "cluster apart"), (0, "copies of one row")])
def test_one_ellipsoid_keeps_a_cluster_or_a_flood_too(rows, shape, spread, message):
    X = planted(rows, 16, gamma=0)[0]
    X[: rows // 5] = X[: rows // 5] * spread + 20
    with pytest.warns(meb.DataWarning, match=message):
        assert not flagged(X, shape=shape).any()


@pytest.mark.parametrize("dimensions", [2, 32])
@pytest.mark.parametrize("rows", [2, 3, 4, 7, 10, 15, 30])
def test_tiny_groups_lose_hardly_a_row(rows, dimensions):
    X, groups = np.random.default_rng(0).normal(size=(40 * rows, dimensions)), np.arange(40 * rows) // rows
    assert (fit_with_warnings(X, group_by=groups)[0].score(X, groups) > 1).mean() <= 0.003


def test_groups_with_a_small_sample_lose_no_more():
    X, groups = np.random.default_rng(0).normal(size=(4000, 512)), np.arange(4000) // 200
    model = fit_with_warnings(X, group_by=groups, search=meb.PrunedSearch(32))[0]
    assert (model.score(X, groups) > 1).mean() <= 0.003


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("count", "exponent", "spread"), [(40, 2, 0.5), (100, 1.5, 0.6), (150, 1, 0.7)])
def test_the_small_topics_of_a_long_tail_are_kept(count, exponent, spread, seed):
    rng, shares = np.random.default_rng(0), np.arange(1.0, count + 1) ** -exponent
    topic = np.repeat(range(count), np.maximum((3000 * shares / shares.sum()).astype(int), 8))
    X = rng.normal(size=(count, 64))[topic] + spread * rng.normal(size=(len(topic), 64))
    assert (fit_with_warnings(X, seed=seed)[0].score(X) > 1).mean() <= 0.01


@pytest.mark.parametrize("huge", [1e6, 1e30, -1e300])
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("whole_row", [False, True])
def test_one_huge_value_costs_no_more_than_a_normal_tail(huge, scale, whole_row):
    X = topics(2000, 32, 10, spread=0.4)[0].astype(np.float64)
    X[7] = abs(huge) * X[7] if whole_row else np.where(np.arange(32) == 3, huge, X[7])
    found = fit_with_warnings(X, scale=scale)[0].score(X) > 1
    assert found[7]
    assert found.sum() <= 1 + 0.001 * len(X)


@pytest.mark.parametrize("gamma", ["auto", 0.02])
@pytest.mark.parametrize(("filler", "share"), [(-999, 0.3), (9999, 0.01), (-999, 0.8), (1e20, 0.1)])
def test_a_filler_is_named_with_its_column(filler, share, gamma):
    X = np.random.default_rng(0).normal(20, 5, size=(2000, 3)).round(1)
    X[: int(share * 2000), 1] = filler
    said = fit_with_warnings(pa.table(dict(zip(["a", "wind", "c"], X.T, strict=True))), gamma=gamma)[1]
    assert f"{filler:g} in {share:.1%} of column 'wind'." in said


def test_flags_codes_and_the_zeros_of_a_count_are_no_fillers():
    rng = np.random.default_rng(0)
    columns = [
        rng.random(2000) < 0.05,
        rng.choice([1, 2, 3, 99], 2000),
        rng.poisson(3, 2000),
        rng.normal(size=2000),
    ]
    zero_inflated = (rng.random(2000) < 0.5) * rng.lognormal(3, 1, 2000)
    assert "missing" not in fit_with_warnings(np.column_stack([*columns, zero_inflated]), scale=True)[1]


@pytest.mark.parametrize("classes", [1, "auto"])
def test_repeats_are_counted_once_and_reported(classes):
    X, junk = topics(2000, 48, 5, 0.03, spread=0.4)
    repeated = np.concatenate([X, np.repeat(X[~junk][:20], 50, axis=0)])
    model, said = fit_with_warnings(repeated, classes=classes)
    assert "About 1,000 rows (33%) repeat other rows" in said
    assert ((model.score(X) > 1) != junk).sum() <= 3


def test_a_flagged_cluster_is_named_as_one():
    X, other = topics(2000, 64, 20, 0.04, spread=0.5)
    X[other] = np.random.default_rng(1).normal(2, 0.5, (other.sum(), 64))
    model, said = fit_with_warnings(X)
    assert (model.score(X)[other] > 1).mean() > 0.9
    assert "one cluster. That may be junk of one kind, or a small topic or another language" in said


def test_a_close_call_is_named_and_is_not_clear():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 64))
    fits = [fit_with_warnings(np.r_[X[:750], X[750:] * ratio]) for ratio in np.arange(1.3, 1.55, 0.025)]
    close = [model.fitted.gamma for model, said in fits if "close call" in said]
    assert close
    assert not any(gamma.clear for gamma in close)
    assert fits[-1][0].gamma == pytest.approx(0.25, abs=0.02)


def test_without_a_valley_no_more_than_a_cluster_of_junk_is_flagged():
    rng = np.random.default_rng(0)
    X = (
        rng.normal(size=(4000, 256))
        * np.exp(np.where(np.arange(4000) < 600, rng.exponential(0.6, 4000), 0))[:, None]
    )
    model = fit_with_warnings(X, shape="ellipsoid")[0]
    assert model.gamma == pytest.approx(0.06, abs=0.001)
    assert not model.fitted.gamma.clear


def test_the_command_says_that_junk_may_blend_in_when_it_flags_nothing(tmp_path, capsys):
    pq.write_table(table(topics(600, 64, 6)[0]), tmp_path / "in.parquet")
    assert command("filter", "--input", tmp_path / "in.parquet", "--output", tmp_path / "out") == 0
    for text in (capsys.readouterr().out, (tmp_path / "out/report.html").read_text()):
        assert "nothing was flagged. Junk may still blend in with the good rows. To find out, judge" in text


def test_tight_templates_in_a_corpus_do_not_become_its_only_classes():
    X, rng = topics(2000, 64, 300, spread=1)[0], np.random.default_rng(1)
    X[:300] = X[np.arange(300) % 2] + rng.normal(0, 0.7, (300, 64))
    assert (fit_with_warnings(X, classes="auto")[0].score(X) > 1).mean() <= 0.01
    assert "(85%) were flagged, which is most of them" in fit_with_warnings(X, classes=2)[1]
