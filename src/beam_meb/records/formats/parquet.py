"""Parquet, through pyarrow, with the options that keep vectors fast and memory flat."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO, ClassVar

import pyarrow as pa
import pyarrow.parquet as pq

from beam_meb.records import storage
from beam_meb.records.formats import discover
from beam_meb.records.formats.base import BATCH_BYTES, PIECE_BYTES, Reader, Span, Writer, unify

READ_BUFFER = 1 << 20  # without one, pyarrow loads a column's whole chunk, however large
ROW_GROUP_BYTES = 16 << 20


@dataclass(frozen=True)
class ParquetReader(Reader):
    decodes_slowly: ClassVar[bool] = False

    def split(self, file: storage.File) -> list[Span]:
        """Runs of row groups."""
        with _opened(file.path) as source:
            sizes = [_decoded_bytes(source.metadata.row_group(i)) for i in range(source.num_row_groups)]
        spans, start, held = [], 0, 0
        for stop, size in enumerate(sizes, 1):
            held += size
            if held >= PIECE_BYTES * 2 // 3 or stop == len(sizes):
                spans.append((start, stop))
                start, held = stop, 0
        return spans

    def read(self, path: str, span: Span, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        with _opened(path) as source:
            for index in range(*span):
                group = source.metadata.row_group(index)
                if group.num_rows:
                    rows = max(1, group.num_rows * BATCH_BYTES // _decoded_bytes(group))
                    yield from source.iter_batches(rows, [index], columns, use_threads=False)


def open_parquet(paths: Sequence[str]) -> ParquetReader:
    return ParquetReader(unify(discover.each(_schema, paths)), ())


def _schema(path: str) -> pa.Schema:
    with _opened(path) as source:
        return source.schema_arrow


@contextlib.contextmanager
def _opened(path: str) -> Iterator[pq.ParquetFile]:
    with storage.open_file(path) if storage.is_url(path) else pa.OSFile(path) as stream:
        yield pq.ParquetFile(stream, buffer_size=READ_BUFFER, pre_buffer=False)


def _decoded_bytes(group: pq.RowGroupMetaData) -> int:
    """An estimate. The stored size alone is far too low where a dictionary or run lengths packed it."""
    chunks = (group.column(i) for i in range(group.num_columns))
    return 1 + sum(max(chunk.total_uncompressed_size, 4 * chunk.num_values) for chunk in chunks)


class ParquetWriter(Writer):
    def __init__(self, stream: BinaryIO, schema: pa.Schema) -> None:
        self._schema = schema
        self._held: list[pa.RecordBatch] = []
        flat = [field.name for field in schema if not field.type.num_fields]
        self._file = pq.ParquetWriter(stream, schema, use_dictionary=flat, write_statistics=flat)

    def write(self, batch: pa.RecordBatch) -> None:
        arrays = batch.select(self._schema.names).columns
        self._held.append(pa.RecordBatch.from_arrays(arrays, schema=self._schema))
        if sum(held.nbytes for held in self._held) >= ROW_GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        table = pa.Table.from_batches(self._held, self._schema)
        self._held = []
        if table.num_rows:
            self._file.write_table(table)

    def finish(self) -> None:
        self._flush()
        self._file.close()

    def abandon(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # or pyarrow tries again when it is collected
            self._file.close()
        self._file.is_open = False
