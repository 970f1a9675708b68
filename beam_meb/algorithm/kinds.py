"""Flagged rows beside kept ones: which flagged rows resemble each other, and which kept row is nearest."""

import numpy as np

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.kmeans import Clusters, kmeans
from beam_meb.algorithm.scaling import fit_scaling
from beam_meb.algorithm.space import SAMPLE_FAR, scaled

MAX_KINDS = 8
SMALLEST_KIND = 3
LEAST_COSINE = 0.5  # between a row and the middle of its kind
CHANCE = 0.1  # of the kept pairs may count as alike; in few dimensions, that asks for a higher cosine
PAIRED_ROWS = 200
STEPS = 4


def in_common_units(flagged: Floats, kept: Floats, per_feature: bool) -> tuple[Floats, Floats]:
    """Both as offsets from the middle of the kept rows."""
    scaling = fit_scaling(kept, per_feature)
    usual = scaled(kept, scaling, SAMPLE_FAR)
    middle = usual.mean(axis=0)
    return scaled(flagged, scaling, SAMPLE_FAR) - middle, usual - middle


def nearest_kept(flagged: Floats, kept: Floats, per_feature: bool) -> Ints:
    """In a table one wild cell would decide it, so differences are damped there."""
    if per_feature:
        return np.array([np.log1p((kept - row) ** 2).sum(axis=1).argmin() for row in flagged])
    return (np.vecdot(kept, kept) - 2 * flagged @ kept.T).argmin(axis=1)


def find_kinds(flagged: Floats, kept: Floats) -> list[Ints]:
    """Sets of flagged rows that lie in the same direction from the kept ones, largest first.

    Each starts at the row with the most rows like it, and moves to its members' mean. Some rows are in none.
    """
    directions, others = _unit(flagged), _unit(kept[:PAIRED_ROWS])
    least = max(LEAST_COSINE, min(float(np.quantile(others @ others.T, 1 - CHANCE)), 0.95))
    alike = directions @ directions.T >= least
    free = np.ones(len(flagged), bool)
    middles: list[Floats] = []
    while free.any() and len(middles) < MAX_KINDS:
        members = free & alike[np.argmax((alike & free).sum(axis=1) * free)]
        for _ in range(STEPS if members.sum() > 1 else 0):
            members = free & (directions @ _unit(directions[members].sum(axis=0)) >= least)
        if members.sum() < SMALLEST_KIND:
            break
        middles.append(_unit(directions[members].sum(axis=0)))
        free &= ~members
    if not middles:
        return []
    # An early kind has taken rows that suit a later one better.
    found = kmeans(
        directions[~free], Clusters.at(np.array(middles), int((~free).sum())), STEPS, keep=len(free)
    )
    cosines = directions @ _unit(found.centres).T
    best = np.where(cosines.max(axis=1) >= least, cosines.argmax(axis=1), -1)
    kinds = [np.flatnonzero(best == index) for index in range(len(found.centres))]
    return sorted((own for own in kinds if len(own) >= SMALLEST_KIND), key=len, reverse=True)


def _unit(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-150)
