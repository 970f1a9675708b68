"""Writing a stream to files, each of which holds rows of one minute."""

import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from beam_meb.features.verdicts import OUTPUTS
from beam_meb.io import storage
from beam_meb.transforms import drift

HELD_BYTES = 32 << 20  # a longer bundle is written in several files
GATHER_SECONDS = 30
PIECE_BYTES, FILE_PIECES = 64 << 10, 512  # so a file is also written once it has 32 MB
GATHER_KEYS = 16  # and so the most workers that write one output at once


def minute_name(output: str, seconds: float) -> str:
    """A new file's name within the output folder. Names sort by time."""
    return f"{output}/{time.strftime('%Y%m%dT%H%MZ', time.gmtime(seconds))}-{uuid.uuid4().hex[:16]}.jsonl"


def file_writers(folder: str) -> dict[str, beam.PTransform]:
    """A transform for each output of TagMessages."""
    writers = {output: beam.ParDo(_WriteMinutes(folder, output)) for output in (*OUTPUTS, drift.OUTPUT)}
    return {**writers, drift.OUTPUT: beam.Map(_as_message) | writers[drift.OUTPUT]}


class GatherLines(beam.PTransform):
    """Holds keyed messages back, so that many come out in one bundle, and so in one file.

    They wait in the runner's state. That is no new risk for Pub/Sub, whose messages already do.
    """

    def expand(self, messages: beam.PCollection) -> beam.PCollection:
        return (
            messages
            | "Join" >> beam.ParDo(_JoinLines()).with_output_types(tuple[int, bytes])
            | "Wait" >> beam.GroupIntoBatches(FILE_PIECES, GATHER_SECONDS)
            | "Release" >> beam.FlatMap(_released)
        )


class _JoinLines(beam.DoFn):
    """All workers begin each period with one key, and take the next only once they have filled a file."""

    def setup(self) -> None:
        self._period = self._pieces = 0

    def start_bundle(self) -> None:
        self._lines: list[bytes] = []
        self._held = 0

    def process(self, message: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._lines.append(message[1])
        self._held, self._timestamp = self._held + len(message[1]), timestamp
        if self._held >= PIECE_BYTES:
            yield self._piece()

    def finish_bundle(self) -> Iterator[Any]:
        if self._lines:
            yield GlobalWindows.windowed_value(self._piece(), self._timestamp)

    def _piece(self) -> tuple[int, bytes]:
        if (period := int(time.time() // GATHER_SECONDS)) != self._period:
            self._period, self._pieces = period, 0
        key, piece = self._pieces // FILE_PIECES % GATHER_KEYS, b"\n".join(self._lines)
        self._pieces += 1
        self.start_bundle()
        return key, piece


def _released(batch: Any) -> Iterator[Any]:
    return ((None, piece) for piece in batch[1])


def _as_message(found: drift.Drift) -> Any:
    return None, drift.as_json(found)


class _WriteMinutes(beam.DoFn):
    """Writes keyed messages before their bundle ends.

    Gathering a whole minute first would make fewer files, but Kafka's offsets would be committed while the
    rows were still in the runner's state, and a job that was cancelled and started afresh would lose them.
    """

    def __init__(self, folder: str, output: str) -> None:
        self._folder, self._output = folder, output

    def start_bundle(self) -> None:
        self._lines: dict[int, list[bytes]] = defaultdict(list)
        self._held = 0

    def process(self, message: Any, timestamp: Any = beam.DoFn.TimestampParam) -> None:
        self._lines[timestamp.seconds() // drift.MINUTE].append(message[1])
        self._held += len(message[1])
        if self._held > HELD_BYTES:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        for minute, lines in self._lines.items():
            path = storage.join(self._folder, minute_name(self._output, minute * drift.MINUTE))
            storage.write_whole(path, b"\n".join([*lines, b""]))
        self.start_bundle()
