"""`beam-meb ingest`: tag rows as they arrive, until stopped."""

import contextlib
import fnmatch
import signal
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from beam_meb.cli import running
from beam_meb.cli.flags import Call
from beam_meb.cli.printing import REASONS_NAMED, say
from beam_meb.errors import InputError
from beam_meb.features.verdicts import INLIERS, INVALID, OUTLIERS, OUTPUTS
from beam_meb.io import storage
from beam_meb.io.commit import journal
from beam_meb.io.commit.checkpoint import Checkpoint
from beam_meb.io.formats import TextOptions
from beam_meb.io.messages.codec import Decoder
from beam_meb.model.model import Model
from beam_meb.settings.choices import feature_choice
from beam_meb.transforms import drift
from beam_meb.transforms.streaming import file_sink, kafka_service, topics
from beam_meb.transforms.streaming.model_updates import REFRESH_SECONDS, WatchedModels, newest_model
from beam_meb.transforms.streaming.tag_messages import TagMessages
from beam_meb.transforms.streaming.watched_folder import FolderJob, FolderWatch, TaggedFile

LOCAL_POLL_SECONDS = 0.25
BUCKET_POLL_SECONDS = 5.0  # each listing is charged for
FLINK_DEFAULTS = (
    "--checkpointing_interval=10000",  # Flink takes none by default, and only a checkpoint commits offsets
    # Otherwise an open bundle's rows are kept in the checkpoint, and their offsets are committed unwritten.
    "--finish_bundle_before_checkpointing",
)


def text_options(call: Call) -> TextOptions:
    return TextOptions(**{option.name: getattr(call.flags, option.name) for option in fields(TextOptions)})


def run_ingest(call: Call, wait: bool) -> None:
    if source := topics.parse(call.flags.source):
        _stream_messages(call, source, wait)
    else:
        _watch_folder(call)


def _stream_messages(call: Call, source: topics.Kafka | topics.PubSub, wait: bool) -> None:
    flags, sink = call.flags, topics.parse(call.flags.output)
    if text_options(call) != TextOptions() or flags.output_format not in (None, "jsonl"):
        raise InputError(
            "messages are read as UTF-8 and written as JSON. Leave out --output_format and the text flags."
        )
    decoder = Decoder.of_schema_file(flags.avro_schema) if flags.avro_schema else Decoder()
    pipeline = _streaming_pipeline(call)
    models, features = _models(call, REFRESH_SECONDS)
    if not features:
        raise InputError(f"{flags.model} was fitted without field names. Name the messages' with --features.")
    output = flags.output if sink else _checked_output(flags.output)
    if not sink:
        storage.check_writable(storage.join(output, "probe"))
    limits, guess = sink.limits() if sink else (None, None)
    say([guess] if guess else [])
    uses_kafka = isinstance(source, topics.Kafka) or isinstance(sink, topics.Kafka)
    with kafka_service.started(pipeline) if uses_kafka else contextlib.nullcontext() as service:
        batches = pipeline | "Read" >> source.read(output, service)
        if uses_kafka and kafka_service.has_splittable_reader(pipeline):
            say([kafka_service.splittable_reader_warning(pipeline)])
        tagged = batches | "Tag" >> TagMessages(decoder, models, features, limits, flags.vector_dtype)
        writers = (
            {name: sink.write(name, service) for name in OUTPUTS} if sink else file_sink.file_writers(output)
        )
        for name, writer in writers.items():
            messages = tagged[name]
            if name in OUTPUTS and not sink and isinstance(source, topics.PubSub):
                messages = messages | f"Gather {name}" >> file_sink.GatherLines()
            messages | f"Write {name}" >> writer
    say([f"Reading {flags.source.partition('?')[0]}.{' Stop with Ctrl-C.' * wait}"])
    with kafka_service.given_services(pipeline):  # which may name the job server's jar too
        running.run(pipeline, wait)


def _streaming_pipeline(call: Call) -> beam.Pipeline:
    runner = running.new_pipeline(call).runner
    if isinstance(runner, FnApiRunner):
        raise InputError(
            "the embedded runner cannot read messages. Add --runner=FlinkRunner for Kafka, "
            "or --runner=DataflowRunner for Kafka or Pub/Sub."
        )
    defaults = ["--streaming"]
    if kafka_service.is_flink(runner):
        defaults += FLINK_DEFAULTS
    return running.new_pipeline(replace(call, rest=[*defaults, *call.rest]))


def _models(call: Call, seconds: float) -> tuple[WatchedModels, tuple[str, ...] | None]:
    """The watched models, and the features' names if the user or the first model gives any."""
    _, first = newest_model(call.flags.model)
    features = feature_choice(call.flags.features) or (first.features.columns if first.features else None)
    assert not callable(features)
    if features and len(features) not in (1, dimensions := first.fitted.space.dimensions):
        raise InputError(
            f"--features names {len(features)} fields, but the model has {dimensions} dimensions."
        )
    return WatchedModels(call.flags.model, seconds, first), features


def _checked_output(name: str) -> str:
    output = storage.absolute(name).rstrip("/")
    if storage.exists(output):
        raise InputError(f"the output {name} is a file. Name a folder.")
    if storage.exists(storage.join(output, journal.SUCCESS)):
        raise InputError(f"{name} holds a batch job's results, which new rows would mix with. Name another.")
    return output


def _watch_folder(call: Call) -> None:
    flags, source = call.flags, storage.absolute(call.flags.source)
    _check_folder_call(call)
    checkpoint = Checkpoint(_checked_output(flags.output))
    _check_no_overlap(source, checkpoint.folder.path)
    models, features = _models(call, _poll_seconds(flags.model))
    job = FolderJob(source, features, text_options(call), flags.output_format, flags.vector_dtype)
    totals: Counter[str] = Counter()
    with checkpoint.opened(), _interrupt_on_signals():
        try:
            say([f"Watching {flags.source}. Results go to {flags.output}. Stop with Ctrl-C."])
            _poll_for_ever(FolderWatch(job, models, checkpoint), models, source, totals)
        except KeyboardInterrupt:
            say([f"Stopped after {_format_counts(totals)}. The same command goes on from here."])


@contextlib.contextmanager
def _interrupt_on_signals() -> Iterator[None]:
    """A service manager sends SIGTERM, and a shell starts a background job with SIGINT ignored."""
    stops = (signal.SIGINT, signal.SIGTERM)
    before = {stop: signal.signal(stop, signal.default_int_handler) for stop in stops}
    try:
        yield
    finally:
        for stop, handler in before.items():
            signal.signal(stop, handler)


def _poll_for_ever(watch: FolderWatch, models: WatchedModels, source: str, totals: Counter[str]) -> None:
    announced = ""

    def announce(model: Model) -> None:
        nonlocal announced
        if model.fingerprint != announced:
            announced = model.fingerprint
            say([f"Model {announced} is in use, with gamma {model.gamma:.1%}."])

    while True:
        announce(models.current())
        for tagged in watch.poll():
            totals.update(tagged.written.stats.totals())
            announce(tagged.model)
            say(_file_lines(tagged))
        time.sleep(_poll_seconds(source))


def _poll_seconds(path: str) -> float:
    return BUCKET_POLL_SECONDS if storage.is_url(path) else LOCAL_POLL_SECONDS


def _check_folder_call(call: Call) -> None:
    flags = call.flags
    if not isinstance(running.new_pipeline(call).runner, FnApiRunner):
        raise InputError("a folder is watched by this process, not by a runner. Leave out --runner.")
    if topics.parse(flags.output):
        raise InputError("a watched folder's rows go to files, not to topics. Give a folder as --output.")
    if flags.avro_schema:
        raise InputError("--avro_schema is for messages; an Avro file holds its own. Leave it out.")
    source = storage.absolute(flags.source)
    if storage.is_url(source):
        storage.find(source)  # an unknown scheme or bucket fails now, and does not pass for an empty folder
    elif not storage.is_glob(source) and not Path(source).exists():
        raise InputError(f"there is no folder {flags.source} to watch. Make it first.")


def _check_no_overlap(source: str, output: str) -> None:
    """Results that the source could match would be read again, for ever."""
    source, output = storage.resolve(source), storage.resolve(output)
    for name in (*OUTPUTS, drift.OUTPUT):
        if _may_overlap(source, storage.join(output, name)):
            raise InputError(f"the source would take in the results in {output}/{name}. Name another output.")


def _may_overlap(pattern: str, folder: str) -> bool:
    """Whether the pattern can match the folder, one above it, or something in it."""
    for wanted, name in zip(pattern.rstrip("/").split("/"), folder.split("/"), strict=False):
        if "**" in wanted:
            return True
        if wanted != name and not fnmatch.fnmatchcase(name, wanted):
            return False
    return True


def _file_lines(tagged: TaggedFile) -> Iterator[str]:
    yield f"{tagged.name}: {_format_counts(tagged.written.stats.totals())}"
    yield from (f"  {note}" for note in tagged.notes)
    yield from (
        f"  {rows:,} where {reason}"
        for reason, rows in tagged.written.stats.invalid.most_common(REASONS_NAMED)
    )


def _format_counts(rows: Counter[str]) -> str:
    return f"{rows[INLIERS]:,} kept, {rows[OUTLIERS]:,} flagged, {rows[INVALID]:,} invalid"
