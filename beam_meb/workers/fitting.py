"""A worker's part in each stage of a fit. transforms/passes.py joins them into a pipeline.

A frontier holds (group key, search) for each group, and one (STATS_KEY, DatasetStats). So it is never empty
in a window that has rows: a streaming runner may wait for ever for an empty side input. Any value may be a
FitFailure, and then the window has no model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from beam_meb.algorithm.dataset_stats import DatasetStats, StatsAccumulator
from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.algorithm.search import LayerAccumulator, begin
from beam_meb.errors import InputError
from beam_meb.features.rows import Selection
from beam_meb.io.spill import read_items
from beam_meb.settings.choices import Settings, checked_gamma
from beam_meb.workers.counters import count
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


def attempt(windowed: bool, step: Callable[[], Any]) -> Any:
    """The step's result, or a FitFailure if the window's rows make it impossible."""
    try:
        with one_blas_thread():
            return step()
    except InputError as error:
        return FitFailure.of(error, windowed)


class Pass:
    """A task that summarises the blocks of some sources, or ends in a FitFailure."""

    def __init__(self, accumulator: Any, counter: str, windowed: bool) -> None:
        self._accumulator, self._counter, self._windowed = accumulator, counter, windowed
        self._failure: FitFailure | None = None

    @classmethod
    def sample(cls, settings: Settings, windowed: bool) -> "Pass":
        return cls(StatsAccumulator(settings), "sampled_from", windowed)

    @classmethod
    def layer(cls, number: int, frontier: dict[Any, Any], windowed: bool) -> "Pass":
        return cls(LayerAccumulator(frontier[STATS_KEY], frontier), f"layer_{number}_rows", windowed)

    def add(self, item: Any) -> None:
        self._failure = self._failure or attempt(self._windowed, lambda: self._read(item))

    def finish(self) -> Any:
        return self._failure or attempt(self._windowed, self._accumulator.finish)

    def _read(self, source: Any) -> None:
        for block in read_items(source):
            self._accumulator.add(block)
            count(self._counter, len(block.vectors))


def dataset_stats(entry: Entry, settings: Settings, selections: list[Selection], windowed: bool) -> Entry:
    if isinstance(entry[1], FitFailure):
        return entry
    settings = settings.reading(selections[0].dtype)  # which inference may have guessed
    return STATS_KEY, attempt(
        windowed, lambda: DatasetStats.of(settings, entry[1], bool(selections[0].named_columns))
    )


def learn(entry: Entry, all_stats: dict[Any, Any], estimates: Any, windowed: bool) -> Iterator[Entry]:
    """From a group's sample to its search. Vectors of another length than the usual one have none."""
    (key, length), sample = entry
    stats = all_stats[STATS_KEY]
    if isinstance(stats, DatasetStats) and length == stats.space.dimensions:
        count("groups", 1)
        yield key, attempt(windowed, lambda: begin(stats, key, sample, _only_estimate(estimates)))


def _only_estimate(estimates: Any) -> Any:
    if isinstance(estimates, GammaEstimate | None):  # not a side input
        return estimates
    estimates = [estimate for estimate in estimates if estimate is not None]
    if len(estimates) != 1:
        raise InputError(f"the PCollection given as gamma must hold one estimate, not {len(estimates)}.")
    found = estimates[0]
    return found if isinstance(found, GammaEstimate) else GammaEstimate.given(checked_gamma(found))


def grow(entry: Entry, frontier: dict[Any, Any], last: bool, windowed: bool) -> Iterator[Entry]:
    """From a group's summary of a layer to its next search, or after the last layer to its Group."""
    key, summary = entry
    if isinstance(summary, FitFailure):
        yield entry
        return
    search = frontier[key]
    count("candidates", search.candidates)
    step = search.finish if last else search.advance
    yield key, attempt(windowed, lambda: step(frontier[STATS_KEY], summary))
