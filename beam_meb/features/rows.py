"""A batch of rows, of any kind, as blocks of valid vectors and reasons for the rest."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from beam_meb.algorithm.arrays import Ints
from beam_meb.algorithm.block import Block
from beam_meb.features import cells
from beam_meb.features.columns import Features, column
from beam_meb.features.elements import element_vectors, field
from beam_meb.features.groups import Groups, groups_of_column, groups_of_values
from beam_meb.features.vectors import DECODED_VALUES, WIDTH_ROWS, Vectors, rows_at_a_time, to_vectors
from beam_meb.settings.choices import VectorDtype

ZERO_VECTOR = "the vector is all zeros, so it has no direction for cosine"
Batch: TypeAlias = pa.RecordBatch | pa.Table | Sequence[Any]
_ABSENT = object()
_ARROW = (pa.RecordBatch, pa.Table)


def is_arrow(batch: Any) -> bool:
    return isinstance(batch, _ARROW)


@dataclass(frozen=True, eq=False)
class Rows:
    """Each of a batch's rows is in exactly one part or under exactly one error."""

    count: int
    parts: list[tuple[Ints, Block]]  # for each vector length: the rows' indices in the batch, and the block
    errors: dict[str, Ints]

    def blocks(self) -> Iterator[Block]:
        yield from (block for _, block in self.parts)
        if self.errors:
            yield Block(np.empty((0, 0)), invalid={reason: len(rows) for reason, rows in self.errors.items()})


@dataclass(frozen=True)
class Selection:
    """Where a row keeps its vector and its group."""

    features: Features | Callable[[Any], Any]
    group_by: str | None = None  # the column of the group, or of the label
    cosine: bool = False
    dtype: VectorDtype | None = None
    labelled: bool = False

    @classmethod
    def of(cls, features: Any, settings: Any) -> "Selection":
        """`features` is a function, Features, or names: one for a vector, several for numbers."""
        if isinstance(features, tuple):
            features = Features(features, vector=len(features) == 1)
        return cls(
            features,
            settings.key_column,
            settings.metric == "cosine",
            settings.vector_dtype,
            bool(settings.labels),
        )

    @property
    def columns(self) -> Features | None:
        return None if callable(self.features) else self.features

    @property
    def named_columns(self) -> tuple[str, ...]:
        """The features, if each is a column of its own."""
        return self.columns.columns if self.columns and not self.columns.vector else ()

    def cut(self, batch: Any) -> Iterator[Any]:
        """The batch whole; or in slices, if it holds sparse vectors or bits that would fill the memory."""
        step = len(batch)
        if step > WIDTH_ROWS and self.columns and self.columns.vector:
            with contextlib.suppress(KeyError):
                step = self._rows_at_a_time(batch, self.columns.columns[0])
        if step >= len(batch):
            return iter([batch])
        return (batch[start : start + step] for start in range(0, len(batch), step))

    def _rows_at_a_time(self, batch: Any, name: str) -> int:
        if is_arrow(batch):
            return rows_at_a_time(column(batch, name), self.dtype)
        if not self.dtype and isinstance(field(batch[0], name), list | np.ndarray):
            return len(batch)
        width = self.vectors(batch[:: len(batch) // WIDTH_ROWS + 1]).usual().shape[1]
        return DECODED_VALUES // max(width, 1)

    def blocks(self, batch: Batch) -> Iterator[Block]:
        for part in self.cut(batch):
            yield from self.read(part).blocks()

    def read(self, batch: Batch) -> Rows:
        if not len(batch):
            return Rows(0, [], {})
        vectors = self.vectors(batch)
        errors, parts = dict(vectors.errors), []
        groups, ungrouped = self._groups(batch)
        for indices, matrix in vectors.parts:
            faults = {f"column {self.group_by!r} is missing": ungrouped[indices]}
            if self.cosine:
                faults[ZERO_VECTOR] = ~matrix.any(axis=1) & ~ungrouped[indices]
            for reason, rows in faults.items():
                if rows.any():
                    errors[reason] = np.append(errors.get(reason, indices[:0]), indices[rows])
            if not (valid := ~np.any(list(faults.values()), axis=0)).all():
                indices, matrix = indices[valid], matrix[valid]
            if len(indices):
                parts.append(
                    (indices, Block(matrix, groups[0], groups[1][indices]) if groups else Block(matrix))
                )
        return Rows(vectors.count, parts, errors)

    def vectors(self, batch: Any) -> Vectors:
        if not is_arrow(batch):
            return element_vectors(batch, self.features, self.dtype)
        if callable(self.features):
            return element_vectors(batch.to_pylist(), self.features, self.dtype)
        name = self.features.columns[0]
        if name in batch.schema.names and cells.is_number(batch.schema.field(name).type):
            return to_vectors(batch, replace(self.features, vector=False))
        return to_vectors(batch, self.features, self.dtype)

    def _groups(self, batch: Any) -> tuple[Groups | None, Any]:
        """The rows' groups, and a mask of those that lack the column. A null value is a group too."""
        none = np.zeros(len(batch), bool)
        if self.group_by is None:
            return None, none
        if is_arrow(batch):
            try:
                return groups_of_column(column(batch, self.group_by)), none
            except KeyError:
                return None, ~none
        values = [field(element, self.group_by, _ABSENT) for element in batch]
        return groups_of_values(values), np.array([value is _ABSENT for value in values])
