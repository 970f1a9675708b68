"""FitModel and FilterOutliers."""

from typing import Any, Never

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSideInput

from beam_meb.algorithm.gamma import GammaEstimate, split_gamma
from beam_meb.errors import warn
from beam_meb.features.rows import Selection
from beam_meb.features.tagging import Tags
from beam_meb.model.model import Model
from beam_meb.settings.choices import (
    Classes,
    FeatureNames,
    Gamma,
    Metric,
    Search,
    Settings,
    Shape,
    VectorDtype,
)
from beam_meb.transforms import windows
from beam_meb.transforms.passes import FitSources
from beam_meb.transforms.rows_input import RowsInput
from beam_meb.transforms.tag_step import tag_rows
from beam_meb.transforms.workers import count
from beam_meb.workers.fitting import FitFailure


class _FitTransform(beam.PTransform):
    def __init__(
        self,
        features: FeatureNames = None,
        *,
        gamma: Gamma | GammaEstimate | beam.PCollection = "auto",
        classes: Classes = 1,
        group_by: str | None = None,
        labels: str | None = None,
        metric: Metric = "euclidean",
        shape: Shape = "auto",
        scale: bool | None = None,
        pca: float | None = None,
        search: Search = "pruned",
        seed: int = 0,
        vector_dtype: VectorDtype | None = None,
        **unknown: Never,
    ) -> None:
        super().__init__()
        self._estimate: Any
        if isinstance(gamma, beam.PCollection | AsSideInput):
            gamma, self._estimate = "auto", getattr(gamma, "pvalue", gamma)
        else:
            gamma, self._estimate = split_gamma(gamma)
        self._settings = Settings.from_arguments(locals())

    def _fit(self, prepared: RowsInput) -> beam.PCollection:
        """Each window's Model or FitFailure."""
        blocks, selection = prepared.blocks(self._settings)
        estimate = self._estimate
        if isinstance(estimate, beam.PCollection):
            estimate = estimate | "Share to flag" >> beam.Map(_for_fit)
            if not blocks.is_bounded and estimate.windowing.windowfn == blocks.windowing.windowfn:
                estimate = (estimate, blocks) | "Gamma" >> windows.WithDefault()
            estimate = AsList(estimate)
        return blocks | "Fit" >> FitSources(self._settings, selection, estimate)


class FitModel(_FitTransform):
    """Fit a model to a PCollection of rows: dicts, Rows, named tuples, Arrow tables, or anything else.

    Invalid rows take no part. Unbounded input must be in fixed windows, each of which is fitted on its own
    on-time rows. Set the pipeline's `temp_location` to keep bounded input out of the runner's memory.

    Args:
        features: The vector's field, several numeric fields, or a function from a row to its vector. They
            are inferred from the rows if left out.
        gamma: The share of outliers: a number, "auto", or the output of EstimateGamma.
        classes: The inlier classes, each with its own ball: a count, their shares, or "auto".
        group_by: A field for each of whose values an independent model is fitted.
        labels: The field of each row's label. Rows are then flagged if it is wrong, or if they fit no label.
        metric: "euclidean", or "cosine", which first scales each row to unit length.
        shape: "ellipsoid" for a robust Mahalanobis distance, "ball" for the paper's Euclidean one, or "auto",
            which adds many small balls to the ellipsoid if the data has many modes.
        scale: Whether to scale each feature robustly. The default is true only for several named fields.
        pca: Keep the principal components that hold this share of the variance.
        search: "pruned" or "full", or a PrunedSearch or FullSearch.
        seed: Chooses the samples.
        vector_dtype: What raw bytes, base64 or packed integers hold, such as "float32", "bfloat16" or
            "ubinary". The model remembers it.

    Returns:
        A PCollection of one Model for each window that has rows.

    Example:
        >>> model = rows | meb.FitModel("embedding", gamma=0.1)
        >>> _ = model | beam.Map(meb.Model.save, "model.avro")
    """

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        prepared = RowsInput(rows)
        outcomes = self._fit(prepared)
        prepared.clean_up_after(outcomes)
        return _only_models(outcomes)


class FilterOutliers(_FitTransform):
    """Fit a model to the rows, then tag the same rows with it. Each fixed window is treated on its own.

    Args:
        features: As for FitModel, whose other arguments it takes too.

    Returns:
        The PCollections `inliers`, `outliers`, `invalid`, `model` and `drift`, by attribute or by key. Each
        row is in exactly one of the first three, with the `meb_` fields added.

    Example:
        >>> result = rows | meb.FilterOutliers("embedding", gamma=0.1)
        >>> _ = result.outliers | beam.Map(lambda row: print("outlier", row["id"]))
    """

    def expand(self, rows: beam.PCollection) -> Any:
        prepared, settings = RowsInput(rows), self._settings
        outcomes = self._fit(prepared)
        if settings.features:
            tags = Tags.of(Selection.of(settings.features, settings))
        else:
            tags = Tags.of_any_features(settings.key_column, bool(settings.labels))
        waited_for = outcomes if rows.is_bounded else (outcomes, prepared.batches) | windows.WithDefault()
        return tag_rows(prepared, AsList(waited_for), _only_models(outcomes), settings.features, tags)


def _for_fit(gamma: Any) -> Any:
    return split_gamma(gamma)[1] or gamma


def _only_models(outcomes: beam.PCollection) -> beam.PCollection:
    return outcomes | "Models" >> beam.Filter(_is_model).with_output_types(Model)


def _is_model(outcome: Any) -> bool:
    if isinstance(outcome, FitFailure):
        count("unfit_windows", 1)
        return False
    warn(outcome.fitted.warnings)
    return True
