"""A PCollection of rows, prepared so that a fit and then the tagging can each read it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList

from beam_meb.errors import warn
from beam_meb.features.candidates import doubts_about_bits
from beam_meb.features.rows import Selection, is_arrow
from beam_meb.io.spill import BatchCodec, BlockCodec, read_items
from beam_meb.settings.choices import Settings
from beam_meb.transforms import windows
from beam_meb.transforms.batches import ToBatches, cut_table, elements_coder, rows_of
from beam_meb.transforms.infer_features import InferSelection
from beam_meb.transforms.schemas import check_fields
from beam_meb.transforms.spill import DeleteAfter, Spill, temporary_folder


class RowsInput:
    """The rows in batches. With a `temp_location`, they and their vectors wait in temporary files."""

    def __init__(self, rows: beam.PCollection) -> None:
        self.rows = rows
        self.batches = rows | "Batch" >> ToBatches()
        self._spilled = False

    @cached_property
    def _folder(self) -> str | None:
        return temporary_folder(self.rows)

    @cached_property
    def stored(self) -> beam.PCollection:
        """The batches or their descriptors, for a step that waits for a side input."""
        if not self._folder:
            return self.batches
        self._spilled = True
        return self.batches | "Spill rows" >> Spill(self._folder, BatchCodec(elements_coder(self.rows)))

    def for_fit(self, settings: Settings) -> tuple[beam.PCollection, Any]:
        """The batches that take part in a fit, and a list of one Selection or a side input that will be."""
        windows.check_can_fit(self.rows)
        check_fields(self.rows, settings.features, settings.key_column)
        if settings.features is not None:
            return self.batches, [Selection.of(settings.features, settings)]
        # A late row must not wait for inferred features: its window may never have any.
        on_time = windows.drop_late(self.batches)
        selection = AsList(on_time | "Infer features" >> InferSelection(settings))
        return self.stored if self._folder else on_time, selection

    def blocks(self, settings: Settings) -> tuple[beam.PCollection, Any]:
        """The blocks of valid vectors, or their descriptors; and the selection, as `for_fit` gives it."""
        batches, selection = self.for_fit(settings)
        blocks = batches | "Vectorize" >> beam.FlatMap(to_blocks, selection)
        if self._folder:
            self._spilled = True
            blocks = blocks | "Spill vectors" >> Spill(self._folder, BlockCodec())
        return blocks, selection

    def clean_up_after(self, last: beam.PCollection) -> None:
        """`last` is an output of the last step that reads the temporary files."""
        if self._spilled and self._folder:
            last | "Clean up" >> DeleteAfter(self._folder)


def to_blocks(source: Any, selections: list[Selection]) -> Iterator[Any]:
    for batch in map(rows_of, read_items(source) if selections else ()):  # a late row's window may have none
        for part in cut_table(batch) if is_arrow(batch) else [batch]:
            for block in selections[0].blocks(part):
                if selections[0].dtype is None and not selections[0].named_columns:
                    warn(doubts_about_bits(block.vectors))
                yield block
