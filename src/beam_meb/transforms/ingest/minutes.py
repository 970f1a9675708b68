"""Drift in a watched folder, whose windows are the minutes of the clock."""

from collections.abc import Callable, Sequence

from beam_meb.records import storage
from beam_meb.records.output_folder import OutputFolder
from beam_meb.transforms import drift
from beam_meb.transforms.ingest.sinks import minute_name


class MinuteDrift:
    """The current minute's record is rewritten after each file, so that a warning need not wait."""

    def __init__(self, folder: OutputFolder, clock: Callable[[], float]) -> None:
        self._folder, self._clock = folder, clock
        self._key: tuple[float, str] | None = None
        self._counts: list[drift.Counts] = []
        self._path, self._warned = "", False

    def add(self, model: str, counts: Sequence[drift.Counts]) -> None:
        """Take in one file's counts under the model with this fingerprint."""
        start = self._clock() // drift.MINUTE * drift.MINUTE
        if self._key != (start, model):
            self._key, self._counts, self._warned = (start, model), [], False
            self._path = self._folder.full(minute_name(drift.OUTPUT, start))
        if parts := [part for part in (*self._counts, *counts) if part.rows]:
            self._counts = [drift.Counts.merge(parts)]
            found = self._counts[0].drift(model, start, start + drift.MINUTE)
            storage.write_whole(self._path, drift.as_json(found) + b"\n")
            if found.drifted and not self._warned:
                self._warned = True
                drift.warn(found)
