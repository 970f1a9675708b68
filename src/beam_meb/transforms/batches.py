"""Rows to batches, so that all later work is done a block at a time."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam import typehints
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_meb.records.rows import Batch, is_arrow

BATCH_ROWS = 1024
WAITING_ROWS = 16 * BATCH_ROWS  # over all windows of a bundle

# Elements with their timestamps in microseconds; or one Arrow table, in a list, with its timestamp.
Stamped = tuple[list[Any], list[int]]


def rows_of(stamped: Stamped) -> Batch:
    elements = stamped[0]
    return elements[0] if is_arrow(elements[0]) else elements


class ToBatches(beam.PTransform):
    """Gather each window's rows within a bundle. No row waits for a later bundle to fill its batch."""

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        # Naming the elements' type keeps their own coder, for those that cannot be pickled.
        stamped = typehints.Tuple[typehints.List[rows.element_type or Any], typehints.List[int]]
        return rows | beam.ParDo(_Gather()).with_output_types(stamped)


class _Gather(beam.DoFn):
    def start_bundle(self) -> None:
        self._waiting: dict[tuple[Any, Any], Stamped] = {}
        self._rows = 0

    def process(
        self,
        element: Any,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> list[Any]:
        if is_arrow(element):
            return [([_compact(element)], [timestamp.micros])] if len(element) else []
        elements, times = self._waiting.setdefault((window, pane), ([], []))
        elements.append(element)
        times.append(timestamp.micros)
        self._rows += 1
        full = len(elements) >= BATCH_ROWS or self._rows >= WAITING_ROWS
        return list(self.finish_bundle()) if full else []

    def finish_bundle(self) -> Iterator[WindowedValue]:
        waiting, self._waiting, self._rows = self._waiting, {}, 0
        for (window, pane), stamped in waiting.items():
            yield WindowedValue(stamped, Timestamp(micros=min(stamped[1])), (window,), pane)


def _compact(table: Any) -> Any:
    """A slice would be sent between stages with the whole table that it was cut from."""
    return table.take(np.arange(len(table))) if table.get_total_buffer_size() > 2 * table.nbytes else table
