"""Gamma with its provenance, and the paper's way to get it: label a small uniform sample."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from beam_meb.errors import InputError

OUTLIER = "outlier"
INLIER = "inlier"
Z_95 = 1.96  # standard deviations in a two-sided 95% interval


class Range(NamedTuple):
    """An estimate with its 95% interval."""

    value: float
    low: float
    high: float


class Cut(NamedTuple):
    """Where a review by score puts the cut, and what to expect of it."""

    score: float  # under the reviewed model; higher scores are flagged
    share: float  # of the rows are flagged
    precision: Range | None  # None if no row is flagged, as is the recall
    recall: Range | None


@dataclass(frozen=True)
class GammaEstimate:
    """The share of outliers, with a range that is likely to hold it. Pass one to a fit as `gamma`.

    Attributes:
        value: The estimate, between `low` and `high`.
        source: "given", "reviewed", "judged" or "auto".
        cut: After a review by score, the `score` and the `share` of rows at which to cut, with the
            `precision` and `recall` to expect. A fit then flags that share. Otherwise None.

    Example:
        >>> meb.fit(X, gamma=meb.GammaEstimate(0.1, 0.07, 0.13, "reviewed")).gamma
        0.1
    """

    value: float
    low: float
    high: float
    source: str
    clear: bool = True  # False where "auto" found no valley, or another sample could give another cut
    shares: tuple[float, ...] = ()  # of the inliers, in each class that the labels named; largest first
    cut: Cut | None = None

    def for_fit(self) -> "GammaEstimate":
        """With the share to flag as its value. Where outliers blend in, that is not their own share."""
        if self.cut is None:
            return self
        share = self.cut.share
        return GammaEstimate(share, min(self.low, share), max(self.high, share), self.source)

    @classmethod
    def given(cls, value: float) -> "GammaEstimate":
        return cls(value, value, value, "given")

    def moved_to(self, value: float) -> "GammaEstimate":
        """With a value from more rows, and a range that still holds it."""
        return replace(self, value=value, low=min(self.low, value), high=max(self.high, value))

    @classmethod
    def pooled(cls, groups: Sequence[tuple["GammaEstimate", int]]) -> "GammaEstimate":
        """The share of all rows, from each group's estimate and rows. The groups' errors may add up."""
        first = groups[0][0]
        if all(estimate == first for estimate, _ in groups):
            return first
        table = [(e.value, e.low, e.high, e.clear) for e, _ in groups]
        value, low, high, clear = np.average(table, axis=0, weights=[rows for _, rows in groups]).tolist()
        return cls(value, low, high, first.source, clear=clear >= 0.5)


def split_gamma(gamma: Any) -> tuple[Any, GammaEstimate | None]:
    """A `gamma` argument as the setting's value, and the estimate behind it if there is one."""
    estimate = gamma.for_fit() if isinstance(gamma, GammaEstimate) else None
    return (estimate.value, estimate) if estimate else (gamma, None)


def wilson_interval(hits: float, trials: int) -> tuple[float, float]:
    """The 95% Wilson score interval of a proportion, which stays honest at 0 hits."""
    centre = (hits + Z_95**2 / 2) / (trials + Z_95**2)
    half = Z_95 * math.sqrt(hits * (trials - hits) / trials + Z_95**2 / 4) / (trials + Z_95**2)
    return (max(centre - half, 0.0) if hits else 0.0), min(centre + half, 1.0)


def estimate_from_labels(labels: Iterable[str], source: str) -> GammaEstimate:
    """Count a uniform sample's labels: "outlier", "inlier" or a class name, in any letter case."""
    counts = Counter(label.strip().casefold() for label in labels)
    trials = counts.total()
    if not trials:
        raise InputError(f"no row was {source}, so gamma cannot be estimated.")
    outliers = counts.pop(OUTLIER, 0)
    if outliers == trials:
        raise InputError(f"all {trials} {source} rows are outliers, which leaves no inliers to fit.")
    counts.pop(INLIER, None)  # an inlier of no named class says nothing of the shares
    shares = tuple(count / counts.total() for _, count in counts.most_common())
    return GammaEstimate(outliers / trials, *wilson_interval(outliers, trials), source, shares=shares)
