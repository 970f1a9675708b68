"""The distance from a row to the nearest of many small balls."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.block import chunks
from beam_meb.algorithm.robust.neighbours import squared_distances

NEAREST = 3  # balls that can share in one row's distance
FARTHEST_RATIO = 2.5  # a further ball counts as at most this many times the nearest one's squared distance
SINGLE_ERROR = 1e-5  # float32 ranks balls rightly if typical squared distances exceed this share of its terms
BLANK = 2.0  # a row with no direction is as far as one at right angles to every centre
SINGLE_FAR = 1e15  # float32 can multiply such values


@dataclass(frozen=True, eq=False)
class Modes:
    """Round balls of one radius.

    A row's squared distance is a weighted mean over its nearest centres, taken until their weights add up
    to 1. A ball with few rows has a small weight, so a handful of like outliers cannot mask each other.
    A diffuse ball has a large offset: in many dimensions its centre is nearer to any row than its rows are.
    """

    centres: Floats  # (balls, dimensions), float32
    weights: Floats  # (balls,), above 0 and at most 1
    offsets: Floats  # (balls,), added to the squared distance from each centre
    radius: float
    pole: Floats | None = None  # if given, only a row's direction from this point counts
    boilerplate: Floats | None = None  # (texts, dimensions): outlying rows that are repeated many times
    copy_distance: float = 0.0  # squared: a row so near to one of those is a copy of it
    boilerplate_factor: float = 2.0  # times such a copy's squared distance

    def distances(self, points: Floats) -> Floats:
        """Shape (n,), in the units of the radius."""
        placed = directions(points, self.pole)
        squared = self.measure(placed)[0]
        if self.boilerplate is not None:
            copies = squared_distances(placed, self.boilerplate).min(axis=1) <= self.copy_distance
            squared[copies] *= self.boilerplate_factor
        if self.pole is not None:
            blank = np.flatnonzero(placed[:, 0] == 0)
            squared[blank[~placed[blank].any(axis=1)]] = BLANK
        return np.sqrt(squared)

    def measure(self, points: Floats) -> tuple[Floats, Ints]:
        """For what `directions` gave: the squared distance, and the nearest ball."""
        squared, nearest = np.empty(len(points)), np.empty(len(points), np.int64)
        for rows in chunks(len(points), max(self.centres.shape)):
            squared[rows], nearest[rows] = self._measure(points[rows])
        return squared, nearest

    def _measure(self, points: Floats) -> tuple[Floats, Ints]:
        """A product in float32 finds the nearest centres. The distances to those are exact."""
        ranks = ranked(points, self._expansion)
        nearest = balls = ranks.argmin(axis=1)
        first = self._to_balls(points, nearest)
        squared, weight = first.copy(), 1 - self.weights[nearest]
        rows, previous = np.arange(len(points)), first
        for _ in range(1, min(NEAREST, len(self.centres))):
            # Moving the weight that is still wanted from one ball to the next adds the step between them.
            short = weight > 0
            rows, weight, previous, ranks = rows[short], weight[short], previous[short], ranks[short]
            ranks[np.arange(len(rows)), balls[short]] = np.inf
            balls = ranks.argmin(axis=1)
            further = np.minimum(self._to_balls(points[rows], balls), FARTHEST_RATIO * first[rows])
            squared[rows] += weight * (further - previous)
            weight, previous = weight - self.weights[balls], further
        return squared, nearest

    def _to_balls(self, points: Floats, balls: Ints) -> Floats:
        differences = points - self.centres[balls]
        return np.vecdot(differences, differences) + self.offsets[balls]

    @cached_property
    def _expansion(self) -> Floats:
        return expansion(self.centres, self.offsets, self.radius**2)

    def __getstate__(self) -> dict[str, object]:
        """The expansion would double the size of a side input."""
        return {name: value for name, value in vars(self).items() if name != "_expansion"}


def expansion(centres: Floats, offsets: Floats | float, squared_unit: float) -> Floats:
    """The terms of |p - c|^2 + offset that depend on c, in float32 if that resolves `squared_unit`."""
    centres = centres.astype(np.float64)
    lengths = np.vecdot(centres, centres)
    kind = np.float32 if SINGLE_ERROR * lengths.max() < squared_unit else np.float64
    return np.vstack([-2 * centres.T, lengths + offsets]).astype(kind, order="C")


def ranked(points: Floats, expanded: Floats) -> Floats:
    """Shape (n, balls): squared distances, less each point's squared length."""
    padded = np.ones((len(points), len(expanded)), expanded.dtype)  # so the product adds the constants too
    np.clip(points, -SINGLE_FAR, SINGLE_FAR, out=padded[:, :-1])
    return padded @ expanded


def directions(points: Floats, pole: Floats | None) -> Floats:
    """Unit vectors from the pole, and zero for a row that is the pole; or the points, if there is none."""
    if pole is None:
        return points
    offsets = points - pole
    lengths = np.sqrt(np.vecdot(offsets, offsets))
    offsets /= np.where(lengths > 0, lengths, 1)[:, None]
    return offsets
