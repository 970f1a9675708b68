"""The one combiner: it merges samples, counts and top-k summaries alike."""

import functools
import pickle
import random
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_meb.algorithm.summaries.merging import merge_given
from beam_meb.errors import InputError
from beam_meb.transforms.windows import is_windowed
from beam_meb.transforms.workers import on_cluster
from beam_meb.workers.fitting import Entry, FitFailure

FAN_IN = 64  # workers that each merge a share of a key's parts, before one merges their results
STREAMING_FAN_IN = 8  # a window's blocks wait under 64 keys, so each step merges about 8 parts
CHUNK_BYTES = 16 << 20  # well under the 80 MB that Dataflow allows an element of a streaming job


class Merge(beam.CombineFn):
    """Merges anything `Mergeable`. Parts are never changed, so retries and fused branches are safe."""

    def __init__(self, windowed: bool = False) -> None:
        self._windowed = windowed

    def create_accumulator(self) -> Any:
        return None

    def add_input(self, total: Any, part: Any) -> Any:
        if isinstance(total, FitFailure) or isinstance(part, FitFailure):
            return total if isinstance(total, FitFailure) else part
        try:
            return merge_given([total, part])
        except InputError as error:
            return FitFailure.of(error, self._windowed)

    def merge_accumulators(self, totals: Iterable[Any]) -> Any:
        return functools.reduce(self.add_input, totals, None)

    def extract_output(self, total: Any) -> Any:
        return total


class MergePerKey(beam.PTransform):
    """Merge each key's parts. There is one from each bundle, so on a cluster it takes two steps."""

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        merge = Merge(is_windowed(parts))
        step, fan_in = (
            (beam.CombinePerKey, FAN_IN) if parts.is_bounded else (_MergeInChunks, STREAMING_FAN_IN)
        )
        if on_cluster(parts.pipeline):
            spread = parts | "Spread" >> beam.Map(_spread, fan_in).with_output_types(Entry)
            merged = spread | "Merge shares" >> step(merge)
            parts = merged | "Gather" >> beam.Map(_gather).with_output_types(Entry)
        return parts | "Merge" >> step(merge)


def _spread(entry: Entry, fan_in: int) -> Entry:
    return (entry[0], random.randrange(fan_in)), entry[1]


def _gather(entry: Entry) -> Entry:
    return entry[0][0], entry[1]


class _MergeInChunks(beam.PTransform):
    """CombinePerKey for parts, such as a sample of wide rows, that may be too large to be one element."""

    def __init__(self, merge: Merge) -> None:
        super().__init__()
        self._merge = merge

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        chunks = parts | "Cut" >> beam.FlatMap(_chunks).with_output_types(Entry)
        join = beam.Map(_join_and_merge, self._merge).with_output_types(Entry)
        return chunks | "Group" >> beam.GroupByKey() | "Join" >> join


def _chunks(entry: Entry) -> Iterator[Entry]:
    content, part = pickle.dumps(entry[1], pickle.HIGHEST_PROTOCOL), uuid.uuid4().bytes
    for start in range(0, len(content), CHUNK_BYTES):
        yield entry[0], (part, start, len(content), content[start : start + CHUNK_BYTES])


def _join_and_merge(entry: Entry, merge: Any) -> Entry:
    total = None
    incomplete: dict[bytes, dict[int, bytes]] = defaultdict(dict)
    for part, start, size, chunk in entry[1]:
        (chunks := incomplete[part])[start] = chunk
        if sum(map(len, chunks.values())) == size:
            content = b"".join(chunk for _, chunk in sorted(incomplete.pop(part).items()))
            total = merge.add_input(total, pickle.loads(content))
    if incomplete:
        raise RuntimeError("the runner delivered only a part of a bundle's summary")
    return entry[0], total
