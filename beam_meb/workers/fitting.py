"""A worker's part in each stage of a fit. transforms/passes.py joins them into a pipeline.

A frontier holds (group key, search) for each group, and one (STATS_KEY, DatasetStats). So it is never empty
in a window that has rows: a streaming runner may wait for ever for an empty side input. Any value may be a
FitFailure, and then the window has no model.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from beam_meb.algorithm.dataset_stats import DatasetStats, StatsAccumulator
from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.search import LayerAccumulator, begin
from beam_meb.errors import InputError
from beam_meb.features.rows import Selection
from beam_meb.io.spill import read_items
from beam_meb.settings.choices import Settings, checked_gamma
from beam_meb.workers import row_store
from beam_meb.workers.counters import count
from beam_meb.workers.shelf import Fetching, fetch, shelve
from beam_meb.workers.threads import one_blas_thread

STATS_KEY = 0  # a group's key is text or None

Entry = tuple[Any, Any]


@dataclass(frozen=True)
class FitFailure:
    """Stands for the model of a window that could not be fitted, which must not stop the other windows."""

    reason: str

    @classmethod
    def of(cls, error: InputError, windowed: bool) -> "FitFailure":
        """In the global window there is no other window to go on with, so the error is raised."""
        if not windowed:
            raise error
        return cls(str(error))


@dataclass(frozen=True)
class Context:
    """What all the stages of one fit are told."""

    windowed: bool = False
    shelf: str | None = None  # a local folder that all workers share, for samples, searches and summaries

    def attempt(self, step: Callable[[], Any]) -> Any:
        """The step's result, or a FitFailure if the window's rows make it impossible."""
        try:
            with one_blas_thread():
                return step()
        except InputError as error:
            return FitFailure.of(error, self.windowed)


class _Pass:
    """A task that summarises the blocks of some sources, or ends in a FitFailure."""

    def __init__(self, accumulator: Any, counter: str, context: Context) -> None:
        self._accumulator, self._counter, self._context = accumulator, counter, context
        self._failure: FitFailure | None = None

    def add(self, item: Any) -> None:
        self._failure = self._failure or self._context.attempt(lambda: self._read(item))

    def finish(self) -> Any:
        return self._failure or self._context.attempt(self._result)

    def _result(self) -> Any:
        return self._accumulator.finish()

    def _read(self, source: Any) -> None:
        for block in read_items(source):
            self._accumulator.add(block)
            count(self._counter, len(block.vectors))


class SamplePass(_Pass):
    def __init__(self, settings: Settings, context: Context) -> None:
        self._store = row_store.RowStore(context.shelf if settings.group_by else None)
        super().__init__(StatsAccumulator(settings, self._store.keep), "sampled_from", context)

    def _result(self) -> Any:
        with contextlib.closing(self._store):
            return super()._result()


class LayerPass(_Pass):
    def __init__(self, number: int, frontier: dict[Any, Any], context: Context) -> None:
        accumulator = LayerAccumulator(frontier[STATS_KEY], Fetching(frontier))
        super().__init__(accumulator, f"layer_{number}_rows", context)

    def _result(self) -> Any:
        return shelve(super()._result(), self._context.shelf)


def dataset_stats(entry: Entry, settings: Settings, selections: list[Selection], context: Context) -> Entry:
    if isinstance(entry[1], FitFailure):
        return entry
    settings = settings.reading(selections[0].dtype)  # which inference may have guessed
    named = selections[0].named_columns or ()
    return STATS_KEY, context.attempt(lambda: DatasetStats.of(settings, entry[1], named))


def learn(entry: Entry, all_stats: dict[Any, Any], estimates: Any, context: Context) -> Iterator[Entry]:
    """From a group's sample to its search. Vectors of another length than the usual one have none."""
    (key, length), sample = entry
    stats = all_stats[STATS_KEY]
    if isinstance(stats, DatasetStats) and length == stats.space.dimensions:
        count("groups", 1)
        if context.shelf:
            sample = replace(sample, rows=row_store.load(context.shelf, sample.rows, length))
        search = context.attempt(lambda: begin(stats, key, sample, _only_estimate(estimates)))
        yield from shelve({key: search}, context.shelf).items()


def _only_estimate(estimates: Any) -> Any:
    if isinstance(estimates, GammaEstimate | None):  # not a side input
        return estimates
    estimates = [estimate for estimate in estimates if estimate is not None]
    if len(estimates) != 1:
        raise InputError(f"the PCollection given as gamma must hold one estimate, not {len(estimates)}.")
    found = estimates[0]
    return found if isinstance(found, GammaEstimate) else GammaEstimate.given(checked_gamma(found))


def grow(entry: Entry, frontier: dict[Any, Any], last: bool, context: Context) -> Iterator[Entry]:
    """From a group's summary of a layer to its next search, or after the last layer to its Group."""
    key, summary = entry
    if isinstance(summary, FitFailure):
        yield entry
        return
    search = fetch(frontier[key])
    count("candidates", search.candidates)
    step = search.finish if last else search.advance
    grown = context.attempt(lambda: step(frontier[STATS_KEY], fetch(summary)))
    yield from shelve({key: grown}, context.shelf).items()
