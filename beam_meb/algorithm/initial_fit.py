"""From a group's sample to the first guess at its balls, from which either search starts."""

from dataclasses import dataclass, replace

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm import notes
from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.auto_gamma import AutomaticCut, automatic_cut
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.block import GroupKey
from beam_meb.algorithm.copies import CountedSample
from beam_meb.algorithm.cut import Cut
from beam_meb.algorithm.dataset_stats import DatasetStats
from beam_meb.algorithm.distances import Distances, near_origin
from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.group import Distribution, Group, outlier_count
from beam_meb.algorithm.modes.fit import ModeFit
from beam_meb.algorithm.one_class import fit_one_class
from beam_meb.algorithm.robust.initial_balls import fit_balls
from beam_meb.algorithm.scaling import Scaling, fit_scaling
from beam_meb.algorithm.space import SAMPLE_FAR, scaled
from beam_meb.algorithm.summaries.distinct_sample import DistinctSample, in_proportion
from beam_meb.algorithm.tree.layer import LayerSummary
from beam_meb.settings.choices import ClassChoice, Settings
from beam_meb.settings.searches import PrunedSearch

MAX_RANK = 64
DIRECTION_VALUES = 12_500_000  # in a whole model: 50 MB, within Dataflow's 80 MB streaming side input
MAX_BALLS = 4096
MODE_VALUES = 6_000_000  # in the centres of all small balls: 24 MB more
ROUNDED_SHARES = 0.98  # shares that add up to more are of the inliers, and say nothing of gamma


@dataclass(frozen=True, eq=False)
class InitialFit:
    """What was learned from one group's sample."""

    rows: int
    scaling: Scaling
    balls: tuple[Ball, ...]
    gamma: GammaEstimate
    shares: tuple[float, ...] | None  # of the inliers, where the user or the labels gave them
    seed: int
    distribution_size: int
    distinct_rows: float
    automatic: bool = False  # the balls' radii are at the cut, and gamma is whatever lies beyond it
    pinned: bool = False  # the centres stay, since copies would pull a mean of all rows
    modes: ModeFit | None = None
    notes: tuple[str, ...] = ()

    def with_cut(self, cut: AutomaticCut) -> "InitialFit":
        return replace(self, gamma=cut.gamma, notes=notes.without_repeats((*self.notes, *cut.notes)))

    def flagging(self, outliers: int) -> "InitialFit":
        same = outliers == self.outliers
        return self if same else replace(self, gamma=self.gamma.moved_to(outliers / self.rows))

    @property
    def outliers(self) -> int:
        return outlier_count(self.gamma.value, self.rows)

    @property
    def inliers(self) -> int:
        return self.rows - self.outliers

    def rng(self, layer: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, layer])

    @property
    def distribution_bins(self) -> int:
        """For each candidate. Bins are even in log distance and knots in rank, so bins must be finer."""
        return 8 * self.distribution_size

    def group(
        self,
        balls: tuple[Ball, ...],
        summary: LayerSummary,
        candidate: int,
        squared_radius: float,
        inliers: int,
    ) -> Group:
        """The fitted group: the last layer's chosen balls, scaled to the radius and ordered by size."""
        assert summary.distribution is not None
        counts = summary.counts[candidate]
        order = np.argsort(-counts, kind="stable")
        return Group(
            self.scaling,
            tuple(replace(balls[k], radius=balls[k].radius * squared_radius**0.5) for k in order),
            tuple((counts[order] / max(counts.sum(), 1)).tolist()),
            self.gamma,
            Distribution.of(
                summary.distribution.bins_of(candidate), squared_radius, inliers, self.distribution_size
            ),
            notes=self.notes,
        )


def fit_sample(
    stats: DatasetStats, key: GroupKey, sample: DistinctSample, estimate: GammaEstimate | None
) -> tuple[InitialFit, CountedSample]:
    """Learn from a group's sample, and return that too."""
    settings, estimate = stats.settings, estimate or given_gamma(stats.settings)
    classes, gamma = _classes(settings, estimate), estimate.value if estimate else None
    rng = np.random.default_rng([settings.seed, 0])
    rows, weights, copies = sample.distinct(settings.seed)
    vectors, uniform = stats.space.apply(rows), in_proportion(weights, sample.uniform_size)
    # Principal components share a unit already: scaling each would blow up the least of them.
    per_feature = bool(settings.scale) and not settings.pca
    scaling = fit_scaling(vectors[uniform] if _counts_repeats(stats) else vectors, per_feature)
    counted = counted_sample(stats, scaling, vectors, weights, copies)
    points = counted.points[uniform if _counts_repeats(stats) else counted.is_original]
    max_rank = 0 if settings.shape == "ball" else min(DIRECTION_VALUES // stats.centre_values, MAX_RANK)
    said = notes.of_vectors(stats, key, rows) + notes.of_columns(stats, rows, weights)
    modes, cut = None, None
    if classes in (1, (1.0,)):
        stands_for = sample.seen if _counts_repeats(stats) else sample.distinct_rows * len(points) / len(rows)
        found = fit_one_class(counted, points, stands_for, gamma, max_rank, _most_balls(stats), rng)
        balls, modes, said = [found.ellipsoid], found.modes, said + found.notes
    else:
        balls, cut = fit_balls(points, gamma=gamma, classes=classes, max_rank=max_rank, rng=rng)
    start = InitialFit(
        sample.seen,
        scaling,
        tuple(map(_as_stored, balls)),
        estimate or GammaEstimate(0, 0, 0, "auto"),
        classes if isinstance(classes, tuple) and len(classes) == len(balls) else None,
        settings.seed,
        stats.share(1 << 18, least=32, most=2048),
        sample.distinct_rows,
        automatic=estimate is None,
        pinned=not _counts_repeats(stats) and bool(len(counted.repeated(c.LARGEST_JUNK))),
        modes=modes,
        notes=said,
    )
    if modes:  # They are refined on more rows first, and the cut is made after that.
        return start, counted
    if start.automatic:
        start = _at_cut(start, counted, cut, count_given=classes != "auto")
    return _near_origin(start), counted


def _at_cut(start: InitialFit, sample: CountedSample, first: Cut | None, count_given: bool) -> InitialFit:
    scores = np.sqrt(Distances(start.balls).measure(sample.points)[0][0])
    cut = automatic_cut(sample, scores, first=first, count_given=count_given)
    # A mean is nearer to its own rows than to those that the sample lacks.
    stretch = 1.0 if sample.is_complete else 1 + 1 / len(sample.points)
    balls = tuple(replace(ball, radius=ball.radius * cut.score * stretch) for ball in start.balls)
    return replace(start, balls=balls).with_cut(cut)


def _near_origin(start: InitialFit) -> InitialFit:
    """Near the origin, the passes can skip subtracting it without losing precision."""
    scaling = start.scaling
    if not (scaling.only_shifts and all(near_origin(b, b.centre + scaling.origin) for b in start.balls)):
        return start
    balls = tuple(replace(ball, centre=ball.centre + scaling.origin) for ball in start.balls)
    return replace(start, balls=balls, scaling=replace(scaling, origin=np.zeros_like(scaling.origin)))


def _most_balls(stats: DatasetStats) -> int:
    most, settings = min(MODE_VALUES // stats.centre_values, MAX_BALLS), stats.settings
    free = settings.shape == "auto" and isinstance(settings.search, PrunedSearch)
    return most if free and most >= c.MIN_BALLS else 0


def _counts_repeats(stats: DatasetStats) -> bool:
    """Whether rows count as often as they occur: in the paper, and in a table, where that shows the usual."""
    settings = stats.settings
    return stats.is_table or settings.shape == "ball" or not isinstance(settings.search, PrunedSearch)


def counted_sample(
    stats: DatasetStats, scaling: Scaling, vectors: Floats, weights: Floats, copies: Ints
) -> CountedSample:
    pole = input_origin(stats, scaling) if stats.width >= c.TABLE_DIMENSIONS else None
    return CountedSample(scaled(vectors, scaling, SAMPLE_FAR), weights, copies, pole, stats.is_table)


def input_origin(stats: DatasetStats, scaling: Scaling) -> Floats | None:
    """The zero vector in a group's coordinates, if directions from it mean anything."""
    if stats.settings.scale or stats.settings.pca:
        return None
    return scaled(np.zeros((1, stats.width)), scaling, SAMPLE_FAR)[0]


def _as_stored(ball: Ball) -> Ball:
    """Round the directions as the model file will, before any distance is measured with them."""
    directions = np.ascontiguousarray(ball.shape.directions, np.float32)
    return replace(ball, shape=replace(ball.shape, directions=directions))


def given_gamma(settings: Settings) -> GammaEstimate | None:
    if settings.gamma != "auto":
        return GammaEstimate.given(settings.gamma)
    if isinstance(settings.classes, tuple) and sum(settings.classes) < ROUNDED_SHARES + 1e-9:
        return GammaEstimate.given(round(1 - sum(settings.classes), 12))
    return None


def _classes(settings: Settings, estimate: GammaEstimate | None) -> ClassChoice:
    """The classes to peel, with the labelled shares filling in what the setting leaves open."""
    classes = settings.classes
    if estimate and estimate.shares and classes in ("auto", len(estimate.shares)):
        classes = estimate.shares
    return tuple(share / sum(classes) for share in classes) if isinstance(classes, tuple) else classes
