"""ReadFiles, and the step under it that shares out the input."""

import os
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beam_meb.features.reserved import READ_ERROR
from beam_meb.io.formats import Dataset, TextOptions, open_dataset
from beam_meb.io.formats.text.options import Header, Quote
from beam_meb.io.formats.text.writers import LINE
from beam_meb.transforms import pooled
from beam_meb.transforms.files.inputs import PathLike, report_guesses
from beam_meb.workers.reading import list_files, read_split, to_packs

_ADDED_TO_TEXT = {"csv": [READ_ERROR], "tsv": [READ_ERROR], "jsonl": [READ_ERROR, LINE]}


class ReadFiles(beam.PTransform):
    """Read anything that the command reads, in parallel and a few megabytes at a time.

    Args:
        input: A file, a folder or a glob, on disk or in a bucket.
        encoding: The encoding of text, such as "cp1252". It is detected if left out, as are the next three.
        header: The line number of a CSV header, counted from 1, or False if there is none.
        delimiter: The character between CSV cells.
        quote: The character that quotes CSV cells, or False if none does.

    Returns:
        A PCollection of Arrow tables. Once the transform is applied, its `schema` is theirs. Text gains a
        column `__meb_error`, which says why a line could not be read and sends that row to `invalid`. JSON
        Lines also gains `meb_line`, which holds the line wherever the columns may not hold all of it.

    Example:
        >>> tables = pipeline | meb.ReadFiles("photos.parquet")
        >>> result = tables | meb.FilterOutliers("embedding", gamma=0.1)
    """

    schema: pa.Schema

    def __init__(
        self,
        input: PathLike,
        *,
        encoding: str | None = None,
        header: Header = None,
        delimiter: str | None = None,
        quote: Quote = None,
    ) -> None:
        super().__init__()
        self._input, self._text = os.fspath(input), TextOptions(encoding, header, delimiter, quote)

    def expand(self, begin: Any) -> beam.PCollection:
        dataset = open_dataset(self._input, text=self._text)
        report_guesses(dataset.notes)
        self.schema = dataset.schema
        for name in _ADDED_TO_TEXT.get(dataset.format, ()):
            if name not in self.schema.names:
                self.schema = self.schema.append(pa.field(name, pa.string()))
        packs = begin | "List" >> ListPacks(dataset)
        return packs | "Read" >> beam.FlatMap(_tables, self.schema)


def _tables(pack: Any, schema: pa.Schema) -> Iterator[Any]:
    for _, split in pack:
        for batch in read_split(split):
            if LINE in schema.names and LINE not in batch.schema.names:
                batch = batch.append_column(LINE, split.reader.lines_with_more(batch))
            yield pa.table(batch.select(schema.names).columns, schema=schema)


class ListPacks(beam.PTransform):
    """A data set as a PCollection of packs, each of which is one worker's piece of work."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__()
        self._dataset = dataset

    def expand(self, begin: Any) -> beam.PCollection:
        runs = begin | "Files" >> beam.Create(list_files(self._dataset), reshuffle=True).with_output_types(
            Any
        )
        packs = runs | "Split" >> pooled.flat_map(to_packs, self._dataset.without_files())
        return packs | "Redistribute" >> beam.Reshuffle()
