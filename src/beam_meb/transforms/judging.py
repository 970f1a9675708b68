"""The tagging step: judge each batch, and send each row to its output in the kind it came in."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from numbers import Number
from typing import Any, Optional, get_args

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput
from apache_beam.typehints import native_type_compatibility, row_type
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_meb.errors import InputError
from beam_meb.records import tagging
from beam_meb.records.elements import as_dict
from beam_meb.records.model import Model
from beam_meb.records.rows import Selection, is_arrow
from beam_meb.records.tagging import Tags
from beam_meb.records.verdicts import OUTPUTS, Verdicts, judge
from beam_meb.transforms import drift
from beam_meb.transforms.batches import Stamped, rows_of
from beam_meb.transforms.passes import Unfit
from beam_meb.transforms.refresh import Numbered
from beam_meb.transforms.selecting import infer_selection, schema_fields
from beam_meb.transforms.windows import is_windowed
from beam_meb.transforms.workers import count, one_blas_thread

_COUNTS = "counts"
_SOMETIMES = (tagging.REASON, tagging.NEAREST_GROUP, tagging.MODEL)
NO_MODEL = Unfit("none was fitted on time")


class Tagged(dict[str, beam.PCollection]):
    """The PCollections `inliers`, `outliers`, `invalid`, `model` and `drift`, by attribute or by key."""

    def __getattr__(self, name: str) -> beam.PCollection:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class JudgeBatches(beam.PTransform):
    """Batches of `rows` to the three outputs and their drift.

    Args:
        rows: The PCollection that the batches were made from, for its schema.
        models: Something to iterate, perhaps a side input, that holds the model to use, or Numbered ones.
        features: Overrides the model's own.
        tags: The fields to declare, where the rows have a schema.
        name_model: Whether rows record the model that judged them.
    """

    def __init__(
        self, rows: beam.PCollection, models: Any, features: Any, tags: Tags, name_model: bool
    ) -> None:
        super().__init__()
        self._fields, self._element_type = schema_fields(rows), rows.element_type
        self._models, self._features, self._name_model = models, features, name_model
        self._tags = replace(tags, model="" if name_model else None)

    def expand(self, batches: beam.PCollection) -> Any:
        declared = self._fields and {output: self._declared(output) for output in OUTPUTS}
        names = declared and {output: list(fields) for output, fields in declared.items()}
        group_type = self._fields and self._fields.get(self._tags.group_by or "")
        step = _Judge(self._features, self._name_model, names, _label_type(group_type), batches)
        judged = batches | "Judge" >> beam.ParDo(step, self._models).with_outputs(*OUTPUTS, _COUNTS)
        outputs = {output: judged[output] for output in OUTPUTS}
        for output, fields in (declared or {}).items():
            outputs[output].element_type = row_type.RowTypeConstraint.from_fields(list(fields.items()))
        return {**outputs, "drift": judged[_COUNTS] | "Drift" >> drift.MeasureDrift()}

    def _declared(self, output: str) -> dict[str, Any]:
        assert self._fields
        fields = {name: kind for name, kind in self._fields.items() if name not in tagging.FIELD_TYPES}
        for name in self._tags.names(output):
            kind: Any = tagging.FIELD_TYPES[name]
            if name == tagging.NEAREST_GROUP:
                kind = _label_type(self._fields.get(self._tags.group_by or ""))
            fields[name] = Optional[kind] if name in _SOMETIMES else kind  # noqa: UP045 (Beam's spelling)
        return fields


def _label_type(declared: Any) -> Any:
    """The type in which another group is named, beside a group field of the declared type."""
    if declared in (None, Any):
        return Any
    kind = native_type_compatibility.convert_to_python_type(declared)
    kind = next((option for option in get_args(kind) if option is not type(None)), kind)
    return kind if isinstance(kind, type) and issubclass(kind, Number) else str


class _Judge(beam.DoFn):
    def __init__(
        self,
        features: Any,
        name_model: bool,
        fields: dict[str, list[str]] | None,
        label: Any,
        batches: beam.PCollection,
    ) -> None:
        self._features, self._name_model = features, name_model
        self._windowed, self._bounded = is_windowed(batches), batches.is_bounded
        self._fields, self._label = fields, None if label is Any else label

    def process(
        self,
        stamped: Any,
        models: Any,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        def at(micros: int, value: Any) -> WindowedValue:
            # Beam would assign a TimestampedValue its windows anew, and so repeat it in sliding ones.
            return WindowedValue(value, Timestamp(micros=micros), (window,), pane)

        batch, model = rows_of(stamped), self._current(models)
        if isinstance(model, Unfit):
            reason = f"the row's window has no model: {model.reason}"
            verdicts, tags = Verdicts.all_invalid(len(batch), reason), Tags()
        else:
            selection = self._selection(model, stamped)
            with one_blas_thread():
                verdicts = judge(model.fitted, selection, selection.read(_readable(batch, selection)))
            tags = Tags.of(selection, model.fingerprint if self._name_model else None)
            yield from (
                TaggedOutput(_COUNTS, at(*part)) for part in drift.counts(model, verdicts, stamped[1])
            )
        for output, places in verdicts.places().items():
            count(output, len(places))
        if is_arrow(batch):
            yield from (TaggedOutput(output, part) for output, part in tags.split_arrow(batch, verdicts))
        else:
            yield from self._elements(stamped, verdicts, tags, at)

    def _current(self, models: Any) -> Model | Unfit:
        found = [model for model in models if model is not None]
        if not found and not self._windowed:
            raise InputError("TagOutliers got no model: its PCollection of models is empty.")
        if found and isinstance(found[0], Numbered):
            return max(found, key=lambda numbered: numbered.turn).model
        return found[0] if found else NO_MODEL

    def _selection(self, model: Model, stamped: Stamped) -> Selection:
        features = self._features or model.features
        if features:
            return Selection.of(features, model.fitted.settings)
        return infer_selection(stamped[0], model.fitted.settings, self._bounded)

    def _elements(
        self, stamped: Stamped, verdicts: Verdicts, tags: Tags, at: Callable[[int, Any], WindowedValue]
    ) -> Iterator[TaggedOutput]:
        elements, times = stamped
        same_time = min(times) == max(times)  # as the batch's own, so the rows inherit it
        for output, place, added in tags.of_elements(elements, verdicts, self._label):
            row = self._tagged(elements[place], output, added)
            yield TaggedOutput(output, row if same_time else at(times[place], row))

    def _tagged(self, element: Any, output: str, added: dict[str, Any]) -> Any:
        is_row = type(element) is beam.Row
        own = vars(element).copy() if is_row else as_dict(element)
        if own is None:
            return element, added
        for stale in own.keys() & tagging.FIELD_TYPES.keys():
            del own[stale]
        own.update(added)
        if self._fields:
            names = self._fields[output]
            return _as_row(own if list(own) == names else {name: own.get(name) for name in names})
        return own if not is_row and isinstance(element, Mapping) else _as_row(own)


def _readable(batch: Any, selection: Selection) -> Any:
    """Named fields come out of a Row's own dict several times faster than through its attributes."""
    if is_arrow(batch) or not selection.columns:
        return batch
    return [vars(element) if type(element) is beam.Row else element for element in batch]


def _as_row(fields: dict[str, Any]) -> beam.Row:
    """Row(**fields) would copy them twice, which for a wide row costs more than its score."""
    row = beam.Row()
    row.__dict__ = fields
    return row
