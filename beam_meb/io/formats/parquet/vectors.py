"""A fast path through columns of vectors, which a job reads once in each pass.

pyarrow decodes two levels beside every value, to learn where each list starts and what is null. That is most
of its time. Where all lists have one length and nothing is null, it is enough to check the levels a page at
a time and to copy the values directly. On any other layout, the reader falls back to pyarrow.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_meb.algorithm.arrays import Floats
from beam_meb.features import lists
from beam_meb.io.formats.parquet import pages, rle
from beam_meb.io.formats.parquet.file import File
from beam_meb.io.formats.parquet.nested import ITEM
from beam_meb.io.formats.parquet.rle import UnsupportedLayout

VALUES_PER_PAGE = 1 << 14  # at least, on average: with fewer, pyarrow is quicker
SPARE_PAGES = 8
CACHED_PAGES = 32  # most pages of a file have the very same levels

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_FLOATS = {pa.float32(): "<f4", pa.float64(): "<f8"}
# What unexpected bytes can raise. If they are damaged, pyarrow will say so.
FALLBACK_ERRORS = (
    UnsupportedLayout,
    AttributeError,
    LookupError,
    OSError,
    OverflowError,
    RecursionError,
    TypeError,
    ValueError,
)


def find(file: File, groups: list[int], names: Collection[str]) -> list["Column"]:
    """Those of the named columns that may take the fast path."""
    found = (Column.find(file, groups, field) for field in file.schema if field.name in names)
    return [column for column in found if column]


@dataclass(frozen=True)
class Column:
    """A column of lists that, by the footer, all have `length` floats."""

    field: pa.Field
    present: int  # the definition level of a value that is not null
    chunks: list[pq.ColumnChunkMetaData]
    length: int

    @property
    def dtype(self) -> str:
        return _FLOATS[self.field.type.value_type]

    @classmethod
    def find(cls, file: File, groups: list[int], field: pa.Field) -> "Column | None":
        if not isinstance(field.type, _LISTS) or field.type.value_type not in list(_FLOATS):
            return None
        leaf = file.keys.index((field.name, ITEM))
        footers = [file.metadata.row_group(index) for index in groups]
        chunks = [footer.column(leaf) for footer in footers]
        length = chunks[0].num_values // footers[0].num_rows
        usual = all(
            chunk.num_values == length * footer.num_rows and chunk.compression in pages.CODECS
            for footer, chunk in zip(footers, chunks, strict=True)
        )
        usual = usual and getattr(field.type, "list_size", length) == length
        present = file.leaves[leaf].max_definition_level
        return cls(field, present, chunks, length) if usual else None

    def values(self, stream: BinaryIO, skip: int) -> Iterator[Floats]:
        """Its values, a page at a time, after the first `skip`. The pages of those are not checked."""
        done = page_count = 0
        for chunk in self.chunks:
            dictionary, end = np.empty(0, self.dtype), done + chunk.num_values
            for page in pages.read_pages(stream, chunk, skip - done):
                if (page_count := page_count + 1) > SPARE_PAGES + done // VALUES_PER_PAGE:
                    raise UnsupportedLayout("small pages")
                if page.is_dictionary:
                    dictionary = np.frombuffer(page.body, self.dtype, page.size)
                elif 0 < page.size <= skip - done:
                    done += page.size
                elif 0 < page.size <= end - done:
                    _check_starts(page.repetitions, page.size, self.length, done % self.length)
                    _check_present(page.definitions, page.size, self.present)
                    yield self._decoded(page, dictionary)[max(skip - done, 0) :]
                    done += page.size
                else:
                    raise UnsupportedLayout("more values than the footer counts")
            if done != end:
                raise UnsupportedLayout("fewer values than the footer counts")

    def _decoded(self, page: pages.Page, dictionary: Floats) -> Floats:
        if page.encoding == pages.PLAIN:
            return np.frombuffer(page.body, self.dtype, page.size)
        if page.encoding in (pages.PLAIN_DICTIONARY, pages.RLE_DICTIONARY):
            return dictionary.take(rle.decode(page.body[1:], page.body[0], page.size))
        raise UnsupportedLayout("another encoding")


class Cursor:
    """Cuts a column's pages into arrays of a given number of rows."""

    def __init__(self, column: Column, stream: BinaryIO, first_row: int = 0) -> None:
        self.field, self._length = column.field, column.length
        self._pages = column.values(stream, first_row * column.length)
        self._left: Floats = np.empty(0, column.dtype)

    def take(self, rows: int) -> pa.Array:
        values, filled = np.empty(rows * self._length, self._left.dtype), 0
        while filled < len(values):
            part, self._left = self._left[: len(values) - filled], self._left[len(values) - filled :]
            values[filled : filled + len(part)] = part
            filled += len(part)
            if not len(self._left):
                # Even if the array is full: only the next page shows that its last row has ended.
                self._left = next(self._pages) if filled < len(values) else next(self._pages, self._left)
        return lists.from_matrix(values.reshape(rows, self._length), self.field.type)


@lru_cache(CACHED_PAGES)
def _check_starts(levels: bytes, size: int, length: int, begun: int) -> None:
    """A row must start every `length` values; the page's first row has `begun` of them on earlier pages."""
    expected = np.ones(size, np.uint8)
    expected[-begun % length :: length] = 0
    rle.check_levels(levels, 1, expected, length)


@lru_cache(CACHED_PAGES)
def _check_present(levels: bytes, size: int, present: int) -> None:
    rle.check_levels(levels, present.bit_length(), np.full(size, present, np.uint8), 1)
