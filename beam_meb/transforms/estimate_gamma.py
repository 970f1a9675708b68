"""EstimateGamma."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Never

import apache_beam as beam
import numpy as np
from apache_beam.pvalue import AsList

from beam_meb.algorithm.gamma import INLIER, OUTLIER, GammaEstimate, estimate_from_labels
from beam_meb.algorithm.review import estimate_from_strata
from beam_meb.algorithm.score_draw import draw_for, hash_scores
from beam_meb.errors import InputError
from beam_meb.features.row_sample import RowSample, ScoreSample
from beam_meb.features.rows import Selection, is_arrow
from beam_meb.io.spill import read_items
from beam_meb.model.model import Model
from beam_meb.model.scoring import score_rows
from beam_meb.settings.choices import (
    Classes,
    FeatureNames,
    Metric,
    Search,
    Settings,
    Shape,
    VectorDtype,
    checked_rows,
)
from beam_meb.transforms import windows
from beam_meb.transforms.batches import rows_of
from beam_meb.transforms.combiners import MergePerKey
from beam_meb.transforms.passes import FitSources
from beam_meb.transforms.rows_input import RowsInput
from beam_meb.transforms.tag_step import selection_for
from beam_meb.transforms.workers import LOG, count
from beam_meb.workers.fitting import Entry, FitFailure
from beam_meb.workers.threads import one_blas_thread


class EstimateGamma(beam.PTransform):
    """Estimate the share of outliers from a sample of the valid rows, and with a model the best cut too.

    Args:
        features: As for FitModel, like the settings from `classes` on.
        label: Called on the sampled rows alone, in parallel. It returns True or "outlier" for an outlier,
            and False, "inlier" or a class's name for an inlier. Without it the estimate is automatic.
        model: A Model, its path, or a PCollection of one. The rows are then drawn by its scores, not
            uniformly, and the estimate has a `cut`. The model's own settings apply.
        rows: How many rows `label` sees. The default is 100 with a model, and 400 without.

    Returns:
        A PCollection of one GammaEstimate for each window, to pass as `gamma` to FitModel, FilterOutliers
        or TagOutliers.

    Example:
        >>> estimate = rows | meb.EstimateGamma("embedding", label=lambda row: row["caption"] == "stray")
        >>> result = rows | meb.FilterOutliers("embedding", gamma=estimate)
    """

    def __init__(
        self,
        features: FeatureNames = None,
        *,
        label: Callable[[Any], bool | str] | None = None,
        model: Model | str | os.PathLike[str] | beam.PCollection | None = None,
        rows: int | None = None,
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
        if label is not None and not callable(label):
            raise InputError(f"label must be a function from a row to its label, not {label!r}.")
        if "gamma" in unknown:
            raise InputError("EstimateGamma finds gamma, so it takes none.")
        self._settings = Settings.from_arguments(locals())
        self._label_of, self._rows = label, checked_rows(rows, model is not None)
        self._model = Model.load(model) if isinstance(model, str | os.PathLike) else model
        if model is not None and label is None:
            raise InputError("model chooses the rows that label sees, so give label too.")
        if not isinstance(self._model, Model | beam.PCollection | None):
            raise InputError(f"model must be a Model, a path or a PCollection, not {type(model).__name__}.")

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        prepared = RowsInput(rows)
        if self._model is not None:
            return self._by_score(prepared)
        if self._label_of is None:
            blocks, selection = prepared.blocks(self._settings)
            outcomes = blocks | "Fit" >> FitSources(self._settings, selection)
            estimates = outcomes | "Estimate" >> beam.FlatMap(_automatic)
        else:
            batches, selection = prepared.for_fit(self._settings)
            batches = windows.drop_late(batches) if self._settings.features else batches
            estimates = (
                batches
                | "Sample" >> beam.FlatMap(_sample, selection, self._rows, self._settings.seed)
                | "Merge samples" >> MergePerKey()
                | "Rows" >> beam.FlatMap(_sampled_rows)
                | "Redistribute" >> beam.Reshuffle()
                | "Label" >> beam.Map(_label, self._label_of)
                | "Collect" >> beam.CombineGlobally(beam.combiners.ToListCombineFn()).without_defaults()
                | "Estimate" >> beam.FlatMap(_from_labels, windows.is_windowed(rows))
            )
        prepared.clean_up_after(estimates)
        return estimates

    def _by_score(self, prepared: RowsInput) -> beam.PCollection:
        windows.check_can_fit(prepared.rows)
        waits = isinstance(self._model, beam.PCollection)
        batches = windows.drop_late(prepared.stored if waits else prepared.batches)
        models = AsList(self._model) if waits else [self._model]
        estimates = (
            batches
            | "Draw" >> beam.FlatMap(_draw, models, self._settings, self._rows)
            | "Merge samples" >> MergePerKey()
            | "Rows" >> beam.FlatMap(_drawn_rows, windows.is_windowed(prepared.rows))
            | "Redistribute" >> beam.Reshuffle()
            | "Label" >> beam.Map(_label_drawn, self._label_of)
            | "Collect" >> beam.CombineGlobally(beam.combiners.ToListCombineFn()).without_defaults()
            | "Estimate" >> beam.Map(_from_strata)
        )
        prepared.clean_up_after(estimates)
        return estimates


def _automatic(outcome: Any) -> Iterator[GammaEstimate]:
    if isinstance(outcome, Model):
        yield outcome.fitted.gamma


def _from_labels(labels: list[str], windowed: bool) -> Iterator[GammaEstimate]:
    try:
        yield estimate_from_labels(labels, "judged")
    except InputError as error:
        LOG.warning("A window has no estimate of gamma: %s", FitFailure.of(error, windowed).reason)


def _sample(source: Any, selections: list[Selection], size: int, seed: int) -> Iterator[Entry]:
    for batch in map(rows_of, read_items(source) if selections else ()):
        for part in selections[0].cut(batch):
            yield 0, RowSample({}).add(selections[0].read(part), partial(_rows_at, part), size, seed)


def _draw(source: Any, models: Any, settings: Settings, size: int) -> Iterator[Entry]:
    for model in list(models)[:1]:  # a window may have none
        for batch in read_items(source):
            selection = selection_for(model, settings.features, settings.vector_dtype, batch, bounded=True)
            for rows in selection.cut(rows_of(batch)):
                with one_blas_thread():
                    scores = score_rows(model.fitted, selection.read(rows)).scores
                hashes, fetch = hash_scores(scores, settings.seed), partial(_rows_at, rows)
                yield 0, ScoreSample().add(scores, hashes, draw_for(model.fitted), fetch, size)


def _drawn_rows(entry: Entry, windowed: bool) -> Iterator[Any]:
    """The strata, which go along with each row, and the row's own stratum."""
    try:
        strata, places, rows = entry[1].stratified()
    except InputError as error:
        LOG.warning("A window has no estimate of gamma: %s", FitFailure.of(error, windowed).reason)
    else:
        yield from ((strata, place, row) for place, row in zip(places.tolist(), rows, strict=True))


def _label_drawn(drawn: Any, label_of: Callable[[Any], Any]) -> Any:
    return drawn[0], drawn[1], _label(drawn[2], label_of).strip().casefold() == OUTLIER


def _from_strata(verdicts: Any) -> GammaEstimate:
    strata, places, outliers = zip(*verdicts, strict=True)
    return estimate_from_strata(strata[0], np.array(places), np.array(outliers), "judged")


def _rows_at(batch: Any, indices: Any) -> Any:
    return batch.take(indices).to_pylist() if is_arrow(batch) else [batch[index] for index in indices]


def _sampled_rows(entry: Entry) -> list[Any]:
    return entry[1].rows()


def _label(row: Any, label_of: Callable[[Any], Any]) -> str:
    count("judged", 1)
    label = label_of(row)
    if isinstance(label, bool | np.bool_):
        return OUTLIER if label else INLIER
    if not isinstance(label, str) or not label.strip():
        # A number is refused: 1 is an outlier to PyOD and an inlier to scikit-learn.
        raise InputError(f'label must return a bool, "outlier", "inlier" or a class\'s name, not {label!r}.')
    return label
