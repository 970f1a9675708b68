"""Fetching rows for a person to look at: a review's sample, and the images that the pages show."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

from beam_meb.algorithm.score_draw import draw_for, hash_scores
from beam_meb.features.columns import column
from beam_meb.features.row_sample import RowSample, ScoreSample, readable
from beam_meb.features.rows import Selection
from beam_meb.io.formats import Split
from beam_meb.model.scoring import score_rows
from beam_meb.report.pictures import Place, thumbnail
from beam_meb.workers.counters import count
from beam_meb.workers.fitting import Entry
from beam_meb.workers.reading import Pack, read_split
from beam_meb.workers.threads import one_blas_thread


def sample_uniformly(pack: Any, selection: Selection, size: int, seed: int) -> Iterator[Entry]:
    sample = RowSample({})
    for batch in _batches(pack, selection):
        sample = sample.add(selection.read(batch), partial(readable, batch), size, seed)
    yield 0, sample


def sample_by_score(pack: Any, model: Any, selection: Selection, size: int, seed: int) -> Iterator[Entry]:
    sample, draw = ScoreSample(), draw_for(model.fitted)
    for batch in _batches(pack, selection):
        with one_blas_thread():
            scores = score_rows(model.fitted, selection.read(batch)).scores
        sample = sample.add(scores, hash_scores(scores, seed), draw, partial(readable, batch), size)
    yield 0, sample


def _batches(pack: Pack, selection: Selection) -> Iterator[Any]:
    for _, split in pack:
        for batch in chain.from_iterable(map(selection.cut, read_split(split))):
            yield batch
            count("sampled_from", len(batch))


def read_thumbnails(pack: Any, wanted: Any) -> Iterator[Any]:
    """`wanted` has, for each file and split, the budget of bytes by row and column."""
    for file, split in pack:
        if budgets := wanted.get((file, split.index)):
            yield from _thumbnails(file, split, budgets)


def _thumbnails(file: int, split: Split, budgets: dict[tuple[int, str], int]) -> Iterator[Any]:
    start = 0
    for batch in split.read(sorted({name for _, name in budgets})):
        for (row, name), budget in budgets.items():
            if start <= row < start + len(batch):
                count("thumbnails", 1)
                content = column(batch, name)[row - start].as_py()
                yield (Place(file, split.index, row), name), thumbnail(content, budget)
        if (start := start + len(batch)) > max(budgets)[0]:
            return
