"""Writing verdicts onto rows, as the `meb_` fields."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa

from beam_meb.algorithm.arrays import Ints
from beam_meb.features import cells, lists
from beam_meb.features.columns import column
from beam_meb.features.elements import field
from beam_meb.features.groups import label, label_type
from beam_meb.features.reserved import (
    ADDED,
    CLASS,
    ERROR,
    MODEL,
    NEAREST_GROUP,
    OUTLIER,
    REASON,
    SCORE,
    SUGGESTED_LABEL,
)
from beam_meb.features.rows import Selection
from beam_meb.features.verdicts import INLIERS, INVALID, OUTLIERS, Verdicts

_ARROW_TYPES = {bool: pa.bool_(), float: pa.float64(), int: pa.int64(), str: pa.string()}


@dataclass(frozen=True)
class Tags:
    """Which fields each output's rows gain."""

    reason: bool = False
    group_by: str | None = None
    model: str | None = None  # its fingerprint, where models may change during a job
    labelled: bool = False  # group_by is then the column of the label

    @classmethod
    def of(cls, selection: Selection, model: str | None = None) -> "Tags":
        return cls(bool(selection.named_columns), selection.group_by, model, selection.labelled)

    @classmethod
    def of_any_features(cls, group_by: str | None, labelled: bool = False) -> "Tags":
        """For a schema that is needed before the features are known. Named columns would give a reason."""
        return cls(reason=True, group_by=group_by, labelled=labelled)

    @property
    def other(self) -> str:
        """The field that names another group or label."""
        return SUGGESTED_LABEL if self.labelled else NEAREST_GROUP

    def names(self, output: str) -> list[str]:
        extras = [REASON] * (self.reason and not self.labelled) + [self.other] * (self.group_by is not None)
        scored = [OUTLIER, SCORE, CLASS]
        own = {INLIERS: scored, OUTLIERS: scored + extras, INVALID: [ERROR]}[output]
        return own + [MODEL] * (self.model is not None)

    def schema(self, output: str, rows: pa.Schema) -> pa.Schema:
        """The added fields, for Arrow rows of this schema."""
        types = {name: _ARROW_TYPES[ADDED[name]] for name in self.names(output)}
        if self.other in types and self.group_by:
            types[self.other] = label_type(column(pa.Table.from_batches([], rows), self.group_by).type)
        return pa.schema(types)

    def split_arrow(self, batch: Any, verdicts: Verdicts) -> Iterator[tuple[str, Any]]:
        """A table or record batch, as one of the same kind for each output that has rows."""
        kept = batch.drop_columns([name for name in ADDED if name in batch.schema.names])
        for output, indices in verdicts.by_output().items():
            if len(indices):
                part = _take(kept, indices)
                for added in self.schema(output, batch.schema):
                    values = self._values(added.name, verdicts, indices)
                    if added.name == self.other:
                        values = _labels(values, added.type)
                    part = part.append_column(added, pa.array(values, added.type))
                yield output, part

    def of_elements(
        self, elements: Sequence[Any], verdicts: Verdicts, kind: type | None = None
    ) -> Iterator[tuple[str, list[int], Iterator[dict[str, Any]]]]:
        """For each output: the indices of its elements, and the added fields of each.

        Another group is named by a value of type `kind`, or else of the type of the row's own group.
        """
        for output, indices in verdicts.by_output().items():
            columns = {name: self._values(name, verdicts, indices).tolist() for name in self.names(output)}
            if self.group_by and self.other in columns:
                columns[self.other] = [
                    None if key is None else label(key, kind or type(field(elements[index], self.group_by)))
                    for index, key in zip(indices.tolist(), columns[self.other], strict=True)
                ]
            rows = zip(*columns.values(), strict=True)
            yield output, indices.tolist(), map(dict, map(zip, repeat(tuple(columns)), rows))

    def _values(self, name: str, verdicts: Verdicts, indices: Ints) -> Any:
        if name == MODEL:
            return np.full(len(indices), self.model, object)
        if name == OUTLIER:
            return verdicts.scores[indices] > 1
        arrays = {
            SCORE: verdicts.scores,
            CLASS: verdicts.classes,
            ERROR: verdicts.errors,
            REASON: verdicts.reasons,
            self.other: verdicts.nearest_groups,
        }
        return arrays[name][indices]


def _take(batch: Any, indices: Ints) -> Any:
    if len(indices) == len(batch):
        return batch
    mask = np.zeros(len(batch), bool)
    mask[indices] = True
    chosen = pa.array(mask)
    if not batch.num_columns:
        return batch.filter(chosen)
    columns = [_filter(values, chosen, indices) for values in batch.columns]
    return type(batch).from_arrays(columns, schema=batch.schema)


def _filter(values: Any, chosen: pa.Array, indices: Ints) -> Any:
    try:
        return (isinstance(values, pa.Array) and _filter_vectors(values, indices)) or values.filter(chosen)
    except pa.ArrowNotImplementedError:
        return cells.take(cells.unchunked(values), indices)


def _filter_vectors(values: pa.Array, indices: Ints) -> pa.Array | None:
    """Lists of floats of one length are copied a row at a time, where Arrow would index each value."""
    if not pa.types.is_list(values.type) or not pa.types.is_floating(values.type.value_type):
        return None
    matrix = lists.as_matrix(values)
    return None if matrix is None else lists.from_matrix(matrix.take(indices, axis=0), values.type)


def _labels(keys: Any, kind: pa.DataType) -> Any:
    if kind == pa.string():
        return keys
    encoded = pa.array(keys, pa.string()).dictionary_encode()
    python = bool if kind == pa.bool_() else int if pa.types.is_integer(kind) else float
    labels = pa.array([label(key, python) for key in encoded.dictionary.to_pylist()], kind)
    return labels.take(encoded.indices)
