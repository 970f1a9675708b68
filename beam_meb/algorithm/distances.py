"""Distances from many points to many centres, as one thin matrix product.

With p a point, c a centre and M a ball's metric, |p - c|^2 = p'Mp - 2 p'Mc + c'Mc. This expansion cancels
badly where p and c are much nearer to each other than to the origin. So it is in float64, points come
near their origin, and those that still lose digits are measured again from their ball's own centre. The few
that lose digits even then, being next to a candidate that has moved far, are measured by subtraction.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.block import chunks

CANCELLED = 1 / 256  # a result that is less than this share of its terms has lost 8 bits of 52
INNERMOST = 1 / 3  # of a ball's radius. In the many dimensions where time matters, few rows lie within that.
SMALL_PRODUCT = 1 << 19  # multiplications, up to which OpenBLAS does not first copy both matrices
LEAST_STACKED = 16  # rows in such a product, for it to pay


def near_origin(ball: Ball, centre: Floats) -> bool:
    """Whether few points would need measuring twice, if the ball had this centre."""
    return float(_imprecise_below(ball, centre)) < INNERMOST**2


def _imprecise_below(ball: Ball, centres: Floats) -> Floats:
    """For each centre, the squared distance in radii below which the expansion loses digits."""
    return CANCELLED * ball.shape.largest_eigenvalue * np.vecdot(centres, centres) / ball.radius**2


class Distances:
    """Distances from rows to several balls. It is larger than the balls, so it is never sent."""

    def __init__(self, balls: Sequence[Ball], moves: Floats | None = None) -> None:
        """`moves`, (candidates, balls, dimensions), are the shifts of the centres to try; by default none."""
        centres = np.array([ball.centre for ball in balls])
        self._balls = balls
        self._moves = np.zeros((1, *centres.shape)) if moves is None else moves
        self._joint = _Expansion(balls, centres + self._moves)

    def measure(self, points: Floats) -> tuple[Floats, Ints]:
        """Squared distances to (n, dimensions) points, and the nearest ball's index; both (candidates, n).

        A distance is to the nearest of a candidate's balls, in units of that ball's radius.
        """
        least = np.empty((len(self._moves), len(points)))
        nearest = np.zeros(least.shape, np.int8)
        for rows in chunks(len(points), self._joint.width):
            first, *others = self._to_each_ball(points[rows])
            for index, other in enumerate(others, start=1):
                np.maximum(nearest[:, rows], (other < first) * np.int8(index), out=nearest[:, rows])
                np.minimum(first, other, out=first)
            least[:, rows] = first
        return least, nearest

    def _to_each_ball(self, points: Floats) -> Floats:
        """Shape (balls, candidates, n)."""
        squared = self._joint.squared(points)
        imprecise = np.logical_or.reduce(squared < self._joint.imprecise_below, axis=1)
        for k in np.flatnonzero(imprecise.any(axis=1)).tolist():
            squared[k][:, imprecise[k]] = self._to_one_ball(k, points[imprecise[k]])
        return squared

    def _to_one_ball(self, k: int, points: Floats) -> Floats:
        """Shape (candidates, n)."""
        ball, expansion = self._balls[k], self._separate[k]
        squared = expansion.squared(points - ball.centre)[0]
        candidates, rows = np.nonzero(squared < expansion.imprecise_below[0])
        for part in chunks(len(rows), points.shape[1]):
            offsets = points[rows[part]] - (ball.centre + self._moves[candidates[part], k])
            squared[candidates[part], rows[part]] = ball.shape.squared_lengths(offsets) / ball.radius**2
        return squared

    @cached_property
    def _separate(self) -> list["_Expansion"]:
        return [_Expansion([ball], self._moves[:, k, None]) for k, ball in enumerate(self._balls)]


class _Expansion:
    """The formula above for (candidates, balls, dimensions) centres, whatever it loses to rounding."""

    def __init__(self, balls: Sequence[Ball], centres: Floats) -> None:
        by_ball, units = centres.swapaxes(0, 1), np.array([ball.radius**-2 for ball in balls])
        weighted = np.array(
            [ball.shape.times_precision(own) for ball, own in zip(balls, by_ball, strict=True)]
        )
        weighted *= units[:, None, None]
        # p'Mp is a weighted sum of |p|^2 and of the squares of p along the ball's own directions.
        owners = np.repeat(np.arange(len(balls)), [ball.shape.rank for ball in balls])
        along = np.concatenate([ball.shape.weights[1] for ball in balls])
        self._along = units[:, None] * along * (owners == np.arange(len(balls))[:, None])
        self._isotropic = (units * [ball.shape.weights[0] for ball in balls])[:, None]
        self._constants = np.vecdot(by_ball, weighted)[..., None]
        self.imprecise_below = np.array(list(map(_imprecise_below, balls, by_ball)))[..., None]
        self._matrix = np.concatenate(
            [*(ball.shape.directions.T for ball in balls), *(-2 * weighted)]
        ).T.copy()

    @property
    def width(self) -> int:
        return int(self._matrix.shape[1])

    def squared(self, points: Floats) -> Floats:
        """Shape (balls, candidates, n)."""
        products, rank = _thin_product(points, self._matrix), self._along.shape[1]
        along, squared = products[:rank], products[rank:].reshape(*self._constants.shape[:2], len(points))
        own = self._isotropic * np.vecdot(points, points) + self._along @ np.square(along, out=along)
        squared += own[:, None]
        squared += self._constants
        return np.abs(squared, out=squared)  # rounding can leave a zero just below it


def _thin_product(points: Floats, matrix: Floats) -> Floats:
    """(points @ matrix).T. A stack of small products saves a third of the time of one tall one."""
    step = SMALL_PRODUCT // matrix.size // LEAST_STACKED * LEAST_STACKED
    if not 0 < step < len(points):
        return matrix.T @ points.T
    whole, product = len(points) // step * step, np.empty((len(points), matrix.shape[1]))
    stacked = product[:whole].reshape(-1, step, matrix.shape[1])
    np.matmul(points[:whole].reshape(-1, step, len(matrix)), matrix, out=stacked)
    np.matmul(points[whole:], matrix, out=product[whole:])
    return product.T.copy()
