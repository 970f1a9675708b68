"""Keeping a bounded PCollection in temporary files.

A runner holds whatever waits for a side input, the embedded runner and Flink 2 in memory. So the items are
written to files, and the later stages get descriptors of those.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import GoogleCloudOptions, StandardOptions
from apache_beam.pvalue import AsIter
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_meb.io import storage
from beam_meb.io.spill import Codec, SpillFile
from beam_meb.transforms.workers import LOG, workers_are_local


def temporary_folder(rows: beam.PCollection) -> str | None:
    """A new folder under the pipeline's `temp_location`; None if the runner must hold these rows itself."""
    options = rows.pipeline.options
    cloud = options.view_as(GoogleCloudOptions)
    # Each launch of a classic template would use the same folder.
    once = rows.is_bounded and not options.view_as(StandardOptions).streaming and not cloud.template_location
    if not once or not cloud.temp_location:
        return None
    if not storage.is_url(cloud.temp_location) and not workers_are_local(rows.pipeline):
        LOG.warning("Workers may not share a local temp_location, so the runner holds the rows. Give a URL.")
        return None
    return storage.join(storage.absolute(cloud.temp_location), f"beam-meb-{uuid.uuid4().hex}")


class Spill(beam.PTransform):
    """Items to descriptors of temporary files that hold them, in the same windows.

    Each attempt writes its own files, and the shuffle passes on only a successful attempt's descriptors.
    """

    def __init__(self, folder: str, codec: Codec) -> None:
        super().__init__()
        self._write = _Write(folder, codec)

    def expand(self, items: beam.PCollection) -> beam.PCollection:
        splits = items | "Write" >> beam.ParDo(self._write).with_output_types(Any)
        return splits | "Redistribute" >> beam.Reshuffle()


class _Write(beam.DoFn):
    def __init__(self, folder: str, codec: Codec) -> None:
        self._folder, self._codec = folder, codec

    def start_bundle(self) -> None:
        self._file = SpillFile(self._folder, self._codec)
        self._by_window: dict[Any, list[Any]] = defaultdict(list)

    def process(self, item: Any, whole: Any = beam.DoFn.WindowedValueParam) -> Iterator[WindowedValue]:
        self._by_window[tuple(whole.windows), whole.pane_info].append(
            (whole.timestamp, self._file.append(item))
        )
        if self._file.is_full:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        self._file.close()
        for (windows, pane), written in self._by_window.items():
            timestamps, places = zip(*written, strict=True)
            yield WindowedValue(self._file.split(places), min(timestamps), windows, pane)
        self.start_bundle()


class DeleteAfter(beam.PTransform):
    """Delete a folder, with any failed attempt's files, once the input is complete in every window."""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self._folder = folder

    def expand(self, last: beam.PCollection) -> beam.PCollection:
        signals = last | "Signal" >> beam.Map(bool) | "One window" >> beam.WindowInto(GlobalWindows())
        folder = last.pipeline | "Folder" >> beam.Create([self._folder], reshuffle=False)
        return folder | "Delete" >> beam.Map(_delete, AsIter(signals))


def _delete(folder: str, _: Any) -> None:
    storage.delete_folder(folder)
