"""Sharing a data set's files out as packs of splits, and reading a split."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import pyarrow as pa

from beam_meb.algorithm.block import Block
from beam_meb.features.rows import Selection
from beam_meb.io import spill, storage
from beam_meb.io.formats import Dataset, Split
from beam_meb.io.formats.base import FileDetails
from beam_meb.io.formats.parquet import nested
from beam_meb.workers.threads import prefetch

PACK_BYTES = (1 << 20, 32 << 20)  # the least and the most that small files are packed up to
PACKS = 32  # Within those bounds there are this many, so that a small input still keeps many cores busy.
PACK_FILES = 256  # at most: each costs some requests, however small it is

Listed = tuple[int, storage.File, FileDetails | None]  # with the file's number
Pack = list[tuple[int, Split]]  # one large split or several small ones, each with its file's number


def list_files(dataset: Dataset) -> list[list[Listed]]:
    """Runs of consecutive files. The small files of a run will share their output shards."""
    limit = min(max(sum(file.size for file in dataset.files) // PACKS, PACK_BYTES[0]), PACK_BYTES[1])
    # A shard has one dictionary for a column, and those of two files may differ or overflow its index.
    coded = any(pa.types.is_dictionary(kind) for _, kind in nested.leaves(dataset.reader.schema))
    runs: list[list[Listed]] = []
    size = 0
    for number, file in enumerate(dataset.files):
        if not runs or coded or size + file.size > limit or len(runs[-1]) == PACK_FILES:
            runs.append([])
            size = 0
        runs[-1].append((number, file, dataset.details.get(file.path)))
        size += file.size
    return runs


def to_packs(run: Any, dataset: Dataset) -> Iterator[Any]:
    """A file that has several splits is not small when decoded, and each partition has its own shards."""
    pack: Pack = []
    for number, file, details in run:
        splits = dataset.split(file, details)
        for split in splits:
            if pack and (len(splits) > 1 or pack[-1][1].index or pack[-1][1].folder != split.folder):
                yield pack
                pack = []
            pack.append((number, split))
    if pack:
        yield pack


def read_split(split: Split, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
    return prefetch(split.read(columns), remote=storage.is_url(split.path))


@dataclass(frozen=True)
class PackBlocks:
    """A source for a fit's passes, each of which reads the pack again."""

    pack: Pack
    selection: Selection

    def read(self) -> Iterator[Block]:
        """The valid vectors, for which only the columns that a fit needs are read."""
        features, key = self.selection.columns, self.selection.group_by
        columns = [*features.columns, *filter(None, [key])] if features else None
        for batch in chain.from_iterable(read_split(split, columns) for _, split in self.pack):
            yield from self.selection.blocks(batch)


def spill_blocks(pack: Any, selection: Selection, folder: str) -> Iterator[Any]:
    """Decode a pack once, into sources that are quick to read."""
    return spill.write_all(PackBlocks(pack, selection).read(), folder, spill.BlockCodec())
