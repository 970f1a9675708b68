"""Algorithm 1 as published, with the forest, sequentialization and greedy peeling.

For each class, `rounds` forests are grown a layer to a pass, and one more pass sets the best node's exact
radius. A last pass scores all rows against all the balls.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.block import chunks
from beam_meb.algorithm.dataset_stats import STANDARD_SAMPLE, DatasetStats
from beam_meb.algorithm.distances import Distances
from beam_meb.algorithm.group import Group, outlier_count
from beam_meb.algorithm.initial_fit import InitialFit
from beam_meb.algorithm.summaries.topk import Bracket, Radii, exact_bins
from beam_meb.algorithm.tree.candidates import Candidates
from beam_meb.algorithm.tree.layer import DISTANCES_AT_ONCE, Layer, LayerSummary, outside, summarise
from beam_meb.algorithm.tree.nodes import Nodes, best_first, draw_beyond
from beam_meb.errors import InputError
from beam_meb.settings.searches import FullSearch

ENCLOSING_STEPS = 100  # Algorithm 2's centre is then within a tenth of the radius of the true one
MAX_LAYER_VALUES = 1 << 25  # groups x nodes x dimensions: 256 MB to send to each worker
LAYER_BINS = 1 << 22  # for all nodes of all groups together
DRAW_MARGIN = 4  # a sample is expected to hold this many times the rows that a node must draw


@dataclass(frozen=True, eq=False)
class _Best:
    """The best node so far, with what is certain of its squared radius."""

    centre: Floats
    cost: float = math.inf
    low: float = 0.0
    high: float = math.inf


@dataclass(frozen=True, eq=False)
class _Round:
    """The peeling of one class."""

    peeled: tuple[Ball, ...]
    rows: int  # that remain
    keep: int
    best: _Best
    forests: int = 1  # begun so far


@dataclass(frozen=True, eq=False)
class Full:
    """One group's search, waiting for the summary of `layer`."""

    search: FullSearch
    start: InitialFit
    targets: tuple[int, ...]  # the rows that each ball is to cover
    sample_size: int
    layer: Layer
    round: _Round | None = None  # None once all classes are peeled
    nodes: Nodes | None = None  # None while the layer sets a radius

    @classmethod
    def begin(cls, search: FullSearch, stats: DatasetStats, start: InitialFit, points: Floats) -> "Full":
        left_out = outlier_count((1 + search.delta) * start.gamma.value, start.rows)
        size = _sample_size(search, stats, start.rows, left_out)
        targets = _targets(start, points, start.rows - left_out)
        blank = _scoring_layer(start, start.balls, number=0)
        return cls(search, start, targets, size, blank)._peel((), start.rows, points)

    @property
    def candidates(self) -> int:
        return len(self.layer.candidates)

    def summarise(self, stats: DatasetStats, vectors: Floats) -> LayerSummary:
        return summarise(self.layer, stats, vectors)

    def advance(self, stats: DatasetStats, summary: LayerSummary) -> "Full":
        if self.round is None:
            return self  # a group with fewer classes than were asked for waits for the others
        points = summary.points(self.layer, stats.space)
        now = replace(self.round, rows=summary.rows)
        radii = summary.top.radii(now.keep, self.layer.bracket)
        if self.nodes is None:
            return self._set_radius(now, summary, radii, points)
        now = replace(now, best=self._best(now.best, summary, radii))
        if self.nodes.height < self.search.height:
            return self._measure(now, self._children(self.nodes, radii, points), points)
        if now.forests < self.search.rounds:
            roots = np.concatenate([now.best.centre[None], self._roots(points)[1:]])
            return self._measure(replace(now, forests=now.forests + 1), Nodes.roots(roots), points)
        layer = self._layer(now, now.best.centre[None], points)
        bracket = layer.bracket.with_first(now.best.low, now.best.high)
        layer = replace(layer, bracket=bracket, bins=exact_bins(stats.rows, now.rows, 1), means=False)
        return replace(self, layer=layer, round=now, nodes=None)

    def finish(self, stats: DatasetStats, summary: LayerSummary) -> Group:
        inliers = int(summary.counts.sum())
        return self.start.group(self.layer.candidates.balls, summary, 0, squared_radius=1.0, inliers=inliers)

    def _peel(self, peeled: tuple[Ball, ...], rows: int, points: Floats) -> "Full":
        """Begin the next class, on the rows that the balls so far leave."""
        if len(peeled) == len(self.targets) or not len(points):
            layer = _scoring_layer(self.start, peeled, self.layer.number + 1)
            return replace(self, layer=layer, round=None, nodes=None)
        roots = self._roots(points)
        now = _Round(peeled, rows, min(self.targets[len(peeled)], rows), _Best(roots[0]))
        return self._measure(now, Nodes.roots(roots), points)

    def _roots(self, points: Floats) -> Floats:
        return points[self.start.rng(self.layer.number + 1).integers(len(points), size=self.search.trees)]

    def _measure(self, now: _Round, nodes: Nodes, points: Floats) -> "Full":
        centres = nodes.centres(self.start.balls[len(now.peeled)].shape, ENCLOSING_STEPS)
        return replace(self, layer=self._layer(now, centres, points), round=now, nodes=nodes)

    def _layer(self, now: _Round, centres: Floats, points: Floats) -> Layer:
        candidates = Candidates.at([self.start.balls[len(now.peeled)]], centres[:, None])
        brackets = [
            Bracket.from_sample(squared, now.keep, now.rows) for _, squared in _distances(candidates, points)
        ]
        return Layer(
            self.layer.number + 1,
            self.start.seed,
            self.start.scaling,
            candidates,
            Bracket._make(np.concatenate(part) for part in zip(*brackets, strict=True)),
            bins=min(LAYER_BINS, len(candidates) * self.start.distribution_bins),
            sample_size=self.sample_size,
            distinct_rows=self.start.distinct_rows * now.rows / self.start.rows,
            means=self.search.select == "variance",
            peeled=now.peeled,
        )

    def _best(self, best: _Best, summary: LayerSummary, radii: Radii) -> _Best:
        candidates = self.layer.candidates
        costs = radii.high if self.search.select == "radius" else summary.variances(candidates, radii)
        node = int(best_first(np.append(best.cost, costs))[0]) - 1
        if node < 0:
            return best
        return _Best(candidates.centres[node, 0], costs[node], radii.low[node], radii.high[node])

    def _children(self, nodes: Nodes, radii: Radii, points: Floats) -> Nodes:
        rng = self.start.rng(self.layer.number + 1)
        draws = [
            draw_beyond(squared, radii.low[part], self.search.children, rng)
            for part, squared in _distances(self.layer.candidates, points)
        ]
        return nodes.children(points, np.concatenate(draws))

    def _set_radius(self, now: _Round, summary: LayerSummary, radii: Radii, points: Floats) -> "Full":
        ball = self.layer.candidates.balls[0]
        squared_radius = summary.top.squared_radius(0, radii)
        ball = replace(ball, radius=ball.radius * math.sqrt(squared_radius))
        covered = summary.top.rows_within(0, squared_radius)
        return self._peel((*now.peeled, ball), now.rows - covered, points[outside([ball], points)])


def _distances(candidates: Candidates, points: Floats) -> Iterator[tuple[slice, Floats]]:
    """Squared distances to the sample, for as many candidates at a time as memory allows."""
    for part in chunks(len(candidates), len(points), DISTANCES_AT_ONCE):
        yield part, Distances(candidates.balls, candidates.moves[part]).measure(points)[0]


def _scoring_layer(start: InitialFit, balls: tuple[Ball, ...], number: int) -> Layer:
    unit = Bracket(np.ones(1), np.ones(1), np.ones(1))
    candidates = Candidates.only(balls)
    return Layer(
        number, start.seed, start.scaling, candidates, unit, 1, distribution_bins=start.distribution_bins
    )


def _targets(start: InitialFit, points: Floats, inliers: int) -> tuple[int, ...]:
    """Share out the inliers among the classes: as given, or else as the sample's balls hold them."""
    squared, nearest = Distances(start.balls).measure(points)
    weights = start.shares or np.bincount(nearest[squared <= 1], minlength=len(start.balls)) + 1e-9
    bounds = np.round(np.cumsum(weights) / np.sum(weights) * inliers).astype(int)
    return tuple(np.maximum(np.diff(bounds, prepend=0), 1).tolist())


def _sample_size(search: FullSearch, stats: DatasetStats, rows: int, left_out: int) -> int:
    """A sample large enough for each node's draws, if the search fits in memory at all."""
    values = stats.groups * search.leaves * stats.width
    if values > MAX_LAYER_VALUES:
        raise InputError(
            f"the full search's last layer would hold {values:,} values (groups x {search.leaves:,} nodes x "
            f"dimensions), and the limit is {MAX_LAYER_VALUES:,}. Raise epsilon or delta, or use pca."
        )
    needed = min(math.ceil(DRAW_MARGIN * search.children * rows / (left_out + 1)), rows)
    size = stats.sample_size(max(needed, STANDARD_SAMPLE))
    if size < needed:
        raise InputError(
            f"gamma is too small for the full search on {rows:,} rows: it would need a sample of {needed:,} "
            f"rows to draw children from, and has room for {size:,}. Use the pruned search."
        )
    return size
