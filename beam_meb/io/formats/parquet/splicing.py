"""A Parquet file whose row groups join our own vector pages to pyarrow's chunks of the other columns."""

import io
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_meb.io.formats.parquet import footer, nested, thrift
from beam_meb.io.formats.parquet.thrift import I64, LIST, STRUCT, Struct
from beam_meb.io.formats.parquet.vector_writer import VectorWriter, as_matrices

MAX_LEAVES = 100  # with more, decoding their metadata in Python costs what the vectors save
ID_ROWS = 2048  # integers that all differ are taken for ids

_NAME = 4  # in a schema element
_SIZE, _STORED_SIZE, _OFFSETS = 6, 7, (9, 11)  # in a column's metadata; of its data and its dictionary


def pays(schema: pa.Schema) -> bool:
    return any(map(_may_hold_vectors, schema)) and len(list(nested.leaves(schema))) <= MAX_LEAVES


def _may_hold_vectors(field: pa.Field) -> bool:
    is_list = isinstance(field.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    return is_list and pa.types.is_floating(field.type.value_type)


def _is_id(table: pa.Table, name: str) -> bool:
    """A dictionary of such a column would only cost time and room."""
    if name not in table.schema.names or not pa.types.is_integer((first := table[name][:ID_ROWS]).type):
        return False
    return len(first.unique()) == ID_ROWS


class SplicedWriter:
    """Stands in for pyarrow's ParquetWriter, with the same options. Each table becomes one row group."""

    def __init__(self, stream: Any, schema: pa.Schema, **options: Any) -> None:
        self.is_open = True
        self._stream, self._schema = stream, schema
        self._options: dict[str, Any] = options | {"write_page_index": False}
        self._metadata: dict[bytes, bytes] = {}
        self._groups, self._offset, self._rows = thrift.List(), 0, 0
        empty = self._empty_footer()
        self._leaves = list(pq.ParquetSchema(footer.opened(empty).metadata))
        self._paths = [
            [element[_NAME] for element in chain] for chain in footer.leaves(footer.split(empty)[0])
        ]
        self._write(footer.MAGIC)

    def add_key_value_metadata(self, metadata: dict[bytes, bytes]) -> None:
        self._metadata |= metadata

    def write_table(self, table: pa.Table) -> None:
        found = {
            field.name: as_matrices(table[field.name]) for field in filter(_may_hold_vectors, table.schema)
        }
        vectors = {name: matrices for name, matrices in found.items() if matrices}
        content, others = self._encoded(table.drop_columns(list(vectors)))
        start, chunks = self._offset, []
        for index, path in enumerate(self._paths):
            if matrices := vectors.get(path[0].decode()):
                chunks.append(self._vector_writer(index).write(self._write, matrices, self._offset))
            else:
                chunks.append(self._copy(content, others.pop(0)))
        columns = (Struct.of((2, I64, 0), (footer.COLUMN_METADATA, STRUCT, chunk)) for chunk in chunks)
        self._groups.append(
            Struct.of(
                (footer.COLUMNS, LIST, thrift.List.of(STRUCT, columns)),
                (2, I64, sum(chunk[_SIZE] for chunk in chunks)),
                (3, I64, len(table)),
                (5, I64, start),
                (6, I64, self._offset - start),
            )
        )
        self._rows += len(table)

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            whole = thrift.read_struct(io.BytesIO(self._empty_footer()))
            whole[footer.ROW_COUNT], whole[footer.ROW_GROUPS] = self._rows, self._groups
            self._write(footer.with_tail(thrift.encode(whole)))

    def _vector_writer(self, index: int) -> VectorWriter:
        return VectorWriter(
            self._leaves[index],
            self._paths[index],
            self._options.get("compression", "snappy"),
            self._options.get("write_page_checksum", False),
            self._options["data_page_size"],
        )

    def _encoded(self, table: pa.Table) -> tuple[pa.Buffer, list[Struct]]:
        """The table as a file of one row group, and the metadata of its chunks."""
        coded = [path for path in self._options["use_dictionary"] if not _is_id(table, path)]
        options = self._options | {"use_dictionary": coded}
        with pq.ParquetWriter(stream := pa.BufferOutputStream(), table.schema, **options) as writer:
            writer.write_table(table, row_group_size=len(table) or None)
        content = stream.getvalue()
        groups = footer.row_groups(footer.read(pa.BufferReader(content))[1])
        return content, [
            column[footer.COLUMN_METADATA] for group in groups for column in group[footer.COLUMNS]
        ]

    def _copy(self, content: pa.Buffer, chunk: Struct) -> Struct:
        """Append a chunk of another file, and move its offsets with it."""
        numbers = [number for number in _OFFSETS if chunk.get(number)]
        start = min(chunk[number] for number in numbers)
        for number in numbers:
            chunk[number] += self._offset - start
        self._write(content.slice(start, chunk[_STORED_SIZE]))
        return chunk

    def _empty_footer(self) -> bytes:
        with pq.ParquetWriter(stream := io.BytesIO(), self._schema, **self._options) as writer:
            if self._metadata:
                writer.add_key_value_metadata(self._metadata)
        return footer.read(stream)[1]

    def _write(self, content: Any) -> None:
        self._stream.write(content)
        self._offset += len(content)
