"""Measures, on held-out rows, of whether data has many modes and how to compare its rows."""

from typing import NamedTuple

import numpy as np

from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.modes.balls import directions
from beam_meb.algorithm.robust.neighbours import squared_distances
from beam_meb.algorithm.robust.threshold import TINY, logarithms

QUERIES = 192
REFERENCES = 4096
RANK = 8  # a neighbour this far down shows a mode, and not just a near duplicate
MIXING_ROUNDS = 5  # each row becomes a blend of 32, which is close enough to Gaussian
ANGULAR_DIMENSIONS = 32  # in fewer, a row's length is too much of what is known about it
NARROWER = 0.9  # directions are compared if they narrow the spread of neighbours' distances to this share,
NO_WIDER = 1.15  # or, where zero is a natural origin, widen it no more than this
EFFECTIVE_ROWS = 512


class Gain(NamedTuple):
    """How much nearer neighbours are than in Gaussian rows of the same covariance: from 0 up to 1.

    An ellipsoid describes those Gaussian rows perfectly, so this is what many balls could add to it.
    """

    first: float  # for the nearest neighbour, which shows modes that have few rows in the sample
    later: float  # for the RANK-th

    @classmethod
    def of(cls, points: Floats, rng: np.random.Generator) -> "Gain":
        points = points[: QUERIES + REFERENCES]
        real, gaussian = (np.median(held_out_distances(p), axis=0) for p in (points, _mixed(points, rng)))
        return cls(*np.where(gaussian > TINY, 1 - real / np.maximum(gaussian, TINY), 0).tolist())


SOME_MODES = Gain(first=0.45, later=0.25)  # one class of photos stays below both
CLEAR_MODES = 0.65  # a later gain that not even a strongly curved class has


def held_out_distances(points: Floats) -> Floats:
    """Shape (queries, 2): squared distances from the first points to their first and RANK-th neighbours."""
    count = min(QUERIES, len(points) // 4 + 1)
    squared = squared_distances(points[:count], points[count : count + REFERENCES])
    rank = min(RANK, squared.shape[1])
    nearest = np.partition(squared, rank - 1, axis=1)[:, :rank]
    return np.column_stack([nearest.min(axis=1), nearest[:, -1]])


def effective_dimensions(points: Floats) -> float:
    """The participation ratio of the covariance's spectrum, from pairs of different rows."""
    offsets = points[:EFFECTIVE_ROWS] - points[:EFFECTIVE_ROWS].mean(axis=0)
    gram = offsets @ offsets.T
    gram /= max(float(np.trace(gram)) / len(gram), TINY)
    np.fill_diagonal(gram, 0)
    return 1 / max(float(np.mean(gram**2)), 1 / points.shape[1])


def compares_directions(points: Floats, zero: Floats) -> bool:
    """Whether to ignore the rows' lengths, as for raw image features. `zero` is the input's origin.

    One radius serves all balls, so the better frame is the one in which all parts are about equally dense.
    """
    if points.shape[1] < ANGULAR_DIMENSIONS:
        return False
    points = points[: QUERIES + REFERENCES]
    plain, angular = (_spread_of_density(rows) for rows in (points, directions(points, zero)))
    lengths = np.linalg.norm(points[:QUERIES] - zero, axis=1)
    natural = np.mean(points >= zero) > 0.99 or np.quantile(lengths, 0.1) > 0.99 * np.quantile(lengths, 0.9)
    return bool(angular <= plain * (NO_WIDER if natural else NARROWER))


def _spread_of_density(points: Floats) -> float:
    low, high = np.quantile(logarithms(held_out_distances(points)[:, 1]), [0.2, 0.9])
    return float(high - low)


def _mixed(points: Floats, rng: np.random.Generator) -> Floats:
    """Turning pairs of rows into their sum and difference keeps the covariance, and loses the modes."""
    mixed, half = points - points.mean(axis=0), len(points) // 2
    shuffled = np.empty_like(mixed[: 2 * half])
    for _ in range(MIXING_ROUNDS):
        mixed.take(rng.permutation(2 * half), axis=0, out=shuffled, mode="clip")
        np.add(shuffled[:half], shuffled[half:], out=mixed[:half])
        np.subtract(shuffled[:half], shuffled[half:], out=mixed[half : 2 * half])
    mixed.take(rng.permutation(2 * half), axis=0, out=shuffled, mode="clip")
    return np.multiply(shuffled, 0.5 ** (MIXING_ROUNDS / 2), out=shuffled)
