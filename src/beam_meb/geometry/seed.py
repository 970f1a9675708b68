"""Fit gamma and the balls on a sample: the starting point of the full-data layers."""

from typing import Literal

import numpy as np

from beam_meb.geometry.arrays import Floats
from beam_meb.geometry.ball import Ball, Shape
from beam_meb.geometry.estimate import GammaEstimate, wilson_interval


def seed_balls(
    points: Floats,
    *,
    rows: int,
    gamma: float | None,
    classes: int | tuple[float, ...] | Literal["auto"],
    max_rank: int,
    rng: np.random.Generator,
) -> tuple[list[Ball], GammaEstimate]:
    """Fit balls, largest class first, to a uniform sample of a group that has `rows` rows."""
    if gamma is None:
        distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
        middle = np.median(distances)
        far = int(np.sum(distances > middle + 6 * np.median(np.abs(distances - middle))))
        estimate = GammaEstimate(far / len(points), *wilson_interval(far, len(points)), "auto")
    else:
        estimate = GammaEstimate.given(gamma)
    count = 1 if classes == "auto" else classes if isinstance(classes, int) else len(classes)
    shares = classes if isinstance(classes, tuple) else (1 / count,) * count
    inliers = len(points) * (1 - estimate.value)
    balls = []
    for share in shares:
        if len(points):
            keep = min(max(round(share * inliers), 1), len(points))
            balls.append(_fit_ball(points, keep, max_rank))
            points = points[balls[-1].distances(points) > balls[-1].radius]
    return balls, estimate


def _fit_ball(points: Floats, keep: int, max_rank: int) -> Ball:
    dimensions = points.shape[1]
    ball = Ball(points[0], Shape.round(dimensions), 1.0)
    for _ in range(5):
        core = points[np.argsort(ball.distances(points))[:keep]]
        ball = Ball(core.mean(axis=0), ball.shape, 1.0)
    rank = min(max_rank, 16, keep // 10, dimensions - 1)
    if rank:
        _, values, directions = np.linalg.svd((core - ball.centre)[:1000], full_matrices=False)
        rest = np.sqrt(np.sum(values[rank:] ** 2) / (dimensions - rank))
        if rest > 0:
            shape = Shape(directions[:rank].T.astype(np.float32), np.clip(values[:rank] / rest, 1, 300))
            ball = Ball(ball.centre, shape, 1.0)
    return Ball(ball.centre, ball.shape, float(np.sort(ball.distances(points))[keep - 1]) or 1e-9)
