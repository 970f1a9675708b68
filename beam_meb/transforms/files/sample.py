"""Sampling files for a person to review."""

from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsSingleton

from beam_meb.errors import InputError
from beam_meb.features.row_sample import NO_VALID_ROW
from beam_meb.io import storage
from beam_meb.io.formats import TextOptions
from beam_meb.model.model import Model
from beam_meb.report.review import write_review
from beam_meb.report.review_keys import keys_for
from beam_meb.settings.choices import Settings, VectorDtype, checked_rows
from beam_meb.transforms import pooled
from beam_meb.transforms.combiners import MergePerKey
from beam_meb.transforms.files.inputs import FileInput
from beam_meb.transforms.files.read import ListPacks
from beam_meb.transforms.workers import count
from beam_meb.workers.examples import sample_by_score, sample_uniformly
from beam_meb.workers.fitting import Entry


class SampleFiles(beam.PTransform):
    """Write a sample of the input's valid rows as a sheet to fill in, as `beam-meb sample` does.

    With a model the rows are drawn by score, and otherwise uniformly.
    """

    def __init__(
        self,
        input: str,
        output: str,
        rows: int | None = None,
        model: str | None = None,
        features: Any = None,
        seed: int = 0,
        overwrite: bool = False,
        vector_dtype: VectorDtype | None = None,
        **text: Any,
    ) -> None:
        super().__init__()
        self._input, self._output, self._overwrite, self._text = input, output, overwrite, TextOptions(**text)
        self._settings = Settings(features, seed=seed, vector_dtype=vector_dtype)
        self._rows = checked_rows(rows, by_score=model is not None)
        self._model = None if model is None else storage.absolute(model)

    def expand(self, begin: Any) -> beam.PCollection:
        path = storage.absolute(self._output)
        source = self._open(path)
        if path in (*source.paths, self._model):
            raise InputError(
                f"{self._output} is the {'model' if path == self._model else 'input'}. Name another output."
            )
        if storage.exists(path) and not self._overwrite:
            raise InputError(
                f"{self._output} exists, and may hold a review. Name another, or add --overwrite."
            )
        storage.check_writable(path)
        how = source.selection, self._rows, self._settings.seed
        if self._model is None:
            sample, write = pooled.flat_map(sample_uniformly, *how), beam.Map(_write_uniform, path)
        else:
            model = AsSingleton(
                begin | "Model" >> beam.Create([self._model], reshuffle=False) | beam.Map(Model.load)
            )
            sample, write = pooled.flat_map(sample_by_score, model, *how), beam.Map(_write_drawn, model, path)
        samples = begin | "List" >> ListPacks(source.dataset) | "Sample" >> sample.with_output_types(Entry)
        return samples | "Merge" >> MergePerKey() | "Write" >> write

    def _open(self, output: str) -> FileInput:
        if self._model is None:
            source = FileInput.open(self._input, self._text, self._settings, output)
        else:
            model = Model.load(self._model)
            settings = model.fitted.settings.reading(self._settings.vector_dtype)
            settings = replace(settings, features=self._settings.features)
            # The model may lie in an output folder inside the input, whose results are not input.
            source = FileInput.open(self._input, self._text, settings, self._model.rpartition("/")[0], model)
            source.check_suits(model)
        source.check_has_rows()
        return source


def _write_uniform(entry: Entry, path: str) -> None:
    if not (rows := entry[1].rows()):
        raise InputError(NO_VALID_ROW)
    write_review(path, rows)
    count("to_review", len(rows))


def _write_drawn(entry: Entry, model: Any, path: str) -> None:
    strata, places, rows = entry[1].stratified()
    write_review(path, rows, keys_for(model, strata, places))
    count("to_review", len(rows))
