"""WriteReport."""

import json
import os
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList
from apache_beam.transforms.window import GlobalWindows

from beam_meb.algorithm.summaries.merging import merge
from beam_meb.errors import InputError
from beam_meb.io import storage
from beam_meb.io.commit.output_folder import REPORT, REVIEW_PAGE, SUMMARY
from beam_meb.report.cards import ImagePaths, Viewer
from beam_meb.report.chosen import Chosen
from beam_meb.report.next_command import NextCommand
from beam_meb.report.page import render_report, render_review
from beam_meb.report.pictures import HELD_BYTES
from beam_meb.report.summary import Summary, describe_job
from beam_meb.report.verdict_stats import VerdictStats
from beam_meb.transforms.combiners import MergePerKey
from beam_meb.transforms.tag_step import Tagged
from beam_meb.workers.fitting import Entry


class WriteReport(beam.PTransform):
    """Write `summary.json`, `report.html` and `review.html` for the result of FilterOutliers or TagOutliers.

    The rows must be bounded and in the global window, so that one model has tagged them all.

    Args:
        folder: Where the files go, replacing any earlier ones. It may be a URL such as gs://.
        image_paths: A field that holds the path of each row's image file, to show as a thumbnail.

    Returns:
        A PCollection that holds the summary as a dict. With no rows to fit, it is empty.

    Example:
        >>> result = rows | meb.FilterOutliers("embedding", gamma=0.1)
        >>> _ = result | meb.WriteReport("report")
    """

    def __init__(self, folder: str | os.PathLike[str], *, image_paths: str | None = None) -> None:
        super().__init__()
        self._folder = storage.absolute(os.fspath(folder))
        self._paths = ImagePaths(image_paths, [storage.absolute(".")]) if image_paths else None

    def __ror__(self, result: Any, label: str | None = None) -> Any:
        # Beam would rebuild the result as a dict of its five PCollections, without its statistics.
        if isinstance(result, Tagged) and (stats := result.request_stats()) is not None:
            result = {"model": result.model, "stats": stats}
        return super().__ror__(result, label)

    def expand(self, result: Any) -> beam.PCollection:
        if isinstance(result, dict) and "stats" in result:
            result = result | "Merge" >> MergeStats()
        if getattr(result, "element_type", None) is not ModelAndStats:
            raise InputError(
                "WriteReport takes the whole result of FilterOutliers or TagOutliers (in YAML, its output "
                "`stats`), for bounded rows in the global window and a model that does not change."
            )
        return result | "Write" >> beam.Map(_write, self._folder, self._paths)


class ModelAndStats(tuple[Any, Any]):
    """A model and the statistics of the rows that it tagged, as a type that WriteReport can recognise."""


class MergeStats(beam.PTransform):
    """The PCollections "model" and "stats" to one ModelAndStats."""

    def expand(self, result: Any) -> beam.PCollection:
        shrink = beam.ParDo(_ShrinkImages()).with_output_types(Entry)
        totals = AsList(result["stats"] | "Shrink images" >> shrink | "Merge" >> MergePerKey())
        return result["model"] | "Pair" >> beam.Map(_paired, totals).with_output_types(ModelAndStats)


class _ShrinkImages(beam.DoFn):
    """Merges a bundle's statistics, and turns their images into thumbnails if they grow too large."""

    def start_bundle(self) -> None:
        self._stats: VerdictStats | None = None

    def process(self, entry: Entry) -> None:
        self._stats = stats = merge([self._stats, entry[1]]) if self._stats else entry[1]
        pictures = {picture for _, picture in stats.pictures()}
        if sum(picture.held_bytes for picture in pictures) > HELD_BYTES:
            for picture in pictures:
                picture.shrink()

    def finish_bundle(self) -> Iterator[Any]:
        if self._stats:
            yield GlobalWindows.windowed_value((0, self._stats))


def _paired(model: Any, totals: list[Entry]) -> Any:
    return ModelAndStats((model, totals[0][1] if totals else VerdictStats()))


def report_files(
    model: Any, stats: VerdictStats, job: Summary, paths: ImagePaths | None, command: NextCommand | None
) -> dict[str, bytes]:
    """The content of the summary and the pages, by file name."""
    summary, chosen = describe_job(model, stats, job), Chosen.of(model, stats)
    viewer = Viewer(chosen, paths)
    return {
        SUMMARY: json.dumps(summary, indent=2).encode() + b"\n",
        REPORT: render_report(summary, stats, chosen, viewer).encode(errors="replace"),
        REVIEW_PAGE: render_review(summary, model, stats, viewer, command).encode(errors="replace"),
    }


def _write(both: Any, folder: str, paths: Any) -> Any:
    files = report_files(both[0], both[1], {"input": None, "notes": [], "review": None}, paths, None)
    for name, content in files.items():
        storage.write_whole(storage.join(folder, name), content)
    return json.loads(files[SUMMARY])
