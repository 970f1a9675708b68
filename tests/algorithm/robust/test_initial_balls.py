"""Shapes, automatic gamma and peeling, against planted truth."""

import warnings

import numpy as np
import pytest

import beam_meb as meb
from beam_meb.algorithm.robust.initial_balls import fit_balls
from beam_meb.algorithm.scaling import fit_scaling

pytestmark = pytest.mark.filterwarnings("error")
OUTLIER = -1


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fitted(points, gamma=None, classes=1, max_rank=64):
    return fit_balls(points, gamma=gamma, classes=classes, max_rank=max_rank, rng=np.random.default_rng(0))[0]


def estimated(points, **settings):
    with warnings.catch_warnings(action="ignore", category=meb.DataWarning):
        return meb.fit(points, **settings).fitted.gamma


def planted(rng, classes, outliers):
    """Shuffled, centred points and their true labels."""
    points = np.concatenate([*classes, outliers])
    truth = np.repeat([*range(len(classes)), OUTLIER], [*map(len, classes), len(outliers)])
    order = rng.permutation(len(points))
    return fit_scaling(points, per_feature=False).apply(points[order]), truth[order]


def blobs(rng, sizes, dimensions, outliers):
    """Classes of unequal spread, 30 apart on a line, amid outliers that come no nearer to one than 12."""
    centres = 30 * np.arange(len(sizes))[:, None] * np.ones(dimensions) / np.sqrt(dimensions)
    spreads = rng.uniform(1, 2, len(sizes)) / np.sqrt(dimensions)
    classes = [
        rng.normal(c, s, (size, dimensions)) for c, s, size in zip(centres, spreads, sizes, strict=True)
    ]
    pool = centres.mean(axis=0) + rng.uniform(-200, 200, (2 * outliers, dimensions)) / np.sqrt(dimensions)
    far = np.linalg.norm(pool[:, None] - centres, axis=2).min(axis=1) > 12
    return planted(rng, classes, pool[far][:outliers])


def verdicts(balls, points):
    scores = np.array([ball.distances(points) / ball.radius for ball in balls])
    return np.where(scores.min(axis=0) > 1 + 1e-9, OUTLIER, scores.argmin(axis=0))


@pytest.mark.parametrize("dimensions", [10, 200])
def test_the_shape_finds_outliers_that_a_round_ball_holds(rng, dimensions):
    plane = np.linalg.qr(rng.normal(size=(dimensions, 3))).Q.T
    noise = rng.normal(size=(1000, dimensions)) / np.sqrt(dimensions)
    along = rng.normal(0, 5, (1000, 3)) @ plane
    points, truth = planted(rng, [along[:900] + 0.2 * noise[:900]], along[900:] + 2 * noise[900:])
    assert np.mean(verdicts(fitted(points, 0.1), points) == truth) > 0.995
    assert np.mean(verdicts(fitted(points, 0.1, max_rank=0), points) == truth) < 0.9


@pytest.mark.parametrize("gamma", [0.1, 0.3])
@pytest.mark.parametrize("dimensions", [2, 20, 100])
def test_a_tight_cluster_of_outliers_does_not_earn_a_direction(rng, gamma, dimensions):
    count = round(1000 * gamma)
    cluster = rng.normal(1.2 + 5 / np.sqrt(dimensions), 0.2, (count, dimensions))
    points, truth = planted(rng, [rng.normal(size=(1000 - count, dimensions))], cluster)
    np.testing.assert_array_equal(verdicts(fitted(points, gamma), points), truth)


@pytest.mark.parametrize("max_rank", [0, 5])
def test_rank_is_capped(rng, max_rank):
    points = rng.normal(size=(1000, 40)) / np.arange(1, 41)
    assert fitted(points, 0.1, max_rank=max_rank)[0].shape.rank == max_rank


def test_round_noise_earns_no_directions(rng):
    assert fitted(rng.normal(size=(1000, 300)), 0.1)[0].shape.rank <= 1


CLEAN = {
    "gaussian": lambda rng, size: rng.normal(size=size),
    "uniform": lambda rng, size: rng.uniform(size=size),
    "stretched": lambda rng, size: rng.normal(size=size) / np.arange(1, size[1] + 1),
    "counts": lambda rng, size: rng.poisson(2, size).astype(float),
    "with a flag": lambda rng, size: np.c_[rng.normal(size=size), rng.random(size[0]) < 0.2],
}


@pytest.mark.parametrize("kind", CLEAN)
@pytest.mark.parametrize("size", [(60, 5), (200, 500), (1000, 3), (1000, 50)])
def test_automatic_gamma_leaves_clean_data_alone(rng, kind, size):
    rows = CLEAN[kind](rng, size)
    assert estimated(rows).value <= 0.005


@pytest.mark.parametrize("count", [2, 3, 8])
def test_automatic_gamma_does_not_take_a_whole_class_for_outliers(rng, count):
    assert estimated(blobs(rng, [150] * count, 20, outliers=0)[0]).value <= 0.005


@pytest.mark.parametrize("outliers", [2, 20, 200, 500])
@pytest.mark.parametrize("dimensions", [2, 100])
def test_automatic_gamma_counts_separated_outliers(rng, outliers, dimensions):
    estimate = estimated(blobs(rng, [1000 - outliers], dimensions, outliers)[0])
    assert estimate.value == pytest.approx(outliers / 1000, abs=0.002)
    assert (estimate.source, estimate.clear) == ("auto", True)


def test_the_interval_allows_for_sampling_only_where_there_was_any(rng):
    points, _ = blobs(rng, [9000], 20, outliers=1000)
    whole, sampled = (estimated(points, search=meb.PrunedSearch(size)) for size in (10_000, 1000))
    assert (whole.low, whole.value, whole.high, sampled.value) == (0.1, 0.1, 0.1, 0.1)
    assert sampled.low < 0.1 < sampled.high
    assert sampled.high - sampled.low == pytest.approx(0.037, abs=0.004)


def test_overlapping_outliers_give_no_clear_edge_and_a_wide_interval(rng):
    points, _ = planted(rng, [rng.normal(size=(1400, 10))], rng.normal(0, 1.5, (600, 10)))
    estimate = estimated(points)
    assert not estimate.clear
    assert estimate.low <= 0.3 <= estimate.high


@pytest.mark.parametrize("classes", [3, "auto", (0.7, 0.22, 0.08)])
@pytest.mark.parametrize("gamma", [None, 0.3])
@pytest.mark.parametrize("dimensions", [2, 100])
def test_peeling_finds_unequal_classes_largest_first(rng, classes, gamma, dimensions):
    points, truth = blobs(rng, [800, 240, 80], dimensions, outliers=480)
    assert np.mean(verdicts(fitted(points, gamma, classes), points) == truth) > 0.995


@pytest.mark.parametrize("count", range(1, 9))
@pytest.mark.parametrize(("dimensions", "outliers"), [(2, 0), (30, 100)])
def test_auto_finds_the_count(rng, count, dimensions, outliers):
    assert len(fitted(blobs(rng, [120] * count, dimensions, outliers)[0], classes="auto")) == count


def test_classes_whose_balls_overlap_are_split_along_the_line_between_them(rng):
    shift = 9 * np.eye(300)[0]
    points, truth = planted(
        rng, [rng.normal(size=(600, 300)), rng.normal(shift, 1, (400, 300))], np.zeros((0, 300))
    )
    assert np.mean(verdicts(fitted(points, 0.0, "auto"), points) == truth) > 0.99


DEGENERATE = {
    "one row": np.zeros((1, 4)),
    "two rows": np.eye(2),
    "constant": np.zeros((50, 3)),
    "one dimension": np.linspace(-1, 1, 40)[:, None],
    "wider than long": np.random.default_rng(0).normal(size=(5, 300)),
    "mostly equal": np.r_[np.zeros((95, 3)), np.random.default_rng(0).normal(size=(5, 3))],
    "on a line": np.linspace(-1, 1, 100)[:, None] * [1, 2, 0],
    "one huge row": np.r_[np.random.default_rng(0).normal(size=(60, 3)), np.full((1, 3), 1e12)],
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("gamma", [None, 0.0, 0.5])
@pytest.mark.parametrize("classes", [1, 4, "auto", (0.6, 0.4)])
def test_degenerate_data_gives_usable_balls(name, gamma, classes):
    points = DEGENERATE[name]
    balls, estimate = fitted(points, gamma, classes), estimated(points, classes=classes)
    assert 1 <= len(balls) <= len(np.unique(points, axis=0))
    assert all(0 < ball.radius < np.inf and np.isfinite(ball.distances(points)).all() for ball in balls)
    assert 0 <= estimate.low <= estimate.value <= estimate.high < 1


def test_the_same_generator_gives_the_same_balls(rng):
    points, _ = blobs(rng, [300, 100], 20, outliers=50)
    first, second = ([ball.distances(points) for ball in fitted(points, classes=2)] for _ in range(2))
    np.testing.assert_array_equal(first, second)
