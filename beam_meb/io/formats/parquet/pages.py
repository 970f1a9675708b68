"""The pages of one column chunk, decompressed. Field numbers are those of the format's parquet.thrift."""

import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_meb.io.formats.base import DamagedError
from beam_meb.io.formats.parquet.rle import UnsupportedLayout
from beam_meb.io.formats.parquet.thrift import I32, Struct, read_struct

CODECS = {"UNCOMPRESSED", "SNAPPY", "ZSTD", "GZIP", "BROTLI"}  # "LZ4" names two different framings
PLAIN, PLAIN_DICTIONARY, RLE, RLE_DICTIONARY = 0, 2, 3, 8  # encodings
KIND, SIZE, STORED_SIZE, CHECKSUM, DATA_HEADER, DICTIONARY_HEADER = 1, 2, 3, 4, 5, 7  # in a header
LARGEST_PAGE = 256 << 20  # decompressed; a larger one is left to pyarrow

DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3  # kinds of page
_DATA_HEADERS = {DATA: DATA_HEADER, _DATA_V2: 8}


class Page(NamedTuple):
    size: int  # in values
    encoding: int
    repetitions: bytes  # levels, as runs: 0 where a row starts
    definitions: bytes  # levels, as runs: the highest where a value is present
    body: memoryview
    is_dictionary: bool = False


def start_of(chunk: pq.ColumnChunkMetaData) -> int:
    return min(filter(None, (chunk.data_page_offset, chunk.dictionary_page_offset)), default=0)


def read_headers(stream: BinaryIO, chunk: pq.ColumnChunkMetaData) -> Iterator[Struct]:
    """Each page's header, with the stream at the page's first byte."""
    at = start_of(chunk)
    end = at + chunk.total_compressed_size
    while at < end:
        stream.seek(at)
        header = read_struct(stream)
        at = stream.tell() + header[STORED_SIZE]
        if header[STORED_SIZE] < 0 or at > end or not 0 <= header[SIZE] <= chunk.total_uncompressed_size:
            raise ValueError("a page is larger than its column")
        yield header


def first_header(stream: BinaryIO, chunk: pq.ColumnChunkMetaData) -> Struct:
    """The first page's header, or an empty one if it is invalid. Reading the rows reports why."""
    try:
        return next(read_headers(stream, chunk), Struct())
    except (LookupError, TypeError, ValueError, RecursionError):
        return Struct()


def value_count(header: Struct) -> int:
    return header[_DATA_HEADERS[header[KIND]]][1] if header[KIND] in _DATA_HEADERS else 0


def read_pages(stream: BinaryIO, chunk: pq.ColumnChunkMetaData, skip: int = 0) -> Iterator[Page]:
    """The pages of a column that has both kinds of level, as a list has.

    Those wholly within the first `skip` values are not read, and have only their size.
    """
    for header in read_headers(stream, chunk):
        kind, size = header[KIND], header[SIZE]
        if size > LARGEST_PAGE or not _is_well_typed(header):
            raise UnsupportedLayout("a huge page, or a header that pyarrow would read in another way")
        if (skip := skip - value_count(header)) >= 0 and kind in _DATA_HEADERS:
            yield Page(value_count(header), PLAIN, b"", b"", memoryview(b""))
            continue
        stored = memoryview(stream.read(header[STORED_SIZE]))
        if CHECKSUM in header and zlib.crc32(stored) != header[CHECKSUM] % 2**32:
            raise DamagedError("a page fails its checksum")
        if kind == DATA:
            yield _data_page(header[_DATA_HEADERS[kind]], _decompressed(stored, size, chunk.compression))
        elif kind == _DATA_V2:
            yield _data_page_v2(header[_DATA_HEADERS[kind]], stored, size, chunk.compression)
        elif kind == _DICTIONARY:
            body = _decompressed(stored, size, chunk.compression)
            yield Page(
                header[DICTIONARY_HEADER][1], header[DICTIONARY_HEADER][2], b"", b"", body, is_dictionary=True
            )
        else:
            raise UnsupportedLayout("an unknown kind of page")


def _is_well_typed(header: Struct) -> bool:
    """Thrift skips a field whose type is not the declared one. Each of these structs starts with I32s."""
    number = _DATA_HEADERS.get(header[KIND], DICTIONARY_HEADER)
    inner = header[number].kinds
    kinds = {*map(header.kinds.get, (KIND, SIZE, STORED_SIZE, CHECKSUM)), inner[1], inner[2]}
    if number != DICTIONARY_HEADER:
        kinds |= {inner[3], inner[4]}
    return kinds <= {I32, None}


def _data_page(header: Struct, body: memoryview) -> Page:
    """The levels are compressed with the values, and each has its length before it."""
    if header[3] != RLE or header[4] != RLE:
        raise UnsupportedLayout("levels in the old encoding")
    levels = []
    for _ in range(2):
        end = 4 + int.from_bytes(body[:4], "little")
        levels.append(bytes(body[4:end]))
        body = body[end:]
    return Page(header[1], header[2], levels[0], levels[1], body)


def _data_page_v2(header: Struct, stored: memoryview, size: int, codec: str) -> Page:
    """The levels stand first, uncompressed, and the header has their lengths."""
    middle, end = header[6], header[6] + header[5]
    body = _decompressed(stored[end:], size - end, codec) if header.get(7, True) else stored[end:]
    return Page(header[1], header[4], bytes(stored[:middle]), bytes(stored[middle:end]), body)


def _decompressed(stored: memoryview, size: int, codec: str) -> memoryview:
    if codec == "UNCOMPRESSED":
        return stored
    return memoryview(pa.decompress(stored, size, codec.lower())).cast("B")
