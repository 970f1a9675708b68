"""FilterFiles, FitFiles and TagFiles: what `beam-meb filter`, `fit` and `tag` run."""

import os
from dataclasses import fields, replace
from typing import Any, Never

import apache_beam as beam

from beam_meb.algorithm.gamma import GammaEstimate
from beam_meb.errors import InputError
from beam_meb.features.tagging import Tags
from beam_meb.io import storage
from beam_meb.io.commit.output_folder import OutputFolder
from beam_meb.io.commit.shards import Destination
from beam_meb.io.formats import TextOptions
from beam_meb.io.formats.text.options import Header, Quote
from beam_meb.model import model_file
from beam_meb.model.model import Model
from beam_meb.report.next_command import NextCommand
from beam_meb.report.review import Review
from beam_meb.settings.choices import (
    Classes,
    FeatureNames,
    Gamma,
    Metric,
    Search,
    Shape,
    VectorDtype,
    checked_gamma,
    checked_output_format,
    checked_vector_dtype,
    feature_choice,
)
from beam_meb.transforms import pooled
from beam_meb.transforms.files import head_start
from beam_meb.transforms.files.fit_choices import FitChoices
from beam_meb.transforms.files.inputs import FileInput, PathLike, report_guesses
from beam_meb.transforms.files.read import ListPacks
from beam_meb.transforms.files.reviewed import GAMMA_TWICE, cut_refitted, cut_reviewed, open_review
from beam_meb.transforms.files.write import WriteResults
from beam_meb.transforms.passes import FitSources
from beam_meb.transforms.workers import shelf_in
from beam_meb.workers.fitting import STATS_KEY, Entry
from beam_meb.workers.reading import PackBlocks, spill_blocks

# What the command on the review page repeats from this job.
_TAG_FLAGS = (
    "features",
    "vector_dtype",
    "image_paths",
    "output_format",
    *(f.name for f in fields(TextOptions)),
)


class _FileJob(beam.PTransform):
    """The steps that the three jobs share. `arguments` are the constructor's, by name."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__()
        self._input = os.fspath(arguments["input"])
        self._text = TextOptions(**{option.name: arguments[option.name] for option in fields(TextOptions)})
        self._folder: OutputFolder | None = None
        if "output" in arguments:
            self._output = storage.absolute(os.fspath(arguments["output"])).rstrip("/")
            self._format = checked_output_format(arguments["output_format"])
            self._overwrite, self._keep_partitions = arguments["overwrite"], arguments["keep_partitions"]
            self._image_paths = arguments["image_paths"]
            self._tag_flags = {name: arguments[name] for name in _TAG_FLAGS if arguments[name] is not None}

    def remove_temporary_files(self) -> None:
        """Call this after the job has failed. Otherwise the folder's next successful job does it."""
        if self._folder:
            self._folder.abandon()

    def _prepare_output(self, source: FileInput) -> tuple[FileInput, OutputFolder]:
        self._paths = source.image_paths(self._image_paths) if self._image_paths else None
        if self._keep_partitions:
            source = replace(source, dataset=source.dataset.keeping_partitions())
            if not source.dataset.first_folder:
                report_guesses([f"{source.name} has no partitions, so --keep_partitions changes nothing."])
        self._folder = OutputFolder(self._output)
        self._folder.prepare(self._overwrite, source.paths)
        return source, self._folder

    def _write(
        self, source: FileInput, model: beam.PCollection, folder: OutputFolder, review: Review | None
    ) -> beam.PTransform:
        dataset, selection = source.dataset, source.selection
        to = Destination(dataset, folder, self._format or dataset.output_format, Tags.of(selection))
        to.check()
        features = selection.columns and selection.columns.columns
        job: dict[str, Any] = {"input": source.name, "features": features, "notes": source.notes}
        job["review"] = review and review.summary()
        flags = self._tag_flags | {"keep_partitions": self._keep_partitions or None}
        if "features" in flags:
            flags["features"] = features
        command = NextCommand(storage.absolute(self._input), self._output, flags)
        # The command line cannot pass a function for the features.
        return WriteResults(model, selection, to, job, self._paths, command if features else None)


class FilterFiles(_FileJob):
    """Fit a model to files, and sort their rows into an output folder, as `beam-meb filter` does.

    The input is opened and checked when the transform is applied, and any guess about it is logged.

    Args:
        input: A file, a folder or a glob, on disk or in a bucket.
        output: The folder for `inliers/`, `outliers/`, `invalid/`, the model, the summary and the report.
        features: As for FitModel, like the other settings from `gamma` to `vector_dtype`.
        reviewed: A filled-in sheet from `beam-meb sample`, which gives gamma and the cut or the classes.
        output_format: "parquet", "avro", "csv", "tsv" or "jsonl". The default is the input's.
        overwrite: Whether to replace earlier results in the folder.
        keep_partitions: Whether each output gets the input's partition folders, such as `day=2024-05-01/`.
        image_paths: A column that holds the path of each row's image file, for the pages to show.
        encoding: As for ReadFiles, like `header`, `delimiter` and `quote`.

    Returns:
        A PCollection that holds the summary as a dict, once the results are in place.

    Example:
        >>> summary = pipeline | meb.FilterFiles("photos.parquet", "clean", gamma=0.1)
    """

    def __init__(
        self,
        input: PathLike,
        output: PathLike,
        *,
        features: FeatureNames = None,
        gamma: Gamma | GammaEstimate = "auto",
        classes: Classes | None = None,
        group_by: str | None = None,
        labels: str | None = None,
        metric: Metric = "euclidean",
        shape: Shape = "auto",
        scale: bool | None = None,
        pca: float | None = None,
        search: Search = "pruned",
        seed: int = 0,
        vector_dtype: VectorDtype | None = None,
        reviewed: PathLike | None = None,
        output_format: str | None = None,
        overwrite: bool = False,
        keep_partitions: bool = False,
        image_paths: str | None = None,
        encoding: str | None = None,
        header: Header = None,
        delimiter: str | None = None,
        quote: Quote = None,
        **unknown: Never,
    ) -> None:
        super().__init__(locals())
        self._fit = FitChoices(locals())

    def expand(self, begin: Any) -> beam.PCollection:
        source, review = head_start.opened() or self._fit.open(self._input, self._text, self._output)
        source, folder = self._prepare_output(source)
        packs = begin | "List" >> ListPacks(source.dataset)
        model = packs | "Fit" >> _FitPacks(source, self._fit.estimate, review, folder)
        return packs | "Write" >> self._write(source, model, folder, review)


class FitFiles(_FileJob):
    """Fit a model to files and save it, as `beam-meb fit` does.

    Args:
        input: As for FilterFiles, like the keyword arguments.
        model: The model file to write. An earlier model there is replaced, and anything else is refused.

    Returns:
        A PCollection that holds the Model, once it is saved.

    Example:
        >>> model = pipeline | meb.FitFiles("photos.parquet", "new.avro", gamma=0.1)
    """

    def __init__(
        self,
        input: PathLike,
        model: PathLike,
        *,
        features: FeatureNames = None,
        gamma: Gamma | GammaEstimate = "auto",
        classes: Classes | None = None,
        group_by: str | None = None,
        labels: str | None = None,
        metric: Metric = "euclidean",
        shape: Shape = "auto",
        scale: bool | None = None,
        pca: float | None = None,
        search: Search = "pruned",
        seed: int = 0,
        vector_dtype: VectorDtype | None = None,
        reviewed: PathLike | None = None,
        encoding: str | None = None,
        header: Header = None,
        delimiter: str | None = None,
        quote: Quote = None,
        **unknown: Never,
    ) -> None:
        super().__init__(locals())
        self._fit, self._path = FitChoices(locals()), storage.absolute(os.fspath(model))

    def expand(self, begin: Any) -> beam.PCollection:
        source, review = head_start.opened() or self._fit.open(self._input, self._text, None)
        if storage.exists(self._path) and not model_file.is_model(self._path):
            raise InputError(
                f"{self._path} exists and is no model, so it will not be replaced. Name another file."
            )
        storage.check_writable(self._path)
        self._folder = OutputFolder(self._path.rpartition("/")[0] or "/")
        packs = begin | "List" >> ListPacks(source.dataset)
        model = packs | "Fit" >> _FitPacks(source, self._fit.estimate, review, self._folder)
        return model | "Save" >> beam.Map(_save, self._path, self._folder).with_output_types(Model)


class TagFiles(_FileJob):
    """Sort the rows of files into an output folder with a fitted model, as `beam-meb tag` does.

    Args:
        input: As for FilterFiles, like `output` and the arguments from `output_format` on.
        model: A Model, or the path of a model file.
        features: Where the rows keep their vector, if not where the fit's rows did.
        gamma: Move the cut to where this share of the fitted rows is outside.
        vector_dtype: What the vector's bytes hold, if not what the fit's did.
        reviewed: Move the cut to where a filled-in sheet, from `beam-meb sample` or review.html, puts it.

    Returns:
        A PCollection that holds the summary as a dict, once the results are in place.

    Example:
        >>> summary = pipeline | meb.TagFiles("photos.parquet", "clean", model="model.avro")
    """

    def __init__(
        self,
        input: PathLike,
        output: PathLike,
        model: Model | PathLike,
        *,
        features: FeatureNames = None,
        gamma: float | None = None,
        vector_dtype: VectorDtype | None = None,
        reviewed: PathLike | None = None,
        output_format: str | None = None,
        overwrite: bool = False,
        keep_partitions: bool = False,
        image_paths: str | None = None,
        encoding: str | None = None,
        header: Header = None,
        delimiter: str | None = None,
        quote: Quote = None,
    ) -> None:
        super().__init__(locals())
        self._model, self._features = model, feature_choice(features)
        self._gamma = None if gamma is None else checked_gamma(gamma)
        self._dtype = checked_vector_dtype(vector_dtype)
        self._reviewed = reviewed
        if reviewed is not None and gamma is not None:
            raise InputError(GAMMA_TWICE)

    def expand(self, begin: Any) -> beam.PCollection:
        model = self._model if isinstance(self._model, Model) else Model.load(self._model)
        model = model if self._gamma is None else model.with_gamma(self._gamma)
        if review := open_review(self._reviewed):
            model = cut_reviewed(model, review)
        settings = replace(model.fitted.settings.reading(self._dtype), features=self._features)
        source = FileInput.open(self._input, self._text, settings, self._output, model)
        source.check_suits(model)
        source, folder = self._prepare_output(source)
        # Workers read a copy, which they can reach and which cannot change under them.
        copy = begin | "Model" >> beam.Create([folder.full(folder.stage(model.encoded))], reshuffle=False)
        packs = begin | "List" >> ListPacks(source.dataset)
        return packs | "Write" >> self._write(source, copy | "Load" >> beam.Map(Model.load), folder, review)


class _FitPacks(beam.PTransform):
    """Packs to a Model. A format that is slow to decode is decoded once, into temporary files."""

    def __init__(
        self, source: FileInput, estimate: GammaEstimate | None, review: Review | None, folder: OutputFolder
    ) -> None:
        super().__init__()
        self._source, self._scratch = source, folder.full(folder.staging)
        self._estimate = review.estimate if review and not review.origin else estimate
        self._by_score = review.estimate if review and review.origin else None

    def expand(self, packs: beam.PCollection) -> beam.PCollection:
        selection = self._source.selection
        if self._source.decodes_slowly:
            spilled = packs | "Spill vectors" >> pooled.flat_map(spill_blocks, selection, self._scratch)
            sources = spilled | "Redistribute" >> beam.Reshuffle()
        else:
            sources = packs | "Select" >> beam.Map(PackBlocks, selection)
        settings = replace(self._source.settings, features=None)
        model = sources | "Passes" >> FitSources(
            settings,
            [selection],
            self._estimate,
            shelf=shelf_in(self._scratch, packs.pipeline),
            begun=_AwaitHeadStart() if head_start.is_sampling() else None,
        )
        if self._by_score:
            return model | "Move the cut" >> beam.Map(cut_refitted, self._by_score).with_output_types(Model)
        return model


class _AwaitHeadStart(beam.PTransform):
    """Stands for SeedFromSample, whose work the command's processes have already begun."""

    def expand(self, sources: beam.PCollection) -> Any:
        wait = beam.FlatMap(head_start.wait_for_frontier).with_output_types(Entry)
        frontier = sources.pipeline | "Start" >> beam.Impulse() | "Wait" >> wait
        return frontier | "Stats" >> beam.Filter(lambda entry: entry[0] == STATS_KEY), frontier


def _save(model: Any, path: str, scratch: OutputFolder) -> Any:
    model.save(path)
    storage.delete_folder(scratch.full(scratch.staging))
    return model
