"""How much the small balls count beside the ellipsoid."""

import numpy as np

from beam_meb.algorithm import constants as c
from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.robust.neighbours import squared_distances
from beam_meb.algorithm.robust.valley import TINY


def ball_weight(inliers: Floats, gamma: float, rng: np.random.Generator) -> float:
    """Their part in a typical row's squared score. It falls smoothly to 0, where they need not be fitted."""
    if len(inliers) <= c.BALL_ROWS[0]:
        return 0.0
    weight = np.interp(_gain(inliers[: c.SHAPE_ROWS], rng), c.GAINS, c.BALL_WEIGHTS)
    weight *= np.interp(len(inliers), c.BALL_ROWS, (0, 1))
    crowding = c.CROWDING * gamma**2 / _effective_dimensions(inliers[: c.COMPARED_ROWS]) if gamma else 0
    return float(weight / (1 + crowding * (1 - weight)))  # This divides the odds by 1 + crowding.


def _gain(points: Floats, rng: np.random.Generator) -> float:
    """How much nearer the nearest neighbour is than in Gaussian rows of the same covariance: up to 1.

    An ellipsoid describes those Gaussian rows perfectly, so this is what many balls could add to it.
    """
    real, gaussian = _to_nearest(points), _to_nearest(_mixed(points, rng))
    return 1 - real / gaussian if gaussian > TINY else 0.0


def _to_nearest(points: Floats) -> float:
    squared = squared_distances(points[: c.QUERY_ROWS], points)
    np.fill_diagonal(squared, np.inf)
    return float(np.median(squared.min(axis=1)))


def _mixed(points: Floats, rng: np.random.Generator, rounds: int = 5) -> Floats:
    """Turning pairs of rows into their sum and difference keeps the covariance, and loses the modes.

    After five rounds each row is a blend of 32, which is close enough to Gaussian.
    """
    mixed, half = points - points.mean(axis=0), len(points) // 2
    shuffled = np.empty_like(mixed[: 2 * half])
    for _ in range(rounds):
        mixed.take(rng.permutation(2 * half), axis=0, out=shuffled, mode="clip")
        np.add(shuffled[:half], shuffled[half:], out=mixed[:half])
        np.subtract(shuffled[:half], shuffled[half:], out=mixed[half : 2 * half])
    mixed.take(rng.permutation(2 * half), axis=0, out=shuffled, mode="clip")
    return np.multiply(shuffled, 0.5 ** (rounds / 2), out=shuffled)


def _effective_dimensions(points: Floats) -> float:
    """The participation ratio of the covariance's spectrum, from pairs of different rows."""
    offsets = points - points.mean(axis=0)
    gram = offsets @ offsets.T
    gram /= max(float(np.trace(gram)) / len(gram), TINY)
    np.fill_diagonal(gram, 0)
    return 1 / max(float(np.mean(gram**2)), 1 / points.shape[1])
