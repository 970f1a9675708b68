"""Tagging the files that arrive in a folder.

This is a plain loop over the batch job's own readers, scoring and writers. Beam's embedded runners keep no
checkpoint, so under them a restart could not tell which files were done.
"""

import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from beam_meb.errors import InputError, warn
from beam_meb.features.columns import find_column
from beam_meb.features.inference import choose_features
from beam_meb.features.rows import Selection
from beam_meb.features.tagging import Tags
from beam_meb.io import storage
from beam_meb.io.commit.checkpoint import Checkpoint, ProcessedFile, digest_of, stem_of
from beam_meb.io.commit.shards import Destination
from beam_meb.io.formats import Dataset, TextOptions, discover
from beam_meb.io.formats.base import reading
from beam_meb.io.formats.opening import open_files
from beam_meb.io.formats.tables.finding import refuse_tables
from beam_meb.model.model import Model
from beam_meb.settings.choices import Settings, VectorDtype
from beam_meb.transforms.streaming.folder_drift import MinuteDrift
from beam_meb.transforms.streaming.model_updates import WatchedModels
from beam_meb.transforms.streaming.ready_files import ReadyFiles
from beam_meb.transforms.workers import LOG
from beam_meb.workers.tagging import Tagger, Written


@dataclass(frozen=True)
class FolderJob:
    """What the user asks to have watched, and how its files are to be read and written."""

    source: str
    features: tuple[str, ...] | None
    text: TextOptions = field(default_factory=TextOptions)
    output_format: str | None = None
    vector_dtype: VectorDtype | None = None


@dataclass
class TaggedFile:
    """The result of tagging one file."""

    name: str  # within the source
    model: Model
    notes: tuple[str, ...]
    written: Written


class FolderWatch:
    """Tags each version of each file once, across restarts."""

    def __init__(
        self,
        job: FolderJob,
        models: WatchedModels,
        checkpoint: Checkpoint,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._job, self._models, self._checkpoint = job, models, checkpoint
        self._files, self._drift = ReadyFiles(job.source, clock), MinuteDrift(checkpoint.folder, clock)

    def poll(self) -> Iterator[TaggedFile]:
        """Tag the files that are ready, and yield each once its rows and its drift are written."""
        ready = self._files.ready()
        refuse_tables(self._job.source, ready)
        for file in ready:
            if not self._models.matches(file.path) and (tagged := self._process(file)):
                self._drift.add(tagged.model, tagged.written.stats)
                yield tagged

    def _process(self, file: storage.File) -> TaggedFile | None:
        """None if its content is done already, or cannot be read for now."""
        root, _ = discover.partitioning(self._job.source, [file])
        name = file.path.removeprefix(root) or file.name
        stem = stem_of(name)
        last = self._checkpoint.processed(stem)
        if last and (last.size, last.modified) == (file.size, file.modified):
            self._files.done(file)
            return None
        try:
            with reading(file.path):
                digest = digest_of(file.path, file.size)
                grown = last and last.size < file.size and digest_of(file.path, last.size) == last.digest
            tagged = None if last and last.digest == digest else self._tag(file, name)
        except storage.WriteError:
            raise
        except Exception as error:  # whatever is in one file must not stop the others
            self._skip_for_now(file, stem, error)
            return None
        if storage.find(file.path) != [file]:  # it changed while we read it, and will be read again
            self._checkpoint.discard_temporary_files()
            return None
        moves = tagged.written.shards if tagged else []
        shards = last.shards if last and not tagged else [shard for _, shard in moves]
        # A file that has only grown was read again whole, so its new shards stand for the old.
        obsolete = last.shards if last and grown else []
        self._checkpoint.commit(
            stem, ProcessedFile(file.size, file.modified, digest, shards), moves, obsolete
        )
        self._files.done(file)
        return tagged

    def _skip_for_now(self, file: storage.File, stem: str, error: Exception) -> None:
        self._checkpoint.discard_temporary_files()
        if self._files.failed(file) and storage.find(file.path) == [file]:
            reason = str(error) if isinstance(error, InputError) else f"cannot read {file.path}: {error!r}."
            self._checkpoint.note_unreadable(stem, file.path, reason)
            LOG.warning("A file was passed over for now: %s", reason)

    def _tag(self, file: storage.File, name: str) -> TaggedFile:
        dataset, model = self._open(file), self._models.current()
        settings = model.fitted.settings.reading(self._job.vector_dtype)
        selection = _selection(dataset, settings, self._job.features, name)
        tags = Tags.of(selection, model.fingerprint)
        to = Destination(
            dataset, self._checkpoint.folder, self._job.output_format or dataset.output_format, tags
        )
        tagger = Tagger(model, selection, to, examples=False)
        # The random part sets the shards apart from those of an earlier file of this name.
        stem, version = stem_of(name), uuid.uuid4().hex[:8]
        for split in dataset.split(file):
            tagger.add([(0, split)], f"{stem}-{version}-{split.index:05d}")
        return TaggedFile(name, model, dataset.notes, tagger.finish())

    def _open(self, file: storage.File) -> Dataset:
        """One file, with the columns that Hive-style folders below the source give it."""
        several = file.path != storage.absolute(self._job.source)
        return open_files([file], self._job.text, self._job.features or (), several=several).partitioned(
            self._job.source
        )


def _selection(dataset: Dataset, settings: Settings, wanted: tuple[str, ...] | None, name: str) -> Selection:
    """The columns by this file's spelling. If it lacks one, its rows go to `invalid`, which says so."""
    try:
        group_by = settings.key_column and find_column(dataset.schema, settings.key_column, name)
        exclude, dtype = [group_by] if group_by else [], settings.vector_dtype
        choice = choose_features(
            dataset.head(), wanted, exclude=exclude, where=name, dtype=dtype, fitting=False
        )
    except InputError:
        if not wanted:
            raise
        return Selection.of(wanted, settings)
    warn(choice.notes)
    return Selection.of(choice.features, settings.with_key_column(group_by))
