"""What inference looks at: some values of each column, gathered so that the rows' order hardly matters."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from beam_meb.algorithm.arrays import Floats
from beam_meb.features import cells, lists
from beam_meb.features.columns import column, fields, may_be_feature, stored_path
from beam_meb.features.elements import as_dict, example_table
from beam_meb.features.reserved import HIDDEN, MIXED, PARTITION

EXAMPLES = 1000  # values of a column; enough to tell numbers from text despite some bad cells
EXAMPLE_BYTES = 4 << 20  # of a column, as long as that leaves FEWEST_EXAMPLES
FEWEST_EXAMPLES = 20
PART_ROWS = 8192  # of a table at a time, since most columns need no more
COUNTED_ROWS = 100_000  # whole numbers that have not repeated by then are ids, however far apart
MOST_REPEATS = 500  # in a counter; with more, a column need not be followed further
CHANCE_REPEATS = 7  # what 20 draws from 20 values would have; in fewer rows a feature may count up by chance

ReadColumns = Callable[[list[str]], Iterable[pa.RecordBatch]]


@dataclass
class Examples:
    """Batches are added in any order, and the examples of several workers merged."""

    values: dict[str, pa.Array] = field(default_factory=dict)  # by path; none is missing
    whole_numbers: dict[str, Floats | None] = field(default_factory=dict)  # None if it can be no counter
    structural: set[str] = field(default_factory=set)  # a pandas index and Hive partitions
    mixed: set[str] = field(default_factory=set)  # numbers that a reader had to keep as text
    within_lists: set[str] = field(default_factory=set)
    complete: set[str] = field(default_factory=set)  # paths that have all the values that they need
    lacking: Counter[str] = field(default_factory=Counter)  # a path's blank cells, less its filled ones
    orders: set[tuple[str, ...]] = field(default_factory=set)  # of the elements' fields; two at most
    element_type: str | None = None
    rows: int = 0

    @classmethod
    def of(cls, batch: Any) -> "Examples":
        return cls().add(batch)

    def add(self, batch: Any) -> "Examples":
        """Take in an Arrow table or record batch, or a list of elements."""
        if not isinstance(batch, pa.Table | pa.RecordBatch):
            self._note_orders({tuple(as_dict(element) or ()) for element in batch})
            self.element_type = type(batch[0]).__name__
            batch = example_table(batch, without=set(filter(self._is_settled, self.complete)))
        self.rows += batch.num_rows
        index = (batch.schema.pandas_metadata or {}).get("index_columns", [])
        self.structural.update(name for name in index if isinstance(name, str))
        parts = (isinstance(batch, pa.Table) and batch.to_batches(PART_ROWS)) or [batch]
        for path, own in fields(batch.schema, leaves=True):
            if path.startswith(("meb_", HIDDEN)) or self._is_settled(path):
                continue
            for key, marked in ((PARTITION, self.structural), (MIXED, self.mixed)):
                marked.update([path] if key in (own.metadata or {}) else [])
            if path not in self.values and stored_path(batch.schema, path) != path:
                self.within_lists.add(path)
            for part in parts:
                if self._is_settled(path):
                    break
                self._add_column(path, cells.plain(column(part, path)))
        return self

    def merge(self, others: Iterable["Examples"]) -> "Examples":
        for other in others:
            for path, values in other.values.items():
                self._add_values(path, values)
                self._add_whole_numbers(path, other.whole_numbers[path])
            self.lacking.update(other.lacking)
            self.structural |= other.structural
            self.mixed |= other.mixed
            self.within_lists |= other.within_lists
            self._note_orders(other.orders)
            self.element_type, self.rows = self.element_type or other.element_type, self.rows + other.rows
        return self

    def columns(self) -> dict[str, pa.Array]:
        """In the rows' own order; or by name, if the rows differ in that."""
        parents = {path[:at] for path in self.values for at, letter in enumerate(path) if letter == "."}
        paths = sorted(self.values) if len(self.orders) > 1 else self.values
        return {path: self.values[path] for path in paths if len(self.values[path]) or path not in parents}

    def read_on(self, read: ReadColumns) -> None:
        """Start afresh, over more rows, on each column that may be a counter, or has shown few values."""
        again = Examples()
        if paths := self._unsettled():
            for batch in read(paths):
                if again.add(batch).rows >= COUNTED_ROWS or not again._unsettled():
                    break
            for path in again.values.keys() & paths:
                self.values[path], self.whole_numbers[path] = again.values[path], again.whole_numbers[path]
                self.lacking[path] = again.lacking[path]

    def _unsettled(self) -> list[str]:
        return [
            path
            for path, values in self.values.items()
            if self._may_count(path)
            or self.is_mostly_blank(path)
            or (cells.is_text(values.type) and len(values) < FEWEST_EXAMPLES)
        ]

    def is_mostly_blank(self, path: str) -> bool:
        return self.lacking[path] > 0

    def _is_settled(self, path: str) -> bool:
        return path in self.complete and not self._may_count(path) and not self.is_mostly_blank(path)

    def counts_rows(self, path: str) -> bool:
        """Whether whole numbers repeat far less than any measurement within their range would by chance."""
        numbers = self.whole_numbers[path]
        if numbers is None or not len(distinct := np.unique(numbers[~np.isnan(numbers)])):
            return False
        count, span, repeats = (
            len(numbers),
            float(distinct[-1]) - float(distinct[0]) + 1,
            len(numbers) - len(distinct),
        )
        by_chance = count + span * math.expm1(-count / span)
        return bool(by_chance >= CHANCE_REPEATS + 10 * repeats or (count >= COUNTED_ROWS and not repeats))

    def _note_orders(self, orders: set[tuple[str, ...]]) -> None:
        self.orders = set(list((self.orders | orders) - {()})[:2])

    def _may_count(self, path: str) -> bool:
        numbers = self.whole_numbers.get(path)
        return numbers is not None and len(numbers) < COUNTED_ROWS

    def _add_column(self, path: str, values: pa.Array) -> None:
        kind = values.type
        if not (cells.is_text(kind) or cells.is_binary(kind) or cells.is_number(kind) or kind.num_fields):
            self._add_values(path, pa.nulls(0, kind))  # its type says all
            self.lacking[path] += len(values) * pa.types.is_null(kind)
            self._add_whole_numbers(path, np.empty(0) if pa.types.is_null(kind) else None)
            return
        present = np.flatnonzero(
            lists.mask((cells.tidy(values) if cells.is_text(kind) else values).is_valid())
        )
        if cells.is_number(kind) or cells.is_text(kind):
            nans = (
                np.isnan(cells.numbers(cells.take(values, present))).sum()
                if pa.types.is_floating(kind)
                else 0
            )
            self.lacking[path] += len(values) - 2 * int(len(present) - nans)
        if path not in self.complete:
            self._add_values(path, cells.take(values, present[: _wanted(values)]))
        if path not in self.whole_numbers or self._may_count(path):
            may_count = may_be_feature(path) and (cells.is_number(kind) or cells.is_text(kind))
            numbers = cells.numbers(cells.take(values, present[:COUNTED_ROWS])) if may_count else None
            self._add_whole_numbers(path, numbers)

    def _add_values(self, path: str, values: pa.Array) -> None:
        if path in self.complete:
            return
        if (held := self.values.get(path)) is not None and len(held):
            try:
                tables = [pa.table([array], [path]) for array in (held, values)]
                values = cells.unchunked(pa.concat_tables(tables, promote_options="permissive").column(0))
            except pa.ArrowException:  # elements of several kinds
                values = max(held, values, key=len)
        elif held is not None and pa.types.is_null(values.type):
            values = held
        self.values[path] = values
        if len(values) >= _wanted(values):
            self.complete.add(path)

    def _add_whole_numbers(self, path: str, numbers: Floats | None) -> None:
        held = self.whole_numbers.get(path, np.empty(0))
        if held is None or numbers is None:
            self.whole_numbers[path] = None
            return
        numbers = np.append(held, numbers[~np.isinf(numbers)])[:COUNTED_ROWS]
        # NaN stands for a word, and counts as a repeat.
        repeats = len(numbers) - len(np.unique(numbers[~np.isnan(numbers)]))
        self.whole_numbers[path] = None if repeats > MOST_REPEATS or (numbers % 1 > 0).any() else numbers


def _wanted(values: pa.Array) -> int:
    fitting = EXAMPLE_BYTES * len(values) // values.nbytes if values.nbytes and len(values) else EXAMPLES
    return int(np.clip(fitting, FEWEST_EXAMPLES, EXAMPLES))
