"""Where to cut the scores when gamma is not given.

The cut is a fence on the logarithms of the scores, a few robust standard deviations above their median. A
valley in their density draws it away from there, the farther the deeper it is.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.robust.valley import logarithms


class Cut(NamedTuple):
    """A score above which rows are outliers, and the lowest and highest that resamples gave."""

    score: float
    lowest: float
    highest: float
    separated: bool  # whether a valley or a gap sets the rows above it apart


@dataclass(frozen=True)
class Fence:
    """Where the cut lies if no valley draws it away."""

    is_table: bool = False
    min_spread: float = c.MIN_SPREAD
    least: float = c.MAJORITY  # of the rows are kept, at least
    shift: float = 0.0  # in spreads

    def spreads(self, logs: Floats, kept: Ints) -> Floats:
        """The robust standard deviation of the first so many of some sorted values."""
        low, high = c.TABLE_QUANTILES if self.is_table else c.QUANTILES
        width = NormalDist().inv_cdf(high) - NormalDist().inv_cdf(low)
        between = logs[(kept * high).astype(int)] - logs[(kept * low).astype(int)]
        return np.maximum(between / width, self.min_spread)

    def heights(self, rows: int, kept: Ints) -> Floats:
        """In spreads above the median, were so many of the rows kept."""
        by_rank = np.sqrt(2 * np.log(c.RARITY * rows / np.maximum(rows - kept, 1)))
        least = c.TABLE_FENCE if self.is_table else c.FENCE
        return np.maximum(by_rank, least) + self.shift + (c.FEW_ROWS / kept) ** 2


def find_cut(scores: Floats, fence: Fence) -> Cut:
    """Each of some resamples of the scores gives a cut. Where they disagree, a high one is taken."""
    if len(scores) <= c.MIN_INLIERS:
        score = rough_cut(scores, fence)
        return Cut(score, score, score, separated=False)
    logs, rng = logarithms(np.sort(scores)), np.random.default_rng(0)
    resamples = logs[np.sort(rng.integers(len(logs), size=(c.RESAMPLES, len(logs))))]
    shifts = np.linspace(-c.FENCE_JITTER, c.FENCE_JITTER, c.RESAMPLES)
    cuts = sorted(
        _cut(each, replace(fence, shift=shift))
        for each, shift in zip(resamples, shifts.tolist(), strict=True)
    )
    cut, in_valley = cuts[int(c.CAUTION * c.RESAMPLES)]
    kept = int(np.searchsorted(logs, cut, side="right"))
    spread = float(fence.spreads(logs, np.array(kept)))
    gap = np.append(logs, np.inf)[kept] - logs[kept - 1]
    cut = max(cut, logs[kept - 1] + min(gap / 2, c.CLEARANCE * spread))
    score, lowest, highest = np.exp([cut, cuts[2][0], max(cuts[-3][0], cut)]).tolist()
    return Cut(score, lowest, highest, bool(gap < np.inf and (in_valley or gap > spread)))


def rough_cut(scores: Floats, fence: Fence) -> float:
    """The same rule without the resamples, for the steps of a search."""
    if len(scores) <= c.MIN_INLIERS:
        return 2 * float(scores.max()) or 1.0
    return float(np.exp(_cut(logarithms(np.sort(scores)), fence)[0]))


def _cut(logs: Floats, fence: Fence) -> tuple[float, bool]:
    """The cut of some sorted values, and whether it is in a valley. Each number of them to keep is tried."""
    kept = np.arange(max(int(fence.least * len(logs)), c.MIN_INLIERS), len(logs) + 1)
    last, following = logs[kept - 1], np.append(logs, np.inf)[kept]
    medians, spreads, heights = logs[kept // 2], fence.spreads(logs, kept), fence.heights(len(logs), kept)

    of_all = medians[-1] + spreads[-1] * heights
    first = int(np.argmax(following > of_all))
    cut = float(max(of_all[first], last[first]))

    # Many outliers move the median and the spread of all, so a valley is judged by the values before it.
    own = medians + spreads * heights
    from_fence = (np.clip(own, last, following) - own) / spreads
    gaps = np.minimum((following - last) / spreads, 2 * c.CLEARANCE)
    middles = last + gaps * spreads / 2
    depths = np.max([_log_depths(logs, middles, width * spreads[0]) for width in c.VALLEY_WIDTHS], axis=0)
    merits = (c.VALLEY_PULL * (depths + c.GAP_DEPTH * gaps - c.MIN_LOG_DEPTH) - from_fence**2)[:-1]
    best = int(merits.argmax())
    if merits[best] > 0 and middles[best] < cut + c.VALLEY_RISE * spreads[-1]:
        return float(middles[best]), True
    return cut, False


def _log_depths(logs: Floats, places: Floats, width: float) -> Floats:
    """For a window at each place: the count of the lower of the peaks on either side, over its own."""
    heights = np.searchsorted(logs, logs + width, side="right") - np.arange(len(logs))
    start, stop = np.searchsorted(logs, places - width / 2), np.searchsorted(logs, places + width / 2)
    before = np.append(0, np.maximum.accumulate(heights))[start]
    after = np.append(np.maximum.accumulate(heights[::-1])[::-1], 0)[stop]
    noise = c.VALLEY_NOISE / 2  # A count's square root has a standard error of a half, whatever the count.
    peaks, floors = np.sqrt(np.minimum(before, after)) - noise, np.sqrt(stop - start + 1) + noise
    return np.asarray(2 * np.log(np.maximum(peaks / floors, 1)))
