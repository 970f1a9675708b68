"""The batch commands: filter, fit, tag and sample."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace

import apache_beam as beam

from beam_meb.cli import running
from beam_meb.cli.flags import Call
from beam_meb.cli.inputs import Input
from beam_meb.cli.inspecting import model_lines
from beam_meb.cli.printing import counts_lines, say
from beam_meb.errors import InputError
from beam_meb.geometry.estimate import GammaEstimate
from beam_meb.records import model_file, output_folder, storage
from beam_meb.records.model import Model
from beam_meb.records.output_folder import OutputFolder
from beam_meb.records.review import read_review
from beam_meb.records.shards import Destination
from beam_meb.records.tagging import Tags
from beam_meb.report.summary import describe
from beam_meb.settings import Settings, checked_gamma, checked_rows, feature_choice
from beam_meb.transforms import files


def run_filter(call: Call, wait: bool) -> None:
    settings, pipeline = call.settings(), running.new_pipeline(call)
    settings, estimate = _reviewed(call, settings)
    source = Input.open(call, settings)
    source.check_has_rows()
    with _output_folder(call, source) as folder:
        pieces = pipeline | "Read" >> files.ListPieces(source.dataset)
        model = pieces | "Fit" >> _fit(source, estimate, folder)
        _write_results(call, source, pieces, model, folder, wait)


def run_fit(call: Call, wait: bool) -> None:
    settings, pipeline = call.settings(), running.new_pipeline(call)
    settings, estimate = _reviewed(call, settings)
    source = Input.open(call, settings)
    source.check_has_rows()
    path = storage.absolute(call.flags.model)
    _check_replaceable(path)
    scratch = _scratch_beside(path)
    try:
        model = (
            pipeline | "Read" >> files.ListPieces(source.dataset) | "Fit" >> _fit(source, estimate, scratch)
        )
        model | "Save" >> beam.Map(files.save_model, path, scratch)
        ended = running.run(pipeline, wait)
    except BaseException:
        storage.delete_folder(scratch.full(scratch.staging))
        raise
    if ended:
        described = describe(Model.load(path))
        say([f"Fitted {described['fitted_rows']:,} valid rows: {call.flags.model}", *model_lines(described)])


def run_tag(call: Call, wait: bool) -> None:
    gamma = None if call.flags.gamma is None else checked_gamma(call.flags.gamma)
    pipeline, fitted = running.new_pipeline(call), Model.load(call.flags.model)
    settings = replace(fitted.fitted.settings, features=feature_choice(call.flags.features))
    source = Input.open(call, settings, fitted.features)
    source.check_suits(fitted)
    with _output_folder(call, source) as folder:
        # Workers read a copy: it is where they can reach it, and cannot change under them.
        copy = folder.full(folder.stage((fitted if gamma is None else fitted.with_gamma(gamma)).encoded))
        model = pipeline | "Model" >> beam.Create([copy], reshuffle=False) | "Load" >> beam.Map(Model.load)
        _write_results(
            call, source, pipeline | "Read" >> files.ListPieces(source.dataset), model, folder, wait
        )


def run_sample(call: Call, wait: bool) -> None:
    settings, rows, pipeline = call.settings(), checked_rows(call.flags.rows), running.new_pipeline(call)
    source = Input.open(call, settings)
    source.check_has_rows()
    path = storage.absolute(call.flags.output)
    if path in source.paths:
        raise InputError(f"{call.flags.output} is the input. Name another output.")
    if storage.exists(path) and not call.flags.overwrite:
        raise InputError(
            f"{call.flags.output} exists, and may hold a review. Name another, or add --overwrite."
        )
    storage.check_writable(path)
    pieces = pipeline | "Read" >> files.ListPieces(source.dataset)
    pieces | "Review" >> files.WriteReview(source.selection, rows, settings.seed, path)
    if running.run(pipeline, wait):
        say(
            [
                f"A random sample is in {call.flags.output}.",
                "In its meb_review column, write outlier, inlier or a class's name beside each row.",
                "Then pass the file to `beam-meb filter` as --reviewed.",
            ]
        )


def _reviewed(call: Call, settings: Settings) -> tuple[Settings, GammaEstimate | None]:
    if call.flags.reviewed is None:
        return settings, None
    if settings.gamma != "auto":
        raise InputError("--reviewed gives gamma, so leave out --gamma.")
    estimate = read_review(storage.absolute(call.flags.reviewed))
    # The sheet's classes are those of the whole input, and say nothing of one group's.
    take_classes = call.flags.classes is None and estimate.shares and not settings.group_by
    classes = len(estimate.shares) if take_classes else settings.classes
    return replace(settings, gamma=estimate.value, classes=classes), estimate


def _fit(source: Input, estimate: GammaEstimate | None, scratch: OutputFolder) -> beam.PTransform:
    spill = scratch if source.dataset.decodes_slowly else None
    return files.FitPieces(source.settings, source.selection, estimate, spill)


def _check_replaceable(path: str) -> None:
    if storage.exists(path) and not model_file.is_model(path):
        raise InputError(f"{path} exists and is no model, so it will not be replaced. Name another file.")
    storage.check_writable(path)


def _scratch_beside(path: str) -> OutputFolder:
    return OutputFolder(path.rpartition("/")[0] or "/")


@contextlib.contextmanager
def _output_folder(call: Call, source: Input) -> Iterator[OutputFolder]:
    folder = OutputFolder(storage.absolute(call.flags.output).rstrip("/"))
    folder.prepare(bool(call.flags.overwrite), source.paths)
    try:
        yield folder
    except BaseException:
        folder.abandon()
        raise


def _write_results(
    call: Call,
    source: Input,
    pieces: beam.PCollection,
    model: beam.PCollection,
    folder: OutputFolder,
    wait: bool,
) -> None:
    dataset, selection = source.dataset, source.selection
    output_format = call.flags.output_format or dataset.output_format
    destination = Destination(dataset, folder, output_format, Tags.of(selection))
    job = {"input": source.name, "features": source.settings.features, "notes": dataset.notes}
    pieces | "Write" >> files.WriteResults(model, selection, destination, job)
    if running.run(pieces.pipeline, wait):
        summary = json.loads(storage.read(folder.full(output_folder.SUMMARY)))
        shown = call.flags.output.rstrip("/")
        say([*counts_lines(summary, shown), *model_lines(summary), f"Report: {shown}/{output_folder.REPORT}"])
