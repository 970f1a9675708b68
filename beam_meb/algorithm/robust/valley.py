"""Find a valley in the density of some values, such as the one at which a class ends."""

from typing import NamedTuple

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats, Ints

QUARTILE = 0.6745  # of a standard normal distribution
TINY = 1e-150  # stands in for a distance of zero under a logarithm
TIED = 1e-9  # distances that differ by a smaller share differ by rounding alone


class Valley(NamedTuple):
    """How many values lie before its floor, before its start and before its end."""

    inside: int
    fewest: int
    most: int


def median_and_spread(values: Floats) -> tuple[float, float]:
    """The median, and the median deviation from it in the units of a normal distribution's spread."""
    middle = len(values) // 2
    median = np.partition(values, middle)[middle]
    return float(median), float(np.partition(np.abs(values - median), middle)[middle] / QUARTILE)


def logarithms(distances: Floats) -> Floats:
    """On this scale, scattered outliers bunch into a peak and a heavy tail does not."""
    return np.log(np.maximum(distances, TINY))


def first_valley(
    ordered: Floats, least: int, significance: float = c.CLASS_VALLEY_SIGNIFICANCE
) -> Valley | None:
    """The first valley in the density of sorted values that has at least `least` of them before it."""
    spread = max(float(_spreads(ordered, np.array(least))), TIED)
    valleys = [_valley(ordered, width * spread, least, significance) for width in c.VALLEY_WIDTHS]
    return min(filter(None, valleys), default=None)


def _spreads(ordered: Floats, counts: Ints) -> Floats:
    """The spread of the first so many values, from their quartiles."""
    return (ordered[counts * 3 // 4] - ordered[counts // 4]) / (2 * QUARTILE)


def _excess(high: Ints, low: Ints) -> Floats:
    """Standard deviations between two Poisson counts, by Anscombe's transform."""
    return np.asarray(np.sqrt(2 * high + 3 / 4) - np.sqrt(2 * low + 3 / 4))


def _valley(ordered: Floats, width: float, least: int, significance: float) -> Valley | None:
    """Open a window just after each value, and compare its count with the highest on either side."""
    opens = np.searchsorted(ordered, ordered, side="right")
    middles = np.searchsorted(ordered, ordered + width / 2, side="right")
    closes = np.searchsorted(ordered, ordered + width, side="right")
    counts, heights = closes - opens, closes - np.searchsorted(ordered, ordered)
    later = np.append(np.maximum.accumulate(heights[::-1])[::-1], 0)[closes]
    peaks = np.minimum(np.maximum.accumulate(heights), later)
    deep = (_excess(peaks, counts) >= significance) & (counts <= c.CLASS_VALLEY_DEPTH * peaks)
    apart = ordered + width / 2 - ordered[opens // 2] >= c.CLASS_VALLEY_DISTANCE * _spreads(ordered, opens)
    found = np.flatnonzero(deep & apart & (middles >= least))
    if not len(found):
        return None
    # The valley's floor is its emptiest window before the counts climb again.
    onward = counts[found[0] :]
    climbed = _excess(onward, np.minimum.accumulate(onward)) >= c.CLASS_VALLEY_SIGNIFICANCE
    within = found[found < found[0] + (climbed.argmax() or len(onward))]
    floor = within[counts[within].argmin()]
    return Valley(int(middles[floor]), int(opens[floor]), int(closes[floor]))
