"""Judging a batch of rows with a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_meb.geometry.arrays import Floats, Ints
from beam_meb.geometry.block import Block, GroupKey
from beam_meb.geometry.explain import blame
from beam_meb.geometry.fitted import Fitted
from beam_meb.geometry.survey import wrong_length
from beam_meb.records.groups import unknown_group
from beam_meb.records.rows import Rows, Selection

OUTPUTS = INLIERS, OUTLIERS, INVALID = "inliers", "outliers", "invalid"


@dataclass(frozen=True, eq=False)
class Verdicts:
    """For each row of a batch. The object arrays hold None where there is nothing to say."""

    scores: Floats  # NaN for an invalid row
    classes: Ints  # -1 for an outlier
    groups: Ints  # the group's place in the model; -1 for an invalid row
    errors: NDArray[Any]
    reasons: NDArray[Any]
    nearest_groups: NDArray[Any]  # keys

    @classmethod
    def all_invalid(cls, count: int, reason: str | None = None) -> "Verdicts":
        numbers = (np.full(count, np.nan), np.full(count, -1), np.full(count, -1))
        return cls(*numbers, *(np.full(count, text, object) for text in (reason, None, None)))

    def places(self) -> dict[str, Ints]:
        """The rows of each output. NaN is neither above 1 nor at most 1, so each row is in exactly one."""
        masks = self.scores <= 1, self.scores > 1, np.isnan(self.scores)
        return {output: np.flatnonzero(mask) for output, mask in zip(OUTPUTS, masks, strict=True)}


def judge(fitted: Fitted, selection: Selection, rows: Rows) -> Verdicts:
    verdicts = Verdicts.all_invalid(rows.count)
    for reason, places in rows.errors.items():
        verdicts.errors[places] = reason
    for places, block in rows.parts:
        if (length := block.vectors.shape[1]) != fitted.space.dimensions:
            verdicts.errors[places] = wrong_length(length, fitted.space.dimensions)
            continue
        for key, members in block.by_group():
            _judge_group(fitted, selection, key, block.vectors[members], places[members], verdicts)
        if len(fitted.groups) > 1:
            _suggest_groups(fitted, block, places, verdicts)
    return verdicts


def _judge_group(
    fitted: Fitted, selection: Selection, key: GroupKey, vectors: Floats, places: Ints, verdicts: Verdicts
) -> None:
    if key not in fitted.groups:
        verdicts.errors[places] = unknown_group(key)
        return
    group = fitted.groups[key]
    scores, nearest = group.score(fitted.space, vectors)
    flagged = scores > 1
    verdicts.scores[places], verdicts.classes[places] = scores, np.where(flagged, -1, nearest)
    verdicts.groups[places] = fitted.places[key]
    if selection.columns and not selection.columns.vector and flagged.any():
        culprits = blame(fitted.space, group, vectors[flagged], nearest[flagged])
        verdicts.reasons[places[flagged]] = _spelt_out(culprits, selection.columns.columns)


def _spelt_out(culprits: Ints, columns: tuple[str, ...]) -> NDArray[Any]:
    """Each row of indices as names with commas between. An index of -1 adds nothing."""
    first = np.array([*columns, ""], object)
    later = np.array([*(f", {name}" for name in columns), ""], object)
    return np.column_stack([first[culprits[:, 0]], later[culprits[:, 1:]]]).sum(axis=1)


def _suggest_groups(fitted: Fitted, block: Block, places: Ints, verdicts: Verdicts) -> None:
    flagged = verdicts.scores[places] > 1
    if flagged.any():
        found = fitted.neighbourhood.nearest(block.vectors[flagged], verdicts.groups[places[flagged]])
        verdicts.nearest_groups[places[flagged]] = np.array([*fitted.groups, None], object)[found]
