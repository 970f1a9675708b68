"""A layer's candidate centres, and their distances to rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from beam_meb.geometry.arrays import Floats, Ints
from beam_meb.geometry.ball import Ball


@dataclass(frozen=True, eq=False)
class Candidates:
    """Alternative places for a set of balls, whose shapes and relative radii are settled.

    A row's distance to a candidate is its distance to the nearest of that candidate's balls, in units of
    that ball's radius. So one cut serves all classes, and they are refined in the same pass.
    """

    balls: tuple[Ball, ...]  # placed as the first candidate has them
    moves: Floats  # (candidates, balls, dimensions): each centre, less the first candidate's

    @classmethod
    def at(cls, balls: Sequence[Ball], centres: Floats) -> "Candidates":
        """Candidates with these (candidates, balls, dimensions) centres."""
        first = tuple(replace(ball, centre=centre) for ball, centre in zip(balls, centres[0], strict=True))
        return cls(first, centres - centres[0])

    @classmethod
    def only(cls, balls: Sequence[Ball]) -> "Candidates":
        return cls(tuple(balls), np.zeros((1, len(balls), len(balls[0].centre))))

    def __len__(self) -> int:
        return len(self.moves)

    @property
    def centres(self) -> Floats:
        return self.moves + np.array([ball.centre for ball in self.balls])

    def squared_lengths(self, moves: Floats) -> Floats:
        """Shape (candidates, balls), for (candidates, balls, dimensions) displacements."""
        lengths = [
            ball.shape.squared_lengths(moves[:, k]) / ball.radius**2 for k, ball in enumerate(self.balls)
        ]
        return np.stack(lengths, axis=1)

    def ruler(self) -> "Ruler":
        return Ruler([_BallRuler(ball, self.moves[:, k]) for k, ball in enumerate(self.balls)])


class _BallRuler:
    """Squared distances to one ball's candidate centres, from one thin matrix product.

    With z a row and m a centre, both taken from the first candidate's centre, and M the shape's metric:
    |z - m|^2 = z'Mz - 2 z'Mm + m'Mm. The expansion cancels badly far from its origin, hence that choice
    of origin, and float64.
    """

    def __init__(self, ball: Ball, moves: Floats) -> None:
        everywhere, along = ball.shape.weights
        self._centre, self._rank = ball.centre, ball.shape.rank
        self._everywhere, self._along = everywhere / ball.radius**2, along / ball.radius**2
        pulls = ball.shape.pull(moves) / ball.radius**2 if moves.any() else moves
        self._matrix = np.concatenate([ball.shape.directions, -2 * pulls.T], axis=1).T
        self._constants = np.vecdot(moves, pulls)[:, None]

    def squared(self, points: Floats) -> Floats:
        offsets = points - self._centre
        products = self._matrix @ offsets.T
        along, squared = products[: self._rank], products[self._rank :]
        squared += self._everywhere * np.vecdot(offsets, offsets) + self._along @ np.square(along, out=along)
        squared += self._constants
        return np.abs(squared, out=squared)  # rounding can leave a zero just below it


@dataclass(frozen=True, eq=False)
class Ruler:
    """Candidates made ready for measuring. It is several times their size, so it is never stored or sent."""

    _balls: list[_BallRuler]

    def measure(self, points: Floats) -> tuple[Floats, Ints]:
        """Squared distances to (n, dimensions) points, and the nearest ball's index; both (candidates, n)."""
        squared = self._balls[0].squared(points)
        nearest = np.zeros(squared.shape, np.int8)
        for index, ball in enumerate(self._balls[1:], start=1):
            other = ball.squared(points)
            nearest[other < squared] = index
            np.minimum(squared, other, out=squared)
        return squared, nearest
