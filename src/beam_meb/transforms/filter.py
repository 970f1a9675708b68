"""FilterOutliers."""

from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList

from beam_meb.records.rows import Selection
from beam_meb.records.tagging import Tags
from beam_meb.transforms import windows
from beam_meb.transforms.fit import Fitting, only_models
from beam_meb.transforms.judging import JudgeBatches, Tagged


class FilterOutliers(Fitting):
    """Fit a model to the rows, then tag the same rows with it. It takes FitModel's arguments.

    Each row leaves through exactly one of the result's `inliers`, `outliers` and `invalid`. The result also
    has `model` and `drift`. On input in fixed windows, each window is fitted and tagged on its own.
    """

    def expand(self, rows: beam.PCollection) -> Any:
        batches, outcomes = self._fit(rows)
        features, settings = self._settings.features, self._settings
        if features:
            tags = Tags.of(Selection.of(features, settings))
        else:  # they may turn out to be named columns, which give a reason
            tags = Tags(reason=True, group_by=settings.group_by)
        models = AsList(outcomes if rows.is_bounded else windows.answered(outcomes, batches))
        judge = JudgeBatches(rows, models, features, tags, name_model=not rows.is_bounded)
        return Tagged(batches | "Tag" >> judge, model=only_models(outcomes))
