"""Which inputs can be fitted, and how a window's rows are held still while they are."""

import random
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_meb.errors import InputError

SHARDS = 64  # keys over which a window's blocks are spread while they wait for its end


def is_windowed(rows: beam.PCollection) -> bool:
    return not isinstance(rows.windowing.windowfn, window.GlobalWindows)


def check_can_fit(rows: beam.PCollection) -> None:
    cure = "Apply beam.WindowInto(FixedWindows(seconds)) first"
    if not rows.is_bounded and not is_windowed(rows):
        raise InputError(
            f"a fit needs all its rows, and unbounded input in the global window never ends. {cure}, "
            "or fit on a batch and use TagOutliers on the stream."
        )
    if is_windowed(rows) and not isinstance(rows.windowing.windowfn, window.FixedWindows):
        kind = type(rows.windowing.windowfn).__name__
        raise InputError(f"a fit needs each row in one window whose bounds are fixed, unlike {kind}. {cure}.")


def on_time(values: beam.PCollection, label: str) -> beam.PCollection:
    """The same windows, firing once each: early and late panes would give a window several answers."""
    if (
        values.windowing.triggerfn == trigger.DefaultTrigger()
        and not values.windowing.allowed_lateness.micros
    ):
        return values
    return values | label >> beam.WindowInto(values.windowing.windowfn, allowed_lateness=0)


def settled(sources: beam.PCollection) -> beam.PCollection:
    """The sources that are on time, decided once.

    Each pass has its own watermark, so without this a late row could miss the sample and yet reach a layer.
    """
    sources = on_time(sources, "Fire once")
    if sources.is_bounded:
        return sources
    keyed = sources | "Shard" >> beam.Map(_sharded).with_output_types(tuple[int, Any])
    return keyed | "Wait for the window" >> beam.GroupByKey() | "On time" >> beam.FlatMap(_unless_late)


def _sharded(source: Any) -> tuple[int, Any]:
    return random.randrange(SHARDS), source


def _unless_late(shard: Any, pane: Any = beam.DoFn.PaneInfoParam) -> Iterator[Any]:
    if pane.timing != PaneInfoTiming.LATE:
        yield from shard[1]
