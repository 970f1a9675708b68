"""Writing Parquet, with the options that keep vectors fast and memory flat."""

import contextlib
import io
from collections.abc import Mapping
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from beam_meb.io.formats.base import Writer
from beam_meb.io.formats.parquet import annotations, footer, int96, nested, pages, splicing, stored_schema
from beam_meb.io.formats.parquet.file import File

ROW_GROUP_BYTES = 16 << 20
PAGE_BYTES = 256 << 10  # a page is then encoded and compressed within a core's own cache
WRITE_VALUES = 1 << 16  # encoded at a time; at pyarrow's 1,024, vectors take a sixth longer

_COMPACT_CODECS = {"ZSTD", "GZIP", "BROTLI"}  # their users want small files; zstd gives that fastest


def options_like(source: File) -> dict[str, Any]:
    """The options with which to write as this file was written."""
    filled = source.metadata.num_row_groups and source.leaves
    chunk = source.metadata.row_group(0).column(0) if filled else None
    decimals = {leaf.physical_type for leaf in source.leaves if leaf.logical_type.type == "DECIMAL"}
    return {
        "compression": "zstd" if chunk and chunk.compression in _COMPACT_CODECS else "snappy",
        "write_page_checksum": bool(chunk and pages.CHECKSUM in pages.first_header(source.stream, chunk)),
        "store_decimal_as_integer": bool(decimals & {"INT32", "INT64"}),
        "store_schema": source.stores_schema,
        "use_compliant_nested_type": False,  # which leaves a list's items the name that they had
    }


class ParquetWriter(Writer):
    """Writes the columns of `schema`. `annotated` holds the input's annotations, which are put back."""

    def __init__(
        self,
        stream: BinaryIO,
        schema: pa.Schema,
        annotated: Mapping[nested.Key, annotations.Annotation] | None = None,
        *,
        store_schema: bool = True,
        **options: Any,
    ) -> None:
        self._annotated = {key: found for key, found in (annotated or {}).items() if found.element}
        self._schema = nested.retyped(schema, self._written_type)
        self._narrow = any(_has_narrow_indices(kind) for _, kind in nested.leaves(self._schema))
        self._held: list[pa.RecordBatch] = []
        self._held_bytes = 0
        self._sink = _Sink(stream)
        leaves = list(zip(nested.leaves(self._schema), _paths(self._schema, options), strict=True))
        # Trying a dictionary and keeping statistics would double the time of writing a vector, for no gain.
        # An annotation may change how values are ordered, and so make pyarrow's statistics wrong.
        self._file = (splicing.SplicedWriter if splicing.pays(self._schema) else pq.ParquetWriter)(
            self._sink if self._annotated else stream,
            self._schema,
            use_dictionary=[path for (key, kind), path in leaves if _may_repeat(key, kind)],
            write_statistics=[
                path for (key, _), path in leaves if len(key) == 1 and key not in self._annotated
            ],
            data_page_size=PAGE_BYTES,
            write_batch_size=WRITE_VALUES,
            store_schema=False,
            **options,
        )
        metadata = dict(schema.metadata or {})
        if store_schema:
            metadata[stored_schema.KEY] = stored_schema.encode(
                schema, annotations.wide_integers(annotated or {})
            )
        if metadata:
            self._file.add_key_value_metadata(metadata)

    def _written_type(self, key: nested.Key, kind: pa.DataType) -> pa.DataType:
        is_int96 = key in self._annotated and self._annotated[key].name == "INT96"
        return int96.BYTES if is_int96 else nested.without_view(kind)

    def write(self, batch: pa.RecordBatch) -> None:
        columns = zip(batch.select(self._schema.names).columns, self._schema.types, strict=True)
        arrays = [nested.convert(column, kind) for column, kind in columns]
        if (
            self._narrow
            and self._held
            and self._categories(arrays) != self._categories(self._held[0].columns)
        ):
            self._flush()  # A row group has one dictionary, which must not outgrow the type of its indices.
        self._held.append(pa.RecordBatch.from_arrays(arrays, schema=self._schema))
        self._held_bytes += self._held[-1].nbytes
        if self._held_bytes >= ROW_GROUP_BYTES:
            self._flush()

    @staticmethod
    def _categories(columns: list[pa.Array]) -> list[pa.Array]:
        leaves = (leaf for column in columns for leaf in nested.leaf_arrays(column))
        return [leaf.dictionary for leaf in leaves if _has_narrow_indices(leaf.type)]

    def _flush(self) -> None:
        table = pa.Table.from_batches(self._held, self._schema)
        self._held, self._held_bytes = [], 0
        if table.num_rows:
            self._file.write_table(table)

    def finish(self) -> None:
        self._flush()
        stream, self._sink.target = self._sink.target, (end := io.BytesIO())
        self._file.close()
        if self._annotated:
            content = end.getvalue()
            start = len(content) - footer.TAIL - int.from_bytes(content[-footer.TAIL :][:4], "little")
            restored = annotations.restored(content[start : -footer.TAIL], self._schema, self._annotated)
            stream.write(content[:start] + footer.with_tail(restored))

    def abandon(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # or pyarrow tries again when it is collected
            self._file.close()
        self._file.is_open = False


class _Sink:
    """A stream whose target can be changed, so that the footer can be caught and amended."""

    closed = False

    def __init__(self, target: BinaryIO) -> None:
        self.target = target

    def write(self, content: bytes) -> int:
        return self.target.write(content)


def _paths(schema: pa.Schema, options: Mapping[str, Any]) -> list[str]:
    """The path by which pyarrow's options name each leaf column."""
    compliant = options.get("use_compliant_nested_type", True)
    written = footer.opened(annotations.written_footer(schema, compliant=compliant))
    return [leaf.path for leaf in pq.ParquetSchema(written.metadata)]


def _has_narrow_indices(kind: pa.DataType) -> bool:
    return bool(pa.types.is_dictionary(kind) and kind.index_type.bit_width < 32)


def _may_repeat(key: nested.Key, kind: pa.DataType) -> bool:
    return not pa.types.is_floating(kind) and not (len(key) > 1 and pa.types.is_integer(kind))
