"""Cutting a Parquet file into spans of rows, and reading a span that is only a part of a row group.

pyarrow and pandas put a million rows in a row group, which would be one worker's alone. So a large one is cut
if it is mostly vectors: their pages can be skipped, and the other columns are cheap to decode again.
"""

import contextlib
import math
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

import numpy as np
import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.features import lists
from beam_meb.io import storage
from beam_meb.io.formats.base import SPLIT_BYTES, Span, even_spans
from beam_meb.io.formats.parquet import sizes, vectors
from beam_meb.io.formats.parquet.batches import Batches, read_batches, read_fast
from beam_meb.io.formats.parquet.file import File

MAX_PARTS = 64  # of a row group. A part that holds a null is decoded by pyarrow, from the group's start.


def row_group_spans(source: File) -> list[Span]:
    """Ranges of row groups."""
    decoded = sizes.estimated_bytes(source)
    spans, start, held = [], 0, 0
    for stop, size in enumerate(decoded, 1):
        held += size
        if held >= SPLIT_BYTES * 2 // 3 or stop == len(decoded):
            spans.append((start, stop))
            start, held = stop, 0
    return spans


def filled(source: File, span: Span) -> list[int]:
    return [index for index in range(*span) if source.metadata.row_group(index).num_rows]


def row_spans(source: File) -> list[Span]:
    """Ranges of rows: each is some whole row groups, or a part of one."""
    firsts, decoded, spans = _first_rows(source), sizes.estimated_bytes(source), []
    for start, stop in row_group_spans(source):
        first, last = firsts[stop - 1 : stop + 1]  # only a span's last row group can be large
        if (parts := _parts(source, stop - 1, decoded[stop - 1])) == 1:
            spans.append((firsts[start], last))
        else:
            spans.append((firsts[start], first))
            spans += [
                (first + a, first + b) for a, b in even_spans(last - first, math.ceil((last - first) / parts))
            ]
    return [(first, last) for first, last in spans if first < last]


def read_rows(source: File, span: Span, columns: Sequence[str] | None) -> Batches:
    firsts = _first_rows(source)
    groups = [
        g for g in filled(source, (0, len(firsts) - 1)) if firsts[g] < span[1] and span[0] < firsts[g + 1]
    ]
    if len(groups) != 1 or span == (firsts[groups[0]], firsts[groups[0] + 1]):
        return read_batches(source, groups, columns)
    return _read_part(source, groups[0], span[0] - firsts[groups[0]], span[1] - firsts[groups[0]], columns)


def _first_rows(source: File) -> list[int]:
    """Of each row group, and then the count of rows."""
    groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
    return [0, *accumulate(group.num_rows for group in groups)]


def _parts(source: File, group: int, size: int) -> int:
    """In a bucket, skipping a page would cost a request."""
    if size < 2 * SPLIT_BYTES or storage.is_url(source.path) or not filled(source, (group, group + 1)):
        return 1
    fast = vectors.find(source, [group], source.schema.names)
    try:
        for column in fast:
            with Path(source.path).open("rb") as stream:
                vectors.Cursor(column, stream).take(1 + vectors.VALUES_PER_PAGE * 32 // column.length)
    except (*vectors.FALLBACK_ERRORS, StopIteration):
        return 1
    skipped = sum(column.chunks[0].num_values * np.dtype(column.dtype).itemsize for column in fast)
    return max(min(size * 3 // (2 * SPLIT_BYTES), size // max(size - skipped, 1), MAX_PARTS), 1)


def _read_part(source: File, group: int, start: int, stop: int, columns: Sequence[str] | None) -> Batches:
    with contextlib.suppress(*vectors.FALLBACK_ERRORS):
        for batch in read_fast(source, [group], columns, (start, stop)):
            start += len(batch)
            yield batch
        return
    done, is_last = 0, stop == source.metadata.row_group(group).num_rows
    checks = [_NextStart(source, c, stop) for c in vectors.find(source, [group], source.schema.names)]
    for batch in read_batches(source, [group], columns, fast=False):
        checks = [check for check in checks if check.is_ahead_after(batch)]
        if part := batch[max(start - done, 0) : max(stop - done, 0)]:
            yield part
        if (done := done + len(batch)) >= stop and not checks and not is_last:
            return


class _NextStart:
    """Checks where the next part starts, for a part that has met a vector of another length.

    That part skips `row` times the usual length in values. If it lands inside a vector, it notices and falls
    back to pyarrow. If it lands on the start of another row, it would pair vectors with the wrong rows.
    """

    def __init__(self, source: File, column: vectors.Column, row: int) -> None:
        self._path, self._column, self._row = source.path, column, row
        self._rows = self._values = 0

    def is_ahead_after(self, batch: pa.RecordBatch) -> bool:
        """Take the row group's next batch, and say whether the place is still ahead."""
        name, length = self._column.field.name, self._column.length
        if name not in batch.schema.names:
            return False
        counts = np.maximum(lists.lengths(batch[name]), 1)  # A null or an empty list is stored as one value.
        starts = self._values + counts.cumsum() - counts
        found = self._rows + np.flatnonzero((starts == self._row * length) & (counts == length))
        if (found != self._row).any():
            raise InputError(
                f"the vectors in {self._path} differ in length, in a way that keeps workers from sharing its "
                "large row groups. Write the file again with row groups under 64 MB."
            )
        self._rows, self._values = self._rows + len(batch), self._values + int(counts.sum())
        return self._values <= self._row * length
