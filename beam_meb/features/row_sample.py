"""Samples of whole rows, for a person or a function to look at."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_meb.algorithm.arrays import Floats, Ints
from beam_meb.algorithm.review import Strata
from beam_meb.algorithm.score_draw import ScoreDraw, count_scores, stratify
from beam_meb.algorithm.summaries.histogram import Histogram
from beam_meb.algorithm.summaries.merging import merge, merge_by_key, merge_given
from beam_meb.algorithm.summaries.sample import Hashes, Sample, hash_repeats_apart
from beam_meb.errors import InputError
from beam_meb.features import cells
from beam_meb.features.reserved import ADDED, HIDDEN
from beam_meb.features.rows import Rows

_DRAW = 2**32 + 1  # independent of the fit's own samples
KEPT_CHARACTERS = 4000  # of a cell: more than the report or the review sheet shows
FLAGGED_SHARE = 0.05  # of the rows that are drawn by score, at least, are flagged ones
NO_VALID_ROW = "every row is invalid, so there is none to review. Check the features."

Fetch = Callable[[Ints], Any]  # from indices in a batch to a list or array of what is kept


def smallest(keys: NDArray[Any], indices: Ints, fetch: Fetch, size: int, so_far: Sample | None) -> Sample:
    """Add the rows at `indices` to a sample of the smallest keys, fetching only those that get in."""
    seen = len(keys)
    if so_far and len(so_far.keys) == size:
        better = keys < so_far.keys.max()
        keys, indices = keys[better], indices[better]
    if so_far and not len(keys):
        return replace(so_far, seen=so_far.seen + seen)
    best = Sample.of(indices, keys, size)
    fetched = fetch(best.rows)
    rows = fetched if isinstance(fetched, np.ndarray) else np.fromiter(fetched, object, len(fetched))
    new = Sample(best.keys, rows, size, seen)
    return merge([so_far, new]) if so_far else new


@dataclass(frozen=True, eq=False)
class RowSample:
    """A uniform sample of the valid rows: one for each vector length, until the usual length is known."""

    by_length: dict[int, Sample]

    def add(self, rows: Rows, fetch: Fetch, size: int, seed: int) -> "RowSample":
        grown = dict(self.by_length)
        for indices, block in rows.parts:
            length = block.vectors.shape[1]
            keys = hash_repeats_apart(block.vectors, seed, _DRAW)
            grown[length] = smallest(keys, indices, fetch, size, grown.get(length))
        return RowSample(grown)

    @classmethod
    def merge(cls, parts: Sequence["RowSample"]) -> "RowSample":
        return cls(merge_by_key([part.by_length for part in parts]))

    def rows(self) -> list[Any]:
        """In a random order, so that the first few are a uniform sample too."""
        if not self.by_length:
            return []
        usual = max(self.by_length, key=lambda length: (self.by_length[length].seen, length))
        return list(self.by_length[usual].in_order())


@dataclass(frozen=True, eq=False)
class ScoreSample:
    """Valid rows drawn by score, each as (its score, what was fetched), and a histogram of all scores."""

    drawn: Sample | None = None
    flagged: Sample | None = None  # a few, lest a review undo the removal of rare outliers that it never saw
    scores: Histogram | None = None

    def add(self, scores: Floats, hashes: Hashes, draw: ScoreDraw, fetch: Fetch, size: int) -> "ScoreSample":
        """A score and its hash for each row of a batch. An invalid row's score is NaN."""

        def with_scores(indices: Ints) -> list[tuple[float, Any]]:
            return list(zip(scores[indices].tolist(), fetch(indices), strict=True))

        if not len(valid := np.flatnonzero(~np.isnan(scores))):
            return self
        keys, above = draw.keys(scores[valid], hashes[valid]), scores[valid] > 1
        flagged = self.flagged
        if above.any() and (few := int(size * FLAGGED_SHARE)):
            flagged = smallest(keys[above], valid[above], with_scores, few, flagged)
        drawn = smallest(keys, valid, with_scores, size, self.drawn)
        return ScoreSample(drawn, flagged, merge_given([self.scores, count_scores(scores[valid])]))

    @classmethod
    def merge(cls, parts: Sequence["ScoreSample"]) -> "ScoreSample":
        return cls(*(merge_given([getattr(part, own.name) for part in parts]) for own in fields(cls)))

    def rows(self) -> list[Any]:
        return [row for _, row in self._chosen()]

    def stratified(self) -> tuple[Strata, Ints, list[Any]]:
        """The strata, each drawn row's stratum, and the rows, in an order that says nothing of the scores."""
        if not self.scores:
            raise InputError(NO_VALID_ROW)
        scores, rows = zip(*np.random.default_rng(0).permutation(self._chosen()), strict=True)
        return *stratify(np.array(scores), self.scores), list(rows)

    def held(self) -> list[Any]:
        """All rows that a later merge may still choose."""
        return [row for sample in (self.drawn, self.flagged) if sample for _, row in sample.rows]

    def _chosen(self) -> NDArray[Any]:
        if not self.drawn:
            return np.empty(0, object)
        drawn = self.drawn.in_order()
        if not self.flagged or self.flagged.keys.max() <= self.drawn.keys.max():
            return drawn
        others = drawn[[score <= 1 for score, _ in drawn]]
        return np.concatenate([self.flagged.in_order(), others])[: len(drawn)]


def readable(batch: Any, indices: Ints) -> list[dict[str, Any]]:
    """Some Arrow rows as flat dicts of plain values, without vectors, bytes and our own columns."""
    table = flattened(pa.table(batch))
    shown = [i for i, f in enumerate(table.schema) if is_readable(f.type) and not is_ours(f.name)]
    columns = {
        table.field(i).name: plain_values(cells.take(cells.unchunked(table.column(i)), indices))
        for i in shown
    }
    return [{name: values[row] for name, values in columns.items()} for row in range(len(indices))]


def flattened(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def is_ours(name: str) -> bool:
    """An earlier run's verdicts count too: they would sway whoever looks at the row."""
    return name.startswith(HIDDEN) or name in ADDED


def is_readable(kind: pa.DataType) -> bool:
    if kind == pa.uuid():  # stored as bytes, but shown as text
        return True
    if isinstance(kind, pa.BaseExtensionType):
        return is_readable(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return is_readable(kind.value_type)
    if pa.types.is_map(kind):
        return is_readable(kind.key_type) and is_readable(kind.item_type)
    if pa.types.is_struct(kind):
        return all(is_readable(field.type) for field in kind)
    return cells.is_text(kind.value_type) if cells.is_list(kind) else not cells.is_binary(kind)


def plain_values(values: pa.Array) -> list[Any]:
    if pa.types.is_temporal(values.type) or pa.types.is_float32(values.type):
        # Python's datetime has no nanoseconds, and its float would show 0.1 as 0.10000000149.
        text = values.cast(pa.string())
        values = text.cast(pa.float64()) if pa.types.is_float32(values.type) else text
    try:
        return [_shortened(value) for value in values.to_pylist()]
    except (ValueError, OverflowError, pa.ArrowException):
        return [None] * len(values)


def _shortened(value: Any) -> Any:
    """A sample of long documents must not hold them whole. Text keeps its end, which may close a vector."""
    if isinstance(value, str) and len(value) > KEPT_CHARACTERS:
        return value[: KEPT_CHARACTERS * 3 // 4] + value[-KEPT_CHARACTERS // 4 :]
    if not isinstance(value, list | tuple):
        return value
    kept, size = [], 0
    for item in value:
        kept.append(_shortened(item))
        if (size := size + len(str(kept[-1])) + 1) > KEPT_CHARACTERS:
            break
    return type(value)(kept)
