"""The pages of one column chunk, decompressed. Field numbers are those of the format's parquet.thrift."""

from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_meb.records.formats.parquet.runs import Unusual, varint

CODECS = {"UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP", "BROTLI"}  # "LZ4" names two different framings
PLAIN, PLAIN_DICTIONARY, RLE, RLE_DICTIONARY = 0, 2, 3, 8  # encodings

_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3  # kinds of page
_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT = 1, 2, 5, 6, 8, 12  # the Thrift types that a header uses


class Page(NamedTuple):
    size: int  # in values
    encoding: int
    repetitions: bytes  # levels, as runs: 0 where a row starts
    definitions: bytes  # levels, as runs: the highest where a value is present
    body: memoryview
    is_dictionary: bool = False


def read_pages(stream: BinaryIO, chunk: pq.ColumnChunkMetaData) -> Iterator[Page]:
    """The pages of a column that has both kinds of level, as a list has."""
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    stream.seek(start)
    while stream.tell() < start + chunk.total_compressed_size:
        header = _struct(stream)
        kind, size, stored_size = header[1], header[2], header[3]
        if not (
            0 <= size <= chunk.total_uncompressed_size and 0 <= stored_size <= chunk.total_compressed_size
        ):
            raise Unusual("a page is larger than its column")
        stored = memoryview(stream.read(stored_size))
        if kind == _DATA:
            yield _data_page(header[5], _decompressed(stored, size, chunk.compression))
        elif kind == _DATA_V2:
            yield _data_page_v2(header[8], stored, size, chunk.compression)
        elif kind == _DICTIONARY:
            body = _decompressed(stored, size, chunk.compression)
            yield Page(header[7][1], header[7][2], b"", b"", body, is_dictionary=True)
        else:
            raise Unusual("an unknown kind of page")


def _data_page(header: dict[int, Any], body: memoryview) -> Page:
    """The levels are compressed with the values, and each has its length before it."""
    if header[3] != RLE or header[4] != RLE:
        raise Unusual("levels in the old encoding")
    levels = []
    for _ in range(2):
        end = 4 + int.from_bytes(body[:4], "little")
        levels.append(bytes(body[4:end]))
        body = body[end:]
    return Page(header[1], header[2], levels[0], levels[1], body)


def _data_page_v2(header: dict[int, Any], stored: memoryview, size: int, codec: str) -> Page:
    """The levels stand first, uncompressed, and the header has their lengths."""
    middle, end = header[6], header[6] + header[5]
    body = _decompressed(stored[end:], size - end, codec) if header.get(7, True) else stored[end:]
    return Page(header[1], header[4], bytes(stored[:middle]), bytes(stored[middle:end]), body)


def _decompressed(stored: memoryview, size: int, codec: str) -> memoryview:
    if codec == "UNCOMPRESSED":
        return stored
    return memoryview(pa.decompress(stored, size, codec.lower())).cast("B")


def _struct(stream: BinaryIO) -> dict[int, Any]:
    """A struct in Thrift's compact protocol, by field number."""
    fields: dict[int, Any] = {}
    number = 0
    while mark := stream.read(1)[0]:
        step, kind = divmod(mark, 16)
        number = number + step if step else _signed(varint(stream))
        if kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        elif kind in (_I32, _I64):
            fields[number] = _signed(varint(stream))
        elif kind == _BINARY:
            stream.seek(varint(stream), 1)  # statistics
        elif kind == _STRUCT:
            fields[number] = _struct(stream)
        else:
            raise Unusual("an unknown field in a page's header")
    return fields


def _signed(zigzag: int) -> int:
    return (zigzag >> 1) ^ -(zigzag & 1)
