"""Thumbnails of the few images that the pages show. The tagging notes only where each sampled image is."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsDict

from beam_meb.report.chosen import Chosen
from beam_meb.report.pictures import Place
from beam_meb.transforms import pooled
from beam_meb.workers.examples import read_thumbnails
from beam_meb.workers.fitting import Entry


class ReadThumbnails(beam.PTransform):
    """Packs to ((place, column), thumbnail). Only splits with a shown row are read again.

    Args:
        model: The PCollection of one Model.
        written: A side input with the merged result of the tagging.
    """

    def __init__(self, model: beam.PCollection, written: Any) -> None:
        super().__init__()
        self._model, self._written = model, written

    def expand(self, packs: beam.PCollection) -> beam.PCollection:
        wanted = self._model | "Choose" >> beam.FlatMap(_wanted, self._written)
        return packs | "Read" >> pooled.flat_map(read_thumbnails, AsDict(wanted))


def _wanted(model: Any, totals: list[Entry]) -> Iterator[Any]:
    """For each split, the budget of bytes by row and column."""
    wanted: dict[tuple[int, int], dict[tuple[int, str], int]] = defaultdict(dict)
    for row in Chosen.of(model, totals[0][1].stats).shown() if totals else ():
        for name, picture in row.pictures.items():
            if isinstance(place := picture.source, Place):
                wanted[place.file, place.split][place.row, name] = picture.budget
    yield from wanted.items()
