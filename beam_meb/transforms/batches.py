"""Rows to batches, so that all later work is done a block at a time."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam import typehints
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_meb.features.rows import Batch, is_arrow

BATCH_ROWS = 1024
WAITING_BATCHES = 16  # the rows held over all windows of a bundle would fill this many
SIZED_EVERY = 128  # rows; sizing each one would cost more than scoring it
BATCH_BYTES = 8 << 20  # about; a tenth of what Dataflow allows an element of a streaming job

# Elements with their timestamps in microseconds; or one Arrow table, in a list, with its timestamp.
TimestampedBatch = tuple[list[Any], list[int]]


def rows_of(timestamped: TimestampedBatch) -> Batch:
    elements = timestamped[0]
    return elements[0] if is_arrow(elements[0]) else elements


class ToBatches(beam.PTransform):
    """Gather each window's rows within a bundle. No row waits for a later bundle to fill its batch."""

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        # Naming the elements' type keeps their own coder, for those that cannot be pickled.
        kind = _element_type(rows)
        gather = _Gather(beam.coders.registry.get_coder(kind), cut_tables=not rows.is_bounded)
        batch_type = typehints.Tuple[_RowList(kind), typehints.List[int]]
        return rows | beam.ParDo(gather).with_output_types(batch_type)


def elements_coder(rows: beam.PCollection) -> Any:
    return beam.coders.registry.get_coder(typehints.List[_element_type(rows)])


def _element_type(rows: beam.PCollection) -> Any:
    return rows.element_type or typehints.Any


class _RowList(typehints.typehints.ListConstraint):
    """The type of a batch's elements, which exists to give them _RowListCoder."""


class _RowListCoder(beam.coders.Coder):
    """A list's coder, but for its size, which is estimated from the first row.

    For its metrics Beam sizes the first ten elements of each bundle. In a stream that is every batch, and
    sizing all its rows would take longer than scoring them.
    """

    def __init__(self, whole: Any) -> None:
        self._whole = whole

    @classmethod
    def from_type_hint(cls, hint: Any, registry: Any) -> "_RowListCoder":
        return cls(registry.get_coder(typehints.List[hint.inner_type]))

    def encode(self, rows: list[Any]) -> bytes:
        return self._whole.encode(rows)

    def decode(self, encoded: bytes) -> list[Any]:
        return self._whole.decode(encoded)

    def estimate_size(self, rows: list[Any]) -> int:
        return rows[0].nbytes if is_arrow(rows[0]) else self._whole.estimate_size(rows[:1]) * len(rows)


beam.coders.registry.register_coder(_RowList, _RowListCoder)


class _Gather(beam.DoFn):
    def __init__(self, coder: Any, cut_tables: bool) -> None:
        self._coder, self._cut_tables = coder, cut_tables

    def start_bundle(self) -> None:
        self._waiting: dict[tuple[Any, Any], TimestampedBatch] = {}
        self._rows, self._largest, self._most = 0, 1, BATCH_ROWS
        self._latest: tuple[Any, Any, TimestampedBatch] = None, None, ([], [])

    def process(self, element: Any, whole: Any = beam.DoFn.WindowedValueParam) -> list[Any] | None:
        """This runs for each row, and Beam fills in one parameter much faster than three."""
        if is_arrow(element):
            parts = cut_table(element, 4 * BATCH_BYTES) if self._cut_tables else [element]
            return [([_compact(part)], [whole.timestamp_micros]) for part in parts if len(part)]
        if not self._rows % SIZED_EVERY:
            self._largest = max(self._largest, self._coder.estimate_size(element))
            self._most = min(BATCH_ROWS, BATCH_BYTES // self._largest)
        windows, pane, batch = self._latest
        if whole.windows is not windows or whole.pane_info is not pane:  # Hashing them for each row is slow.
            batch = self._waiting.setdefault((tuple(whole.windows), whole.pane_info), ([], []))
            self._latest = whole.windows, whole.pane_info, batch
        elements, times = batch
        elements.append(element)
        times.append(whole.timestamp_micros)
        self._rows += 1
        full = len(elements) >= self._most or self._rows >= WAITING_BATCHES * self._most
        return list(self.finish_bundle()) if full else None

    def finish_bundle(self) -> Iterator[WindowedValue]:
        waiting = self._waiting
        self.start_bundle()
        for (windows, pane), timestamped in waiting.items():
            yield WindowedValue(timestamped, Timestamp(micros=min(timestamped[1])), windows, pane)


def cut_table(table: Any, size: int = BATCH_BYTES) -> Iterator[Any]:
    """Slices of about `size` bytes at most."""
    step = max(len(table) * size // max(table.nbytes, 1), 1)
    return (table.slice(start, step) for start in range(0, len(table), step))


def _compact(table: Any) -> Any:
    """A slice would be sent between stages with the whole table that it was cut from."""
    return table.take(np.arange(len(table))) if table.get_total_buffer_size() > 2 * table.nbytes else table
