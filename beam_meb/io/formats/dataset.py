"""The input as one table: its files, its schema, its splits, and a writer for its rows."""

import dataclasses
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import BinaryIO

import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.features.reserved import ADDED, ERROR
from beam_meb.io import storage
from beam_meb.io.formats import discover, lossless, schema_versions
from beam_meb.io.formats.avro.writer import AvroWriter
from beam_meb.io.formats.base import FileDetails, Reader, Writer, reading, without_verdicts
from beam_meb.io.formats.parquet.writer import ParquetWriter
from beam_meb.io.formats.split import SOURCE, Split
from beam_meb.io.formats.text.csv_reader import USUAL_DELIMITERS
from beam_meb.io.formats.text.writers import CsvWriter, JsonWriter
from beam_meb.settings.choices import OUTPUT_FORMATS

MANY_FILES, SMALL_FILE_BYTES = 100, 1 << 20  # on average
HEAD_SPLITS = 4  # at most, so that a folder of tiny shards opens quickly
HEAD_ROWS = 1000  # enough to tell numbers from text despite some bad cells


@dataclass(frozen=True)
class Dataset:
    files: tuple[storage.File, ...]
    format: str
    reader: Reader
    root: str | None  # Hive-style folders below it are columns
    partitions: tuple[pa.Field, ...]
    known: frozenset[bytes] | None = None  # schema fingerprints, if not every file was inspected
    details: Mapping[str, FileDetails] = dataclasses.field(default_factory=dict)  # by path
    keys: tuple[str, ...] = ()  # the columns whose values a partition's folder would give in full
    first_folder: str = ""  # if partitions are kept, the one for an output that has no rows

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([*self.reader.schema, *self.partitions], self.reader.schema.metadata)

    @property
    def output_format(self) -> str:
        """The input's format, or Parquet if that format cannot hold the added columns."""
        return self.format if self.format in (*OUTPUT_FORMATS, "arrow") else "parquet"

    @property
    def notes(self) -> tuple[str, ...]:
        return self.reader.notes

    @property
    def decodes_slowly(self) -> bool:
        """Whether the format is slow to decode, or opening the files takes longer than reading them."""
        small = sum(file.size for file in self.files) < SMALL_FILE_BYTES * len(self.files)
        return self.reader.decodes_slowly or (small and len(self.files) >= MANY_FILES)

    def head(self) -> pa.Table:
        """The first rows, without hidden columns."""
        batches: list[pa.RecordBatch] = []
        splits = (split for file in self.files for split in self.split(file))
        for split in splits:
            if batch := next(split.read(), None):
                batches.append(batch.select(self.schema.names).slice(0, HEAD_ROWS))
            if sum(map(len, batches)) >= HEAD_ROWS or len(batches) >= HEAD_SPLITS:
                break
        # The categories of several shards together may be too many for the index type of each.
        schema = pa.schema(map(_with_wide_index, self.schema), self.schema.metadata)
        rows = [
            pa.RecordBatch.from_arrays(
                [lossless.cast(b[f.name], f.type, f.name) for f in schema], schema=schema
            )
            for b in (batches if schema != self.schema else [])
        ]
        return pa.Table.from_batches(rows or batches, schema).slice(0, HEAD_ROWS)

    def noting(self, *notes: str) -> "Dataset":
        return replace(self, reader=replace(self.reader, notes=(*self.notes, *notes)))

    def without_files(self) -> "Dataset":
        """A copy that is small enough to send to every worker, which then passes `split` the details."""
        return replace(self, files=(), details={})

    def keeping_partitions(self) -> "Dataset":
        """The data set for an output that has its partitions as folders, and not as columns."""
        folders = (self._folder(file, self.details.get(file.path, FileDetails())) for file in self.files)
        # From a null alone, a reader of that output could not infer the column's type.
        first = min(filter(None, folders), key=lambda folder: folder.count(discover.HIVE_NULL), default="")
        return replace(self, first_folder=first)

    def _folder(self, file: storage.File, details: FileDetails) -> str:
        return discover.partition_folder(file.path, self.root or file.path, details.partition)

    def split(self, file: storage.File, details: FileDetails | None = None) -> list[Split]:
        details = details or self.details.get(file.path, FileDetails())
        reader = replace(self.reader, **details.reader) if details.reader else self.reader
        with reading(file.path):
            spans = reader.split(file) if file.size else []
        values = discover.partition_values(file.path, self.root or file.path)
        repeated = tuple(key for key, text in values.items() if text and key in self.reader.schema.names)
        values |= details.partition
        partitions = tuple((field, values.get(field.name)) for field in self.partitions)
        folder = self._folder(file, details) if self.first_folder else ""
        splits = [
            Split(file.path, index, span, reader, partitions, repeated, folder)
            for index, span in enumerate(spans)
        ]
        if (
            splits
            and self.known is not None
            and not schema_versions.fingerprints(self.format, file.path) <= self.known
        ):
            next(splits[0].read(), None)  # so that a schema mismatch stops the job before its first pass
        return splits

    def partitioned(self, pattern: str) -> "Dataset":
        """The data set with columns from Hive-style folder names. A file's own column takes precedence."""
        root, keys = discover.partitioning(pattern, self.files)
        own = self.reader.schema
        shared = [key.name for key in keys if key.name in self.reader.partial and key.name not in ADDED]
        partitions = tuple(
            own.field(key.name) if key.name in shared else key
            for key in keys
            if key.name in shared or key.name not in (*own.names, *ADDED)
        )
        reader = self.reader.without(shared) if shared else self.reader
        names = tuple(key.name for key in partitions if key.name not in shared)
        return replace(self, reader=reader, root=root, partitions=partitions, keys=names)

    def writer(self, stream: BinaryIO, output_format: str, added: pa.Schema) -> Writer:
        """A writer for this input's rows with the `added` columns after their own."""
        in_folders = set(self.keys if self.first_folder else ())
        reader = (
            self.reader.without(in_folders) if in_folders & set(self.reader.schema.names) else self.reader
        )
        extra = pa.schema(
            [*(f.remove_metadata() for f in self.partitions if f.name not in in_folders), *added]
        )
        if output_format == self.output_format and (copier := reader.copier(stream, extra)):
            return copier
        typed, invalid = output_format not in USUAL_DELIMITERS, ERROR in added.names
        own = without_verdicts(reader.export_schema(typed=typed, invalid=invalid))
        export = partial(reader.export, schema=own, invalid=invalid)
        return _Exporter(stream, output_format, export, own, extra)


def _with_wide_index(field: pa.Field) -> pa.Field:
    kind = field.type
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(map(_with_wide_index, kind)))
    if pa.types.is_dictionary(kind) and kind.index_type.bit_width < 32:
        return field.with_type(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))
    return field


class _Exporter(Writer):
    """Hands the input's rows to a writer of another format."""

    def __init__(
        self,
        stream: BinaryIO,
        output_format: str,
        export: Callable[[pa.RecordBatch], list[pa.Array]],
        own: pa.Schema,
        extra: pa.Schema,
    ) -> None:
        self._format, self._export, self._extra = output_format, export, extra
        self._schema = pa.schema([*own, *extra], own.metadata)
        try:
            self._target = _new_writer(stream, output_format, self._schema)
        except pa.ArrowNotImplementedError as error:
            empty = pa.RecordBatch.from_arrays(
                [pa.nulls(0, f.type) for f in self._schema], self._schema.names
            )
            field = next(field for field in self._schema if not self._can_write(empty, field))
            raise InputError(
                f"column {field.name!r} is {field.type}, which {output_format} cannot hold. "
                "Leave out --output_format."
            ) from error

    def write(self, batch: pa.RecordBatch) -> None:
        source = (batch.schema.metadata or {}).get(SOURCE, b"the input").decode()
        failure = f"cannot convert {source} to {self._format}"
        try:
            arrays = [*self._export(batch), *batch.select(self._extra.names).columns]
        except InputError as error:
            raise InputError(f"{failure}: {error}") from error
        rows = pa.RecordBatch.from_arrays(arrays, self._schema.names)
        try:
            self._target.write(rows)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            for field in self._schema:
                if not self._can_write(rows, field):
                    raise InputError(
                        f"{failure}: column {field.name!r} has a value that the format cannot hold "
                        f"({error}). Leave out --output_format."
                    ) from error
            raise

    def _can_write(self, rows: pa.RecordBatch, field: pa.Field) -> bool:
        try:
            with _new_writer(io.BytesIO(), self._format, pa.schema([field])) as writer:
                writer.write(rows.select([field.name]))
        except pa.ArrowException:
            return False
        return True

    def finish(self) -> None:
        self._target.finish()

    def abandon(self) -> None:
        self._target.abandon()


def _new_writer(stream: BinaryIO, output_format: str, schema: pa.Schema) -> Writer:
    match output_format:
        case "parquet":
            return ParquetWriter(stream, schema)
        case "avro":
            return AvroWriter(stream, schema)
        case "jsonl":
            return JsonWriter(stream, schema)
        case "csv" | "tsv":
            return CsvWriter(stream, schema, USUAL_DELIMITERS[output_format])
    raise InputError(f"output format {output_format!r} is unknown. Give one of {', '.join(OUTPUT_FORMATS)}.")
