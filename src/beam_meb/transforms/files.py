"""Whole jobs over files. Stages pass descriptors of pieces and read them, so no runner holds the rows."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsList, AsSingleton
from apache_beam.transforms.window import GlobalWindows

from beam_meb.errors import InputError
from beam_meb.geometry.block import Block
from beam_meb.geometry.estimate import GammaEstimate
from beam_meb.geometry.merging import merge
from beam_meb.records import output_folder, storage
from beam_meb.records.formats import Dataset, Piece
from beam_meb.records.journal import Move
from beam_meb.records.model import Model
from beam_meb.records.output_folder import OutputFolder, shard_name
from beam_meb.records.review import write_review
from beam_meb.records.row_sample import RowSample, readable
from beam_meb.records.rows import Selection
from beam_meb.records.shards import Destination, Shards
from beam_meb.records.spill import Spill
from beam_meb.records.verdicts import OUTPUTS, judge
from beam_meb.report.digest import Digest
from beam_meb.report.page import render
from beam_meb.report.summary import Summary, summarise
from beam_meb.settings import Settings
from beam_meb.transforms.combiners import MergePerKey
from beam_meb.transforms.commit import Commit
from beam_meb.transforms.overlap import ahead
from beam_meb.transforms.passes import Entry, FitSources
from beam_meb.transforms.workers import count, one_blas_thread

GROUP_ROWS = 32
JOINED_BYTES = 64 << 20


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


def _read(piece: Piece, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
    return ahead(piece.read(columns), remote=storage.is_url(piece.path))


@dataclass(frozen=True)
class _PieceBlocks:
    """A source for the fit's passes, which reads the feature columns alone."""

    piece: Piece
    selection: Selection

    def blocks(self) -> Iterator[Block]:
        assert self.selection.columns
        columns = [*self.selection.columns.columns, *filter(None, [self.selection.group_by])]
        for batch in _read(self.piece, columns):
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


@dataclass(frozen=True, eq=False)
class _Written:
    shards: list[Move]
    digest: Digest

    @classmethod
    def merge(cls, parts: Sequence["_Written"]) -> "_Written":
        return cls([move for part in parts for move in part.shards], merge([part.digest for part in parts]))


class WriteResults(beam.PTransform):
    """Tag the pieces' rows into shards, then commit those with the model, the summary and the report.

    Only a successful attempt's shards reach the commit, so a retry neither drops nor repeats a row.
    """

    def __init__(
        self, model: beam.PCollection, selection: Selection, destination: Destination, job: Summary
    ) -> None:
        super().__init__()
        self._model, self._selection, self._job = AsSingleton(model), selection, job
        self._destination = replace(destination, dataset=replace(destination.dataset, files=()))

    def expand(self, pieces: beam.PCollection) -> beam.PCollection:
        tag = beam.ParDo(_TagPieces(self._selection, self._destination), self._model).with_output_types(Entry)
        written = pieces | "Tag" >> tag | "Digest" >> MergePerKey()
        report = beam.Map(_with_documents, AsList(written), self._destination, self._job)
        return self._model.pvalue | "Report" >> report | "Commit" >> Commit(self._destination.folder)


class _TagPieces(beam.DoFn):
    def __init__(self, selection: Selection, destination: Destination) -> None:
        self._selection, self._destination = selection, destination

    def start_bundle(self) -> None:
        self._shards: list[Move] = []
        self._digest = Digest()

    def process(self, numbered: Any, model: Any) -> None:
        file, piece = numbered
        with Shards(self._destination, shard_name(file, piece.index)) as shards, one_blas_thread():
            for parts in ahead(self._tagged(piece, model)):
                for output, part in parts:
                    shards.write(output, part)
                    count(output, len(part))
        self._shards += shards.moves

    def _tagged(self, piece: Piece, model: Model) -> Iterator[list[tuple[str, pa.RecordBatch]]]:
        for batch in _joined(_read(piece), len(model.fitted.groups)):
            rows = self._selection.read(batch)
            verdicts = judge(model.fitted, self._selection, rows)
            self._digest = self._digest.add(batch, rows, verdicts)
            yield list(self._destination.tags.split_arrow(batch, verdicts))

    def finish_bundle(self) -> Iterator[Any]:
        yield GlobalWindows.windowed_value((0, _Written(self._shards, self._digest)))


def _joined(batches: Iterator[pa.RecordBatch], groups: int) -> Iterator[pa.RecordBatch]:
    """With many groups, larger batches, so that each group's rows are still worth a call."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        if held and batch.schema != held[0].schema:
            yield pa.concat_batches(held)
            held = []
        held.append(batch)
        if sum(map(len, held)) >= groups * GROUP_ROWS or sum(part.nbytes for part in held) >= JOINED_BYTES:
            yield pa.concat_batches(held) if len(held) > 1 else batch
            held = []
    if held:
        yield pa.concat_batches(held)


def _with_documents(model: Any, totals: list[Entry], destination: Destination, job: Summary) -> Any:
    written = totals[0][1] if totals else _Written([], Digest())
    # An output with no rows still gets a shard, so that reading it finds the columns.
    with Shards(destination, shard_name(0, 0)) as empty:
        for output in set(OUTPUTS) - {name.partition("/")[0] for _, name in written.shards}:
            empty.open(output)
    summary = summarise(model, written.digest, job)
    documents = {
        output_folder.MODEL: model.encoded,
        output_folder.SUMMARY: json.dumps(summary, indent=2).encode() + b"\n",
        output_folder.REPORT: render(summary, model, written.digest).encode(errors="replace"),
    }
    return [*written.shards, *empty.moves], documents


class WriteReview(beam.PTransform):
    """Write a uniform sample of the pieces' valid rows as a sheet to fill in."""

    def __init__(self, selection: Selection, rows: int, seed: int, path: str) -> None:
        super().__init__()
        self._sampling, self._path = (selection, rows, seed), path

    def expand(self, pieces: beam.PCollection) -> beam.PCollection:
        samples = pieces | "Sample" >> beam.Map(_sample_piece, *self._sampling).with_output_types(Entry)
        return samples | "Merge" >> MergePerKey() | "Write" >> beam.Map(_write_review, self._path)


def _sample_piece(numbered: Any, selection: Selection, size: int, seed: int) -> Entry:
    sample = RowSample({})
    for batch in numbered[1].read():
        sample = sample.add(selection.read(batch), partial(readable, batch), size, seed)
        count("sampled_from", len(batch))
    return 0, sample


def _write_review(entry: Entry, path: str) -> None:
    rows = entry[1].rows()
    if not rows:
        raise InputError("every row is invalid, so there is none to review. Check the features.")
    write_review(path, rows)
    count("to_review", len(rows))
