"""What more can be said of a flagged row: which features put it outside, and which group it would fit."""

from collections.abc import Sequence

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints, Mask
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.block import chunks, indices_by_value
from beam_meb.algorithm.group import Group
from beam_meb.algorithm.scaling import fit_scaling
from beam_meb.algorithm.space import Space, scaled

REASONS = 3
LEAST_REASON = 0.2  # of the largest contribution; a smaller one is not worth naming
SHORTLIST = 16  # groups with the nearest centres, whose balls are then tried
REACH_MARGIN = 1.01  # for directions that are stored in float32
ROUNDING = 1e-9  # of the terms of a squared distance


def top_features(space: Space, group: Group, vectors: Floats, nearest: Ints) -> Ints:
    """The features that add most to each row's squared distance: (n, REASONS) indices, padded with -1.

    With z the row's offset from its nearest ball's centre, the squared distance z'Mz is the sum over
    features of z_i (Mz)_i. Under PCA both factors are first mapped back to the features.
    """
    points = scaled(space.apply(vectors), group.scaling)
    parts = np.empty(vectors.shape)
    for index, ball in enumerate(group.balls):
        rows = nearest == index
        offsets = points[rows] - ball.centre
        weighted = ball.shape.times_precision(offsets)
        if space.projection:
            back = space.projection.basis.T
            centre = (ball.centre * group.scaling.unit + group.scaling.origin) @ back
            offsets = scaled(space.normalise(vectors[rows]), space.projection.scaling) - centre
            weighted = weighted @ back
        parts[rows] = offsets * weighted
    top = np.empty((len(parts), min(REASONS, vectors.shape[1])), np.int64)
    sizes, every = np.empty(top.shape), np.arange(len(parts))
    for place in range(len(top.T)):
        top[:, place] = largest = parts.argmax(axis=1)
        sizes[:, place], parts[every, largest] = parts[every, largest], -np.inf
    return np.where(sizes >= LEAST_REASON * sizes[:, :1], top, -1)


class NearestGroups:
    """Finds the other group whose ball a row fits best."""

    def __init__(self, space: Space, groups: Sequence[Group], per_feature: bool) -> None:
        self._space, self._groups = space, groups
        centres = [ball.centre * g.scaling.unit + g.scaling.origin for g in groups for ball in g.balls]
        self._firsts = np.cumsum([0, *(len(group.balls) for group in groups[:-1])])
        self._common = fit_scaling(np.array(centres), per_feature)
        self._centres = scaled(np.array(centres), self._common)
        self._reaches = np.array([self._reach(group, ball) for group in groups for ball in group.balls])

    def nearest(self, vectors: Floats, own: Ints) -> Ints:
        """For each row, that group's index, or -1 if it is outside all other groups' balls."""
        tried, in_reach = self._shortlist(vectors)
        rows, places = np.nonzero(in_reach & (tried != own[:, None]))
        table = np.full(tried.shape, np.inf)
        for group, pairs in indices_by_value(tried[rows, places]):
            table[rows[pairs], places[pairs]] = self._groups[group].score(self._space, vectors[rows[pairs]])[
                0
            ]
        best = np.take_along_axis(tried, table.argmin(axis=1)[:, None], axis=1)[:, 0]
        return np.where(table.min(axis=1) <= 1, best, -1)

    def _reach(self, group: Group, ball: Ball) -> float:
        """In the common units, no row of the ball is farther than this from its centre."""
        if group.scaling.tails is not None:
            return np.inf
        with np.errstate(over="ignore"):
            stretch = (group.scaling.unit / self._common.unit).max()
            return float(
                REACH_MARGIN * ball.radius * stretch * ball.shape.spreads.max(initial=ball.shape.rest)
            )

    def _shortlist(self, vectors: Floats) -> tuple[Ints, Mask]:
        """For each row, the groups to try, and whether any of each one's balls can reach it."""
        lengths, count = np.vecdot(self._centres, self._centres), min(SHORTLIST, len(self._groups))
        tried, in_reach = np.empty((len(vectors), count), np.int64), np.empty((len(vectors), count), bool)
        for rows in chunks(len(vectors), max(self._centres.shape), 1 << 20):
            points = scaled(self._space.apply(vectors[rows]), self._common)
            own, others = np.vecdot(points, points)[:, None], lengths - 2 * points @ self._centres.T
            by_group = np.minimum.reduceat(others, self._firsts, axis=1)
            tried[rows] = np.sort(np.argpartition(by_group, count - 1, axis=1)[:, :count], axis=1)
            least = np.sqrt(np.maximum(own + others - ROUNDING * (own + lengths), 0))
            reached = np.logical_or.reduceat(least <= self._reaches, self._firsts, axis=1)
            in_reach[rows] = np.take_along_axis(reached, tried[rows], axis=1)
        return tried, in_reach
