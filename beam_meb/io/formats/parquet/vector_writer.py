"""Writing a column of vectors as pages. Field numbers are those of the format's parquet.thrift.

pyarrow works out two levels for every value, which is most of its time. Where all lists have one length and
nothing is null, every row has the same levels, and the values can be copied as they are.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from beam_meb.algorithm.arrays import Floats
from beam_meb.features import lists
from beam_meb.io.formats import varint
from beam_meb.io.formats.parquet import pages, thrift
from beam_meb.io.formats.parquet.thrift import BINARY, I32, I64, LIST, STRUCT, Struct

LEAST_LENGTH = 16  # of a vector whose levels are one packed group of eight and one run

_CODECS = {"snappy": 1, "zstd": 6}
_PHYSICAL_TYPES = {"FLOAT": 4, "DOUBLE": 5, "FIXED_LEN_BYTE_ARRAY": 7}  # the last holds float16
_ROW_START = bytes([0b11, 0b11111110])  # one packed group: a 0, which starts a row, and seven 1s


def as_matrices(column: pa.ChunkedArray) -> list[Floats] | None:
    """A matrix for each chunk, if the column can be written this way."""
    matrices = [lists.as_matrix(chunk) for chunk in column.chunks if len(chunk)]
    usable = [matrix for matrix in matrices if matrix is not None and matrix.shape[1] >= LEAST_LENGTH]
    return usable if usable and len(usable) == len(matrices) else None


@dataclass(frozen=True)
class VectorWriter:
    leaf: pq.ColumnSchema
    path: list[bytes]  # the names of the schema's elements, from the column down to the leaf
    compression: str
    checksums: bool
    page_bytes: int

    def write(self, write: Callable[[Any], Any], matrices: list[Floats], offset: int) -> Struct:
        """Write one column chunk, which starts at `offset` in the file. Returns its ColumnMetaData."""
        size = stored_size = 0
        for rows in self._pages(matrices):
            body = b"".join([self._levels(*rows.shape), rows.data])
            stored = pa.compress(body, self.compression)
            header = thrift.encode(self._header(rows.size, len(body), stored))
            write(header)
            write(stored)
            size, stored_size = size + len(header) + len(body), stored_size + len(header) + len(stored)
        return Struct.of(
            (1, I32, _PHYSICAL_TYPES[self.leaf.physical_type]),
            (2, LIST, thrift.List.of(I32, [pages.PLAIN, pages.RLE])),
            (3, LIST, thrift.List.of(BINARY, self.path)),
            (4, I32, _CODECS[self.compression]),
            (5, I64, sum(matrix.size for matrix in matrices)),
            (6, I64, size),
            (7, I64, stored_size),
            (9, I64, offset),
        )

    def _pages(self, matrices: list[Floats]) -> Iterator[Floats]:
        for matrix in matrices:
            step = max(self.page_bytes // matrix[0].nbytes, 1)
            yield from (matrix[start : start + step] for start in range(0, len(matrix), step))

    def _levels(self, rows: int, length: int) -> bytes:
        """Repetition and definition levels, each after its size."""
        repetitions = (_ROW_START + _run(length - 8, 1)) * rows
        definitions = _run(rows * length, self.leaf.max_definition_level)
        return b"".join(len(runs).to_bytes(4, "little") + runs for runs in (repetitions, definitions))

    def _header(self, values: int, size: int, stored: pa.Buffer) -> Struct:
        data = Struct.of((1, I32, values), (2, I32, pages.PLAIN), (3, I32, pages.RLE), (4, I32, pages.RLE))
        header = Struct.of(
            (pages.KIND, I32, pages.DATA),
            (pages.SIZE, I32, size),
            (pages.STORED_SIZE, I32, len(stored)),
            (pages.DATA_HEADER, STRUCT, data),
        )
        if self.checksums:  # Thrift's integers are signed.
            header.put(pages.CHECKSUM, I32, (zlib.crc32(stored) ^ 2**31) - 2**31)
        return header


def _run(count: int, level: int) -> bytes:
    return varint.unsigned(count << 1) + bytes([level])
