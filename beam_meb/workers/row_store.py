"""Keeping sampled rows in local files, so that many groups' samples hold only where each row is."""

import secrets
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from beam_meb.algorithm.arrays import Floats
from beam_meb.io import storage

LEAST_LENGTH = 16  # of a row that is much larger than its place

# A file has values of one width, in bytes. `start` counts values.
_PLACE = np.dtype([("file", np.uint64), ("width", np.uint8), ("start", np.int64)])


class RowStore:
    """One bundle's files. They can be read once it is closed. Without a folder, rows stand for themselves."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder or ""
        self._files: dict[int, tuple[int, BinaryIO]] = {}  # by width

    def keep(self, rows: Floats) -> NDArray[Any]:
        """Write the rows, and return what stands for each."""
        if not self._folder or rows.shape[1] < LEAST_LENGTH:
            return rows
        if (width := rows.itemsize) not in self._files:
            number = secrets.randbits(64)
            self._files[width] = number, storage.create(_path(self._folder, number))
        number, stream = self._files[width]
        places = np.empty(len(rows), _PLACE)
        places["file"], places["width"] = number, width
        places["start"] = stream.tell() // width + rows.shape[1] * np.arange(len(rows))
        with storage.naming(_path(self._folder, number)):
            stream.write(np.ascontiguousarray(rows).reshape(-1).data)
        return places

    def close(self) -> None:
        for number, stream in self._files.values():
            with storage.naming(_path(self._folder, number)):
                stream.close()


def load(folder: str, places: NDArray[Any], length: int) -> Floats:
    """The rows that `keep` returned these for."""
    if places.dtype != _PLACE:
        return places
    rows = np.empty((len(places), length), f"f{places['width'].max()}")
    for number in np.unique(places["file"]).tolist():
        if not Path(path := _path(folder, number)).exists():
            raise storage.ReadError(f"the temporary file {path} is gone. Can every worker reach it?")
        own = places["file"] == number
        values = np.memmap(path, f"f{places['width'][own][0]}", "r")
        rows[own] = sliding_window_view(values, length)[places["start"][own]]
    return rows


def _path(folder: str, number: int) -> str:
    return storage.join(folder, f"sample-{number:016x}")
