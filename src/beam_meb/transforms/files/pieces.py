"""The input as a PCollection of (file's number, piece), and reading one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beam_meb.records import storage
from beam_meb.records.formats import Dataset, Piece
from beam_meb.transforms.overlap import ahead


class ListPieces(beam.PTransform):
    def __init__(self, dataset: Dataset) -> None:
        super().__init__()
        self._dataset = dataset

    def expand(self, begin: Any) -> beam.PCollection:
        files = begin | "Files" >> beam.Create(list(enumerate(self._dataset.files)), reshuffle=True)
        pieces = files | "Split" >> beam.FlatMap(_split, replace(self._dataset, files=()))
        return pieces | "Share out" >> beam.Reshuffle()


def _split(file: tuple[int, storage.File], dataset: Dataset) -> Iterator[Any]:
    yield from ((file[0], piece) for piece in dataset.split(file[1]))


def read_piece(piece: Piece, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
    return ahead(piece.read(columns), remote=storage.is_url(piece.path))
