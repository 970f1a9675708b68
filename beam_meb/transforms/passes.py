"""The passes of a fit, as Beam stages. Each is a parallel step over all blocks, then a combiner.

Their input is a PCollection of sources: each is a Block, or a descriptor whose `read()` gives some. Files
are read inside each pass, because runners hold in memory whatever waits for a side input.
What each step does, and what a frontier is, stands in workers/fitting.py.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsDict, TaggedOutput
from apache_beam.utils.windowed_value import WindowedValue

from beam_meb.algorithm.fitted import Fitted
from beam_meb.algorithm.search import count_layers
from beam_meb.features.rows import Selection
from beam_meb.model.model import Model
from beam_meb.settings.choices import Settings
from beam_meb.transforms import pooled, windows
from beam_meb.transforms.combiners import MergePerKey
from beam_meb.workers import fitting
from beam_meb.workers.fitting import STATS_KEY, Context, Entry, FitFailure, LayerPass, SamplePass
from beam_meb.workers.pool import BundleTask
from beam_meb.workers.shelf import fetch

_FAILED_PASS = 1  # a frontier's key, like STATS_KEY


class FitSources(beam.PTransform):
    """Sources to one Model, or one FitFailure, for each window.

    Args:
        selection: A list of one, or a side input.
        estimates: A GammaEstimate or None, or a side input.
        shelf: A local folder for what would otherwise fill the embedded runner's memory.
        begun: Replaces SeedFromSample, if its work has already been begun.
    """

    def __init__(
        self,
        settings: Settings,
        selection: Any,
        estimates: Any = None,
        shelf: str | None = None,
        begun: Any = None,
    ) -> None:
        super().__init__()
        self._settings, self._selection, self._estimates = settings, selection, estimates
        self._shelf, self._begun = shelf, begun

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        sources = windows.drop_late(sources)
        context = Context(windows.is_windowed(sources), self._shelf)
        first_pass = self._begun or SeedFromSample(self._settings, self._selection, self._estimates, context)
        stats, frontier = sources | "Seed" >> first_pass
        layers = count_layers(self._settings)
        for number in range(1, layers + 1):
            frontier = sources | f"Layer {number}" >> GrowLayer(frontier, number, number == layers, context)
        return stats | "Choose" >> beam.Map(_to_model, AsDict(frontier), self._selection)


class SeedFromSample(beam.PTransform):
    """Sample and count the rows; then, for each group, learn gamma, the classes and the shapes."""

    def __init__(self, settings: Settings, selection: Any, estimates: Any, context: Context) -> None:
        super().__init__()
        self._settings = replace(settings, features=None)  # a features function may not pickle
        self._selection, self._estimates, self._context = selection, estimates, context

    def expand(self, sources: beam.PCollection) -> Any:
        settings, context = self._settings, self._context
        sampler = beam.ParDo(_Sample(settings, context)).with_output_types(Entry)
        found = sources | "Sample" >> sampler.with_outputs("row_counts", main="samples")
        found.row_counts.element_type = found.samples.element_type
        describe = beam.Map(fitting.dataset_stats, settings, self._selection, context).with_output_types(
            Entry
        )
        stats = found.row_counts | "Count" >> MergePerKey() | "DatasetStats" >> describe
        learn = pooled.flat_map(fitting.learn, AsDict(stats), self._estimates, context).with_output_types(
            Entry
        )
        searches = found.samples | "Merge samples" >> MergePerKey() | "Learn" >> learn
        return stats, (stats, searches) | "Frontier" >> beam.Flatten()


class GrowLayer(beam.PTransform):
    """Broadcast a frontier's candidates, find each one's top k over all rows, then prune and grow."""

    def __init__(self, frontier: beam.PCollection, number: int, last: bool, context: Context) -> None:
        super().__init__()
        self._frontier, self._number, self._last, self._context = frontier, number, last, context

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        broadcast, context = AsDict(self._frontier), self._context
        grown = (
            sources
            | "Distances" >> beam.ParDo(_Measure(self._number, context), broadcast).with_output_types(Entry)
            | "Top-k" >> MergePerKey()
            | "Grow" >> pooled.flat_map(fitting.grow, broadcast, self._last, context).with_output_types(Entry)
        )
        carried = self._frontier | "Carry" >> beam.Filter(_is_stats_or_failure).with_output_types(Entry)
        return (carried, grown) | "Frontier" >> beam.Flatten()


class _Pass(beam.DoFn):
    """Summarises each window's blocks over a whole bundle, since not every runner lifts combiners."""

    def start_bundle(self) -> None:
        self._by_window: dict[Any, BundleTask] = {}

    def _finished(self) -> Iterator[tuple[Any, Any]]:
        while self._by_window:
            window, task = self._by_window.popitem()
            yield from ((window, result) for result in task.finish())


def first_failure(frontier: dict[Any, Any]) -> FitFailure | None:
    return next((value for value in frontier.values() if isinstance(value, FitFailure)), None)


def _is_stats_or_failure(entry: Entry) -> bool:
    return entry[0] == STATS_KEY or isinstance(entry[1], FitFailure)


def _at_end_of(window: Any, value: Any) -> WindowedValue:
    return WindowedValue(value, window.max_timestamp(), (window,))


class _Sample(_Pass):
    def __init__(self, settings: Settings, context: Context) -> None:
        self._start = partial(SamplePass, settings, context)

    def process(self, source: Any, window: Any = beam.DoFn.WindowParam) -> None:
        if window not in self._by_window:
            self._by_window[window] = BundleTask(self._start, in_turn=True)
        self._by_window[window].add(source)

    def finish_bundle(self) -> Iterator[Any]:
        for window, result in self._finished():
            row_counts, samples = (result, {}) if isinstance(result, FitFailure) else result
            yield TaggedOutput("row_counts", _at_end_of(window, (STATS_KEY, row_counts)))
            yield from map(partial(_at_end_of, window), samples.items())


class _Measure(_Pass):
    def __init__(self, number: int, context: Context) -> None:
        self._number, self._context = number, context

    def process(self, source: Any, frontier: dict[Any, Any], window: Any = beam.DoFn.WindowParam) -> None:
        if window not in self._by_window:
            if first_failure(frontier):
                return
            self._by_window[window] = BundleTask(
                partial(LayerPass, self._number, frontier, self._context), in_turn=True
            )
        self._by_window[window].add(source)

    def finish_bundle(self) -> Iterator[Any]:
        for window, result in self._finished():
            summaries: dict[Any, Any] = {_FAILED_PASS: result} if isinstance(result, FitFailure) else result
            yield from (_at_end_of(window, entry) for entry in summaries.items())


def _to_model(entry: Entry, frontier: dict[Any, Any], selections: list[Selection]) -> Any:
    if failure := first_failure(frontier):
        return failure
    groups = ((key, fetch(group)) for key, group in frontier.items() if key != STATS_KEY)
    return Model(Fitted.of(entry[1], groups), selections[0].columns)
