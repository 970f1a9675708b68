"""Tagging packs of splits into temporary shards."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, starmap
from typing import Any

import pyarrow as pa

from beam_meb.algorithm.summaries.merging import merge
from beam_meb.features.rows import Selection
from beam_meb.io.commit.journal import Move
from beam_meb.io.commit.output_folder import shard_name
from beam_meb.io.commit.shards import Destination, Shards
from beam_meb.io.formats import Split
from beam_meb.model.model import Model
from beam_meb.model.scoring import score_batch
from beam_meb.report.pictures import Place
from beam_meb.report.shown import BatchRows
from beam_meb.report.verdict_stats import VerdictStats
from beam_meb.workers.counters import count
from beam_meb.workers.reading import Pack, read_split
from beam_meb.workers.shelf import shelve
from beam_meb.workers.threads import one_blas_thread, prefetch

GROUP_ROWS = 32  # With fewer rows of each group in a batch, preparing to score them costs more than scoring.
JOINED_BYTES = 64 << 20  # the most that is buffered to reach that


@dataclass(eq=False)
class Written:
    """The temporary shards of some splits, and the statistics of their rows."""

    shards: list[Move] = field(default_factory=list)
    stats: VerdictStats = field(default_factory=VerdictStats)

    @classmethod
    def merge(cls, parts: Sequence["Written"]) -> "Written":
        return cls([move for part in parts for move in part.shards], merge([part.stats for part in parts]))


class Tagger:
    """A task that writes each pack's rows as one shard in each output that has any."""

    def __init__(
        self,
        model: Model,
        selection: Selection,
        to: Destination,
        *,
        examples: bool = True,
        shelf: str | None = None,
    ) -> None:
        """With `examples`, it also samples rows for the report. With a `shelf`, its result is put there."""
        self._fitted, self._selection, self._to, self._examples = model.fitted, selection, to, examples
        self._written, self._shelf = Written(), shelf

    def add(self, item: Pack, name: str | None = None) -> None:
        """The shards are named after the pack's first split, unless a name is given."""
        file, first = item[0]
        with (
            Shards(self._to, name or shard_name(file, first.index), first.folder) as shards,
            one_blas_thread(),
        ):
            for parts in prefetch(chain.from_iterable(starmap(self._tagged, item))):
                for output, part in parts:
                    shards.write(output, part)
                    count(output, len(part))
        self._written.shards += shards.moves

    def finish(self) -> Any:
        return shelve({0: self._written}, self._shelf)[0]

    def _tagged(self, file: int, split: Split) -> Iterator[list[tuple[str, pa.RecordBatch]]]:
        fitted, selection, written, start = self._fitted, self._selection, self._written, 0
        for batch in chain.from_iterable(map(selection.cut, _joined(read_split(split), len(fitted.groups)))):
            verdicts = score_batch(fitted, selection, batch)
            written.stats = written.stats.add(verdicts)
            if self._examples:
                rows = BatchRows(batch, verdicts, selection, Place(file, split.index, start))
                written.stats = written.stats.add_examples(fitted, verdicts, rows)
            start += len(batch)
            yield list(self._to.tags.split_arrow(batch, verdicts))


def _joined(batches: Iterator[pa.RecordBatch], groups: int) -> Iterator[pa.RecordBatch]:
    """Join batches until each group has enough rows in them to be scored efficiently."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        if held and batch.schema != held[0].schema:
            yield from _emptied(held)
        held.append(batch)
        if sum(map(len, held)) >= groups * GROUP_ROWS or sum(part.nbytes for part in held) >= JOINED_BYTES:
            yield from _emptied(held)
    yield from _emptied(held)


def _emptied(held: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    """The batches as one, unless their categories together are too many for a column's index type."""
    parts = held.copy()
    held.clear()
    try:
        return [pa.concat_batches(parts)] if len(parts) > 1 else parts
    except pa.ArrowInvalid:
        return parts
