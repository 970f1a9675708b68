"""Row groups as batches of a few decoded megabytes, however the rows vary in size."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from beam_meb.io import storage
from beam_meb.io.formats.base import BATCH_BYTES, DamagedError, Span, wanted
from beam_meb.io.formats.parquet import checks, nested, sizes, vectors
from beam_meb.io.formats.parquet.file import File

BATCH_ROWS = 32_768  # at most
MAX_DECODED_BYTES = 64 << 20  # decoded by pyarrow at once, where the footer gives a bound
STEP_ROWS = 128  # decoded at once where it gives none; few writers put fewer in a page

Batches = Iterator[pa.RecordBatch]


def read_batches(
    file: File, groups: list[int], columns: Sequence[str] | None, *, fast: bool = True
) -> Batches:
    """The rows, with the columns in any order. A nested path comes within its top-level column."""
    if not groups:
        return
    paths, done = _paths(file, columns), 0
    if fast and vectors.find(file, groups, paths):
        with contextlib.suppress(*vectors.FALLBACK_ERRORS):
            for batch in read_fast(file, groups, columns):
                done += len(batch)
                yield batch
            return
    for batch in _read(file, groups, paths, []):
        if done < len(batch):
            yield batch.slice(done) if done else batch
        done = max(done - len(batch), 0)
    checks.check_pages(file, groups)


def read_fast(
    file: File, groups: list[int], columns: Sequence[str] | None, part: Span | None = None
) -> Batches:
    """All rows or a part of them, with vectors on the fast path. It may raise any of its FALLBACK_ERRORS."""
    paths = _paths(file, columns)
    return _read(file, groups, paths, vectors.find(file, groups, paths), part)


def _paths(file: File, columns: Sequence[str] | None) -> dict[str, list[str]]:
    """The wanted paths, by top-level column."""
    paths: dict[str, list[str]] = {}
    names = set(file.schema.names)
    for path in file.schema.names if columns is None else columns:
        for name in [path] if path in names else wanted(file.schema.names, [path]):
            paths.setdefault(name, []).append(path)
    return paths


def _read(
    file: File,
    groups: list[int],
    paths: dict[str, list[str]],
    fast: list[vectors.Column],
    part: Span | None = None,
) -> Batches:
    footers = [file.metadata.row_group(group) for group in groups]
    total = sum(footer.num_rows for footer in footers)
    start, stop = part or (0, total)
    leaves = [index for index, key in enumerate(file.keys) if key[0] in paths]
    slow = {name: found for name, found in paths.items() if all(name != c.field.name for c in fast)}
    variable = [i for i in leaves if file.keys[i][0] in slow and sizes.is_variable(file.leaves[i])]
    coded = {key[0] for key, kind in nested.leaves(file.schema) if pa.types.is_dictionary(kind)}

    # Sized by all the columns, so that each pass over the file cuts it in much the same places.
    padding = 4 * sum(getattr(nested.storage_type(field.type), "list_size", 0) for field in file.schema)
    rows = BATCH_ROWS
    for footer in footers:
        least = sum(sizes.min_bytes(leaf, footer.column(i)) for i, leaf in enumerate(file.leaves))
        rows = min(rows, 1 + BATCH_BYTES * footer.num_rows // max(least, padding * footer.num_rows, 1))
    most = {index: [sizes.max_bytes(file, group, index) for group in groups] for index in variable}

    def safe_rows(indices: list[int]) -> int:
        bounds = (1 + sum(most[index][place] for index in indices) for place in range(len(groups)))
        return max(
            min(MAX_DECODED_BYTES * f.num_rows // bound for f, bound in zip(footers, bounds, strict=True)), 1
        )

    # pyarrow copies a dictionary into each batch, so columns that stay dictionaries are never read in steps.
    rows = min(rows, safe_rows([index for index in variable if file.keys[index][0] in coded]))
    uneven = [index for index in variable if file.keys[index][0] not in coded]
    stepped = set()
    if sum(sum(most[index]) for index in uneven) > MAX_DECODED_BYTES:
        stepped = {file.keys[index][0] for index in uneven}
        step = min(rows, STEP_ROWS, safe_rows(uneven))
        rows -= rows % step
    batches = _decoded(file, groups, {n: found for n, found in slow.items() if n not in stepped}, rows)
    if stepped:
        steps = _decoded(file, groups, {n: found for n, found in slow.items() if n in stepped}, step)
        batches = zip_columns(batches, _joined(steps, rows))

    # Where every column is a list, only the count of values can show that the count of rows is too low.
    listed = all(leaf.max_repetition_level for leaf in file.leaves) and not fast
    counted = next((i for i in leaves if listed and file.keys[i][0] in slow[file.keys[i][0]]), None)
    found = values = 0
    with contextlib.ExitStack() as streams:
        cursors = [vectors.Cursor(c, streams.enter_context(_open(file.path)), start) for c in fast]
        for batch in batches:
            found += len(batch)
            if counted is not None:
                values += checks.value_count(batch[file.keys[counted][0]])
            if found <= start:
                continue
            if part:
                batch = batch[max(start - found + len(batch), 0) : stop - found + len(batch)]
            for cursor in cursors:
                batch = batch.append_column(cursor.field, cursor.take(len(batch)))
            yield from _halved(file.restored(batch)) if variable else [file.restored(batch)]
            if stop < total and found >= stop:
                return
    if found != total:
        raise DamagedError(f"its footer counts {total:,} rows where the pages have {found:,}")
    if counted is not None and values != sum(footer.column(counted).num_values for footer in footers):
        raise DamagedError(f"its pages do not hold the {total:,} rows that its footer counts")


def _open(path: str) -> BinaryIO:
    """A local file is opened directly, since after any failure of the fast path, pyarrow reads it again."""
    return storage.open_file(path) if storage.is_url(path) else Path(path).open("rb")


def _decoded(file: File, groups: list[int], paths: dict[str, list[str]], rows: int) -> Batches:
    chosen = [path for found in paths.values() for path in found]
    # A batch may span small row groups, but pyarrow cannot join the dictionaries of nested columns.
    apart = any(len(key) > 1 and pa.types.is_dictionary(kind) for key, kind in nested.leaves(file.schema))
    reader = file.reader()
    for run in [[group] for group in groups] if apart else [groups]:
        for batch in reader.iter_batches(rows, run, chosen, use_threads=False):
            if batch.num_columns > len(paths):  # a name with a dot in it may be another column's path too
                batch = batch.select([name for name in batch.schema.names if name in paths])
            yield batch


def _joined(steps: Batches, rows: int) -> Batches:
    """Small batches joined until they are large enough, or reach a multiple of `rows`."""
    held, size, done = [], 0, 0
    for step in steps:
        held.append(step)
        size, done = size + step.get_total_buffer_size(), done + len(step)
        if size >= BATCH_BYTES or done % rows == 0:
            yield pa.concat_batches(held) if len(held) > 1 else step
            held, size = [], 0
    if held:
        yield pa.concat_batches(held)


def zip_columns(left: Batches, right: Batches) -> Batches:
    """The columns of both, cut wherever either is."""
    rest = None
    for batch in left:
        while len(batch):
            if not rest and not (rest := next(right, None)):
                return
            rows = min(len(batch), len(rest))
            arrays = [column.slice(0, rows) for column in (*batch.columns, *rest.columns)]
            yield pa.RecordBatch.from_arrays(arrays, schema=pa.schema([*batch.schema, *rest.schema]))
            batch, rest = batch.slice(rows), rest.slice(rows)


def _halved(batch: pa.RecordBatch) -> Batches:
    """The batch in parts of at most twice the usual size, as far as cutting makes them smaller."""
    if len(batch) > 1 and batch.get_total_buffer_size() > 2 * BATCH_BYTES < (size := batch.nbytes):
        halves = batch.slice(0, len(batch) // 2), batch.slice(len(batch) // 2)
        if min(half.nbytes for half in halves) < size * 3 // 4:  # both halves hold all of a dictionary
            for half in halves:
                yield from _halved(half)
            return
    yield batch
