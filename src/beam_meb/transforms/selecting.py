"""Settling which fields hold the vector: at construction where a schema allows, else from some rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import AsList
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_meb.errors import InputError, did_you_mean
from beam_meb.records.elements import example_table
from beam_meb.records.features import Features, choose_features
from beam_meb.records.rows import Batch, Rows, Selection, is_arrow
from beam_meb.settings import Settings
from beam_meb.transforms import windows
from beam_meb.transforms.batches import Stamped, rows_of

EXAMPLE_ROWS = 200


def schema_fields(rows: beam.PCollection) -> dict[str, Any] | None:
    """The names and types of the rows' fields, if Beam knows a schema for them."""
    try:
        return dict(named_fields_from_element_type(rows.element_type))
    except (TypeError, ValueError, AttributeError):
        return None


def check_fields(rows: beam.PCollection, features: Any, group_by: str | None) -> None:
    fields = schema_fields(rows)
    names = [*(features if isinstance(features, tuple) else ()), *([group_by] if group_by else [])]
    for name in names:
        if fields and name not in fields and name.partition(".")[0] not in fields:
            raise InputError(f"field {name!r} is not in the rows' schema.{did_you_mean(name, fields)}")


def selection_for(batches: beam.PCollection, settings: Settings) -> Any:
    """A list of one Selection, or a side input that will be one."""
    if settings.features is not None:
        return [Selection.of(settings.features, settings)]
    examples = (
        windows.on_time(batches, "Infer once")
        | "Take examples" >> beam.CombineGlobally(_Examples()).without_defaults()
    )
    return AsList(examples | "Infer features" >> beam.Map(infer_selection, settings, batches.is_bounded))


@dataclass(frozen=True)
class _Unclear(Selection):
    """Finds every row invalid."""

    reason: str = ""

    def read(self, batch: Batch) -> Rows:
        return Rows(len(batch), [], {self.reason: np.arange(len(batch))})


def infer_selection(examples: Sequence[Any], settings: Settings, bounded: bool) -> Selection:
    """From elements, or from a list of Arrow tables. A few odd rows must not stop a stream."""
    try:
        return _inferred(examples, settings)
    except InputError as error:
        if bounded:
            raise
        return _Unclear(Features((), vector=True), reason=str(error))


def _inferred(examples: Sequence[Any], settings: Settings) -> Selection:
    table = pa.table(examples[0]) if is_arrow(examples[0]) else example_table(examples)
    if not table.num_columns:
        kind = type(examples[0]).__name__
        raise InputError(f"elements of type {kind} have no named fields, so give features as a function.")
    exclude = [settings.group_by] if settings.group_by else []
    return Selection.of(choose_features(table, None, exclude=exclude), settings)


class _Examples(beam.CombineFn):
    def create_accumulator(self) -> list[Any]:
        return []

    def add_input(self, examples: list[Any], stamped: Any) -> list[Any]:
        batch: Any = rows_of(stamped)
        if is_arrow(batch):
            return examples or [batch.take(list(range(min(len(batch), EXAMPLE_ROWS))))]
        return [*examples, *batch][:EXAMPLE_ROWS]

    def merge_accumulators(self, accumulators: Iterable[list[Any]]) -> list[Any]:
        return [example for examples in accumulators for example in examples][:EXAMPLE_ROWS]

    def extract_output(self, examples: list[Any]) -> list[Any]:
        return examples


def to_blocks(stamped: Stamped, selections: list[Selection]) -> Iterator[Any]:
    if selections:  # none for a late row in a window that had no others
        yield from selections[0].read(rows_of(stamped)).blocks()
