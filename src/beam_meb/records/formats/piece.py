"""A worker's share of the input, read as batches that all have the data set's schema."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.records.features import column
from beam_meb.records.formats.base import Reader, Span, reading
from beam_meb.records.reserved import HIDDEN, READ_ERROR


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
            batch = batch.append_column(
                field, pa.repeat(pa.scalar(value, pa.string()).cast(field.type), len(batch))
            )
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
        if values.null_count and not field.nullable:
            raise InputError(
                f"{self.path} lacks values of {field.name!r}, which the others require. Run it separately."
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
