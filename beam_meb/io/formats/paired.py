"""Shards of arrays with a Parquet file of metadata beside each, joined by position.

DataComp has 00ab.npz beside 00ab.parquet. clip-retrieval has img_emb/img_emb_7.npy, text_emb/text_emb_7.npy
and metadata/metadata_7.parquet.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import BinaryIO

import pyarrow as pa

from beam_meb.errors import InputError
from beam_meb.io import storage
from beam_meb.io.formats.base import (
    Reader,
    Span,
    Writer,
    even_spans,
    reading,
    unused_name,
    wanted,
    without_verdicts,
)
from beam_meb.io.formats.npy import NpyReader
from beam_meb.io.formats.npz import NpzReader
from beam_meb.io.formats.parquet.batches import zip_columns
from beam_meb.io.formats.parquet.file import opened
from beam_meb.io.formats.parquet.reader import ParquetReader

SPLITS_PER_ROW_GROUP = 8  # at most, since each decodes the group's metadata up to its own rows

Series = dict[str, storage.File]  # arrays of one kind, by the path of the Parquet file that each belongs to


@dataclass(frozen=True)
class _Arrays:
    reader: NpyReader | NpzReader
    names: Mapping[str, str]  # the reader's name for each column that it gives


@dataclass(frozen=True)
class PairedReader(Reader):
    metadata: ParquetReader
    arrays: tuple[_Arrays, ...]
    beside: tuple[storage.File, ...] = ()  # for one Parquet file: its file of each of `arrays`

    def split(self, file: storage.File) -> list[Span]:
        """Ranges of rows."""
        self.metadata.split(file)  # which checks it
        groups = _row_groups(file.path)
        rows, counts = groups[-1][1] if groups else 0, []
        for arrays, other in zip(self.arrays, self.beside, strict=True):
            with reading(other.path):
                spans = arrays.reader.split(other)
            if (own := spans[-1][1] if spans else 0) != rows:
                raise InputError(
                    f"{other.path} has {own:,} rows but {file.path} has {rows:,}, so they cannot be joined "
                    "by position. Write both again, or give a glob that picks the arrays alone."
                )
            counts.append((isinstance(arrays.reader, NpzReader) and len(spans) == 1, len(spans)))
        if not rows:
            return []
        _, count = max(counts)  # an archive that cannot be split comes first
        largest = max(stop - start for start, stop in groups)
        return even_spans(rows, max(-(-rows // count), -(-largest // SPLITS_PER_ROW_GROUP)))

    def read(self, path: str, span: Span, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        batches = self._metadata(path, span, columns)
        for arrays, file in zip(self.arrays, self.beside, strict=True):
            if names := wanted(list(arrays.names), columns):
                batches = zip_columns(batches, _read_arrays(arrays, file.path, span, names, columns is None))
        return batches

    def _metadata(self, path: str, span: Span, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        groups = _row_groups(path)
        own = [index for index, (start, stop) in enumerate(groups) if start < span[1] and stop > span[0]]
        position = groups[own[0]][0]
        for batch in self.metadata.read(path, (position, groups[own[-1]][1]), columns):
            if position >= span[1]:
                return
            yield batch[max(span[0] - position, 0) : span[1] - position]
            position += len(batch)

    def copier(self, stream: BinaryIO, extra: pa.Schema) -> Writer:
        own = [name for name in self.metadata.schema.names if name in self.schema.names]
        joined = [field for field in self.schema if field.name not in own]
        metadata = self.metadata.without(set(self.metadata.schema.names) - set(own))
        return metadata.copier(stream, pa.schema([*without_verdicts(pa.schema(joined)), *extra]))


def _row_groups(path: str) -> list[Span]:
    with opened(path) as file:
        rows = [file.metadata.row_group(index).num_rows for index in range(file.metadata.num_row_groups)]
    return list(pairwise([0, *accumulate(rows)]))


def _read_arrays(
    arrays: _Arrays, path: str, span: Span, names: list[str], complete: bool
) -> Iterator[pa.RecordBatch]:
    own = {arrays.names[name]: name for name in names}
    with reading(path):
        for batch in arrays.reader.read(path, span, None if complete else list(own)):
            # A column that no inspected file had keeps its name, by which it is refused.
            batch = batch.drop_columns([arrays.reader.row])
            yield batch.rename_columns([own.get(name, name) for name in batch.schema.names])


def joined(metadata: ParquetReader, readers: Mapping[str, NpyReader | NpzReader]) -> PairedReader:
    """A plain array's column is named after its series. A name that is taken gains an underscore."""
    schema, all_arrays = metadata.schema, []
    for series, reader in readers.items():
        names = {}
        for field in (field for field in reader.schema if field.name != reader.row):
            is_plain = isinstance(reader, NpyReader) and field.name == "vector"
            name = unused_name(series if is_plain else field.name, schema.names)
            names[name], schema = field.name, schema.append(field.with_name(name))
        all_arrays.append(_Arrays(reader, names))
    notes = (*metadata.notes, *(note for reader in readers.values() for note in reader.notes))
    return PairedReader(
        schema, notes, metadata, tuple(all_arrays), partial=metadata.partial, checked=metadata.checked
    )


def pair(tables: Sequence[storage.File], arrays: Sequence[storage.File]) -> dict[str, Series]:
    """The arrays in named series, each of which has one file for every Parquet file among `tables`."""
    # Numbers in an array's name are no shard's, as in emb_v2.npy, if the only Parquet file has none.
    is_alone = len(tables) == 1 and not _Name.of(tables[0].path).numbers
    for key in [*_KEYS[:2], lambda name: (name.above, name.partitions)] if is_alone else _KEYS:
        by_key = {key(_Name.of(table.path)): table.path for table in tables}
        if len(by_key) == len(tables) and any(key(_Name.of(file.path)) in by_key for file in arrays):
            break
    else:
        raise _unpaired(arrays[0].path, "no Parquet file of its name or number")
    found: dict[str, Series] = {}
    for file in arrays:
        if (table := by_key.get(key(name := _Name.of(file.path)))) is None:
            raise _unpaired(file.path, "no Parquet file of its name or number")
        series = found.setdefault(name.series(_Name.of(table)), {})
        if series.setdefault(table, file) != file:
            raise InputError(
                f"{series[table].path} and {file.path} both belong to {table}. Give one of them."
            )
    for series in found.values():
        if lone := next((table.path for table in tables if table.path not in series), None):
            raise _unpaired(lone, f"no array such as {next(iter(series.values())).path}")
    return found


def _unpaired(path: str, lack: str) -> InputError:
    return InputError(
        f"the input has both Parquet and NumPy files, but {path} has {lack} to be joined with. "
        "Add that, or give a glob that picks one format."
    )


@dataclass(frozen=True)
class _Name:
    above: str
    folder: str  # the last one that is no partition
    partitions: tuple[str, ...]  # below it
    stem: str

    @classmethod
    def of(cls, path: str) -> "_Name":
        *folders, name = path.split("/")
        depth = max(index for index, folder in enumerate(folders) if "=" not in folder)
        return cls(
            "/".join(folders[:depth]), folders[depth], tuple(folders[depth + 1 :]), name.rpartition(".")[0]
        )

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", self.stem)))

    def series(self, table: "_Name") -> str:
        """What it has in common with the other shards of its kind, such as img_emb."""
        if self.stem == table.stem:
            return "vector" if self.folder == table.folder else self.folder
        stem = self.stem
        for _ in table.numbers[-1:] if self.numbers != table.numbers else table.numbers:
            stem = re.sub(r"[-_. ]*\d+(?=\D*$)", "", stem)
        return stem.strip("-_. ") or self.folder


# What an array and its Parquet file have in common. The first that tells the Parquet files apart is used.
_KEYS: list[Callable[[_Name], Hashable]] = [
    lambda name: (name.above, name.folder, name.partitions, name.stem),
    lambda name: (name.above, name.partitions, name.stem),
    lambda name: (name.above, name.folder, name.partitions, name.numbers[-1:]),
    lambda name: (name.above, name.partitions, name.numbers[-1:]),
    lambda name: (name.above, name.folder, name.partitions, name.numbers),
    lambda name: (name.above, name.partitions, name.numbers),
]
