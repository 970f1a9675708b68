"""Opening a job's input files and checking them against its settings, before any work starts."""

import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from beam_meb.errors import NOTES, InputError, listed, warn
from beam_meb.features import cells
from beam_meb.features.columns import column, fields, find_column
from beam_meb.features.examples import COUNTED_ROWS
from beam_meb.features.groups import check_groupable
from beam_meb.features.inference import choose_features
from beam_meb.features.reserved import RAW
from beam_meb.features.rows import Selection
from beam_meb.io import storage
from beam_meb.io.formats import Dataset, TextOptions, open_dataset
from beam_meb.model.model import Model
from beam_meb.report.cards import ImagePaths
from beam_meb.settings.choices import Settings

FEATURES_NAMED = 40  # enough to spot an id among them; summary.json lists them all
EXAMPLE_SPLITS = 256  # at most, so that a folder of tiny shards opens soon

# Before eight numbers in a row, or before a long run of base64.
_KEY_OF_VECTOR = r'"(?P<key>\w+)"\s*:\s*(?:\[[[\s]*(?:"?[-+.\deE]+"?,\s*){7}|"[A-Za-z0-9+/]{256})'

PathLike = str | os.PathLike[str]


def report_guesses(notes: Iterable[str]) -> None:
    for note in notes:
        logging.getLogger(NOTES).warning("%s", note)


@dataclass(frozen=True)
class FileInput:
    name: str  # as the user gave it
    dataset: Dataset
    head: pa.Table
    settings: Settings  # with the columns' real names
    selection: Selection
    notes: tuple[str, ...]  # what was guessed or left out

    @classmethod
    def open(
        cls,
        name: str,
        text: TextOptions,
        settings: Settings,
        output: str | None,
        model: Model | None = None,
    ) -> "FileInput":
        """For tagging, the `model`'s features are used unless the settings name others."""
        fitted = model.features if model else None
        named = () if callable(settings.features) else settings.features or (fitted.columns if fitted else ())
        dataset = open_dataset(name, text=text, output=output, features=named)
        head = dataset.head()
        group_by = settings.key_column and find_column(dataset.schema, settings.key_column, name)
        if group_by:
            check_groupable(column(head, group_by).type)
        report_guesses(dataset.notes)
        settings = settings.with_key_column(group_by)
        if callable(settings.features):
            return cls(
                name, dataset, head, settings, Selection.of(settings.features, settings), dataset.notes
            )
        choice = choose_features(
            head,
            named or None,
            exclude=[group_by] if group_by else [],
            where=name,
            dtype=settings.vector_dtype,
            fitting=model is None,
            more=partial(_more_examples, dataset),
        )
        if not named and not choice.features.vector and dataset.format == "jsonl":
            _refuse_late_vector(dataset, name)
        if not named:
            taken = listed(choice.features.columns, FEATURES_NAMED)
            report_guesses([f"Features, inferred: {taken}. To choose others, pass --features."])
        warn(choice.notes)
        settings = replace(settings.reading(choice.dtype), features=choice.features.columns)
        selection = Selection.of(choice.features, settings)
        return cls(name, dataset, head, settings, selection, (*dataset.notes, *choice.notes))

    @property
    def paths(self) -> list[str]:
        return [file.path for file in self.dataset.files]

    @property
    def decodes_slowly(self) -> bool:
        """Whether a fit should decode the vectors once, into temporary files."""
        return self.dataset.decodes_slowly or not self.selection.columns

    def image_paths(self, name: str) -> ImagePaths:
        """A relative path is looked for beside the input, and then in the working directory."""
        name = find_column(self.dataset.schema, name, self.name)
        if self.head.num_rows and not cells.is_text(kind := cells.plain(column(self.head, name)).type):
            raise InputError(
                f"--image_paths names {name!r}, which holds {kind}, not text. Image bytes need no "
                "flag, and a path inside a struct is named as in image.path."
            )
        whole = storage.absolute(self.name)
        folders = [self.paths[0].rpartition("/")[0], whole, whole.rpartition("/")[0], storage.absolute(".")]
        return ImagePaths(name, list(dict.fromkeys(folders)))

    def check_has_rows(self) -> None:
        if not self.head.num_rows:
            raise InputError(f"{self.name} has no rows.")

    def check_suits(self, model: Model) -> None:
        """Refuse input whose vectors all have another length. A row here and there just goes to `invalid`."""
        lengths = [block.vectors.shape[1] for block in self.selection.blocks(self.head) if len(block.vectors)]
        if lengths and model.fitted.space.dimensions not in lengths:
            raise InputError(
                f"the vectors in {self.name} have {lengths[0]} values, but the model was fitted on "
                f"{model.fitted.space.dimensions}. Check --features, --vector_dtype and --model."
            )


def _refuse_late_vector(dataset: Dataset, name: str) -> None:
    """A key that the first lines lack is no column, and must not leave the fit to the numbers beside it."""
    known = {path.rpartition(".")[2] for path, _ in fields(dataset.schema)}
    rows = 0
    for batch in _more_examples(dataset, None):
        for key in pc.extract_regex(batch.column(RAW), _KEY_OF_VECTOR).flatten()[0].drop_null().unique():
            if key.as_py() not in known:
                raise InputError(
                    f"key {key.as_py()!r} in {name} looks like a vector, but the first lines lack it. "
                    "Move a line that has it to the top, or name other features."
                )
        if (rows := rows + len(batch)) >= COUNTED_ROWS:
            break


def _more_examples(dataset: Dataset, names: list[str] | None) -> Iterator[pa.RecordBatch]:
    """These columns, or all, from the first row on."""
    splits = (split for file in dataset.files for split in dataset.split(file))
    for split in islice(splits, EXAMPLE_SPLITS):
        yield from split.read(names)
