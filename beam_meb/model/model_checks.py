"""Checks that a decoded model can be used. A checksum shows only that a file is as its writer left it."""

import math

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.ball import Ball
from beam_meb.algorithm.fitted import Fitted
from beam_meb.algorithm.group import Group
from beam_meb.algorithm.modes.balls import SINGLE_FAR, Modes
from beam_meb.algorithm.scaling import Scaling
from beam_meb.features.columns import Features
from beam_meb.settings.choices import MAX_CLASSES

LARGEST_ROOT = 1e154  # the square of a length within this factor of 1 is a finite float, and not zero
LARGEST_RADIUS = 1e90  # of the modes: a clipped row's squared score is then finite
MAX_FACTOR = 100  # for boilerplate, by which such a score stays finite too
UNIT_LENGTH = 1.001  # bounds the entries of a direction, with room for rounding
MAX_ROWS = 2**48  # in a group; sums over all groups then fit in 64 bits


def check(fitted: Fitted, features: Features | None) -> None:
    """Raises a ValueError that names the first fault."""
    space, settings = fitted.space, fitted.settings
    dimensions = space.dimensions
    _require(dimensions > 0, "it has no dimensions")
    if features:
        wanted = 1 if features.vector else dimensions
        _require(len(set(features.columns)) == len(features.columns) == wanted, "its features do not match")
    _require(space.cosine == (settings.metric == "cosine"), "it names two metrics")
    if space.projection:
        _check_scaling(space.projection.scaling, dimensions)
        dimensions = space.projection.basis.shape[1]
        _require(dimensions > 0 and _within(space.projection.basis, UNIT_LENGTH), "its basis is not one")
    _require(bool(fitted.groups), "it has no groups")
    _require(bool(settings.group_by) or list(fitted.groups) == [None], "it has groups, but no group_by")
    for group in fitted.groups.values():
        _check_group(group, dimensions)
        _require(bool(settings.labels) or not group.labels, "it has labels, but names no column for them")


def _check_scaling(scaling: Scaling, dimensions: int) -> None:
    _require(len(scaling.origin) == dimensions, "an origin has the wrong length")
    finite = np.isfinite(scaling.origin).all() and np.isfinite(scaling.unit).all()
    _require(finite and scaling.unit.min() >= np.finfo(np.float64).tiny, "a scaling is out of range")
    if (tails := scaling.tails) is not None:
        _require(tails.shape[1] == dimensions and _within(tails, LARGEST_ROOT), "its tails are out of range")
        _require(tails.min() >= 0, "its tails are out of range")


def _check_group(group: Group, dimensions: int) -> None:
    _check_scaling(group.scaling, dimensions)
    _require(1 <= len(group.balls) <= MAX_CLASSES, f"a group has {len(group.balls):,} balls")
    gamma, scores, ranks = group.gamma, group.distribution.scores, group.distribution.ranks
    shares = (gamma.value, gamma.low, gamma.high, *gamma.shares, *group.shares)
    _require(all(-1e-9 <= share <= 1 + 1e-9 for share in shares), "a share is not between 0 and 1")
    _require(0 <= (group.certificate or 0) <= LARGEST_ROOT, "a certificate is out of range")
    _require(
        len(scores) == len(ranks) > 0 and _ascends(scores) and _ascends(ranks) and 0 < ranks[-1] <= MAX_ROWS,
        "a distribution of scores is not one",
    )
    # Moving the cut multiplies each radius by a score that is not about zero, or by half of one.
    factors = min(1.0, float(scores[scores >= 1e-6].min(initial=2.0)) / 2), max(1.0, float(scores[-1]))
    for ball in group.balls:
        _check_ball(ball, dimensions, factors)
    if group.modes:
        _check_modes(group.modes, dimensions, factors)


def _check_modes(modes: Modes, dimensions: int, factors: tuple[float, float]) -> None:
    count, pole = len(modes.weights), np.zeros(dimensions) if modes.pole is None else modes.pole
    shapes = modes.centres.shape, modes.offsets.shape, pole.shape
    _require(shapes == ((count, dimensions), (count,), (dimensions,)), "its modes have the wrong dimensions")
    in_range = _within(modes.centres, SINGLE_FAR) and _within(pole, SINGLE_FAR) and _within(modes.weights, 1)
    in_range &= _within(modes.offsets, SINGLE_FAR**2) and min(modes.offsets.min(), modes.weights.min()) >= 0
    in_range &= modes.boilerplate is None or _within(modes.boilerplate, SINGLE_FAR)
    in_range &= 1 <= modes.boilerplate_factor <= MAX_FACTOR
    radii = all(1 / LARGEST_RADIUS <= modes.radius * factor <= LARGEST_RADIUS for factor in factors)
    _require(in_range and radii, "a mode is out of range")


def _check_ball(ball: Ball, dimensions: int, factors: tuple[float, float]) -> None:
    shape = ball.shape
    _require(len(ball.centre) == dimensions >= shape.rank, "a ball has the wrong dimensions")
    _require(_within(shape.directions, UNIT_LENGTH), "a direction is not of unit length")
    lengths = np.array([*shape.spreads, shape.rest, *(ball.radius * factor for factor in factors)])
    _require(
        ((lengths >= 1 / LARGEST_ROOT) & (lengths <= LARGEST_ROOT)).all(),
        "a radius or a spread is out of range",
    )
    reach = LARGEST_ROOT * min(1.0, ball.radius * factors[0] / math.sqrt(shape.largest_eigenvalue))
    _require(_within(ball.centre, reach), "a centre is out of range")


def _within(values: Floats, bound: float) -> bool:
    return bool((np.abs(values) <= bound).all())  # NaN is not


def _ascends(values: Floats | Ints) -> bool:
    return bool(values[0] >= 0 and (values[1:] >= values[:-1]).all())


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)
