"""Move rows to a robust origin and, where features have units of their own, give them a common one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.block import CORE_VALUES, chunks

# Deviations count for at most this many typical ones, so that one wild value cannot set a feature's unit.
DEVIATION_CAP = 8.0
# Within 2^-20 to 2^20, squares and their sums are far from the limits of float32: leave such data alone.
ORDINARY_EXPONENT = 20


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map (row - origin) / unit, after which a model of format 2 may shorten long tails."""

    origin: Floats  # (dimensions,)
    unit: Floats  # (dimensions,)
    tails: Floats | None = None  # (2, dimensions): see `shortened`

    @cached_property
    def only_shifts(self) -> bool:
        return bool(np.all(self.unit == 1)) and self.tails is None

    def apply(self, vectors: Floats) -> Floats:
        """A new float64 array. What overflows becomes infinite, for the caller to clip."""
        with np.errstate(over="ignore"):
            points: Floats = vectors.astype(np.float64, order="C")  # a subtraction that casts is slower
            if self.origin.any():
                points -= self.origin
            if not self.only_shifts:
                points *= 1 / self.unit
            return points if self.tails is None else shortened(points, self.tails)


def shortened(points: Floats, tails: Floats) -> Floats:
    """Each value x as log(1 + r |x|) / r, with its sign. `tails` holds r below 0 and above; r = 0 keeps x."""
    skewed = np.flatnonzero(tails.any(axis=0))
    values, points = points[:, skewed], points.copy()
    rates = np.where(values < 0, tails[0, skewed], tails[1, skewed])
    with np.errstate(invalid="ignore", over="ignore"):
        points[:, skewed] = np.where(
            rates > 0, np.copysign(np.log1p(rates * np.abs(values)) / rates, values), values
        )
    return points


def fit_scaling(sample: Floats, per_feature: bool) -> Scaling:
    """Centre (n, dimensions) finite rows on their median, with a unit for each feature or one for all."""
    features = np.empty(sample.shape[::-1], sample.dtype)
    for rows in chunks(
        len(sample), sample.shape[1], CORE_VALUES
    ):  # a transposition is quick only within the cache
        features[:, rows] = sample[rows].T
    middle = (len(sample) - 1) // 2  # the lower median is one of the values, so it cannot overflow
    features.partition(middle)
    shift = Scaling(features[:, middle].astype(np.float64), np.ones(len(features)))
    if per_feature:
        unit = _spreads(_deviations(shift, sample).T.copy())
    else:
        largest = [
            _deviations(shift, sample[rows]).max(axis=1)
            for rows in chunks(len(sample), sample.shape[1], CORE_VALUES)
        ]
        unit = np.full(len(features), _common_unit(np.concatenate(largest)))
    return Scaling(shift.origin, np.maximum(unit, np.finfo(np.float64).tiny))


def _deviations(shift: Scaling, rows: Floats) -> Floats:
    deviations = np.abs(shift.apply(rows))
    return np.minimum(deviations, np.finfo(np.float64).max, out=deviations)


def _typical(ordered: Floats) -> Floats:
    """Each sorted row's median of the deviations that are not zero, which suits mostly constant data too."""
    moved = np.count_nonzero(ordered, axis=1)
    medians = ordered[np.arange(len(ordered)), -1 - moved // 2]
    return np.where(moved > 0, medians, 1.0)


def _spreads(deviations: Floats) -> Floats:
    """Each row's root mean square of the capped deviations that are not zero; 1 for a constant feature.

    Counting the zeros would make a rare flag, or any use of a mostly empty feature, look extreme.
    """
    deviations.sort()
    moved, typical = np.count_nonzero(deviations, axis=1), _typical(deviations)
    with np.errstate(over="ignore"):
        capped = np.minimum(deviations / typical[:, None], DEVIATION_CAP)
        spreads = typical * np.sqrt(np.vecdot(capped, capped) / np.maximum(moved, 1))
    return np.where(moved > 0, np.minimum(spreads, deviations[:, -1]), 1.0)


def _common_unit(deviations: Floats) -> float:
    """1, or for extreme magnitudes a power of two, by which division is exact."""
    exponent = int(np.frexp(_typical(np.sort(deviations)[None])[0])[1]) - 1
    return 1.0 if abs(exponent) <= ORDINARY_EXPONENT else 2.0**exponent
