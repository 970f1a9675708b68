"""From a uniform sample: how labels go wrong, where strays begin, and which labels cannot be told apart."""

from dataclasses import replace

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.constants import TABLE_DIMENSIONS
from beam_meb.algorithm.cut import Fence, find_cut
from beam_meb.algorithm.gamma import GammaEstimate, wilson_interval
from beam_meb.algorithm.labels.balls import Nearest
from beam_meb.algorithm.labels.model import LabelModel
from beam_meb.algorithm.labels.noise import Evidence

EVIDENCE_ROWS = 12_000
LIKELY_ODDS = 4.0  # gamma's range runs from the rows that are this likely to be wrong, to those this unlikely
BEYOND_SAMPLE = 1.1  # times the largest distance of a loose label's rows
FAR = 3.0  # times the median distance: a row so far is a stray even if the nearest label is its own
ALIKE_ROWS = 5
MIXED = 0.38  # of each of two labels' rows are nearer the other's balls, if they are one class;
BORDERLINE = 0.15  # or this share is, by too little to be flagged


def calibrated(
    model: LabelModel, points: Floats, labels: Ints, rows: int
) -> tuple[LabelModel, GammaEstimate]:
    """The model with its noise and its stray radius, and the share of the `rows` that it would flag."""
    placed = model.placed(points)
    nearest, named = model.balls.nearest(placed, labels), np.flatnonzero(labels >= 0)[:EVIDENCE_ROWS]
    if len(named):
        model = replace(
            model, noise=Evidence.of(model.balls, placed[named], labels[named]).fit(model.noise.priors)
        )
    fence = Fence(is_table=points.shape[1] < TABLE_DIMENSIONS)
    model = replace(model, stray_radius=_stray_radius(nearest, len(model.names), fence))
    squared = model.squared_scores(points, labels)[0]
    step = LIKELY_ODDS**model.noise.temperature
    fewest, flagged, most = (int(np.count_nonzero(squared > cut)) for cut in (step, 1, 1 / step))
    low, high = fewest / len(points), most / len(points)
    if rows > len(points):
        low, high = wilson_interval(fewest, len(points))[0], wilson_interval(most, len(points))[1]
    gamma = GammaEstimate(flagged / len(points), low, high, "auto", clear=high - low <= 0.02 + low)
    return replace(model, alike=_alike(model, nearest, labels, squared)), gamma


def _stray_radius(nearest: Nearest, labels: int, fence: Fence) -> float:
    """A threshold on the distance to any ball, unless the rows beyond it are just a looser label's."""
    distances = np.sqrt(np.minimum(nearest.own, nearest.other))
    radius = find_cut(distances, fence).score
    beyond = (distances > radius) & np.isfinite(nearest.own)
    agree = beyond & (nearest.own <= nearest.other / 2)
    if agree.sum() <= beyond.sum() / max(labels, 4):
        return radius
    return float(min(max(FAR * np.median(distances), radius), distances[agree].max() * BEYOND_SAMPLE))


def _alike(model: LabelModel, nearest: Nearest, labels: Ints, squared: Floats) -> tuple[tuple[int, int], ...]:
    count, astray = len(model.names), (labels >= 0) & (nearest.other < nearest.own)
    sizes = np.bincount(labels[labels >= 0], minlength=count)
    codes = labels * count + model.balls.owners[nearest.other_ball]
    found: set[tuple[int, int]] = set()
    for rows, share in ((astray, MIXED), (astray & (squared <= 1), BORDERLINE)):
        pairs, counts = np.unique(codes[rows], return_counts=True)
        first, second = np.divmod(
            pairs[counts >= np.maximum(share * sizes[pairs // count], ALIKE_ROWS)], count
        )
        one_way = set(zip(first.tolist(), second.tolist(), strict=True))
        found |= {(a, b) for a, b in one_way if a < b and (b, a) in one_way}
    return tuple(sorted(found))
