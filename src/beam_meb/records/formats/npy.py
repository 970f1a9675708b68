"""NumPy's .npy files, read in blocks and never unpickled."""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar

import numpy as np
import numpy.typing as npt
import pyarrow as pa
from numpy.lib import format as npy_format

from beam_meb.errors import InputError
from beam_meb.records import storage
from beam_meb.records.formats import discover
from beam_meb.records.formats.base import BATCH_BYTES, PIECE_BYTES, Reader, Span, even_spans, unify
from beam_meb.records.vectors import MAX_DIMENSIONS


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    by_column: bool  # Fortran order
    dtype: np.dtype[Any]
    size: int

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def row_bytes(self) -> int:
        return max(1, self.width * self.dtype.itemsize)


@dataclass(frozen=True)
class NpyReader(Reader):
    decodes_slowly: ClassVar[bool] = False

    def split(self, file: storage.File) -> list[Span]:
        """Ranges of rows."""
        with storage.open_file(file.path) as stream:
            header = _read_header(stream, file.path)
        return even_spans(header.shape[0], max(1, PIECE_BYTES // header.row_bytes))

    def read(self, path: str, span: Span, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        with storage.open_file(path) as stream:
            header = _read_header(stream, path)
            step = max(1, BATCH_BYTES // header.row_bytes)
            for start in range(*span, step):
                rows = _read_rows(stream, header, start, min(step, span[1] - start))
                yield _batch(rows, start, path if "file" in self.schema.names else None)


def open_npy(paths: Sequence[str]) -> NpyReader:
    def look(path: str) -> pa.Schema:
        with storage.open_file(path) as stream:
            header = _read_header(stream, path)
        no_rows = np.empty((0, *header.shape[1:]), header.dtype)
        return _batch(no_rows, 0, path if len(paths) > 1 else None).schema

    return NpyReader(unify(discover.each(look, paths)), ())


def _read_header(stream: BinaryIO, path: str) -> _Header:
    version = npy_format.read_magic(stream)
    read = npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
    shape, by_column, dtype = read(stream)
    header = _Header(shape, by_column, dtype, stream.tell())
    if not shape or dtype.hasobject or dtype.kind not in "fiubV" or dtype.char == "g":
        raise InputError(f"{path} holds {dtype} of shape {shape}. Save a 2-D array of float32 or float64.")
    if header.width > MAX_DIMENSIONS:
        raise InputError(
            f"{path} has {header.width:,} values in a row; the limit is {MAX_DIMENSIONS:,}. Is it transposed?"
        )
    stream.seek(0, io.SEEK_END)
    if stream.tell() < header.size + math.prod(shape) * dtype.itemsize:
        raise EOFError(f"it is too short for its shape {shape}")
    return header


def _read_rows(stream: BinaryIO, header: _Header, start: int, count: int) -> npt.NDArray[Any]:
    def values(first: int, length: int) -> npt.NDArray[Any]:
        stream.seek(header.size + first * header.dtype.itemsize)
        return np.frombuffer(stream.read(length * header.dtype.itemsize), header.dtype)

    shape = (count, *header.shape[1:])
    if not header.by_column:
        return values(start * header.width, count * header.width).reshape(shape)
    strips = [values(index * header.shape[0] + start, count) for index in range(header.width)]
    return np.concatenate(strips).reshape(shape, order="F")


def _batch(rows: npt.NDArray[Any], start: int, path: str | None) -> pa.RecordBatch:
    """A row has no other identity than its place, so that becomes a column."""
    place = {"file": pa.repeat(path, len(rows))} if path else {}
    place["row"] = pa.array(np.arange(start, start + len(rows)))
    named = {name: rows[name] for name in rows.dtype.names} if rows.dtype.names else {"vector": rows}
    return pa.RecordBatch.from_pydict(place | {name: _column(values) for name, values in named.items()})


def _column(values: npt.NDArray[Any]) -> pa.Array:
    flat = pa.array(np.ascontiguousarray(values, values.dtype.newbyteorder("=")).reshape(-1))
    if values.ndim == 1:
        return flat
    offsets = pa.array(np.arange(len(values) + 1) * math.prod(values.shape[1:]), pa.int32())
    return pa.ListArray.from_arrays(offsets, flat, pa.list_(pa.field("element", flat.type)))
