"""A table at one version: its live files, and reading them without their deleted rows."""

import contextlib
import dataclasses
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar

import numpy as np
import numpy.typing as npt
import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.features.reserved import ADDED, PARTITION
from beam_meb.io import storage
from beam_meb.io.formats import to_text
from beam_meb.io.formats.base import FileDetails, Reader, Span, Writer, reading, wanted, without_verdicts
from beam_meb.io.formats.dataset import Dataset
from beam_meb.io.formats.parquet import checks, spark
from beam_meb.io.formats.parquet.batches import read_batches
from beam_meb.io.formats.parquet.file import opened
from beam_meb.io.formats.parquet.spans import filled, row_group_spans
from beam_meb.io.formats.parquet.writer import ParquetWriter, options_like
from beam_meb.io.formats.tables.projection import Column, Constants, has_ids, project

_EXPORT = "Export its current rows as plain Parquet, and give that folder."


@dataclass(frozen=True)
class LiveFile:
    file: storage.File
    constants: Constants
    deleted: bytes  # from `packed`


@dataclass(frozen=True)
class Snapshot:
    columns: tuple[Column, ...]
    partitions: tuple[str, ...]  # the columns that are among every file's constants
    files: list[LiveFile]
    note: str  # says which version this is

    def dataset(self, format: str) -> Dataset:
        keys = tuple(name for name in self.partitions if name not in ADDED)
        fields = [column.field for column in self.columns]
        schema = pa.schema(f.with_metadata({PARTITION: b""}) if f.name in keys else f for f in fields)
        files = sorted(live.file for live in self.files)
        if lost := next((file.path for file in files if not file.size), None):
            raise InputError(f"the table's log gives {lost} a size of 0 bytes, which Parquet cannot have.")
        options = {}
        if files:
            with reading(files[0].path), opened(files[0].path, "us") as first:
                options = options_like(first) | {"store_schema": True}
        details = {
            live.file.path: FileDetails(
                partition={name: to_text.as_cells(live.constants[(name,)])[0].as_py() for name in keys},
                reader={"constants": live.constants, "deleted": live.deleted},
            )
            for live in self.files
        }
        reader = TableReader(schema, (self.note,), self.columns, options)
        return Dataset(tuple(files), format, reader, None, (), details=details, keys=keys)


@dataclass(frozen=True)
class TableReader(Reader):
    columns: tuple[Column, ...]
    options: dict[str, Any]  # for writing as the table's first file was written
    constants: Constants = dataclasses.field(default_factory=dict)  # of one file
    deleted: bytes = b""  # likewise

    decodes_slowly: ClassVar[bool] = False

    def split(self, file: storage.File) -> list[Span]:
        """Ranges of row groups."""
        with opened(file.path, "us") as source:
            checks.check_footer(source)
            if not has_ids(source.schema) and not any(column.names for column in self.columns):
                raise InputError(
                    f"{file.path} has no field ids, and its table has no name mapping to stand in for them."
                )
            return row_group_spans(source)

    def read(self, path: str, span: Span, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        names = set(wanted([column.field.name for column in self.columns], columns))
        deleted = _unpacked(self.deleted)
        with opened(path, "us") as source:
            fields = list(source.schema)
            found = [(column, column.find(fields)) for column in self.columns if column.field.name in names]
            position = sum(source.metadata.row_group(index).num_rows for index in range(span[0]))
            is_julian = any(spark.calendar(source.key_values)[:2])
            for batch in read_batches(source, filled(source, span), [f.name for _, f in found if f]):
                absent = pa.nulls(len(batch))
                arrays = {
                    column.field.name: project(column, f, batch[f.name] if f else absent, self.constants)
                    for column, f in found
                }
                if is_julian and any(map(spark.depends_on_calendar, batch.columns)):
                    raise InputError(
                        f"{path} has times before 1900 in Spark's legacy calendar. Rewrite the table."
                    )
                rows = pa.RecordBatch.from_pydict(arrays) if arrays else batch
                gone = deleted[position : position + len(batch)]
                position += len(batch)
                yield rows.filter(~np.pad(gone, (0, len(batch) - len(gone)))) if gone.any() else rows

    def copier(self, stream: BinaryIO, extra: pa.Schema) -> Writer:
        own = [field.remove_metadata() for field in without_verdicts(self.schema)]
        return ParquetWriter(stream, pa.schema([*own, *extra]), **self.options)

    def export_schema(self, *, typed: bool, invalid: bool) -> pa.Schema:
        return pa.schema(field.remove_metadata() for field in self.schema)


def packed(positions: npt.NDArray[np.int64], earlier: bytes = b"") -> bytes:
    """The positions of a file's deleted rows, and the `earlier` ones, as a compressed bitmap."""
    mask = _unpacked(earlier)
    mask = np.pad(mask, (0, max(positions.max(initial=-1) + 1 - len(mask), 0)))
    mask[positions] = True
    return zlib.compress(np.packbits(mask).tobytes())


def _unpacked(deleted: bytes) -> npt.NDArray[np.bool_]:
    """It may be shorter than its file."""
    return np.unpackbits(np.frombuffer(deleted and zlib.decompress(deleted), np.uint8)).view(bool)


def as_path(uri: str) -> str:
    """A location as Hadoop's file systems spell it, in the form that storage takes."""
    return re.sub(r"^s3[an]://", "s3://", re.sub(r"^file:(//(localhost)?)?(?=/)", "", uri))


def unsupported(table: str, feature: str) -> InputError:
    return InputError(f"the table {table} uses {feature}, which beam-meb cannot read. {_EXPORT}")


@contextlib.contextmanager
def reading_log(table: str, library: str) -> Iterator[None]:
    """Turn the library's errors, which have no common class, into one line."""
    with reading(table):
        try:
            yield
        except (InputError, MemoryError, storage.ReadError, storage.WriteError):
            raise
        except Exception as error:
            message = re.split(r"\n\s+0: ", str(error))[0]  # Rust's stack may follow it
            said = " ".join(message.split()).rstrip(".")[:400]
            cure = f" {_EXPORT}" if "unsupported" in said.lower() else ""
            raise InputError(f"{library} cannot read the table {table}: {said}.{cure}") from error
