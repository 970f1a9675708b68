"""The input as one table: its files, its schema, its pieces, and a writer for its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.records import storage
from beam_meb.records.features import column
from beam_meb.records.formats import discover, parquet
from beam_meb.records.formats.base import Reader, Span, Writer, reading
from beam_meb.records.hidden import ADDED, HIDDEN, READ_ERROR

FORMATS = ("parquet", "avro", "csv", "tsv", "jsonl")
HEAD_ROWS = 1000  # enough to tell numbers from text despite some bad cells


@dataclass(frozen=True)
class Piece:
    """A part of one file, which one worker reads."""

    path: str
    index: int  # within its file
    span: Span
    reader: Reader
    partitions: tuple[tuple[pa.Field, str | None], ...]

    def read(self, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """The rows in batches of a few megabytes. A nested path among `columns` comes as one flat column."""
        whole = pa.schema(
            [*self.reader.schema, *(f for f, _ in self.partitions)], self.reader.schema.metadata
        )
        schema = whole if columns is None else _project(whole, columns)
        with reading(self.path):
            for batch in self.reader.read(self.path, self.span, columns):
                if batch.num_rows:
                    yield self._conform(batch, schema, complete=columns is None)

    def _conform(self, batch: pa.RecordBatch, schema: pa.Schema, *, complete: bool) -> pa.RecordBatch:
        names = batch.schema.names
        if complete:
            self._check_known(set(names) - set(schema.names))
        for field, value in self.partitions:
            batch = batch.append_column(field, pa.repeat(pa.scalar(value, pa.string()), batch.num_rows))
        arrays = [self._fitted(batch, field) for field in schema]
        for name in names:
            if name == READ_ERROR or (complete and name.startswith(HIDDEN)):
                arrays.append(batch.column(name))
                schema = schema.append(batch.schema.field(name))
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    def _check_known(self, extra: set[str]) -> None:
        if unknown := sorted(name for name in extra if not name.startswith(HIDDEN)):
            raise InputError(
                f"{self.path} has a column {unknown[0]!r} that the other files lack. Run it separately."
            )

    def _fitted(self, batch: pa.RecordBatch, field: pa.Field) -> pa.Array:
        try:
            values = column(batch, field.name)
        except KeyError:
            values = pa.nulls(batch.num_rows, field.type)
        if values.null_count and not field.nullable and READ_ERROR not in batch.schema.names:
            raise InputError(
                f"{self.path} lacks values of {field.name!r}, which the other files require. Run it separately."
            )
        try:
            return values if values.type == field.type else values.cast(field.type)
        except pa.ArrowException as error:
            raise InputError(
                f"column {field.name!r} is {values.type} in {self.path} but {field.type} in the other files. "
                "Run it separately."
            ) from error


def _project(schema: pa.Schema, columns: Sequence[str]) -> pa.Schema:
    def kind(fields: pa.Schema | pa.StructType, path: str) -> pa.DataType:
        if (index := fields.get_field_index(path)) >= 0:
            return fields.field(index).type
        for field in fields:
            if pa.types.is_struct(field.type) and path.startswith(field.name + "."):
                return kind(field.type, path.removeprefix(field.name + "."))
        return pa.null()

    names = [name for name in dict.fromkeys(columns) if not name.startswith(HIDDEN)]
    return pa.schema([(name, kind(schema, name)) for name in names])


@dataclass(frozen=True)
class Dataset:
    files: tuple[storage.File, ...]
    format: str
    reader: Reader
    root: str  # Hive-style folders below it are columns
    partitions: tuple[pa.Field, ...]

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*self.reader.schema, *self.partitions], self.reader.schema.metadata)

    @property
    def output_format(self) -> str:
        """The input's own, unless that has no room for the added columns."""
        return self.format if self.format in FORMATS else "parquet"

    @property
    def notes(self) -> tuple[str, ...]:
        return self.reader.notes

    @property
    def decodes_slowly(self) -> bool:
        return self.reader.decodes_slowly

    def head(self) -> pa.Table:
        """The first rows, without hidden columns."""
        batches: list[pa.RecordBatch] = []
        pieces = (piece for file in self.files for piece in self.split(file))
        for piece in pieces:
            if batch := next(piece.read(), None):
                batches.append(batch.select(self.schema.names).slice(0, HEAD_ROWS))
            if sum(map(len, batches)) >= HEAD_ROWS or len(batches) >= 4:
                break
        return pa.Table.from_batches(batches, self.schema).slice(0, HEAD_ROWS)

    def split(self, file: storage.File) -> list[Piece]:
        with reading(file.path):
            spans = self.reader.split(file) if file.size else []
        values = discover.partition_values(file.path, self.root)
        partitions = tuple((field, values.get(field.name)) for field in self.partitions)
        return [Piece(file.path, index, span, self.reader, partitions) for index, span in enumerate(spans)]

    def extension(self, output_format: str) -> str:
        """An output file's ending, with its dot."""
        return f".{output_format}"

    def writer(self, stream: BinaryIO, output_format: str, added: pa.Schema) -> Writer:
        """A writer for this input's rows with the `added` columns after their own."""
        own = [field for field in self.reader.schema if field.name not in ADDED | set(added.names)]
        extra = [*(field.remove_metadata() for field in self.partitions), *added]
        return parquet.ParquetWriter(stream, pa.schema([*own, *extra], self.schema.metadata))


def open_dataset(pattern: str, *, encoding: str | None = None) -> Dataset:
    """Find the files that a path, folder or glob names, and learn their format and columns."""
    files = discover.find_files(pattern)
    name = discover.format_of(files)
    reader = parquet.open_parquet(discover.inspected(files))
    root, partitions = discover.partitioning(pattern, files)
    partitions = [field for field in partitions if field.name not in {*reader.schema.names, *ADDED}]
    return Dataset(tuple(files), name, reader, root, tuple(partitions))
