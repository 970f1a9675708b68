"""The tagging step: score each batch, and send each row to its output as the kind of element it came as."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice, repeat
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSideInput, TaggedOutput
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_meb.errors import InputError
from beam_meb.features.elements import as_dict
from beam_meb.features.examples import Examples
from beam_meb.features.reserved import ADDED, READ_ERROR
from beam_meb.features.rows import Batch, Selection, is_arrow
from beam_meb.features.tagging import Tags
from beam_meb.features.verdicts import INLIERS, INVALID, OUTLIERS, OUTPUTS, Verdicts
from beam_meb.io.spill import read_items
from beam_meb.model.model import Model
from beam_meb.model.notebook import html_table
from beam_meb.model.scoring import score_batch
from beam_meb.report.pictures import HELD_BYTES
from beam_meb.report.shown import BatchRows
from beam_meb.report.verdict_stats import VerdictStats
from beam_meb.settings.choices import VectorDtype
from beam_meb.transforms import drift, schemas
from beam_meb.transforms.batches import TimestampedBatch, rows_of
from beam_meb.transforms.infer_features import infer_selection
from beam_meb.transforms.rows_input import RowsInput
from beam_meb.transforms.sink_schemas import with_tags
from beam_meb.transforms.streaming.model_updates import VersionedModel
from beam_meb.transforms.windows import is_windowed
from beam_meb.transforms.workers import count
from beam_meb.workers.fitting import Entry, FitFailure
from beam_meb.workers.threads import one_blas_thread

_STATS = "stats"
_ADDED_NAMES = tuple(ADDED)
_HOLDS = {
    INLIERS: "The rows that were kept, with meb_score and meb_class.",
    OUTLIERS: "The rows that were flagged. Their meb_score is above 1.",
    INVALID: "The rows that could not be scored, with the reason in meb_error.",
    "model": "The Model that scored them.",
    drift.OUTPUT: "The share flagged, beside the share that the fit expects.",
}
_NO_MODEL = FitFailure("none was fitted on time")


def score_and_count(model: Model, selection: Selection, batch: Batch) -> Verdicts:
    """Score on a worker, and count each output's rows in the job's metrics."""
    with one_blas_thread():
        verdicts = score_batch(model.fitted, selection, batch)
    for output, indices in verdicts.by_output().items():
        count(output, len(indices))
    return verdicts


def selection_for(
    model: Model, features: Any, dtype: VectorDtype | None, batch: TimestampedBatch, bounded: bool
) -> Selection:
    """Where a batch keeps the model's vectors: in `features`, in the fit's own, or else as inferred."""
    settings = model.fitted.settings.reading(dtype)
    if features := features or model.features:
        return Selection.of(features, settings)
    return infer_selection(Examples.of(rows_of(batch)), settings, bounded, fitting=False)


class Tagged(dict[str, beam.PCollection]):
    """The PCollections `inliers`, `outliers`, `invalid`, `model` and `drift`, by attribute or by key."""

    tags: Tags
    _stats: tuple[beam.PCollection, "_TagBatches"] | None = None  # and the step that would emit them

    def request_stats(self) -> beam.PCollection | None:
        """Have the step emit what WriteReport needs; None unless one model tags all the rows.

        Sampling rows for the pages takes a third of the tagging's time, so it is not done unless asked for.
        """
        if self._stats is None:
            return None
        stats, step = self._stats
        step.keeps_stats = True
        return stats

    def schema(self, output: str, rows: Any) -> Any:
        """An output's schema, for a sink that needs one.

        Args:
            output: "inliers", "outliers" or "invalid".
            rows: The input's schema: a pyarrow.Schema, an Avro record as a dict, or a BigQuery schema as a
                dict or as "name:TYPE,...".

        Returns:
            A schema of the same kind, with the added fields.
        """
        return with_tags(rows, self.tags, output)

    def __getattr__(self, name: str) -> beam.PCollection:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def _repr_html_(self) -> str:
        outputs = html_table(["PCollection", "Holds"], [(f"result.{name}", _HOLDS[name]) for name in self])
        report = (
            ", and <code>result | meb.WriteReport(folder)</code> shows what was flagged"
            if self._stats
            else ""
        )
        return (
            f"{outputs}<p>They are filled when the pipeline runs. With Beam's InteractiveRunner, "
            f"<code>ib.collect(result.outliers)</code> gives a data frame{report}.</p>"
        )


def tag_rows(
    prepared: RowsInput,
    current: Any,
    models: beam.PCollection,
    features: Any,
    tags: Tags,
    changing: bool = False,
    vector_dtype: VectorDtype | None = None,
) -> Tagged:
    """Apply the tagging step.

    Args:
        prepared: The rows.
        current: An iterable, perhaps a side input, that holds the model to use, or VersionedModels.
        models: The result's `model`.
        features: Overrides the model's own.
        tags: The fields to declare, where the rows have a schema.
        changing: Whether the model may change during the job.
        vector_dtype: Overrides the model's own.
    """
    rows, waits = prepared.rows, isinstance(current, AsSideInput)
    step = _TagBatches(rows, features, vector_dtype, tags, name_model=changing or not rows.is_bounded)
    batches = prepared.stored if waits else prepared.batches
    tag = beam.ParDo(step, current)
    found = batches | "Tag" >> tag.with_outputs(*OUTPUTS, drift.COUNTS, _STATS)
    result = Tagged({output: found[output] for output in OUTPUTS})
    result.tags = step.tags
    for output in OUTPUTS:
        result[output].element_type = schemas.output_type(rows, step.declared.get(output))
    result.update({drift.OUTPUT: found[drift.COUNTS] | "Drift" >> drift.MeasureDrift(), "model": models})
    if step.has_one_model:
        found[_STATS].element_type = beam.typehints.typehints.normalize(Entry)
        result._stats = found[_STATS], tag.fn  # ParDo has made its own copy of the step
    prepared.clean_up_after(found[drift.COUNTS])
    return result


class _TagBatches(beam.DoFn):
    def __init__(
        self, rows: beam.PCollection, features: Any, dtype: VectorDtype | None, tags: Tags, name_model: bool
    ) -> None:
        fields = schemas.schema_fields(rows)
        self._features, self._dtype, self._name_model = features, dtype, name_model
        self._windowed, self._bounded = is_windowed(rows), rows.is_bounded
        self._label_type = schemas.label_type(fields, tags)
        self.tags = replace(tags, model="" if name_model else None)
        self.declared = schemas.tagged_fields(fields, self.tags)
        self.has_one_model, self.keeps_stats = not (name_model or self._windowed), False

    def start_bundle(self) -> None:
        self._stats: VerdictStats | None = None
        self._held_bytes = 0

    def process(
        self,
        source: Any,
        models: Any,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any]:
        def stamped(value: Any, micros: int) -> WindowedValue:
            """Beam would assign a TimestampedValue its windows anew, and so repeat it in sliding ones."""
            return WindowedValue(value, Timestamp(micros=micros), (window,), pane)

        model = self._current(models)
        for batch in (part for whole in read_items(source) for part in self._cut(whole, model)):
            for output, times, values in self._tagged(batch, model):
                inherits = times.count(timestamp.micros) == len(times)
                yield from map(
                    TaggedOutput, repeat(output), values if inherits else map(stamped, values, times)
                )
            if self._held_bytes > HELD_BYTES:  # Only WriteReport decodes images, and there may be none.
                yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        if self._stats:
            yield TaggedOutput(_STATS, GlobalWindows.windowed_value((0, self._stats)))
        self._stats, self._held_bytes = None, 0

    def _current(self, models: Any) -> Model | FitFailure:
        found = [model for model in models if model is not None]
        if not found and not self._windowed:
            raise InputError("TagOutliers got no model: its PCollection of models is empty.")
        if found and isinstance(found[0], VersionedModel):
            return max(found, key=lambda versioned: versioned.version).model
        return found[0] if found else _NO_MODEL

    def _cut(self, timestamped: TimestampedBatch, model: Model | FitFailure) -> list[TimestampedBatch]:
        batch = rows_of(timestamped)
        if isinstance(model, FitFailure) or not (self._features or model.features):
            return [timestamped]
        selection = selection_for(model, self._features, self._dtype, timestamped, self._bounded)
        if is_arrow(batch):
            return [([part], timestamped[1]) for part in selection.cut(batch)]
        times = iter(timestamped[1])
        return [(part, list(islice(times, len(part)))) for part in selection.cut(batch)]

    def _tagged(
        self, timestamped: TimestampedBatch, model: Model | FitFailure
    ) -> Iterator[tuple[str, list[int], Iterable[Any]]]:
        """An output, timestamps and elements: the tagged rows, and the counts that drift needs."""
        batch, times = rows_of(timestamped), timestamped[1]
        if isinstance(model, FitFailure):
            reason = f"the row's window has no model: {model.reason}"
            verdicts, tags = Verdicts.all_invalid(len(batch), reason), Tags()
            count(INVALID, len(batch))
        else:
            selection = selection_for(model, self._features, self._dtype, timestamped, self._bounded)
            verdicts = score_and_count(model, selection, _rows_as_dicts(batch, selection))
            tags = Tags.of(selection, model.fingerprint if self._name_model else None)
            if self.declared and tags.labelled and not self.tags.labelled:
                raise InputError(f"the model has labels, so give TagOutliers labels={tags.group_by!r}.")
            yield from ((drift.COUNTS, [time], [part]) for time, part in drift.counts(model, verdicts, times))
            if self.keeps_stats:
                stats, rows = self._stats or VerdictStats(), BatchRows(batch, verdicts, selection)
                self._stats = stats.add(verdicts).add_examples(model.fitted, verdicts, rows)
                self._held_bytes += rows.held_bytes
        if is_arrow(batch):
            table: Any = batch
            shown = table.drop_columns([name for name in table.schema.names if name == READ_ERROR])
            yield from ((output, times[:1], [part]) for output, part in tags.split_arrow(shown, verdicts))
            return
        for output, indices, added in tags.of_elements(batch, verdicts, self._label_type):
            elements, names = map(batch.__getitem__, indices), list(self.declared.get(output, ()))
            yield (
                output,
                list(map(times.__getitem__, indices)),
                map(_with_fields, elements, added, repeat(names)),
            )


def _with_fields(element: Any, added: dict[str, Any], declared: list[str]) -> Any:
    is_row = type(element) is beam.Row
    own = element.__dict__.copy() if is_row else as_dict(element)
    if own is None:
        return element, added
    if not own.keys().isdisjoint(_ADDED_NAMES):
        own = schemas.without_tags(own)
    own |= added
    if declared and list(own) != declared:
        own = {name: own.get(name) for name in declared}
    return as_row(own) if is_row or declared or not isinstance(element, Mapping) else own


# Python's vars() gives a beam.Row's fields. For wide rows, reading them one by one, or the two copies that
# Row(**fields) makes, would cost more than the score.


def _rows_as_dicts(batch: Any, selection: Selection) -> Batch:
    if is_arrow(batch) or not selection.columns:  # a features function must get the Row itself
        return batch
    return [vars(element) if type(element) is beam.Row else element for element in batch]


def as_row(fields: dict[str, Any]) -> beam.Row:
    """The Row takes over the dict."""
    row = beam.Row.__new__(beam.Row)
    row.__dict__ = fields
    return row
