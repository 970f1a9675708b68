"""Whether labelled rows are compared by their directions alone."""

import numpy as np

from beam_meb.algorithm.arrays import Floats
from beam_meb.algorithm.modes.balls import directions
from beam_meb.algorithm.robust.neighbours import squared_distances
from beam_meb.algorithm.robust.valley import logarithms

QUERIES = 192
REFERENCES = 4096
RANK = 8  # a neighbour this far down shows a mode, and not just a near duplicate
ANGULAR_DIMENSIONS = 32  # in fewer, a row's length is too much of what is known about it
NARROWER = 0.9  # directions are compared if they narrow the spread of neighbours' distances to this share,
NO_WIDER = 1.15  # or, where zero is a natural origin, widen it no more than this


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
    count = min(QUERIES, len(points) // 4 + 1)
    squared = squared_distances(points[:count], points[count : count + REFERENCES])
    rank = min(RANK, squared.shape[1]) - 1
    low, high = np.quantile(logarithms(np.partition(squared, rank, axis=1)[:, rank]), [0.2, 0.9])
    return float(high - low)
