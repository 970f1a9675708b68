"""The one combiner: it merges samples, censuses and top-k summaries alike."""

import functools
import random
from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from beam_meb.geometry.merging import merge_given
from beam_meb.transforms.workers import on_cluster

FAN_IN = 64  # workers that each merge a share of a key's parts, before one merges their results


class Merge(beam.CombineFn):
    """Merges anything `Mergeable`. Parts are never changed, so retries and fused branches are safe."""

    def create_accumulator(self) -> Any:
        return None

    def add_input(self, total: Any, part: Any) -> Any:
        return merge_given([total, part])

    def merge_accumulators(self, totals: Iterable[Any]) -> Any:
        return functools.reduce(self.add_input, totals, None)

    def extract_output(self, total: Any) -> Any:
        return total


class MergePerKey(beam.PTransform):
    """Merge each key's parts. There is one from each bundle, so on a cluster it takes two steps."""

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        if on_cluster(parts.pipeline):
            spread = parts | "Spread" >> beam.Map(_spread).with_output_types(tuple[Any, Any])
            merged = spread | "Merge shares" >> beam.CombinePerKey(Merge())
            parts = merged | "Gather" >> beam.Map(_gather).with_output_types(tuple[Any, Any])
        return parts | "Merge" >> beam.CombinePerKey(Merge())


def _spread(entry: tuple[Any, Any]) -> tuple[Any, Any]:
    return (entry[0], random.randrange(FAN_IN)), entry[1]


def _gather(entry: tuple[Any, Any]) -> tuple[Any, Any]:
    return entry[0][0], entry[1]
