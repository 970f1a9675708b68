"""Check a stream with yesterday's model, and watch for drift.

    python pipelines/streaming.py

A TestStream stands in for ReadFromPubSub or ReadFromKafka. In its third minute a sensor goes wrong.
"""

import apache_beam as beam
import numpy as np
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows

import beam_meb as meb


def readings(rng: np.random.Generator) -> TestStream:
    stream = TestStream()
    for minute, offset in enumerate([0, 0, 4]):
        rows = [{"sensors": x} for x in rng.normal([offset, 0, 0, 0], size=(500, 4)).tolist()]
        stream.advance_watermark_to(60 * minute).add_elements(rows)
    return stream.advance_watermark_to_infinity()


def run() -> None:
    rng = np.random.default_rng(0)
    model = meb.fit(rng.normal(size=(5000, 4)), gamma=0.02)  # or a glob such as "gs://bucket/models/*.avro"
    options = PipelineOptions(["--runner=BundleBasedDirectRunner", "--streaming"])
    with beam.Pipeline(options=options) as pipeline:
        rows = pipeline | readings(rng) | beam.WindowInto(FixedWindows(60))
        result = rows | meb.TagOutliers(model, features="sensors")  # write result.inliers where they belong
        result.drift | beam.Map(
            lambda d: print(f"minute {d.start // 60:.0f}: {d.share:.1%} flagged{', drifted' * d.drifted}")
        )


if __name__ == "__main__":
    run()
