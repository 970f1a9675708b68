"""Keeping searches and summaries in temporary files.

The embedded runner pickles each stage's output several times, and holds the copies until the job ends. With a
shelf, it handles only where each value is.
"""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from beam_meb.algorithm.summaries.merging import merge
from beam_meb.io.spill import Buffers, SpillFile, SpillSplit

FEW_VALUES = 256
LARGE_BYTES = 256 << 10  # A model's budgets allow only a few hundred searches of this size.


@dataclass(frozen=True)
class Shelved:
    """Stands for a value, or for the merge of several."""

    parts: list[SpillSplit]

    @property
    def size(self) -> int:
        return sum(sum(sizes) for split in self.parts for _, sizes in split.items)

    @classmethod
    def merge(cls, parts: Sequence["Shelved"]) -> "Shelved":
        return cls([split for part in parts for split in part.parts])


def shelve(values: dict[Any, Any], folder: str | None) -> dict[Any, Any]:
    """What stands for each value; without a folder, the values themselves."""
    if folder is None:
        return values
    file = SpillFile(folder, _PickleCodec())
    shelved = {key: Shelved([file.split([file.append(value)])]) for key, value in values.items()}
    file.close()
    return shelved


def fetch(value: Any) -> Any:
    if not isinstance(value, Shelved):
        return value
    return merge([item for split in value.parts for item in split.read()])


class Fetching(Mapping[Any, Any]):
    """Fetches a value each time that it is asked for, unless the values are few or it is slow to fetch."""

    def __init__(self, values: Mapping[Any, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, key: Any) -> Any:
        value = fetch(shelved := self._values[key])
        if value is not shelved and (len(self) <= FEW_VALUES or shelved.size >= LARGE_BYTES):
            self._values[key] = value
        return value

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class _PickleCodec:
    def encode(self, item: Any) -> Buffers:
        return [pickle.dumps(item, pickle.HIGHEST_PROTOCOL)]

    def decode(self, buffers: Buffers) -> Any:
        return pickle.loads(buffers[0])
