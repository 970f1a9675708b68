"""Running the transforms on a TestStream."""

import uuid
from collections import defaultdict
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream
from apache_beam.transforms.window import GlobalWindow, TimestampedValue

from tests.planted import dicts, planted

DIRECT = ["--runner=BundleBasedDirectRunner"]  # the only one that takes a TestStream and needs no download

_COLLECTED = defaultdict(list)


class Seen(NamedTuple):
    value: Any
    time: float
    window: float | None  # its start


def cloud(first_id, rows=50, shift=0, gamma=0.1):
    """Planted rows about `shift`, numbered from `first_id`; and the outliers' ids."""
    X, truth = planted(rows, dimensions=4, gamma=gamma, seed=first_id)
    made = [{**row, "id": first_id + row["id"]} for row in dicts(X + shift)]
    return made, [row["id"] for row, out in zip(made, truth, strict=True) if out]


def stream(*events):
    """A number moves the watermark; (time, elements) adds elements; a list adds (time, element) pairs."""
    return _add(test_stream.TestStream(), events, None)


def streams(**events):
    """Named streams, one after another. A pipeline can have only one TestStream."""
    made = test_stream.TestStream(output_tags=set(events))
    for tag in events:
        _add(made, events[tag], tag)
    return new_pipeline() | made


def _add(made, events, tag):
    for event in events:
        if isinstance(event, tuple):
            event = [(event[0], element) for element in event[1]]
        if isinstance(event, list):
            made.add_elements([TimestampedValue(element, time) for time, element in event], tag)
        else:
            made.advance_watermark_to(event, tag)
    return made.advance_watermark_to_infinity(tag)


def new_pipeline(flags=DIRECT):
    return beam.Pipeline(options=PipelineOptions([*flags, "--streaming"]))


def _collect(value, key, time=beam.DoFn.TimestampParam, window=beam.DoFn.WindowParam):
    start = None if isinstance(window, GlobalWindow) else float(window.start)
    _COLLECTED[key].append(Seen(value, float(time), start))


def watch(outputs):
    """For each named PCollection, a list that fills with what it holds. Workers must be in this process."""
    keys = {name: uuid.uuid4().hex for name in outputs}
    for name, values in outputs.items():
        values | f"Collect {name}" >> beam.Map(_collect, keys[name])
    return {name: _COLLECTED[key] for name, key in keys.items()}


def run(outputs):
    """What each named PCollection held, and our "metrics". This runner counts a step's first bundle only."""
    found = watch(outputs)
    result = next(iter(outputs.values())).pipeline.run()
    result.wait_until_finish()
    metrics = result.metrics().query(beam.metrics.MetricsFilter().with_namespace("beam_meb"))
    found["metrics"] = {m.key.metric.name: m.attempted for m in metrics["counters"]}
    found["metrics"] |= {m.key.metric.name: m.result.value for m in metrics["gauges"]}
    return found


def ids(seen, window=None):
    return sorted(s.value["id"] for s in seen if window is None or s.window == window)
