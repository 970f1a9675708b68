"""TagOutliers."""

import os
from numbers import Real
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSideInput

from beam_meb.errors import InputError
from beam_meb.records import storage
from beam_meb.records.model import Model
from beam_meb.records.rows import Selection
from beam_meb.records.tagging import Tags
from beam_meb.settings import feature_choice
from beam_meb.transforms.batches import ToBatches
from beam_meb.transforms.judging import JudgeBatches, Tagged
from beam_meb.transforms.refresh import EMBEDDED_BYTES, LatestModel, WatchedModels, newest_model
from beam_meb.transforms.selecting import check_fields
from beam_meb.transforms.windows import is_windowed

REFRESH_SECONDS = 30.0


class TagOutliers(beam.PTransform):
    """Judge rows with a fitted model. The input may be unbounded; rows keep their timestamps and windows.

    Each row leaves through exactly one of the result's `inliers`, `outliers` and `invalid`. The result also
    has `model` and `drift`.

    Args:
        model: A Model; a model file's path; a glob, of which the newest file is taken; or a PCollection of
            Models or paths. Models in the rows' own windows judge their window; of others, the latest does.
        features: Where the rows keep their vector, if not where the fit's rows did.
        refresh: Seconds between looks for a newer file at the path or glob. By default, only a glob on
            unbounded input is watched, every 30 seconds.
    """

    def __init__(self, model: Any, features: Any = None, *, refresh: float | None = None) -> None:
        super().__init__()
        self._features, self._refresh = feature_choice(features), refresh
        self._pattern = os.fspath(model) if isinstance(model, str | os.PathLike) else None
        self._path, self._model = newest_model(self._pattern) if self._pattern else (None, model)
        if isinstance(model, AsSideInput):
            self._model = model.pvalue
        if not isinstance(self._model, Model | beam.PCollection):
            raise InputError(f"model must be a Model, a path or a PCollection, not {type(model).__name__}.")
        if refresh is not None and not (self._pattern and isinstance(refresh, Real) and refresh >= 0):
            raise InputError("refresh must be a number of seconds, and needs the model as a path or a glob.")

    def expand(self, rows: beam.PCollection) -> Any:
        features = self._features
        if isinstance(self._model, Model):
            features = features or self._model.features
            side, models, changing = self._from_model(rows)
            tags = self._known_tags(rows, features)
        else:
            side, models, changing = self._from_collection(rows)
            tags = Tags(reason=True, group_by="")  # not known yet, so a schema must allow for both
        judge = JudgeBatches(rows, side, features, tags, name_model=changing or not rows.is_bounded)
        return Tagged(rows | "Batch" >> ToBatches() | "Tag" >> judge, model=models)

    def _known_tags(self, rows: beam.PCollection, features: Any) -> Tags:
        settings, dimensions = self._model.fitted.settings, self._model.fitted.space.dimensions
        if features is None:
            check_fields(rows, None, settings.group_by)
            return Tags(True, settings.group_by)
        selection = Selection.of(features, settings)
        names = selection.columns.columns if selection.columns else ()
        check_fields(rows, names, settings.group_by)
        if len(names) > 1 and len(names) != dimensions:
            raise InputError(
                f"features names {len(names)} fields, but the model has {dimensions} dimensions."
            )
        return Tags.of(selection)

    def _from_model(self, rows: beam.PCollection) -> tuple[Any, beam.PCollection, bool]:
        large = self._path is not None and len(self._model.encoded) > EMBEDDED_BYTES
        models = rows.pipeline | "Model" >> beam.Create(
            [self._path if large else self._model], reshuffle=False
        )
        if large:
            models |= "Load" >> beam.Map(Model.load)
        if self._pattern and (
            self._refresh is not None or (storage.is_glob(self._pattern) and not rows.is_bounded)
        ):
            seconds = REFRESH_SECONDS if self._refresh is None else self._refresh
            return WatchedModels(self._pattern, seconds, self._model), models, True
        return (AsList(models) if large else [self._model]), models, False

    def _from_collection(self, rows: beam.PCollection) -> tuple[Any, beam.PCollection, bool]:
        models = self._model
        windowing = models.windowing.windowfn
        if is_windowed(models) and windowing == rows.windowing.windowfn and not windowing.is_merging():
            return AsList(models), models, not models.is_bounded
        # As a plain side input, models in other windows than the rows' would silently seem to be none.
        return AsList(models | "Latest" >> LatestModel()), models, not models.is_bounded
