"""Fitting a model to pieces."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from beam_meb.geometry.block import Block
from beam_meb.geometry.estimate import GammaEstimate
from beam_meb.records import storage
from beam_meb.records.formats import Piece
from beam_meb.records.output_folder import OutputFolder
from beam_meb.records.rows import Selection
from beam_meb.records.spill import Spill
from beam_meb.settings import Settings
from beam_meb.transforms.files.pieces import read_piece
from beam_meb.transforms.passes import FitSources
from beam_meb.transforms.workers import count


@dataclass(frozen=True)
class _PieceBlocks:
    """A source for the fit's passes, which reads the feature columns alone."""

    piece: Piece
    selection: Selection

    def blocks(self) -> Iterator[Block]:
        assert self.selection.columns
        columns = [*self.selection.columns.columns, *filter(None, [self.selection.group_by])]
        for batch in read_piece(self.piece, columns):
            yield from self.selection.read(batch).blocks()


class FitPieces(beam.PTransform):
    """Pieces to a Model. With a `scratch` folder, they are decoded once and their vectors kept there."""

    def __init__(
        self,
        settings: Settings,
        selection: Selection,
        estimate: GammaEstimate | None,
        scratch: OutputFolder | None,
    ) -> None:
        super().__init__()
        self._selection, self._scratch = selection, scratch
        self._fit = FitSources(settings, [selection], (estimate,) if estimate else ())

    def expand(self, pieces: beam.PCollection) -> beam.PCollection:
        sources = pieces | "Select" >> beam.Map(_source, self._selection)
        if self._scratch:
            sources = sources | "Decode" >> beam.Map(_spill, self._scratch) | "Keep" >> beam.Reshuffle()
        return sources | "Passes" >> self._fit


def _source(numbered: Any, selection: Selection) -> Any:
    return _PieceBlocks(numbered[1], selection)


def _spill(source: Any, scratch: OutputFolder) -> Any:
    def counted() -> Iterator[Block]:
        for block in source.blocks():
            count("decoded", len(block.vectors))
            yield block

    return Spill.of(counted(), scratch.full(scratch.new_draft()))


def save_model(model: Any, path: str, scratch: OutputFolder) -> None:
    model.save(path)
    storage.delete_folder(scratch.full(scratch.staging))
