"""Tagging packs into an output folder's shards, with its model, summary and report."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton
from apache_beam.transforms.window import GlobalWindows

from beam_meb.features.rows import Selection
from beam_meb.features.verdicts import OUTPUTS
from beam_meb.io.commit.output_folder import MODEL, shard_name
from beam_meb.io.commit.shards import Destination, Shards
from beam_meb.report.cards import ImagePaths
from beam_meb.report.next_command import NextCommand
from beam_meb.report.shown import holds_bytes
from beam_meb.report.summary import Summary
from beam_meb.transforms.combiners import MergePerKey
from beam_meb.transforms.files.commit import Commit
from beam_meb.transforms.files.thumbnails import ReadThumbnails
from beam_meb.transforms.report import report_files
from beam_meb.transforms.workers import shelf_in
from beam_meb.workers.fitting import Entry
from beam_meb.workers.pool import BundleTask
from beam_meb.workers.shelf import fetch
from beam_meb.workers.tagging import Tagger, Written


class WriteResults(beam.PTransform):
    """Tag the packs' rows into shards, commit those with the model and the report, and emit the summary.

    Only a successful attempt's shards reach the commit, so a retry neither drops nor repeats a row.
    """

    def __init__(
        self,
        model: beam.PCollection,
        selection: Selection,
        to: Destination,
        job: Summary,
        paths: ImagePaths | None,
        command: NextCommand | None,
    ) -> None:
        super().__init__()
        self._model, self._selection, self._about = model, selection, (job, paths, command)
        features = selection.columns.columns if selection.columns else ()
        self._may_hold_images = any(holds_bytes(f.type) for f in to.dataset.schema if f.name not in features)
        self._to = replace(to, dataset=to.dataset.without_files())

    def expand(self, packs: beam.PCollection) -> beam.PCollection:
        shelf = shelf_in(self._to.folder.full(self._to.folder.staging), packs.pipeline)
        tag = beam.ParDo(_TagPacks(self._selection, self._to, shelf), AsSingleton(self._model))
        merged = packs | "Tag" >> tag.with_output_types(Entry) | "Merge" >> MergePerKey()
        # Not in the report's own stage, which ends by deleting the shelf and may be run again.
        written = merged | "Fetch" >> beam.MapTuple(lambda key, value: (key, fetch(value)))
        thumbnails: Any = []
        if self._may_hold_images:
            thumbnails = AsList(packs | "Thumbnails" >> ReadThumbnails(self._model, AsList(written)))
        report = beam.Map(_with_documents, AsList(written), thumbnails, self._to, self._about)
        return self._model | "Report" >> report | "Commit" >> Commit(self._to.folder)


class _TagPacks(beam.DoFn):
    def __init__(self, selection: Selection, to: Destination, shelf: str | None) -> None:
        self._tagger = partial(Tagger, selection=selection, to=to, shelf=shelf)

    def start_bundle(self) -> None:
        self._task: BundleTask | None = None

    def process(self, pack: Any, model: Any) -> None:
        self._task = self._task or BundleTask(partial(self._tagger, model))
        self._task.add(pack)

    def finish_bundle(self) -> Iterator[Any]:
        for written in self._task.finish() if self._task else ():
            yield GlobalWindows.windowed_value((0, written))


def _with_documents(model: Any, totals: list[Entry], thumbnails: Any, to: Destination, about: Any) -> Any:
    written = totals[0][1] if totals else Written()
    found = dict(thumbnails)
    for name, picture in written.stats.pictures():
        picture.source = found.get((picture.source, name), picture.source)
    # An output with no rows still gets a shard, so that reading it finds the columns.
    with Shards(to, shard_name(0, 0), to.dataset.first_folder) as empty:
        for output in set(OUTPUTS) - {name.partition("/")[0] for _, name in written.shards}:
            empty.open(output)
    return [*written.shards, *empty.moves], {
        MODEL: model.encoded,
        **report_files(model, written.stats, *about),
    }
