"""The passes of a fit, as Beam stages. Each is a parallel step over all blocks, then a combiner.

Their input is a PCollection of sources: a source is a Block, or has a `blocks()` that reads some. Files are
read inside each pass, because runners hold in memory whatever waits for a side input.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsDict, TaggedOutput
from apache_beam.utils.windowed_value import WindowedValue

from beam_meb.errors import InputError
from beam_meb.geometry.block import Block
from beam_meb.geometry.estimate import GammaEstimate
from beam_meb.geometry.fitted import Fitted
from beam_meb.geometry.search import Summariser, begin, count_layers
from beam_meb.geometry.survey import Survey, Surveyor
from beam_meb.records.model import Model
from beam_meb.records.rows import Selection
from beam_meb.settings import Settings, checked_gamma
from beam_meb.transforms import windows
from beam_meb.transforms.combiners import MergePerKey
from beam_meb.transforms.workers import count, one_blas_thread

# A frontier is a PCollection of (group key, search), and one (SURVEY, survey) beside them. So it is never
# empty in a window that has rows: a streaming runner may wait for ever for an empty side input.
SURVEY = 0
Entry = tuple[Any, Any]


@dataclass(frozen=True)
class Unfit:
    """Stands for the model of a window that could not be fitted, which must not stop the other windows."""

    reason: str


class FitSources(beam.PTransform):
    """Sources to one Model, or one Unfit, for each window.

    `selection` and `estimates` are lists of at most one, or side inputs that will be.
    """

    def __init__(self, settings: Settings, selection: Any, estimates: Any = ()) -> None:
        super().__init__()
        self._settings, self._selection, self._estimates = settings, selection, estimates

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        sources = windows.settled(sources)
        survey, frontier = sources | "Seed" >> SeedFromSample(
            self._settings, self._selection, self._estimates
        )
        layers = count_layers(self._settings)
        for number in range(1, layers + 1):
            grow = GrowLayer(survey, frontier, number, last=number == layers)
            frontier = sources | f"Layer {number}" >> grow
        return survey | "Choose" >> beam.Map(_model, AsDict(frontier), self._selection)


class SeedFromSample(beam.PTransform):
    """Sample and count the rows; then, for each group, learn gamma, the classes and the shapes."""

    def __init__(self, settings: Settings, selection: Any, estimates: Any = ()) -> None:
        super().__init__()
        self._settings, self._selection, self._estimates = settings, selection, estimates

    def expand(self, sources: beam.PCollection) -> Any:
        sampler = beam.ParDo(_Sample(self._settings)).with_output_types(Entry)
        found = sources | "Sample" >> sampler.with_outputs("census", main="samples")
        found.census.element_type = found.samples.element_type
        strict = not windows.is_windowed(sources)
        survey = (
            found.census
            | "Count" >> MergePerKey()
            | "Survey" >> beam.Map(_survey, self._settings, self._selection, strict).with_output_types(Entry)
        )
        start = beam.FlatMap(_begin, AsDict(survey), self._estimates).with_output_types(Entry)
        searches = found.samples | "Merge samples" >> MergePerKey() | "Learn" >> start
        return survey, (survey, searches) | "Frontier" >> beam.Flatten()


class GrowLayer(beam.PTransform):
    """Broadcast a frontier's candidates, find each one's top k over all rows, then prune and grow."""

    def __init__(self, survey: beam.PCollection, frontier: beam.PCollection, number: int, last: bool) -> None:
        super().__init__()
        self._survey, self._frontier, self._number, self._last = survey, frontier, number, last

    def expand(self, sources: beam.PCollection) -> beam.PCollection:
        broadcast = AsDict(self._frontier)
        grown = (
            sources
            | "Distances" >> beam.ParDo(_Measure(self._number), broadcast).with_output_types(Entry)
            | "Top-k" >> MergePerKey()
            | "Grow" >> beam.Map(_grow, broadcast, self._last).with_output_types(Entry)
        )
        return (self._survey, grown) | "Frontier" >> beam.Flatten()


def _blocks(source: Any) -> Iterable[Block]:
    return [source] if isinstance(source, Block) else source.blocks()


class _Pass(beam.DoFn):
    """Summarises each window's blocks over a whole bundle, since not every runner lifts combiners."""

    def start_bundle(self) -> None:
        self._by_window: dict[Any, Any] = {}

    def _feed(self, window: Any, source: Any, counter: str) -> None:
        with one_blas_thread():
            for block in _blocks(source):
                self._by_window[window].add(block)
                count(counter, len(block.vectors))

    def _finished(self) -> Iterator[tuple[Any, Any]]:
        while self._by_window:
            window, taker = self._by_window.popitem()
            with one_blas_thread():
                result = taker.finish()
            yield window, result


def _at_end_of(window: Any, value: Any) -> WindowedValue:
    return WindowedValue(value, window.max_timestamp(), (window,))


class _Sample(_Pass):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def process(self, source: Any, window: Any = beam.DoFn.WindowParam) -> None:
        if window not in self._by_window:
            self._by_window[window] = Surveyor(self._settings)
        self._feed(window, source, "sampled_from")

    def finish_bundle(self) -> Iterator[Any]:
        for window, (census, samples) in self._finished():
            yield TaggedOutput("census", _at_end_of(window, (SURVEY, census)))
            yield from (_at_end_of(window, entry) for entry in samples.items())


class _Measure(_Pass):
    def __init__(self, number: int) -> None:
        self._counter = f"layer_{number}_rows"

    def process(self, source: Any, frontier: dict[Any, Any], window: Any = beam.DoFn.WindowParam) -> None:
        if isinstance(frontier[SURVEY], Survey):
            if window not in self._by_window:
                self._by_window[window] = Summariser(frontier[SURVEY], frontier)
            self._feed(window, source, self._counter)

    def finish_bundle(self) -> Iterator[Any]:
        for window, summaries in self._finished():
            yield from (_at_end_of(window, entry) for entry in summaries.items())


def _survey(entry: Entry, settings: Settings, selections: list[Selection], strict: bool) -> Entry:
    columns = selections[0].columns
    try:
        return SURVEY, Survey.of(settings.scaling_by_default(bool(columns and not columns.vector)), entry[1])
    except InputError as error:
        if strict:
            raise
        count("unfit_windows", 1)
        return SURVEY, Unfit(str(error))


def _begin(entry: Entry, surveys: dict[Any, Any], estimates: Any) -> Iterator[Entry]:
    (key, length), sample = entry
    survey = surveys[SURVEY]
    if isinstance(survey, Survey) and length == survey.space.dimensions:
        with one_blas_thread():
            search = begin(survey, sample, _only_estimate(estimates))
        count("groups", 1)
        yield key, search


def _only_estimate(estimates: Any) -> Any:
    if isinstance(estimates, tuple):  # no side input was given
        return estimates[0] if estimates else None
    if len(estimates) != 1:
        raise InputError(f"the PCollection given as gamma must hold one estimate, not {len(estimates)}.")
    found = estimates[0]
    return found if isinstance(found, GammaEstimate) else GammaEstimate.given(checked_gamma(found))


def _grow(entry: Entry, frontier: dict[Any, Any], last: bool) -> Entry:
    key, summary = entry
    search = frontier[key]
    count("candidates", len(search.layer.candidates))
    with one_blas_thread():
        return key, (search.finish if last else search.advance)(frontier[SURVEY], summary)


def _model(entry: Entry, frontier: dict[Any, Any], selections: list[Selection]) -> Any:
    survey = entry[1]
    if isinstance(survey, Unfit):
        return survey
    groups = ((key, group) for key, group in frontier.items() if key != SURVEY)
    return Model(Fitted.of(survey, groups), selections[0].columns)
