"""Parquet input: what the inspected files have in common, and reading any file against that."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO, ClassVar, NamedTuple

import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.io import storage
from beam_meb.io.formats import discover, evolution
from beam_meb.io.formats.base import Reader, Span, Writer, without_verdicts
from beam_meb.io.formats.parquet import (
    annotations,
    checks,
    footer_metadata,
    int96,
    nested,
    spark,
    stored_schema,
)
from beam_meb.io.formats.parquet.batches import read_batches
from beam_meb.io.formats.parquet.file import File, opened
from beam_meb.io.formats.parquet.spans import filled, read_rows, row_spans
from beam_meb.io.formats.parquet.writer import ParquetWriter, options_like


@dataclass(frozen=True)
class ParquetReader(stored_schema.PicklesSchema, Reader):
    int96_unit: str | None  # None where no unit holds all the timestamps, which then stay bytes
    columns: annotations.Description
    known: set[nested.Key]  # the columns and nested fields of the inspected files
    options: dict[str, Any]  # for writing as the input was written

    decodes_slowly: ClassVar[bool] = False

    def split(self, file: storage.File) -> list[Span]:
        """Ranges of rows. Every file comes through here, so this is where it is checked."""
        with opened(file.path, self.int96_unit) as source:
            _check(source)
            annotations.check_fits(source, self.columns, self.known)
            return row_spans(source)

    def read(self, path: str, span: Span, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        try:
            with opened(path, self.int96_unit) as source:
                same_calendar = spark.calendar(source.key_values) == spark.calendar(
                    self.schema.metadata or {}
                )
                for batch in read_rows(source, span, columns):
                    if not same_calendar:
                        _check_dates(path, batch)
                    yield batch
        except int96.UnitError as error:
            raise InputError(f"{path} has {error}, unlike the other files. Run it separately.") from error

    def copier(self, stream: BinaryIO, extra: pa.Schema) -> Writer:
        own = without_verdicts(self.schema)
        schema = pa.schema([*own, *extra], footer_metadata.extend(self.schema.metadata or {}, own, extra))
        names = set(own.names)
        kept = {key: found for key, found in self.columns.annotations.items() if found and key[0] in names}
        return ParquetWriter(stream, schema, kept, **self.options)


class _Inspected(NamedTuple):
    schema: pa.Schema
    columns: annotations.Description
    options: dict[str, Any]


def open_parquet(paths: Sequence[str]) -> ParquetReader:
    def inspect(unit: str | None, path: str) -> _Inspected | None:
        with opened(path, unit) as source:
            _check(source)
            if unit and not _unit_holds(source, whole=path == paths[0]):
                return None
            return _Inspected(source.schema, annotations.describe(source), options_like(source))

    for unit in ("us", "ns", None):  # microseconds reach further than nanoseconds
        files = {path: file for path, file in discover.each(partial(inspect, unit), paths).items() if file}
        if len(files) == len(paths):
            break
    columns, notes = annotations.merge({path: file.columns for path, file in files.items()})
    schemas = {path: file.schema for path, file in files.items()}
    schema = evolution.unify(schemas)
    known = {key for file in files.values() for key in file.columns.annotations}
    metadata, dropped = footer_metadata.merge(
        schema, list(schemas.values()), known - columns.annotations.keys()
    )
    if unit is None:
        notes.append(
            "No Arrow type has both the range and the precision of the INT96 timestamps. "
            "Parquet output keeps them; anywhere else they are twelve bytes."
        )
    options = files[paths[0]].options | {
        "store_schema": any(f.options["store_schema"] for f in files.values())
    }
    reader = ParquetReader(schema.with_metadata(metadata), (*notes, *dropped), unit, columns, known, options)
    return reader.compared_with(schemas.values())


def _check(source: File) -> None:
    for name, count in Counter(source.schema.names).most_common(1):
        if count > 1:
            raise InputError(f"{source.path} has {count} columns named {name!r}. Give each its own name.")
    checks.check_footer(source)


def _check_dates(path: str, batch: pa.RecordBatch) -> None:
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if spark.depends_on_calendar(column):
            raise InputError(
                f"column {name!r} in {path} has times before 1900, and Spark wrote that file in another "
                "calendar than the first. Run it separately."
            )


def _unit_holds(source: File, *, whole: bool) -> bool:
    """Whether the unit in which the file was opened holds its INT96 timestamps: all, or the first batch."""
    if not source.int96_keys or spark.VERSION in source.key_values:  # Spark has no nanoseconds
        return True
    groups = filled(source, (0, source.metadata.num_row_groups))
    try:
        for _ in read_batches(source, groups, sorted({key[0] for key in source.int96_keys})):
            if not whole:
                break
    except int96.UnitError:
        return False
    return True
