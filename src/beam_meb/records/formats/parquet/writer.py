"""Writing Parquet through pyarrow, with the options that keep vectors fast and memory flat."""

import contextlib
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from beam_meb.records.formats.base import Writer

ROW_GROUP_BYTES = 16 << 20
PAGE_BYTES = 256 << 10  # a page is then encoded and compressed within a core's own cache
WRITE_VALUES = 1 << 16  # encoded at a time; at pyarrow's 1,024, vectors take a sixth longer

_COMPACT_CODECS = {"ZSTD", "GZIP", "BROTLI"}  # their users want small files; zstd gives that fastest


def options_like(source: pq.ParquetFile) -> dict[str, Any]:
    """The options with which to write as this file was written."""
    times = {
        leaf.physical_type
        for leaf in source.schema
        if leaf.logical_type.type == "TIMESTAMP" or leaf.physical_type == "INT96"
    }
    filled = source.num_row_groups and len(source.schema)
    compact = filled and source.metadata.row_group(0).column(0).compression in _COMPACT_CODECS
    return {
        "compression": "zstd" if compact else "snappy",
        "use_deprecated_int96_timestamps": times == {"INT96"} and _writes_int96_soundly(),
        "use_compliant_nested_type": False,  # which leaves a list's items the name that they had
    }


def _writes_int96_soundly() -> bool:
    """Older releases of pyarrow garble an INT96 time before 1970."""
    early, stream = pa.table({"time": pa.array([-1], pa.timestamp("us"))}), pa.BufferOutputStream()
    pq.write_table(early, stream, use_deprecated_int96_timestamps=True)
    return bool(pq.ParquetFile(stream.getvalue(), coerce_int96_timestamp_unit="us").read() == early)


class ParquetWriter(Writer):
    def __init__(self, stream: BinaryIO, schema: pa.Schema, **options: Any) -> None:
        self._schema = schema
        self._held: list[pa.RecordBatch] = []
        self._held_bytes = 0
        # Trying a dictionary and keeping statistics would double the time of writing a vector, to no end.
        flat = [field for field in schema if not field.type.num_fields]
        self._file = pq.ParquetWriter(
            stream,
            schema,
            use_dictionary=[field.name for field in flat if not pa.types.is_floating(field.type)],
            write_statistics=[field.name for field in flat],
            data_page_size=PAGE_BYTES,
            write_batch_size=WRITE_VALUES,
            **options,
        )

    def write(self, batch: pa.RecordBatch) -> None:
        self._held.append(
            pa.RecordBatch.from_arrays(batch.select(self._schema.names).columns, schema=self._schema)
        )
        self._held_bytes += self._held[-1].nbytes
        if self._held_bytes >= ROW_GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        table = pa.Table.from_batches(self._held, self._schema)
        self._held, self._held_bytes = [], 0
        if table.num_rows:
            self._file.write_table(table)

    def finish(self) -> None:
        self._flush()
        self._file.close()

    def abandon(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # or pyarrow tries again when it is collected
            self._file.close()
        self._file.is_open = False
